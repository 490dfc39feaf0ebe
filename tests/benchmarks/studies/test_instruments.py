import numpy as np
import pytest

from benchmarks.studies.instruments import designs, measures, tables


@pytest.mark.parametrize("name", ["arms_with_x", "score_with_x", "courts", "several", "untreated_arm"])
def test_the_true_score_has_the_mean_effect_of_the_treated(name):
    data = designs.sample(designs.DESIGNS[name], 0, 100_000)
    excess = data["score"] - data["a"] * data["effect"]
    assert abs(excess.mean()) < 3 * excess.sem()
    assert abs((data["a"] - data["rho"]).mean()) < 3 * data["a"].sem()


def test_coverage_is_summarised():
    truth = designs.true_att("arms")
    trial = {"std_error": 0.1, "oracle": truth, "oracle_error": 0.08, "warned": False}
    trials = [
        trial | {"estimate": truth + gap, "interval": truth + gap + np.array([-0.2, 0.2]), "p_value": p_value}
        for gap, p_value in ((0.0, 0.01), (0.3, 0.5))
    ]
    results = {"coverage": {"arms, smooth": measures.coverage("arms", trials)}}
    assert "| `arms` | 2 | 0.500 | +1.50 | 1.25 | 0.500 |" in tables.headline(results)

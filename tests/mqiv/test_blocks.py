"""One estimator, however the rows are cut into blocks, and what it asks of the engine."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mqiv
import superlearner
from mqiv._method import blocks
from mqiv._partitioned import reader

ROLES = {"outcome": "y", "treatment": "a", "instrument": "z", "covariates": ["x"], "fixed_effects": ["site"]}
CHEAP = {"learners": ["mean", "linear"], "n_jobs": 1}
DESIGNS = [{}, {"weights": "w", "cluster": ["town", "week"], "placebos": ["before"], "fixed_effects": ["site", "wave"]}]


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 4200
    site, x, u = rng.integers(30, size=n), rng.normal(size=n), rng.random(n) - 0.5
    level = rng.normal(size=30)[site]
    z = rng.random(n) < 0.5 + 0.2 * np.tanh(level)
    a = rng.random(n) < np.where(z, 0.6, 0.25) * (1 + 0.8 * u)
    y = 20 + x + 2 * level + 2 * u + a * (1 + level) + 0.5 * z + rng.normal(size=n)
    columns = {"town": rng.integers(200, size=n), "week": rng.integers(50, size=n), "wave": rng.integers(4, size=n)}
    columns |= {"w": rng.uniform(0.5, 2, n), "before": x + u + rng.normal(size=n)}
    return pd.DataFrame({"y": y, "a": a, "z": z, "x": x, "site": site, **columns})


def figures(result):
    analyses = [result, result.sensitivity(), result.robust_set(), result.effect_ratio()]
    analyses.append(result.subgroups("x", bins=3, n_draws=500))
    if result.facts.placebos:
        analyses.append(result.placebo_test())
    return np.concatenate([*(each.tidy().to_numpy().ravel() for each in analyses), list(result.plug_ins.values())])


@pytest.mark.parametrize("design", DESIGNS, ids=["plain", "survey"])
def test_one_slice_and_seven_agree(data, design, monkeypatch):
    whole = mqiv.estimate(data, **ROLES | CHEAP | design)
    expected = figures(whole)
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 600)
    np.testing.assert_allclose(figures(replace(whole)), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("design", DESIGNS, ids=["plain", "survey"])
def test_given_the_same_predictions_one_partition_and_seven_agree(data, design, monkeypatch, tmp_path):
    dask, dd = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    # Without the partition's number in a row's hash, both get the same sample and folds.
    row_keys = reader.row_keys
    monkeypatch.setattr(reader, "row_keys", lambda columns, ties, number: row_keys(columns, ties, 0))
    with dask.config.set(scheduler="synchronous"):
        one, seven = (mqiv.estimate(dd.from_pandas(data, npartitions=n), **ROLES | CHEAP | design) for n in (1, 7))
        expected = figures(one)
        np.testing.assert_allclose(figures(seven), expected, rtol=0, atol=1e-9)
        monkeypatch.setattr(blocks, "BLOCK_ROWS", 600)  # a large partition is summed in slices
        sliced = mqiv.estimate(dd.from_pandas(data, npartitions=1), **ROLES | CHEAP | design)
        np.testing.assert_allclose(figures(sliced), expected, rtol=0, atol=1e-9)
    in_memory = mqiv.estimate(data, **ROLES | CHEAP | design)
    assert isinstance(seven, mqiv.Result)
    assert abs(seven.coef - in_memory.coef) < 0.6 * in_memory.se
    assert seven.to_dict().keys() >= in_memory.to_dict().keys()
    seven.save(tmp_path / "seven.mqiv")
    for copy in mqiv.load(tmp_path / "seven.mqiv"), pickle.loads(pickle.dumps(seven)):
        assert copy.summary() == seven.summary()
        assert copy.to_dict() == seven.to_dict()


def test_a_large_ratio_loses_no_precision_between_blocks(data, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 600)
    given = {"pi": 0.5, "p0": 0.25, "p1": 0.6}
    found = []
    for effect in (0, 1e8):
        means = {"e0": 0.25 * effect, "e1": 0.6 * effect, "e10": effect, "e11": effect}
        rows = data.assign(y=data.y + effect * data.a)
        found.append(mqiv.estimate_from_predictions(rows, given | means, outcome="y", treatment="a", instrument="z"))
    assert found[1].se == pytest.approx(found[0].se, rel=1e-6)


def test_influence_values_give_the_covariance_of_the_estimates(data):
    result = mqiv.estimate(data.set_axis(data.index[::-1]), **ROLES | CHEAP, weights="w")
    values = result.influence()
    assert values.index.equals(data.index[::-1])
    np.testing.assert_allclose(values.mean(), 0, atol=1e-10)
    np.testing.assert_allclose(np.sqrt((values**2).sum()) / len(data), result.tidy()["std_error"])
    gap = np.sqrt(((values["att"] - values["wald"]) ** 2).sum()) / len(data)
    assert gap == pytest.approx(result.exclusion_test().att_minus_wald.std_error)


def test_warnings_are_kept_and_shown_everywhere(data, tmp_path):
    weak = data.assign(a=np.random.default_rng(1).permutation(data.a))
    with pytest.warns(mqiv.WeakFirstStageWarning) as caught:
        result = mqiv.estimate(weak, **ROLES | CHEAP)
    assert list(result.warnings) == [str(each.message) for each in caught]
    result.save(tmp_path / "weak.mqiv")
    loaded = mqiv.load(tmp_path / "weak.mqiv")
    assert [each.to_dict() for each in loaded.warnings] == result.to_dict()["warnings"]
    assert mqiv.WeakFirstStageWarning in [each.category for each in loaded.warnings]
    for text in loaded.summary(), loaded.to_markdown(), loaded.to_latex(), loaded.to_html(), repr(mqiv.compare(loaded)):
        assert "Weak first stage" in " ".join(text.split())


class Guarded:
    """A fit of the engine that gives only what its manual promises to those who build on it."""

    PUBLIC = frozenset(
        [
            "fold",
            "folds",
            "predictions",
            "models",
            "loss",
            "weights",
            "summary",
            "devices",
            "parameters",
            "failures",
            "stopped",
        ]
    )

    def __init__(self, fit):
        self.__dict__["fit"] = fit

    def __getattr__(self, name):
        assert name in self.PUBLIC, name
        return getattr(self.fit, name)


def test_mqiv_reads_only_the_public_view_of_a_fit(data, monkeypatch):
    dd, fit = pytest.importorskip("dask.dataframe"), superlearner.CrossFitter.fit
    expected = mqiv.estimate(data, **ROLES | CHEAP).coef
    monkeypatch.setattr(
        superlearner.CrossFitter, "fit", lambda *a, **k: {name: Guarded(each) for name, each in fit(*a, **k).items()}
    )
    assert mqiv.estimate(data, **ROLES | CHEAP).coef == expected
    assert np.isfinite(mqiv.estimate(dd.from_pandas(data, npartitions=2), **ROLES | CHEAP).coef)

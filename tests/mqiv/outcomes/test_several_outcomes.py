"""Several outcomes in one call."""

import json
import warnings

import dask.dataframe as dd
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import norm

import mqiv
from benchmarks.studies.outcomes import designs
from mqiv._method.inference import Joint
from mqiv.analysis._step_down import adjusted_p_values
from superlearner import CrossFitter

NAMES = ["y1", "y2", "y3 > 0"]


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(0)
    return designs.null_outcomes(1500, 0).assign(
        w=rng.uniform(0.5, 2, 1500), site=rng.integers(0, 5, 1500), firm=rng.integers(0, 200, 1500)
    )


@pytest.fixture(scope="module")
def results(estimate, people):
    return estimate(people, outcome=NAMES)


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w", "cluster": "firm", "fixed_effects": "site", "placebos": "y8", "n_repeats": 2},
        {"stabilize": False, "estimands": "wald"},
    ],
    ids=["design", "paper"],
)
def test_each_result_is_the_one_that_its_outcome_gives_alone(estimate, people, options):
    together = estimate(people, outcome=NAMES, **options)
    alone = estimate(people, outcome=NAMES[-1], **options)
    assert together[NAMES[-1]].to_dict() == alone.to_dict()
    assert together.tidy().iloc[-1, :5].tolist() == pytest.approx(alone.tidy().iloc[0].tolist(), rel=1e-12)


@pytest.mark.parametrize("partitions", [None, 2])
def test_the_instrument_the_treatment_and_being_seen_are_fitted_once(estimate, people, monkeypatch, partitions):
    fitted, fit = [], CrossFitter.fit
    monkeypatch.setattr(
        CrossFitter, "fit", lambda self, targets, *a, **k: fitted.extend(targets) or fit(self, targets, *a, **k)
    )
    data = people.assign(**{name: people[name].mask(people["y8"] > 3) for name in ("y1", "y2", "y3")})
    table = dd.from_pandas(data, partitions) if partitions else data.assign(fold=np.arange(1500) % 3)
    estimate(table, outcome=["y1", "y2", "y3"], missing_outcome="weight", folds=None if partitions else "fold")
    counts = [fitted.count(name) for name in ("pi", "p0, p1", "the probability of being seen", "e0, e1, e10, e11")]
    assert counts == [1, 1, 1, 3]


def test_the_covariance_and_the_joint_test_follow_from_the_influence_values(results):
    influence = np.column_stack([each.influence()["att"] for each in results.values()])
    covariance, values = influence.T @ influence / 1500**2, np.array([each.coef for each in results.values()])
    assert results.covariance().to_numpy() == pytest.approx(covariance)
    assert results.joint_test().statistic == pytest.approx(values @ np.linalg.solve(covariance, values))


@pytest.mark.parametrize("partitions", [None, 2])
def test_with_dropping_each_outcome_keeps_its_own_rows(estimate, people, partitions):
    data = people.assign(y1=people["y1"].mask(people.index % 4 == 0), y2=people["y2"].mask(people.index < 200))
    table, options = dd.from_pandas(data, partitions) if partitions else data, {"missing": "drop", "cluster": "firm"}
    together = estimate(table, outcome=["y1", "y2"], **options)
    assert [each.facts.n_rows for each in together.values()] == [1125, 1300]
    assert together["y2"].tidy().equals(estimate(table, outcome="y2", **options).tidy())
    in_memory = estimate(data, outcome=["y1", "y2"], **options) if partitions else together
    sums = [each.influence()["att"].groupby(data["firm"]).sum() for each in in_memory.values()]
    covariance = together.covariance().to_numpy()
    found = covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])
    assert found == pytest.approx(sums[0].corr(sums[1]), abs=0.04 if partitions else 0.005)


def test_no_wildcard_takes_another_outcome_and_arrays_keep_their_names(estimate, people, results):
    found = estimate(people[["a", "z", "x1", "x2", "y1", "y2", "y3"]], outcome=NAMES, covariates="??")
    assert found.tidy().equals(results.tidy())
    for outcome in (people[["y1", "y2"]], {"y1": people["y1"].to_numpy(), "y2": "y2"}, ["y1", people["y2"]]):
        assert estimate(people, outcome=outcome).tidy()["estimate"].equals(results.tidy()["estimate"][:2])


def test_a_warning_about_all_outcomes_is_given_once(estimate, people):
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = estimate(people.assign(z=np.arange(1500) % 2), outcome=["y1", "y2"])
    assert [each.category for each in caught].count(mqiv.WeakFirstStageWarning) == 1
    assert found.summary().count("Weak first stage") == 1
    assert found["y2"].warnings[0] == found["y1"].warnings[0]


@pytest.mark.parametrize(
    ("outcome", "message"),
    [([], "empty"), (["y1", "y1"], "twice"), (["y1", "y9"], "'y9' is not a column"), (["y1", "x1"], "two roles")],
)
def test_refusals_come_before_any_fit(estimate, people, monkeypatch, outcome, message):
    monkeypatch.delattr(CrossFitter, "fit")
    with pytest.raises(mqiv.DataError, match=message):
        estimate(people, outcome=outcome)


def test_step_down_values_are_sidaks_for_independent_estimates_and_unadjusted_for_copies():
    t = np.array([1.0, -2.5, 2.0, 9.0])
    p = 2 * norm.sf(abs(t))
    holm_sidak = [p[0], 1 - (1 - p[1]) ** 3, 1 - (1 - p[2]) ** 2, 4 * p[3]]
    assert adjusted_p_values(Joint(t, np.eye(4)), 100_000, 0) == pytest.approx(holm_sidak, rel=0.04, abs=0)
    assert adjusted_p_values(Joint(t[:3], np.ones((3, 3))), 100_000, 0) == pytest.approx(p[:3], rel=0.05)


@pytest.mark.parametrize("df", [None, 8])
def test_step_down_holds_the_family_wise_error(df):
    rng, covariance = np.random.default_rng(0), 0.5 + 0.5 * np.eye(8)
    draws = rng.multivariate_normal(np.zeros(8), covariance, 1500)
    if df:
        draws /= np.sqrt(rng.chisquare(df, draws.shape) / df)
    degrees = np.full(8, float(df)) if df else None
    least = [adjusted_p_values(Joint(each, covariance, degrees), 300, seed).min() for seed, each in enumerate(draws)]
    assert 0.03 < np.mean(np.array(least) < 0.05) < 0.07


def test_the_papers_table_has_the_control_mean_the_comparators_and_the_estimate(people, results):
    head, _, *rows = ([cell.strip() for cell in line.split("|")] for line in results.to_markdown().splitlines()[2:6])
    upper, lower = (dict(zip(head, row, strict=True)) for row in rows)
    own, usual = results["y1"], results["y1"].comparators().estimates
    assert float(upper["Control mean"]) == round(people.query("z == 0")["y1"].mean(), 3)
    assert (float(upper["2SLS"]), float(upper["ATT"])) == (round(usual["2sls"].estimate, 3), round(own.coef, 3))
    assert lower["ATT"] == f"({own.se:.3f})"
    assert f"{results.tidy().loc['y1', 'p_adjusted']:.3f}" in lower["p-value"]
    assert results.to_latex().count("begin{tabular}") == 1
    assert "LATE" in results.to_html(comparators=True)


def test_the_plot_the_report_and_the_saved_file(estimate, people, results, tmp_path):
    ax = results.plot(Figure().subplots())
    spreads = [people["y1"].std(ddof=0), people["y2"].std(ddof=0), (people["y3"] > 0).std(ddof=0)]
    assert ax.lines[-1].get_xdata() == pytest.approx((results.tidy()["estimate"] / spreads).to_numpy())
    odd = estimate(people.rename(columns={"y1": "<b>&_1"}), outcome=["<b>&_1"])
    mqiv.write_report(odd, tmp_path / "page.html", analyses={"<b>&_1": [odd["<b>&_1"].exclusion_test()]})
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "<b>" not in page
    assert all(text in page for text in ("Adjusted p", "The outcome &lt;b&gt;&amp;_1", "ATT less Wald"))
    assert r"\&\_1" in odd.to_latex()
    results.save(tmp_path / "results.mqiv")
    loaded = mqiv.load(tmp_path / "results.mqiv")
    assert json.dumps(loaded.to_dict(), allow_nan=False) == json.dumps(results.to_dict())
    assert loaded["y2"].subgroups("x1", bins=2).tidy().equals(results["y2"].subgroups("x1", bins=2).tidy())

"""The comparators equal DoubleML's, find what they claim to, and reach every output."""

import json
import pickle
import warnings
from pathlib import Path

import dask.dataframe as dd
import doubleml
import numpy as np
import pandas as pd
import pyfixest
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

import mqiv
from mqiv.cli import main
from tests.release.released import RELEASES, SECOND, cases

ROLES = {"outcome": "y", "treatment": "a", "instrument": "z", "covariates": ["x"]}
QUICK = {"learners": ["linear"], "n_folds": 3, "n_jobs": 1}
NAMES = ["ols", "2sls", "itt", "late", "adjusted", "treated_mean", "untreated_mean", "control_mean"]


def unconfounded(n=2000, seed=0, shift=-0.8):
    """X and Z hold all the confounding. The table has the true nuisances, and each row's effect."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1.5, 1.5, n)
    pi, p0, p1 = expit(0.4 * x), expit(shift + 0.6 * x), expit(shift + 1.2 + 0.6 * x)
    z = rng.random(n) < pi
    a = rng.random(n) < np.where(z, p1, p0)
    base, effect = 10 + x + np.sin(2 * x), 2 + x
    columns = {"y": base + z + a * effect + rng.normal(size=n), "a": 1 * a, "z": 1 * z, "x": x, "effect": effect}
    columns |= {"pi": pi, "p0": p0, "p1": p1, "e0": base + p0 * effect, "e1": base + 1 + p1 * effect}
    columns |= {"e10": base + effect, "e11": base + 1 + effect, "base": base}
    return pd.DataFrame(
        columns | {"w": rng.uniform(0.5, 2, n), "site": rng.integers(8, size=n), "g": np.arange(n) % 60}
    )


def supplied(table, **options):
    return mqiv.estimate_from_predictions(table, table, **ROLES, **options)


@pytest.fixture(scope="module")
def result():
    return mqiv.estimate(unconfounded(), **ROLES, **QUICK)


def figures(estimate):
    return pytest.approx([estimate.estimate, estimate.std_error], rel=1e-8)


def test_they_equal_doubleml_on_the_same_nuisances(result):
    table, found, n = unconfounded(), result.comparators().estimates, result.nuisances
    learners = LinearRegression(), LogisticRegression()

    def fitted(model, treatment, **predictions):
        model.fit(external_predictions={treatment: {k: np.asarray(v)[:, None] for k, v in predictions.items()}})
        return [model.coef[0], model.se[0]]

    late = doubleml.DoubleMLIIVM(doubleml.DoubleMLData(table, "y", "a", ["x"], "z"), *learners, learners[1])
    assert fitted(late, "a", ml_g0=n.e0, ml_g1=n.e1, ml_m=n.pi, ml_r0=n.p0, ml_r1=n.p1) == figures(found["late"])
    itt = doubleml.DoubleMLIRM(doubleml.DoubleMLData(table, "y", "z", ["x"]), *learners)
    assert fitted(itt, "z", ml_g0=n.e0, ml_g1=n.e1, ml_m=n.pi) == figures(found["itt"])

    att = doubleml.DoubleMLIRM(doubleml.DoubleMLData(table, "y", "a", ["x", "z"]), *learners, score="ATTE")
    untreated, p = table.base + table.z, np.where(table.z, table.p1, table.p0)
    expected = fitted(att, "a", ml_g0=untreated, ml_g1=untreated + table.effect, ml_m=p)
    assert expected == figures(supplied(table).comparators().estimates["adjusted"])


def test_the_late_agrees_with_doubleml_on_its_own_fits(result):
    data = doubleml.DoubleMLData(unconfounded(), "y", "a", ["x"], "z")
    theirs = doubleml.DoubleMLIIVM(data, LinearRegression(), *[LogisticRegression()] * 2, draw_sample_splitting=False)
    folds = result.splits[0].folds
    theirs.set_sample_splitting([(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(3)]).fit()
    ours = result.comparators().estimates["late"]
    assert ours.estimate == pytest.approx(theirs.coef[0], abs=0.25 * ours.std_error)
    assert ours.std_error == pytest.approx(theirs.se[0], rel=0.05)


@pytest.mark.parametrize("wrong", ["neither", "outcome", "uptake"])
def test_adjusted_is_doubly_robust(wrong):
    table = unconfounded(100_000)
    if wrong == "outcome":
        table[["e0", "e1", "e10", "e11"]] = [9.0, 11.0, 12.0, 15.0]
    if wrong == "uptake":
        table = table.assign(p0=0.2, p1=0.7, e0=table.base + 0.2 * table.effect, e1=table.base + 1 + 0.7 * table.effect)
    found = supplied(table).comparators().estimates["adjusted"]
    assert found.estimate == pytest.approx(table.effect[table.a == 1].mean(), abs=3 * found.std_error)
    assert found.std_error < 0.1  # the plain difference of means is off by about 1


def test_the_means_are_weighted_and_have_no_p_value():
    table = unconfounded()
    found = supplied(table, weights="w").comparators().tidy()
    for name, rows in ("treated_mean", table.a == 1), ("untreated_mean", table.a == 0), ("control_mean", table.z == 0):
        assert found.loc[name, "estimate"] == pytest.approx(np.average(table.y[rows], weights=table.w[rows]))
    assert found["p_value"].isna().tolist() == [False] * 5 + [True] * 3


def test_copies_of_a_row_within_a_cluster_add_no_precision():
    table = unconfounded().assign(person=np.arange(2000))
    once, thrice = supplied(table), supplied(pd.concat([table] * 3, ignore_index=True), cluster="person")
    columns = ["estimate", "std_error"]
    pd.testing.assert_frame_equal(once.comparators().tidy()[columns], thrice.comparators().tidy()[columns], rtol=0.005)


def test_repeats_take_the_median():
    table = unconfounded()
    splits = [table.assign(e0=table.e0 + shift * table.x) for shift in (0, 1, 3)]
    each = [supplied(split).comparators().tidy()["estimate"] for split in splits]
    pooled = mqiv.estimate_from_predictions(table, splits, **ROLES).comparators().tidy()["estimate"]
    assert pooled.tolist() == pytest.approx(np.median(each, axis=0))


def test_what_cannot_be_given_is_named():
    table = unconfounded()
    found = supplied(table, estimands="wald").comparators()
    assert list(found.omitted) == ["adjusted"] and "Not given: Adjusted, as the nuisances" in found.summary()
    assert list(supplied(table, estimands="direct_effect").comparators().omitted) == ["itt", "late", "adjusted"]
    everyone = table.assign(a=table.a | table.z, p1=1.0)
    assert supplied(everyone).comparators().omitted == {"adjusted": "everyone in one arm of the instrument is treated"}


def test_an_arm_that_treats_no_one_still_gives_them_all():
    table = unconfounded(20_000)
    table = table.assign(y=table.y - table.effect * table.a * (1 - table.z), a=table.a * table.z, p0=0.0, e0=table.base)
    found = supplied(table, estimands=["wald", "single_arm"]).comparators().estimates
    assert list(found) == NAMES
    assert found["adjusted"].estimate == pytest.approx(table.effect[table.a == 1].mean(), abs=0.06)


def test_first_stages_that_cancel_and_poor_overlap_get_a_warning(result):
    assert result.comparators().warnings == {}
    table = unconfounded()
    flipped = table.assign(z=table.z ^ (table.x > 0), pi=table.pi.mask(table.x > 0, 1 - table.pi))
    flipped[["p0", "p1"]] = np.where(table[["x"]] > 0, table[["p1", "p0"]], table[["p0", "p1"]])
    weak = supplied(flipped).comparators()
    assert list(weak.warnings) == ["2sls", "late"] and "Warning for 2SLS: its first stage is weak" in weak.summary()
    assert list(supplied(unconfounded(shift=1.0)).comparators().warnings) == ["adjusted"]


def test_partitions_give_what_memory_gives_and_a_saved_result_keeps_the_sums(tmp_path):
    table = unconfounded(3000).sort_values("site")
    table["region"] = np.where(table.site < 2, "north", np.where(table.x > 0, "south", "east"))
    roles = ROLES | {"covariates": ["x", "region"], "weights": "w", "cluster": "g", "fixed_effects": "site"}
    roles |= QUICK | {"learners": ["gam"]}  # which follows the sine
    partitioned = mqiv.estimate(dd.from_pandas(table, npartitions=3, sort=False), **roles)
    found, expected = partitioned.comparators().tidy(), mqiv.estimate(table, **roles).comparators().tidy()
    fitted = ["itt", "late", "adjusted"]
    pd.testing.assert_frame_equal(found.drop(fitted), expected.drop(fitted), rtol=1e-9)
    assert ((found.estimate - expected.estimate).abs() < expected.std_error).all()  # their folds differ

    partitioned.save(tmp_path / "saved.mqiv")
    for saved in mqiv.load(tmp_path / "saved.mqiv"), pickle.loads(pickle.dumps(partitioned)):
        pd.testing.assert_frame_equal(saved.comparators().tidy(), found.drop(["ols", "2sls"]))
        assert "Not given: OLS and 2SLS, as a saved result cannot read" in saved.comparators().summary()


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.filterwarnings("ignore:The inplace keyword")  # pyfixest's
def test_least_squares_keeps_the_levels_with_one_arm(weights):
    table = unconfounded().query("site > 1 or z == 0").reset_index(drop=True)
    expected = pyfixest.feols("y ~ a + x | site", table, vcov="hetero", weights=weights).tidy().loc["a"]
    for data in table, dd.from_pandas(table, npartitions=2):
        with warnings.catch_warnings(action="ignore"):
            found = mqiv.estimate(data, **ROLES, **QUICK, fixed_effects="site", weights=weights).comparators()
        assert expected[["Estimate", "Std. Error"]].tolist() == figures(found.estimates["ols"])
        assert f"keeps the {(table.site <= 1).sum()} rows" in found.summary()


def test_an_instrument_with_arms_has_no_itt_or_late():
    rng = np.random.default_rng(0)
    x, arm = rng.normal(size=4000), rng.integers(4, size=4000)
    a = rng.random(4000) < np.array([0, 0.3, 0.6, 0.9])[arm] * expit(1 + x)  # the first arm treats no one
    table = pd.DataFrame({"y": x + arm + 2 * a + rng.normal(size=4000), "a": a, "z": arm.astype(str), "x": x})
    table["z"] = "arm " + table["z"]
    with warnings.catch_warnings(action="ignore"):
        results = [mqiv.estimate(each, **ROLES, **QUICK) for each in (table, dd.from_pandas(table, npartitions=2))]
    in_memory, partitioned = (each.comparators() for each in results)
    assert partitioned.estimates["2sls"].estimate == pytest.approx(in_memory.estimates["2sls"].estimate, rel=1e-9)
    for found in in_memory, partitioned:
        assert found.omitted == dict.fromkeys(["itt", "late", "control_mean"], "the instrument is not binary")
        assert found.estimates["adjusted"].estimate == pytest.approx(2, abs=0.15)


def test_a_missing_outcome_is_corrected_in_them_too():
    table = unconfounded(4000)
    is_lost = np.random.default_rng(1).random(4000) < expit(table.x - 1)
    gappy = mqiv.estimate(table.assign(y=table.y.mask(is_lost)), **ROLES, **QUICK, missing_outcome="weight")
    found, whole = gappy.comparators(), supplied(table).comparators().tidy()
    assert ((found.tidy().estimate - whole.estimate).abs() < 2 * found.tidy().std_error).all()
    assert "as corrected" in found.summary()


@pytest.mark.parametrize(("release", "name"), cases("results.json", RELEASES[:2]), ids=str)
def test_results_of_earlier_releases_give_them_all(release, name):
    old = mqiv.load(release.folder / f"{name}.mqiv")
    table = old.comparators().tidy()
    assert list(table.index) == NAMES and (table["std_error"] > 0).all()
    assert table.loc["treated_mean", "estimate"] == pytest.approx(old.data.mean(old.data.y, old.data.a))


def test_an_earlier_partitioned_result_gives_what_it_saved():
    old = mqiv.load(SECOND.folder / "partitioned_survey.mqiv")
    found = old.comparators()
    assert list(found.estimates) == ["itt", "late"] and "0.2.0" in found.omitted["adjusted"]
    assert found.estimates["late"].estimate == pytest.approx(found.estimates["itt"].estimate / old.first_stage.estimate)


@pytest.mark.parametrize("form", ["summary", "to_latex", "to_markdown", "to_html"])
def test_they_are_in_the_summary_and_the_tables_on_request(result, form):
    assert "2SLS" not in getattr(result, form)()
    text, ols = getattr(result, form)(comparators=True), result.comparators().estimates["ols"]
    assert f"{ols.estimate:.{4 if form == 'summary' else 3}f}" in text
    assert "is not 2SLS" in text and "has no direct effect" in text


def test_the_report_has_them_once(result, tmp_path):
    for analyses in [], [result.comparators()]:
        mqiv.write_report(result, tmp_path / "report.html", analyses=analyses)
        page = (tmp_path / "report.html").read_text(encoding="utf-8")
        assert page.count("is not 2SLS") == 1 and ">LATE<" in page


def test_a_comparison_takes_all_of_them_or_those_that_are_named(result):
    results = {"all": result, "wald": supplied(unconfounded(), estimands="wald")}
    table = mqiv.compare(results, estimands="wald", comparators=True)
    assert table.estimands == ("wald", *NAMES[:5])
    assert table.tidy().loc["all", "2sls"].equals(result.comparators().tidy().loc["2sls"].rename(("all", "2sls")))
    assert all(each in table.summary() for each in ("Mean of the control arm", "is not 2SLS", "wald: Not given: Adj"))
    assert "Degrees of freedom" not in table.summary()
    assert mqiv.compare(results, estimands=["ols", "att"]).estimands == ("ols", "att")
    assert "OLS" not in mqiv.compare(results).summary()


JOBS = """
version = 1
results = "all.csv"
[comparison]
estimands = ["2sls", "att"]
markdown = "table.md"
[[jobs]]
file = "people.csv"
outcome = "y"
treatment = "a"
instrument = "z"
covariates = "x"
nuisances = "pi,p0,p1,e0,e1,e10,e11"
save = "saved.mqiv"
"""


def test_commands_and_job_files_give_them(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    unconfounded().to_csv("people.csv", index=False)
    Path("jobs.toml").write_text(JOBS)
    expected = supplied(unconfounded()).comparators().tidy()["estimate"]

    assert main(["batch", "jobs.toml"]) == 0
    rows = pd.read_csv("all.csv").query("analysis == 'comparators'")
    assert dict(zip(rows.term, rows.estimate, strict=True)) == pytest.approx(dict(expected))
    assert f"| 2SLS | {expected['2sls']:.3f} |" in Path("table.md").read_text()
    capsys.readouterr()

    assert main(["analyze", "saved.mqiv", "--comparators", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)["analyses"]["comparators"]["estimates"]
    assert {name: each["estimate"] for name, each in printed.items()} == pytest.approx(dict(expected))
    assert main(["compare", "saved.mqiv", "--comparators"]) == 0
    assert f"{expected['late']:.4f}" in capsys.readouterr().out

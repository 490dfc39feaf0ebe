"""OLS and 2SLS equal pyfixest's, with their standard errors, however the rows are cut into blocks."""

import numpy as np
import pandas as pd
import pyfixest
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mqiv._inputs.data import prepare
from mqiv._inputs.roles import Roles
from mqiv._method import blocks
from mqiv.analysis import _linear_design
from mqiv.analysis._least_squares import least_squares

pytestmark = pytest.mark.filterwarnings("ignore")


def people(n=1500, seed=0):
    rng = np.random.default_rng(seed)
    site, wave, x = rng.integers(n // 4, size=n), rng.integers(12, size=n), rng.normal(size=n)
    u, z = rng.normal(size=n), rng.random(n) < 0.4 + 0.1 * (x > 0)
    a = 1.2 * z + u + 0.3 * x > 0.5
    return pd.DataFrame(
        {
            "y": 2 * a + x + u + np.sin(site) + np.cos(wave) + rng.normal(size=n) * (1 + a),
            "a": a.astype(int),
            "z": z.astype(int),
            "x": x,
            "region": rng.choice(list("abcd"), n),
            "site": site,  # of about four rows, so that some are singletons
            "county": site // 10,
            "wave": wave,
            "family": rng.integers(40, size=n),
            "w": rng.uniform(0.2, 3, n),
        }
    )


def ours(table, instrument="z", **roles):
    data = prepare(table, Roles(outcome="y", treatment="a", instrument=instrument, **roles))
    return least_squares(blocks.in_memory(data), data.fixed_effects, data.clusters is not None)


def theirs(table, covariates=(), fixed_effects=(), cluster=(), weights=None, instruments="z"):
    effects = f" | {' + '.join(fixed_effects)}" if fixed_effects else ""
    controls = " + ".join(covariates) or "1"
    formulas = {"ols": f"y ~ a + {controls}{effects}", "2sls": f"y ~ {controls}{effects} | a ~ {instruments}"}
    options = {"vcov": {"CRV1": "+".join(cluster)} if cluster else "hetero", "weights": weights}
    demeaner = pyfixest.MapDemeaner(fixef_tol=1e-13)
    return {name: pyfixest.feols(each, table, demeaner=demeaner, **options) for name, each in formulas.items()}


def assert_equal(found, expected):
    assert not found.omitted
    for name, fit in expected.items():
        each, row = found.estimates[name], fit.tidy().loc["a"]
        assert [each.estimate, each.std_error, *each.interval()] == pytest.approx(
            row[["Estimate", "Std. Error", "2.5%", "97.5%"]].tolist(), rel=1e-8
        ), name


def assert_same(first, second, tolerance=1e-8):
    assert list(first.estimates) == list(second.estimates) == ["ols", "2sls"]
    for name, each in first.estimates.items():
        assert list(vars(each).values()) == pytest.approx(list(vars(second.estimates[name]).values()), rel=tolerance)


X = {"covariates": ["x", "region"]}


@pytest.mark.parametrize(
    "roles",
    [
        {},
        X,
        X | {"weights": "w", "cluster": ["family"]},
        X | {"cluster": ["family", "wave"]},
        X | {"cluster": ["site", "county"]},
        X | {"fixed_effects": ["site"], "weights": "w"},
        X | {"fixed_effects": ["site"], "cluster": ["site"]},
        X | {"fixed_effects": ["site"], "cluster": ["family"]},
        X | {"fixed_effects": ["site", "wave"], "cluster": ["county"]},
        X | {"fixed_effects": ["site", "wave", "family"]},
        X | {"fixed_effects": ["site", "wave"], "cluster": ["county", "wave"], "weights": "w"},
    ],
    ids=lambda roles: ",".join(f"{key}={value}" for key, value in roles.items() if key != "covariates"),
)
def test_they_equal_pyfixest(roles, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 600)
    monkeypatch.setattr(_linear_design, "_CHUNK_VALUES", 2500)
    assert_equal(ours(people(), **roles), theirs(people(), **roles))


@pytest.mark.parametrize(
    ("instrument", "columns"), [("arm", "b + c"), ("score", "score"), (["z", "arm", "score"], "z + b + c + score")]
)
def test_2sls_takes_dummies_for_arms_and_a_continuous_instrument_as_it_is(instrument, columns, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 600)
    table, rng = people(), np.random.default_rng(1)
    table["arm"] = np.where(table["z"], rng.choice(["b", "c"], len(table)), rng.choice(["a", "b"], len(table)))
    table = table.assign(
        score=table["z"] + rng.normal(size=len(table)), b=1 * (table.arm == "b"), c=1 * (table.arm == "c")
    )
    roles = X | {"weights": "w", "cluster": ["family"], "fixed_effects": ["wave"]}
    table = table.sort_values("arm")  # so that a block lacks some arms
    assert_equal(ours(table, instrument, **roles), theirs(table, **roles, instruments=columns))


def test_the_first_stage_f_is_the_squared_t_of_the_instrument():
    first_stage = pyfixest.feols("a ~ z + x | county", people(), vcov={"CRV1": "family"})
    found = ours(people(), covariates="x", fixed_effects="county", cluster="family")
    assert found.first_stage_f == pytest.approx(first_stage.tstat()["z"] ** 2, rel=1e-8)


def test_a_missing_covariate_gets_a_column_that_says_so():
    table = people()
    gappy = table.assign(x=table["x"].mask(table.index % 7 == 0), region=table["region"].mask(table.index % 9 == 0))
    filled = gappy.assign(x=gappy["x"].fillna(0), gap=1.0 * gappy["x"].isna(), region=gappy["region"].fillna("none"))
    assert_equal(ours(gappy, **X, missing="keep"), theirs(filled, ["x", "gap", "region"]))


def test_a_category_of_many_levels_is_absorbed():
    table = people().astype({"site": "category"})
    assert_equal(ours(table, covariates=["x", "site"]), theirs(people(), ["x"], ["site"]))


def test_rows_of_weight_0_count_for_nothing():
    table = people()
    table["w"] *= (table["family"] > 3) & (table["region"] != "a")
    roles = X | {"weights": "w", "cluster": "family", "fixed_effects": "site"}
    assert_same(ours(table, **roles), ours(table[table["w"] > 0], **roles))


def test_redundant_covariates_change_nothing():
    table = people().assign(twice=lambda t: 2 * t["x"] + 1, constant=0.1, size=lambda t: np.sqrt(t["site"]) + t["wave"])
    roles = {"fixed_effects": ["site", "wave"]}
    assert_same(
        ours(table, covariates=["x", "twice", "constant", "size"], **roles), ours(table, covariates="x", **roles)
    )


@settings(max_examples=6, deadline=None, derandomize=True)
@given(shift=st.sampled_from([0, 1e6]), unit=st.sampled_from([1e-200, 1.0, 1e200]), seed=st.integers(0, 99))
def test_origins_units_and_the_order_of_rows_change_nothing(shift, unit, seed):
    table, roles = people(400, seed), X | {"fixed_effects": ["county", "wave"], "cluster": "family"}
    moved = table.assign(y=table["y"] + shift * table["wave"], x=unit * (table["x"] + shift))
    assert_same(ours(moved.sample(frac=1, random_state=seed), **roles), ours(table, **roles), tolerance=1e-7)


def test_a_two_way_variance_that_is_negative_gives_way_to_the_larger_one_way():
    table = people(800).assign(row=lambda t: t.index % 4, column=lambda t: t.index // 4 % 4)
    table["y"] += 30 * (-1) ** (table["row"] + table["column"]) * (table["a"] - table["a"].mean())
    one_way = [ours(table, cluster=name).estimates["ols"].std_error for name in ("row", "column")]
    assert ours(table, cluster=["row", "column"]).estimates["ols"].std_error == pytest.approx(max(one_way))


@pytest.mark.parametrize(
    ("role", "reason", "left"), [("a", "determine the treatment", []), ("z", "first stage is 0", ["ols"])]
)
def test_what_the_covariates_determine_is_left_out(role, reason, left):
    found = ours(people().assign(copy=lambda t: t[role] + t["x"]), covariates=["x", "copy"])
    assert list(found.estimates) == left
    assert reason in found.omitted["2sls"]


def test_an_outcome_that_the_fixed_effects_determine_shows_no_effect():
    found = ours(people().assign(y=lambda t: np.sin(t["wave"])), fixed_effects="wave", weights="w")
    assert [(each.estimate, each.p_value) for each in found.estimates.values()] == [(0, 1), (0, 1)]


def test_too_many_columns_are_left_out():
    table = people(30)
    wide = table.join(pd.DataFrame(np.random.default_rng(0).normal(size=(30, 40))).add_prefix("v"))
    assert "no more rows than coefficients" in ours(wide, covariates="v*").omitted["ols"]


@pytest.mark.parametrize("limit", ["_MOST_COLUMNS", "_MOST_EFFECT_VALUES"])
def test_a_regression_too_large_for_memory_is_left_out(limit, monkeypatch):
    monkeypatch.setattr(_linear_design, limit, 5)
    found = ours(people(), **X, fixed_effects=["site", "wave"])
    assert not found.estimates and "7 columns" in found.omitted["ols"]

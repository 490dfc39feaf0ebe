"""Roles as expressions and patterns; covariates that are missing, dates or ordered."""

import datetime
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import mqiv
from mqiv._inputs.expressions import Scope
from mqiv._inputs.syntax import Names, parse

ROWS = np.arange(1000)
HALVES = {"folds": ROWS % 2}


@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas, lambda frame: dict(frame.items())])
def test_expressions_give_the_estimate_of_their_columns(score, data, truth, container):
    frame = data.assign(wage=np.exp(data.y), educ=10 + 4 * data.a, arm=np.where(data.z, "letter", "none"), w=data.x1)
    roles = {"outcome": "log(wage)", "treatment": "educ > 12", "instrument": "arm == letter", "weights": "1 + w"}
    found = score(container(frame), truth, **roles, cluster="floor(50 * x2)", covariates=["x1", "x1^2", "max(x1, x2)"])
    expected = score(data, truth, weights=1 + data.x1, cluster=np.floor(50 * data.x2))
    assert_allclose(found.tidy(), expected.tidy())
    assert_allclose(found.data.covariates, np.column_stack([data.x1, data.x1**2, np.maximum(data.x1, data.x2)]))
    assert found.data.roles["treatment"] == "educ > 12"


def test_a_column_whose_name_looks_like_an_expression_is_that_column(score, data, truth):
    frame = data.assign(**{"log(y)": data.y + 1, "x1-x2": data.x1 + 5, "x*": data.x2 + 7})
    found = score(frame, truth, outcome="log(y)", covariates=["x1-x2", "x*", "1 + x1-x2"]).data
    assert_allclose(found.y, data.y + 1)
    assert_allclose(found.covariates, np.column_stack([data.x1 + 5, data.x2 + 7, data.x1 + 6]))


arithmetic = st.recursive(
    st.sampled_from(["u", "v", "2", "0.5"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(["+", " - ", "-", "*", " / "]), inner).map("".join),
        inner.map("({})".format),
        inner.map("-{}".format),
        inner.map("abs({})**-0.5".format),
        inner.map("-({})**2".format),
    ),
    max_leaves=8,
)


@settings(max_examples=150, derandomize=True, database=None, deadline=None)
@given(arithmetic)
def test_arithmetic_agrees_with_python(text):
    table = pd.DataFrame({"u": [0.7, -1.3, 4.1], "v": [2.9, 0.3, -0.6]})
    text = f"u + {text}"
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        try:
            expected = eval(text, {"u": table.u, "v": table.v})
        except ZeroDivisionError:
            return
        found = Scope(table, table.index).column(parse(text, Names(table)), "drop")
    assert_allclose(found[np.isfinite(expected)], expected[np.isfinite(expected)])


def test_a_missing_value_leaves_a_condition_open(score, data, truth):
    frame = data.assign(educ=(10.0 + 4 * data.a).where(ROWS >= 5))
    assert score(frame, truth, treatment="educ > 12", missing="drop").data.n_dropped == 5


def test_rows_that_a_function_loses_are_never_lost_in_silence(score, data, truth):
    frame = data.assign(wage=np.where(ROWS < 4, 0, np.exp(data.y)))
    with pytest.raises(mqiv.DataError, match=r"4 row\(s\), first in row 0, where wage is 0"):
        score(frame, truth, outcome="log(wage)")
    with pytest.warns(UserWarning, match="count as missing"):
        assert score(frame, truth, outcome="log(wage)", missing="drop").data.n_dropped == 4


@pytest.fixture
def wide(data):
    rng = np.random.default_rng(1)
    extra = {
        name: rng.random(1000) for name in ("age", "age_sq", "age_w", "age_site", "reg8", "reg9", "reg10", "reg11")
    }
    return data.assign(**extra, age_cut=data.a * 3.0).assign(age_site=ROWS // 10)


def test_wildcards_and_ranges_pass_over_other_roles(score, fit, wide, truth):
    roles = {"treatment": "age_cut > 1", "weights": "age_w", "cluster": "age_site"}
    found = score(wide, truth, **roles, covariates=["age", "age*", "reg8-reg10", "reg1?", "age - x1"])
    assert list(found.data.covariates) == ["age", "age_sq", "reg8", "reg9", "reg10", "reg11", "age - x1"]
    frame = wide[["y", "a", "z", "x1", "x2", "age"]].assign(half=ROWS % 2, p=0.5)
    with warnings.catch_warnings(action="ignore"):
        everything = fit(
            frame, covariates="*", placebos="ag*", folds="half", instrument_probability="p", learners="mean"
        )
    assert list(everything.data.covariates) == ["x1", "x2"]


def test_a_range_that_may_be_meant_as_a_difference_is_spelt_out(score, wide, truth):
    with pytest.warns(UserWarning, match="3 columns.*'age_sq'.*spaces"):
        score(wide, truth, covariates="age-age_w")


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"outcome": "log(yy)"}, "no column 'yy'. Did you mean 'y'"),
        ({"outcome": "sin(y)"}, "no function 'sin'"),
        ({"outcome": "log(y"}, "nor an expression"),
        ({"outcome": "(" * 400 + "y" + ")" * 400}, "too long"),
        ({"treatment": "age_cut > 1", "covariates": ["age_cut"]}, "made of 'age_cut'"),
        ({"covariates": ["z * x1"]}, "made of the instrument"),
        ({"covariates": ["rg*"]}, "No column matches"),
        ({"covariates": ["reg10-reg8"]}, "runs backwards"),
        ({"covariates": ["reg8*8", "age*age_sq"], "outcome": "y +"}, "nothing on one side"),
        ({"covariates": ["age_w*"], "weights": "age_w"}, "has another role"),
    ],
)
def test_bad_expressions_and_patterns_are_refused(score, wide, truth, roles, message):
    with pytest.raises(mqiv.DataError, match=message):
        score(wide, truth, **roles)


def test_kept_rows_adjust_for_a_gap_that_confounds():
    """Whether x is missing drives the instrument and the outcome, so an estimate blind to it would be off by 2."""
    rng, n = np.random.default_rng(0), 4000
    gap, x = rng.random(n) < 0.4, rng.random(n)
    z = rng.random(n) < np.where(gap, 0.75, 0.35)
    a = rng.random(n) < 0.2 + 0.5 * z
    frame = pd.DataFrame({"y": a + 3 * gap + x + rng.normal(0, 0.3, n), "a": a, "z": z, "x": np.where(gap, np.nan, x)})
    roles = {"outcome": "y", "treatment": "a", "instrument": "z", "covariates": "x", "learners": "linear"}
    with pytest.raises(mqiv.DataError, match='missing="keep"'):
        mqiv.estimate(frame, **roles)
    result = mqiv.estimate(frame, **roles, missing="keep", estimands="wald", folds=np.arange(n) % 2)
    wald = result.estimates["wald"]
    assert abs(wald.estimate - 1) < 3 * wald.std_error < 0.1
    assert (len(result.data), result.data.source.kept_missing) == (n, {"x": gap.sum()})


def test_gaps_of_every_type_are_kept_saved_and_grouped(fit, data, tmp_path):
    gap = ROWS % 5 == 0
    frame = data.assign(
        y=data.y.where(ROWS != 1),
        x1=data.x1.mask(gap),
        count=pd.Series(ROWS % 7, dtype="Int64").mask(gap),
        flag=pd.Series(ROWS % 3 == 0, dtype=object).mask(gap, None),
        word=pd.Series(np.where(data.x2 > 0.5, "u", "v")).mask(gap),
        grade=pd.cut(data.x2.mask(gap), [0, 0.5, 1], labels=["low", "high"]),
        site=pd.Series(ROWS // 250).mask(gap),
    )
    columns = ["x1", "count", "flag", "word", "grade"]
    with pytest.warns(UserWarning, match="1 of 1,000 rows.*'y': 1.*dropped"):
        fit(frame, covariates=columns, fixed_effects="site", missing="keep", **HALVES).save(tmp_path / "r.mqiv")
    result = mqiv.load(tmp_path / "r.mqiv")
    assert result.data.source.kept_missing == dict.fromkeys([*columns, "site"], 200)
    for name, bins in [("x1", 2), ("flag", None), ("word", None), ("grade", None)]:
        groups = result.subgroups(name, bins=bins, n_draws=100).tidy()
        assert (len(groups), groups.loc[f"{name}=(missing)", "n_rows"]) == (3, 200)
    assert result.subgroups("x1", bins=2, n_draws=100).tidy()["n_rows"].tolist() == [400, 399, 200]
    with pytest.raises(mqiv.DataError, match="200 missing"):
        result.projection("x1")


@pytest.mark.parametrize(("value", "message"), [(np.inf, "infinite in 1,000"), (np.nan, "missing in every row")])
def test_keeping_has_its_limits(score, data, truth, value, message):
    with pytest.raises(mqiv.DataError, match=message):
        score(data.assign(x1=value), truth, covariates="x1", missing="keep")


DAYS = pd.Series(pd.Timestamp("1970-01-01") + pd.to_timedelta(18_000 + ROWS % 400, "D"))
TIMES = {
    "dates": DAYS,
    "seconds": DAYS.dt.as_unit("s"),
    "zoned": DAYS.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
    "objects": DAYS.dt.date,
    "arrow": DAYS.astype("date32[pyarrow]"),
    "periods": DAYS.dt.to_period("D"),
    "text": DAYS.astype(str),
    "durations": DAYS - datetime.datetime(1970, 1, 1),
}


@pytest.mark.parametrize("form", TIMES)
def test_dates_and_durations_are_days(score, data, truth, form):
    found = score(data.assign(t=TIMES[form].mask(ROWS == 3)), truth, covariates="t", missing="keep").data
    assert_array_equal(found.covariates["t"], np.where(ROWS == 3, np.nan, 18_000 + ROWS % 400))
    assert found.source.dates == (() if form == "durations" else ("t",))


def test_a_date_can_be_a_placebo(fit, data):
    placebos = fit(data.assign(t=DAYS), placebos="t", learners="linear", **HALVES).data.placebos
    assert_array_equal(placebos["t"], 18_000 + ROWS % 400)


def test_groups_of_dates_are_named_by_dates(score, data, truth):
    groups = score(data.assign(t=DAYS), truth, covariates="t").subgroups("t", bins=2, n_draws=100).tidy()
    assert groups.index[0] == "t=2019-04-14 to 2019-09-27"


def test_an_ordered_category_is_fitted_as_its_ranks(fit, data):
    data, halves = data.head(280), {"folds": ROWS[:280] % 2, "estimands": "wald"}
    ranks = (data.x1 * 15).astype(int)
    names = np.random.default_rng(0).permutation(list("abcdefghijklmno"))
    ordered = fit(data.assign(x1=pd.Categorical.from_codes(ranks, names, ordered=True)), **halves)
    assert_allclose(ordered.tidy(), fit(data.assign(x1=ranks), **halves).tidy(), rtol=1e-6)
    assert list(ordered.data.covariates["x1"].cat.categories) == list(names)


def test_arithmetic_on_labelled_codes_is_warned_of_and_a_comparison_is_not(score, data, truth):
    frame = data.assign(employed=1 + (data.y > data.y.median()))
    frame.attrs = {"variable_value_labels": {"employed": {1: "Yes", 2: "No"}}}
    with pytest.warns(UserWarning, match="'employed' is read as its numeric codes"):
        score(frame, truth, outcome="100 * employed")
    with warnings.catch_warnings(action="error"):
        score(frame, truth, outcome="100 * (employed == Yes)")


def test_no_ratio_is_given_for_any_logarithm(score, data, truth):
    frame = data.assign(wage=np.exp(data.y + 20))
    assert "ratio" not in score(frame, truth, outcome="100 * log(wage)").summary().lower()
    assert "ratio" in score(frame, truth, outcome="y + 20").summary().lower()

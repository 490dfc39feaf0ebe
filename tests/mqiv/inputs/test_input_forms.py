"""Every way of handing over the same data gives the same estimate."""

import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import mqiv
from mqiv.datasets import simulate, true_nuisances

pytestmark = pytest.mark.filterwarnings("error")
MIXED = ["x1", "flag", "region"]

TABLES = {
    "polars": pl.from_pandas,
    "polars categorical": lambda frame: pl.from_pandas(frame).with_columns(pl.col("region").cast(pl.Categorical)),
    "arrow": pa.Table.from_pandas,
    "dict of arrays": lambda frame: {name: frame[name].to_numpy() for name in frame},
    "dict of lists": lambda frame: frame.to_dict("list"),
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow-backed": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda frame: frame.astype(object),
    "categorical": lambda frame: frame.astype({"region": "category", "a": "category", "z": "category"}),
}


@pytest.fixture(scope="module")
def mixed(fit):
    """A frame with text, booleans and a missing value of each type, and its estimate after dropping by hand."""
    frame = simulate(1000).assign(flag=lambda d: d["x2"] > 0.5, region=["north", "south", "east", "west"] * 250)
    holed = frame.astype({"flag": object})
    for row, name in enumerate(["y", "a", "region", "flag", "x1"]):
        holed[name] = holed[name].where(holed.index != row, None)
    return holed, fit(frame.iloc[5:], covariates=MIXED)


@pytest.mark.parametrize("form", TABLES)
def test_tables_of_every_kind_with_missing_values_dropped(fit, mixed, form):
    holed, expected = mixed
    result = fit(TABLES[form](holed), covariates=MIXED, missing="drop")
    assert_allclose(result.tidy(), expected.tidy(), rtol=1e-9)
    assert list(result.nuisances.index) == list(range(5, 1000))
    assert result.to_dict()["n_dropped"] == 5
    assert "5 rows dropped" in result.summary()


def test_bare_arrays(fit, data, baseline):
    y, a, z, X = data["y"].to_numpy(), data["a"].tolist(), data["z"] == 1, data[["x1", "x2"]].to_numpy()
    assert_frame_equal(fit(None, outcome=y, treatment=a, instrument=z, covariates=X).tidy(), baseline.tidy())


COVARIATES = {
    "tuple": lambda d: ("x1", "x2"),
    "index": lambda d: d.columns[3:],
    "array of names": lambda d: np.array(["x1", "x2"]),
    "set": lambda d: {"x2", "x1"},
    "generator": lambda d: (name for name in d if name.startswith("x")),
    "frame": lambda d: d[["x1", "x2"]],
    "polars": lambda d: pl.from_pandas(d[["x1", "x2"]]),
    "arrow": lambda d: pa.table(d[["x1", "x2"]]),
    "dict": lambda d: {"x1": d["x1"], "x2": d["x2"].to_numpy()},
    "list of arrays": lambda d: [d["x1"].to_numpy(), d["x2"].to_numpy()],
    "name and series": lambda d: ["x1", d["x2"]],
    "list of rows": lambda d: d[["x1", "x2"]].to_numpy().tolist(),
}


@pytest.mark.parametrize("form", COVARIATES)
def test_covariates_in_every_form(score, data, truth, form):
    assert_frame_equal(score(data, truth, covariates=COVARIATES[form](data)).data.covariates, data[["x1", "x2"]])


@pytest.mark.parametrize("form", [lambda x: "x1", lambda x: x, np.asarray, list])
def test_one_covariate_needs_no_list(score, data, truth, form):
    assert_frame_equal(score(data, truth, covariates=form(data["x1"])).data.covariates, data[["x1"]])


def test_rows_that_mix_numbers_and_text_keep_their_types(score, data, truth):
    rows = [[x, "big" if x > 0.5 else "small"] for x in data["x1"]]
    assert [str(each) for each in score(data, truth, covariates=rows).data.covariates.dtypes] == ["float64", "category"]


def test_masked_covariates_are_missing(score, data, truth):
    masked = np.ma.masked_greater(data[["x1", "x2"]].to_numpy(), 0.99)
    assert score(data, truth, covariates=masked, missing="drop").data.n_dropped == masked.mask.any(axis=1).sum() > 0


def test_decimals_are_numbers(score, data, truth):
    exact = data.assign(y=data["y"].map(decimal.Decimal), x1=data["x1"].map(decimal.Decimal))
    result = score(exact, truth, covariates="x1")
    assert_array_equal(result.data.covariates["x1"], data["x1"])
    assert result.coef == pytest.approx(score(data, truth).coef)


@pytest.mark.parametrize("names", [["a[0]", "b,c", "größe", "0", "<b>"], [4, 3, 2, 0, 1]])
def test_awkward_column_names_work_and_are_kept(fit, data, names):
    roles = dict(zip(["outcome", "treatment", "instrument"], names, strict=False))
    options = {"learners": {"default": ["linear"], "e0": ["lightgbm", "xgboost"]}, "estimands": "wald"}
    result = fit(data.set_axis(names, axis=1), **roles, covariates=names[3:], **options)
    assert list(result.data.covariates) == names[3:]
    assert result.to_dict()["roles"]["treatment"] == str(names[1])
    assert result.estimates == fit(data, **options).estimates


@pytest.mark.parametrize(
    ("no", "yes", "level"),
    [(False, True, None), (0.0, 1.0, None), ("no", "yes", "yes"), (1, 2, 2), (2, 1, "1"), (1, 0, 0), (-1.0, 1.0, 1)],
)
def test_two_valued_codings(score, data, truth, no, yes, level):
    coded = data.assign(a=data["a"].map({0: no, 1: yes}), z=data["z"].map({0: no, 1: yes}))
    assert score(coded, truth, treatment_level=level, instrument_level=level).coef == score(data, truth).coef


@pytest.mark.parametrize("form", [pl.from_pandas, pa.table, lambda frame: frame.to_dict("list")])
def test_nuisances_in_every_form(score, data, truth, form):
    assert score(data, form(truth.iloc[:, ::-1])).coef == score(data, truth).coef


def test_other_inputs_are_cut_to_the_rows_that_are_kept(fit, data, truth):
    data = data.assign(fold=np.arange(len(data)) % 3, chance=truth["pi"], w=1 + data["x1"], school=data.index // 1)
    options = {"folds": "fold", "instrument_probability": "chance", "weights": "w", "cluster": "school"}
    holed = data.assign(w=data["w"].where(data.index != 3), school=data["school"].where(data.index != 8))
    assert_allclose(fit(holed, missing="drop", **options).tidy(), fit(data.drop([3, 8]), **options).tidy())


def test_missing_values_in_unused_columns_do_not_matter(score, data, truth):
    assert score(data.assign(other=np.nan), truth).data.n_dropped == 0


cells = st.tuples(
    st.integers(0, 299), st.sampled_from(["y", "a", "z", "x1"]), st.sampled_from([np.nan, np.inf, -np.inf])
)


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.lists(cells, min_size=1, max_size=20), st.booleans())
def test_dropping_equals_removing_the_rows_by_hand(score, holes, nuisances_for_all_rows):
    data = simulate(300).astype(float)
    truth, holed = true_nuisances(data), data.copy()
    for row, name, value in holes:
        holed.loc[row, name] = value
    bad = sorted({row for row, _, _ in holes})
    with pytest.raises(mqiv.DataError, match=f"^{len(bad)} of 300 rows"):
        score(holed, truth, covariates="x1")
    result = score(holed, truth if nuisances_for_all_rows else truth.drop(bad), covariates="x1", missing="drop")
    assert_frame_equal(result.tidy(), score(data.drop(bad), truth.drop(bad)).tidy())
    assert result.data.n_dropped == len(bad)


@pytest.mark.parametrize(
    "values",
    [
        np.random.default_rng(9).permutation(10**6)[:1000],
        np.arange(1000.0),
        [f"county {row % 300}" for row in range(1000)],
        pd.Categorical(["1", "2", "3"] * 333 + ["4+"]),
        ["1", "2", "many", "none"] * 250,
        np.ones(1000),
    ],
    ids=["distinct incomes", "float trend", "many levels", "declared category", "codes and words", "constant"],
)
def test_real_covariates_are_not_mistaken_for_ids_or_slips(score, data, truth, values):
    assert score(data.assign(x=values), truth, covariates="x").data.covariates["x"].tolist() == list(values)


def test_two_thousand_covariates_are_within_the_limit(score, data, truth):
    wide = np.random.default_rng(9).random((len(data), 2000))
    assert score(data, truth, covariates=wide).data.covariates.shape == wide.shape


def test_a_label_is_a_label_whatever_its_type(score, data, truth):
    codes = np.arange(len(data)) % 40
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(codes, "D")
    errors = {score(data, truth, cluster=each).se for each in (codes, -codes / 7, codes.astype(str), dates)}
    assert len(errors) == 1
    assert errors != {score(data, truth).se}

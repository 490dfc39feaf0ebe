"""A fit depends neither on the container of X nor on how a column is spelt."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st

from superlearner import Screened, SuperLearnerRegressor
from superlearner.learners import LightGBM, RandomForest

N_ROWS = 150
LIBRARY = ["linear", "gam", RandomForest(n_trees=4), LightGBM(0.3, 5, feature_fraction=0.5), Screened("linear", keep=2)]
quickly = settings(max_examples=25, derandomize=True, deadline=None, database=None)


def named(codes, names):
    return codes.map(dict(enumerate(names)))


SPELLINGS = {
    "number": [
        lambda v: v,
        lambda v: v.astype("float32"),
        lambda v: v.astype("Int64"),
        lambda v: v.astype("int16[pyarrow]"),
        lambda v: v.astype(object).where(v.notna(), None),
        lambda v: pd.to_timedelta(v, unit="D"),
        lambda v: pd.to_datetime(v, unit="D").astype("M8[ns]"),
        lambda v: pd.to_datetime(v, unit="D").dt.date,
        lambda v: pd.to_datetime(v, unit="D", utc=True).dt.tz_convert("Asia/Kolkata"),
    ],
    "flag": [lambda v: v, lambda v: v.astype("boolean"), lambda v: named(v, [False, True])],
    "category": [
        lambda v: named(v, "abcd"),
        lambda v: named(v, ["z", "", "größe", "A b"]).astype("string"),
        lambda v: named(v, ["10", "9", "08", "7.5"]),
        lambda v: v.astype("category"),
        lambda v: named(v, "abcd").astype(pd.CategoricalDtype(list("xdcbay"))),
    ],
    "order": [
        lambda v: v,
        lambda v: named(v, "cadb").astype(pd.CategoricalDtype(list("cadb"), ordered=True)),
        lambda v: named(v, [5, 50, 51, 900]).astype(pd.CategoricalDtype([5, 50, 51, 900], ordered=True)),
    ],
}
CONTAINERS = [
    lambda X: X,
    lambda X: X.set_axis(np.arange(len(X))[::-1] // 2),
    lambda X: X.set_axis([3, 1, "x y", ("a", 1)], axis=1),
    lambda X: dict(X.items()),
    lambda X: pa.Table.from_pandas(X),
    lambda X: pd.read_parquet(io.BytesIO(X.astype({"category": "string"}).to_parquet())),
]


def table(seed, gaps):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.integers([40, 2, 4, 4], size=(N_ROWS, 4)), columns=list(SPELLINGS), dtype=float)
    y = np.sin(X["number"] / 6) + X["flag"] * X["order"] - (X["category"] == 2) + rng.normal(size=N_ROWS)
    return X.mask(rng.random(X.shape) < gaps), y.to_numpy()


def fitted(X, y, weight):
    return SuperLearnerRegressor(LIBRARY, 2, n_jobs=1).fit(X, y, weight)


def assert_same_fit(one, other, y, weighted):
    weight = np.linspace(0, 2, N_ROWS) if weighted else None
    expected, found = fitted(one, y, weight), fitted(other, y, weight)
    assert not found.failures_
    np.testing.assert_allclose(found.oof_predictions_, expected.oof_predictions_, atol=1e-9)
    np.testing.assert_allclose(found.predict(other), expected.predict(one), atol=1e-9)


def spelt(X, choices):
    return pd.DataFrame({name: SPELLINGS[name][choice](X[name]) for name, choice in zip(X, choices, strict=True)})


@quickly
@given(
    seed=st.integers(0, 99),
    gaps=st.sampled_from([0, 0.15]),
    choices=st.tuples(*(st.integers(0, len(each) - 1) for each in SPELLINGS.values())),
    container=st.sampled_from(CONTAINERS),
    weighted=st.booleans(),
)
def test_spelling_changes_no_fit(seed, gaps, choices, container, weighted):
    X, y = table(seed, gaps)
    other = spelt(X, choices)
    if container is CONTAINERS[-1] and choices[3]:  # Parquet keeps the order of text alone
        other["order"] = SPELLINGS["order"][1](X["order"])
    assert_same_fit(spelt(X, [0] * 4), container(other), y, weighted)


@settings(quickly, max_examples=10)
@given(
    seed=st.integers(0, 99),
    gaps=st.sampled_from([0, 0.15]),
    container=st.sampled_from([pl.from_pandas, pd.DataFrame.to_numpy, lambda X: X.to_numpy().tolist()]),
    number=st.sampled_from([0, 5, 6, 8]),
)
def test_the_container_changes_no_fit(seed, gaps, container, number):
    X, y = table(seed, gaps)
    X = spelt(X, [number, 0, 0, 0])
    assert_same_fit(X, container(X), y, weighted=False)

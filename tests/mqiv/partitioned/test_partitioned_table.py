"""A Dask frame is read as the same rows are in memory."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

from mqiv import DataError
from mqiv._inputs.data import prepare
from mqiv._inputs.roles import Roles
from mqiv._partitioned.keys import label_keys
from mqiv._partitioned.table import PartitionedTable

dask = pytest.importorskip("dask", reason='Dask is not installed: pip install ".[dask]"')
dd = pytest.importorskip("dask.dataframe")
N = 600


@pytest.fixture(autouse=True, scope="module")
def _as_stored():
    with dask.config.set({"scheduler": "synchronous", "dataframe.convert-string": False}):
        yield


@pytest.fixture(scope="module")
def rows():
    """Sorted by town, so that no partition has every level."""
    rng = np.random.default_rng(0)
    days = pd.Timestamp(2020, 1, 1) + pd.to_timedelta(np.sort(rng.integers(40, size=N)), "D")
    columns = {
        "y": rng.normal(3, 1, N),
        "a": rng.integers(2, size=N),
        "z": rng.random(N) < 0.5,
        "x1": rng.normal(size=N),
        "x2": rng.integers(9, size=N),
        "w": rng.choice([0, 1, 2.5], N),
        "town": np.sort(rng.choice(["Bath", "Ely", "Hull", "bath"], N)),
        "site": 10**17 + rng.integers(12, size=N),
        "wave": rng.integers(5, size=N),
        "grade": pd.Categorical(rng.choice(["low", "high"], N), ["low", "unused", "high"], ordered=True),
        "took": rng.choice(["yes", "no"], N),
        "day": days,
        "written": days.strftime("%d/%m/%Y"),
        "gappy": np.where(np.arange(N) < 250, np.nan, rng.random(N)),
        "kind": np.where(np.arange(N) < 250, None, rng.choice(["p", "q"], N)),
        "score": np.where(np.arange(N) % 100 == 0, 9999, rng.random(N)),
        "stray": np.where(np.arange(N) == 500, "n/a", rng.integers(5, size=N).astype(str)),
        "blank": np.where(np.arange(N) < 250, rng.choice(["", " ", "p"], N), rng.choice(["p ", "q"], N)),
        "ticked": rng.choice(["", "x"], N),
        "marked": rng.choice(["NA", "EU", "nan"], N),
        "id": np.arange(N),
    }
    return pd.DataFrame(columns).assign(copy=lambda rows: 3 - rows.a)


def split(rows):
    pieces = [rows[:200], rows[:0], rows[200:201], rows[201:]]
    return dd.from_map(lambda number: pieces[number], range(4), meta=rows[:0], enforce_metadata=False)


def roles_of(**given):
    return Roles(**{"outcome": "y", "treatment": "a", "instrument": "z", "covariates": ["x1"]} | given)


def with_warnings(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), {str(each.message) for each in caught}


@pytest.mark.parametrize(
    "given",
    [
        {"covariates": None},
        {"covariates": ["x*", "town", "grade", "day"], "weights": "w", "cluster": ["site", "wave"]},
        {"covariates": ["written", "wave"], "fixed_effects": ["site", "wave"], "cluster": "site"},
        {"covariates": ["gappy", "kind"], "missing": "keep", "placebos": ["took", "x2", "day"]},
        {"covariates": ["gappy"], "fixed_effects": ["kind"], "missing": "drop", "outcome": "score"},
        {"covariates": ["blank", "ticked", "marked"], "cluster": "blank", "missing": "drop"},
        {"covariates": ["ticked == ''", "blank != q"], "fixed_effects": ["blank"]},
        {"covariates": ["x1 + x2"], "cluster": "2*wave + x2", "fixed_effects": "wave^x2"},
        {"treatment": "took", "treatment_level": "yes", "instrument": "town == Bath"},
        {"outcome": "log(x2)", "missing": "drop", "covariates": ["score / 2", "month(written) == 2", "id == 599"]},
        {"covariates": ["((town == Ely) + (wave == 1)) == 2", "grade > low", "day == 2020-02-08"]},
    ],
    ids=str,
)
def test_partitions_and_sample_are_the_rows_in_memory(rows, given):
    roles = roles_of(**given)
    expected, expected_warnings = with_warnings(lambda: prepare(rows, roles))
    table, found_warnings = with_warnings(lambda: PartitionedTable.open(split(rows), roles, None))
    assert found_warnings == expected_warnings == set(expected.source.doubts)
    assert (table.source, table.roles) == (expected.source, expected.roles)
    assert (table.n_rows, table.n_dropped) == (len(expected), expected.n_dropped)
    np.testing.assert_array_equal(table.cell_counts, expected.cell_counts)

    counts = expected.cells < 4
    reader = pickle.loads(pickle.dumps(table.reader))
    parts, keys = zip(*dask.compute(*table.partitions.each(reader.read)), strict=True)
    sample, sample_keys, cluster_keys = table.sample(0, 1.0)
    order = np.argsort(np.concatenate(keys))
    np.testing.assert_array_equal(np.concatenate(keys)[order], sample_keys)
    for name in ("y", "a", "z", "weights"):
        if (values := getattr(expected, name)) is not None:
            np.testing.assert_allclose(np.concatenate([getattr(part, name) for part in parts]), values[counts])
            np.testing.assert_allclose(getattr(sample, name), values[counts][order])
    for name in ("covariates", "placebos"):
        if (frame := getattr(expected, name)) is not None:
            frame = frame[counts].reset_index(drop=True)
            assert all(getattr(part, name).dtypes.equals(frame.dtypes) for part in parts)
            pd.testing.assert_frame_equal(pd.concat([getattr(part, name) for part in parts], ignore_index=True), frame)
            pd.testing.assert_frame_equal(getattr(sample, name), frame.iloc[order].reset_index(drop=True))
    for name, hashes in zip(("clusters", "second_clusters"), cluster_keys, strict=False):
        found = np.concatenate([getattr(part, name) for part in parts])
        np.testing.assert_array_equal(pd.factorize(found)[0], pd.factorize(getattr(expected, name)[counts])[0])
        np.testing.assert_array_equal(found[order].view(np.uint64), hashes)
        np.testing.assert_array_equal(getattr(sample, name), pd.factorize(hashes)[0])
    assert len(cluster_keys) == len(expected.groupings)


@pytest.mark.parametrize(
    "given",
    [
        {"covariates": ["gappy"]},
        {"covariates": ["stray"]},
        {"covariates": ["id"]},
        {"covariates": ["copy"]},
        {"covariates": ["y"]},
        {"covariates": ["x3"]},
        {"treatment": "town"},
        {"treatment": "took"},
        {"treatment": "score"},
        {"treatment": "town == York"},
        {"outcome": "log(x2)"},
        {"outcome": "stray"},
        {"weights": "x1", "covariates": None},
        {"cluster": ["site", "wave", "town"]},
        {"placebos": ["town"]},
    ],
    ids=str,
)
def test_refusals_are_those_in_memory(rows, given):
    with pytest.raises(DataError) as expected:
        prepare(rows, roles_of(**given))
    with pytest.raises(DataError) as found:
        PartitionedTable.open(split(rows), roles_of(**given), None).sample(0, 0.5)
    assert str(found.value) == str(expected.value)


def test_keys_depend_on_neither_the_order_of_rows_nor_the_placebos(rows):
    alike = rows.assign(y=rows.y > 3)
    plain, with_placebo = (
        PartitionedTable.open(split(alike), roles_of(covariates=None, placebos=placebos), None).reader
        for placebos in (None, ["x1"])
    )
    _, keys = with_placebo.read(alike, 0)
    assert len(set(keys)) == N
    assert set(keys) == set(plain.read(alike, 0)[1])
    np.testing.assert_array_equal(with_placebo.read(alike[::-1], 0)[1], keys[::-1])


def test_a_column_of_two_types_is_refused(rows):
    pieces = [rows[:300], rows[300:].astype({"wave": str})]
    frame = dd.from_map(lambda number: pieces[number], range(2), meta=rows[:0], enforce_metadata=False)
    with pytest.raises(DataError, match="numbers in one partition and text in another"):
        PartitionedTable.open(frame, roles_of(cluster="wave"), None)


def test_a_label_has_one_key_however_it_is_stored():
    stored = [pd.Series([7, 2**40], dtype=kind) for kind in ("int64", "float64", "Int64", "category", "object")]
    assert len({tuple(label_keys(each)) for each in stored}) == 1
    assert len(set(label_keys(pd.Series([2**60, 2**60 + 1, None], dtype="Int64")))) == 3
    assert len(set(label_keys(pd.Series([0.5, 0.25, 0, np.nan])))) == 4


def test_many_small_partitions_are_gathered_and_long_codes_stay_apart(rows):
    stored = rows.astype({"site": "Int64"}).assign(site=lambda each: each.site.mask(each.index < 40))
    pieces = [stored[start : start + 20] for start in range(0, N, 20)]
    pieces[0] = pieces[0].astype({"site": float})
    frame = dd.from_map(lambda number: pieces[number], range(30), meta=stored[:0], enforce_metadata=False)
    roles = roles_of(covariates=["kind", "grade", "day"], fixed_effects="site", missing="keep")
    table = PartitionedTable.open(frame, roles, None)
    ((data, _),) = dask.compute(*table.partitions.each(table.reader.read))
    assert len(table.partitions) == 30
    pd.testing.assert_frame_equal(data.covariates, prepare(stored, roles).covariates)


def test_a_file_that_lacks_a_column_is_a_data_error(rows, tmp_path):
    rows[["y", "a", "z", "x1"]].to_parquet(tmp_path / "0.parquet")
    rows[["y", "a", "z"]].to_parquet(tmp_path / "1.parquet")
    with pytest.raises(DataError, match=r"x1.*differ in their columns"):
        PartitionedTable.open(dd.read_parquet(tmp_path), roles_of(outcome=["y"]), None)

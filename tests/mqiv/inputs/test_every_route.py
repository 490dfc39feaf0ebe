"""One table has the same rows, levels and warnings, whichever library, file or folder it comes from."""

import re
import unicodedata
import warnings
from datetime import date, timedelta
from decimal import Decimal
from urllib.parse import quote

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pyarrow import feather, parquet

from mqiv import DataError
from mqiv._inputs.codes import level_text
from mqiv._inputs.data import prepare
from mqiv._inputs.roles import Roles
from mqiv._partitioned.table import PartitionedTable
from mqiv.batch._input import load, roles
from mqiv.batch._partitions import load_partitions
from mqiv.files import _parquet_partitions

dask = pytest.importorskip("dask", reason='Dask is not installed: pip install ".[dask]"')
dd = pytest.importorskip("dask.dataframe")
pl = pytest.importorskip("polars")

N = 60
# Each kind of column: its type in Arrow, and the values that it draws from.
KINDS = {
    "integers": (pa.int64(), [-3, 0, 1, 7, 12]),
    "long codes": (pa.int64(), [5, *(20240100000000000 + k for k in range(4))]),
    "longest codes": (pa.uint64(), [2**64 - k for k in range(1, 5)]),
    "floats": (pa.float64(), [0.5, 1.0, 2.25, -4.0, float("nan")]),
    "decimals": (pa.decimal128(6, 2), [Decimal("1.10"), Decimal("2.00"), Decimal("-0.07")]),
    "text": (pa.string(), ["Ely", "Ely ", " Hull", "", " ", "Orléans", unicodedata.normalize("NFD", "Orléans")]),
    "padded": (pa.string(), ["007", "07", "7", "010"]),
    "category": (pa.dictionary(pa.int32(), pa.string()), ["1", "2", "3", "other", "NA"]),
    "dates": (pa.date32(), [date(2020, 1, 30) + timedelta(k) for k in range(4)]),
    "dates as text": (pa.string(), ["2020-01-30", "2020-02-01", "2021-12-31"]),
}
LABEL_ROLES = ("cluster", "fixed_effects")


@pytest.fixture(autouse=True)
def _small_partitions(monkeypatch):
    monkeypatch.setattr(_parquet_partitions, "_PARTITION_ROWS", 25)
    with dask.config.set({"scheduler": "synchronous", "dataframe.convert-string": False}):
        yield


@st.composite
def tables(draw):
    """An Arrow table, and its roles. Its outcome numbers the rows."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    columns = {"y": np.arange(N) + 0.5, "a": np.arange(N) % 2, "z": np.arange(N) % 3 == 0}
    given = {"outcome": "y", "treatment": "a", "instrument": "z", "missing": draw(st.sampled_from(["drop", "keep"]))}
    for role in ("covariates", *LABEL_ROLES):
        kind, pool = KINDS[draw(st.sampled_from(list(KINDS)))]
        # Sorted, a partition lacks some of the levels, and may have no value at all.
        places = rng.permutation(np.arange(N) % len(pool))
        values = [pool[place] for place in (np.sort(places) if draw(st.booleans()) else places)]
        for row in draw(st.sampled_from([(), (31,), range(20)])):
            values[row] = None
        columns[role[:3]] = pa.array(values, kind)
        given[role] = role[:3] if role == "cluster" else [role[:3]]
    return pa.table(columns), given


def as_pandas(table):
    """As a careful user has it: integers stay integers."""
    return table.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}.get)


def as_dict(table):
    declared = [field.name for field in table.schema if pa.types.is_dictionary(field.type)]
    return table.to_pydict() | {name: table[name].to_pandas().array for name in declared}


def write_folder(table, folder):
    for start in range(0, N, 20):
        (part := folder / f"batch={start}" / "rows [1].parquet").parent.mkdir(parents=True)
        parquet.write_table(table.slice(start, 20), part)
    return folder


def in_partitions(frame, roles):
    table = PartitionedTable.open(frame, roles, None)
    return table.sample(0, 1.0)[0], table.n_dropped


def in_memory(table, roles):
    data = prepare(table, roles)
    return data, data.n_dropped


def from_file(path, given, partitioned=False):
    settings = given | {"file": path}
    table = load_partitions(settings, None) if partitioned else load(settings)
    return (in_partitions if partitioned else in_memory)(table, Roles(**roles(table, settings)))


def seen(read):
    """All that a later step could notice, but for the order of rows and levels and for how rows are numbered."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            data, n_dropped = read()
        except DataError as error:
            return str(error)
    order = np.argsort(data.y)
    found = {"rows": data.y[order].tolist(), "n_dropped": n_dropped, "cells": data.cells[order].tolist()}
    for name, column in data.covariates.iloc[order].items():
        is_category = column.dtype == "category"
        values = column.astype(object) if is_category else column.astype(float)
        found[name] = is_category, [level_text(each) for each in values.tolist()]
    if data.clusters is not None:
        found["clusters"] = pd.factorize(data.clusters[order])[0].tolist()
    found["warnings"] = sorted(re.sub(r"first in row \d+", "", str(each.message)) for each in caught)
    return found | {"gaps": (data.source.dropped_missing, data.source.kept_missing, data.source.dates)}


@settings(max_examples=15, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(tables())
def test_every_route_gives_the_same_rows_levels_and_warnings(tmp_path_factory, case):
    (table, given), folder = case, tmp_path_factory.mktemp("routes")
    parquet.write_table(table, folder / "rows.parquet", row_group_size=20)
    feather.write_feather(table, folder / "rows.feather")
    parts, named = write_folder(table, folder / "claims [2024]"), Roles(**given)
    routes = {
        "pandas on Arrow": lambda: in_memory(table.to_pandas(types_mapper=pd.ArrowDtype), named),
        "Polars": lambda: in_memory(pl.from_arrow(table), named),
        "Arrow": lambda: in_memory(table, named),
        "dict": lambda: in_memory(as_dict(table), named),
        "Dask": lambda: in_partitions(dd.from_pandas(as_pandas(table), npartitions=3), named),
        "Parquet": lambda: from_file(folder / "rows.parquet", given),
        "Feather": lambda: from_file(folder / "rows.feather", given),
        "folder": lambda: from_file(parts, given),
        "partitioned file": lambda: from_file(folder / "rows.parquet", given, partitioned=True),
        "partitioned folder": lambda: from_file(parts, given, partitioned=True),
    }
    expected = seen(lambda: in_memory(as_pandas(table), named))
    assert isinstance(expected, dict), expected
    for name, route in routes.items():
        assert seen(route) == expected, name


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    site = np.arange(N) // 10
    return pd.DataFrame({"y": np.arange(N) + 0.5, "a": np.arange(N) % 2, "z": rng.integers(2, size=N), "site": site})


ROLES = {"outcome": "y", "treatment": "a", "instrument": "z", "missing": "drop"}


def both_ways(path, **given):
    """What is seen of a file, having checked that it is the same in memory and in partitions."""
    found = seen(lambda: from_file(path, ROLES | given))
    assert seen(lambda: from_file(path, ROLES | given, partitioned=True)) == found
    return found


@pytest.mark.parametrize(
    ("keys", "is_category", "values"),
    [
        (["007", "010", "7"], True, ["007", "010", "7"]),
        (["0.5", "1", "2.5"], False, ["0.5", "1", "2.5"]),
        (["false", "true", "TRUE"], False, ["0", "1"]),
        (["1970-01-02", "1970-01-03", "1970-02-01"], False, ["1", "2", "31"]),
        (["20240100000000001", "20240100000000002", None], True, ["20240100000000001", "20240100000000002"]),
        (["a/b", "São Paulo", None], True, ["São Paulo", "a/b"]),
    ],
)
def test_a_folder_key_is_typed_as_a_cell_of_text(rows, tmp_path, keys, is_category, values):
    for number, key in enumerate(keys):
        name = "__HIVE_DEFAULT_PARTITION__" if key is None else quote(key, safe="")
        (folder := tmp_path / "run=3" / "data" / f"key={name}" / "site=9").mkdir(parents=True, exist_ok=True)
        rows[number::3].to_parquet(folder / f"{number}.parquet", index=False)
    found = both_ways(tmp_path / "run=3" / "data", covariates=["key"], fixed_effects=["site"])
    assert (found["key"][0], sorted(set(found["key"][1]))) == (is_category, values)
    assert len(set(found["site"][1])) == 6  # as stored, and not as its folder says
    assert "no column 'run'" in both_ways(tmp_path / "run=3" / "data", covariates=["run"])


@pytest.mark.parametrize("is_key", [False, True])
@pytest.mark.parametrize("ordered", [False, True])
def test_a_category_of_integers_stays_one(rows, tmp_path, is_key, ordered):
    rows = rows.assign(site=pd.Categorical(3 * (5 - rows.site), ordered=ordered))
    rows.to_parquet(path := tmp_path / "rows.parquet", partition_cols=["site"] if is_key else None)
    assert both_ways(path, covariates=["site"])["site"] == (True, [str(each) for each in rows.site])
    if ordered:
        for partitioned in (False, True):
            data, _ = from_file(path, ROLES | {"covariates": ["site"]}, partitioned)
            assert list(data.covariates["site"].cat.categories) == ["0", "3", "6", "9", "12", "15"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda part: part.astype({"site": str}), "disagree about the type of the column 'site'"),
        (lambda part: part.drop(columns="site"), "only one has 'site'"),
        (lambda part: part.astype({"site": float}), None),
        (lambda part: part[:0], None),
    ],
)
def test_parts_that_differ(rows, tmp_path, change, message):
    rows[:30].to_parquet(tmp_path / "a1.parquet", index=False)
    change(rows[30:]).to_parquet(tmp_path / "a[1].parquet", index=False)
    found = both_ways(tmp_path, cluster="site")
    if message:
        assert message in found
    else:
        assert found["clusters"] == rows.site[: 30 + len(change(rows[30:]))].tolist()


@pytest.mark.parametrize(
    "given",
    [
        {"subset": ["town == Hull or SITE < 2"], "covariates": ["town", "log(SITE + 1)"], "cluster": "town^site"},
        {"subset": ["score < 5"], "treatment": "took == yes"},
        {"subset": ["score < 5"], "missing": "raise"},
        {"subset": ["town == York"]},
        {"subset": ["site > 9"]},
        {"covariates": ["score", "town"], "na_values": ["score=99", "Ely", "-7"], "categorical": ["score"]},
        {"outcome": "figures", "treatment": "took", "covariates": ["score"], "continuous": ["score"]},
        {"covariates": ["figures"]},
        {"outcome": "town"},
    ],
    ids=str,
)
def test_subsets_and_options_apply_to_partitions_as_in_memory(rows, tmp_path, given):
    rows = rows.assign(
        town=np.repeat(["Bath", "Ely", "NA", "Hull"], 15),
        took=np.where(rows.a, "Yes", "no"),
        score=np.tile([1, 2, 3, 99, np.nan], 12),
        figures=rows.y.astype(str),
    )
    rows.to_parquet(tmp_path / "rows.parquet", row_group_size=20)
    assert both_ways(tmp_path / "rows.parquet", **given)


def test_more_labels_than_can_be_looked_up_stay_apart(rows, tmp_path, monkeypatch):
    monkeypatch.setattr(_parquet_partitions, "MAX_LEVELS", 4)
    rows.assign(site=np.repeat(["1", "2", "3", "01", "x", "1"], 10)).to_parquet(tmp_path / "r.pq", row_group_size=20)
    assert both_ways(tmp_path / "r.pq", cluster="site")["clusters"] == np.repeat([0, 1, 2, 3, 4, 0], 10).tolist()


def test_many_small_files_are_one_partition(rows, tmp_path):
    for row in range(20):
        rows[row : row + 1].to_parquet(tmp_path / f"{row}.parquet")
    assert load_partitions(ROLES | {"file": tmp_path}, None).npartitions == 1


def test_a_blank_never_refuses_a_frame(rows):
    rows = rows.assign(town=np.tile(["Ely", "", "Hull"], 20), took=np.where(rows.a, "yes", ""))
    with pytest.warns(UserWarning, match="'town' is blank in 20 row"):
        assert prepare(rows, Roles("y", "a", "z", cluster="town")).n_clusters == 3
    with pytest.warns(UserWarning, match="'took' is blank in 30 row"):
        data = prepare(rows, Roles("y", "took", "z", cluster="town", treatment_level="yes", missing="drop"))
    assert (data.n_clusters, data.n_dropped, data.a.sum()) == (2, 20, 20)


def test_long_labels_that_are_already_floats(rows):
    lost = rows.assign(site=(rows.site + 10**17).mask(rows.index == 0))
    for read, table in ((in_memory, lost), (in_partitions, dd.from_pandas(lost, npartitions=2))):
        with pytest.raises(DataError, match="16 or more digits as floating-point"):
            read(table, Roles(**ROLES, cluster="site"))
    with pytest.warns(UserWarning, match="32 bits"):
        prepare(rows.assign(site=(rows.site + 10**8 + 3).astype("float32")), Roles(**ROLES, fixed_effects="site"))


def test_figures_and_their_text_are_one_label(rows):
    stacked = pd.concat([rows, rows.astype({"site": str})])
    assert prepare(stacked, Roles(**ROLES, cluster="site")).n_clusters == 6


def test_a_role_may_be_a_level_of_the_index_but_no_wildcard_takes_one(rows):
    rows = rows.assign(size=rows.y % 7)
    named = Roles(**ROLES, cluster="site", covariates=["si*"], fixed_effects="site > 2")
    expected = seen(lambda: in_memory(rows, named))
    assert seen(lambda: in_memory(rows.set_index(["site", "z"]), named)) == expected
    assert seen(lambda: in_partitions(dd.from_pandas(rows.set_index("site"), npartitions=2), named)) == expected
    assert list(prepare(rows.set_index("site"), Roles(**ROLES, covariates="si*")).covariates) == ["size"]


def test_a_continuous_treatment_is_advised_a_threshold_and_what_it_assumes(rows):
    with pytest.raises(DataError, match=r"threshold, such as 'dose > 2\.9'.*assumes"):
        prepare(rows.assign(dose=np.arange(N) / 10), Roles("y", "dose", "z"))

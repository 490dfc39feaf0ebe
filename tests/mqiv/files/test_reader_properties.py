"""No input gives a traceback or a silently different number."""

import contextlib
import csv
import io

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from mqiv._errors import DataError
from mqiv.files import read_table

pytestmark = pytest.mark.filterwarnings("ignore::mqiv.files.FileWarning")
quick = settings(
    max_examples=150, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)

numbers = st.one_of(
    st.floats(allow_nan=False, allow_infinity=False),
    st.integers(-(10**7), 10**7),
    # Three decimals look like thousands.
    st.integers(-(10**6), 10**6).map(lambda value: value / 1000),
    st.none(),
)
# Delimiter, decimal mark and thousands separator.
dialects = st.sampled_from(
    [(",", ".", ""), (",", ".", ","), (",", ",", ""), (";", ".", "'"), ("|", ".", ",")]
    + [(delimiter, *marks) for delimiter in ";\t" for marks in [(".", ""), (",", ""), (",", "."), (",", "\u00a0")]]
)


def table_text(rows, delimiter=",", **style):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, **style).writerows(rows)
    return text.getvalue()


@quick
@given(
    rows=st.lists(st.tuples(numbers, numbers), min_size=1, max_size=6),
    dialect=dialects,
    title=st.sampled_from([[], [["Study; wave 1, 2024"]], [["Study", "", ""], []]]),
    blank=st.sampled_from([[], [[]], [["", "", ""]]]),
    missing=st.sampled_from(["", ".", "NA"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_numbers_come_back_exactly(read, rows, dialect, title, blank, missing, encoding, ending, quoting):
    delimiter, mark, thousands = dialect
    marks = str.maketrans({".": mark, ",": thousands})
    cells = [[missing if value is None else f"{value:,}".translate(marks) for value in row] + ["é"] for row in rows]
    lines = [*title, ["Y ", "x", "note"], cells[0], *blank, *cells[1:], *blank]
    content = table_text(lines, delimiter, lineterminator=ending, quoting=quoting).encode(encoding)
    try:
        frame = read(content, ["y", "x"], numeric=["y"])
    except DataError as error:
        assert "--decimal point or" in str(error)
        frame = read(content, ["y", "x"], numeric=["y"], decimal=mark)
    np.testing.assert_array_equal(frame, np.array(rows, dtype=float))


@quick
@given(cell=st.text("0123456789+-eExXdDfinINaA._ ", max_size=6), first=st.sampled_from(["0.5", "5"]))
def test_a_cell_is_pythons_number_or_missing_or_refused(read, cell, first):
    with contextlib.suppress(DataError):
        value = read(f"y,x\n{first},1\n{cell},2\n", numeric=["y"])["y"][1]
        if np.isnan(value):
            assert not any(character.isdigit() for character in cell)
        else:
            assert value == float(cell.replace(" ", ""))


@quick
@given(ids=st.lists(st.text("0019.eE-", min_size=2, max_size=22) | st.integers(2**53, 2**53 + 3).map(str), min_size=1))
def test_identifiers_keep_their_groups(read, ids):
    frame = read(
        table_text([["id", "y"], *([each, 1] for each in ids)]), ["id"], identifiers=["id"], keep_values=[".e"]
    )
    assert pd.factorize(frame["id"])[0].tolist() == [list(dict.fromkeys(ids)).index(each) for each in ids]


@quick
@given(notes=st.lists(st.text('a1,;"\n\r \t', max_size=5), min_size=1, max_size=6), quoted=st.booleans())
def test_free_text_never_loses_or_shifts_a_row(read, notes, quoted):
    rows = [["id", "note", "y"], *([str(index), note, f"{index}.5"] for index, note in enumerate(notes))]
    text = table_text(rows) if quoted else "".join(" ".join(",".join(row).splitlines()) + "\n" for row in rows)
    with contextlib.suppress(DataError):
        frame = read(text, ["id", "y"], numeric=["id", "y"])
        np.testing.assert_array_equal(frame, [[index, index + 0.5] for index in range(len(notes))])


fragments = st.sampled_from(
    [*',,,;\t|""\n\n\n\r .-', "y", "x", "1", "0", "2.5", "1,234", "NA", "yes", "é", "\ufeff", "\x1a", "\x0c", "\u2003"]
)


@settings(quick, max_examples=400)
@given(
    start=st.sampled_from([b"", b"y,x\n", b"y;x\n1;2\n", b"y\n", b"\xff\xfe", b"\x1f\x8b", b"PK\x03\x04", b"RDX3\n"]),
    rest=st.binary(max_size=40) | st.lists(fragments, max_size=25).map(lambda parts: "".join(parts).encode()),
    columns=st.sampled_from([None, ["y"], ["y", "x"]]),
    role=st.sampled_from(["numeric", "binary", "identifiers", "categorical", "keep_values"]),
)
def test_any_bytes_give_a_table_or_a_data_error(read, start, rest, columns, role):
    try:
        frame = read(start + rest, columns, **{role: columns or []})
    except DataError as error:
        # A fault of the text reader must not pass for a damaged file.
        assert "type 'csv'" not in str(error)
    else:
        assert len(frame)
        assert all(dtype in ("int64", "float64", "category") for dtype in frame.dtypes)


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    frame = pd.DataFrame({"y": np.arange(40) / 8, "x": np.arange(40.0)})
    frame.to_csv(folder / "a.csv.gz")
    frame.to_parquet(folder / "a.parquet")
    frame.to_feather(folder / "a.feather")
    frame.to_excel(folder / "a.xlsx")
    frame.to_stata(folder / "a.dta", time_stamp=pd.Timestamp(2024, 1, 1))
    pyreadstat.write_sav(frame, folder / "a.sav", row_compress=True)
    rdata.write_rds(folder / "a.rds", frame, compression=None)
    return frame, sorted(folder.iterdir())


@quick
@given(which=st.integers(0, 6), share=st.integers(0, 999))
def test_a_cut_file_never_gives_fewer_rows(samples, write, which, share):
    frame, paths = samples
    content = paths[which].read_bytes()
    with contextlib.suppress(DataError):
        found = read_table(write(content[: len(content) * share // 1000], paths[which].name), ["y", "x"])
        np.testing.assert_array_equal(found, frame)

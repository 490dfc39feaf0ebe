"""Parquet, Feather, Stata, SPSS, SAS, R and Excel."""

import datetime
import decimal
import gzip
import struct
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import rdata
from pyarrow import parquet

from mqiv._errors import DataError
from mqiv.files import FileWarning, ReadOptions, read_table


def plain(frame):
    return frame.assign(city=frame["city"].astype(object).fillna(""))


WRITERS = {
    "data.parquet": lambda frame, path: frame.to_parquet(path),
    "data.feather": lambda frame, path: frame.to_feather(path),
    "old.dta": lambda frame, path: plain(frame).to_stata(path, version=114),
    "new.dta": lambda frame, path: plain(frame).to_stata(path, version=118),
    "data.sav": lambda frame, path: pyreadstat.write_sav(plain(frame), path),
    "data.zsav": lambda frame, path: pyreadstat.write_sav(plain(frame), path, compress=True),
    "data.xpt": lambda frame, path: pyreadstat.write_xport(plain(frame), path),
    "data.rds": lambda frame, path: rdata.write_rds(path, frame),
    "data.rda": lambda frame, path: rdata.write_rda(path, {"study": frame, "seed": 1}, compression="xz"),
    "data.xlsx": lambda frame, path: frame.to_excel(path),
}


@pytest.fixture(params=WRITERS)
def saved(request, clean, tmp_path):
    # openpyxl writes 16 digits.
    clean.loc[1, "hours"] = 0.3
    path = tmp_path / request.param
    WRITERS[request.param](clean.assign(unused=1.0), path)
    return path


def test_each_format_gives_the_clean_table(saved, assert_clean):
    assert_clean(saved)


def test_the_format_is_known_by_content_even_when_compressed(saved, write, assert_clean):
    assert_clean(write(gzip.compress(saved.read_bytes()), "renamed.csv"))


def test_a_mistyped_name_gets_a_suggestion(saved):
    with pytest.raises(DataError, match="Did you mean 'hours'"):
        read_table(saved, ["huors", "age"])


def test_a_cut_file_is_refused(saved, write):
    content = saved.read_bytes()
    for length in (0, 5, len(content) // 2 + 1, len(content) - 90):
        with pytest.raises(DataError):
            read_table(write(content[:length], saved.name))


def test_sas(assert_clean, write):
    # The clean table as ReadStat's C library writes it; pyreadstat cannot write this format.
    path = Path(__file__).with_name("clean.sas7bdat.gz")
    assert_clean(path)
    with pytest.raises(DataError, match="cut short"):
        read_table(write(gzip.decompress(path.read_bytes())[:-100], "cut.sas7bdat"))


def test_spss_portable(tmp_path):
    pyreadstat.write_por(pd.DataFrame({"Y": [1.5, 2.0]}), tmp_path / "data.por")
    assert read_table(tmp_path / "data.por", ["y"])["y"].tolist() == [1.5, 2.0]


def test_the_retired_feather_format_is_named(write):
    with pytest.raises(DataError, match="Feather version 1"):
        read_table(write(b"FEA1" + bytes(20) + b"FEA1", "old.feather"))


def test_text_saved_as_xls_is_text(write):
    assert read_table(write("y\tx\n1\t2\n", "export.xls")).to_dict("list") == {"y": [1], "x": [2]}


def test_arrow_types(tmp_path):
    path = tmp_path / "data.parquet"
    columns = {
        "flag": [True, None, False],
        "price.net": [decimal.Decimal("1.100"), decimal.Decimal("2.675"), None],
        "id": [2**53, 2**53 + 1, None],
        "unsigned": pa.array([2**64 - 1, 2**64 - 2, 0], pa.uint64()),
        "typed": ["1.5", "NA", "3"],
        "zone": pa.array(["1", "2", "NA"]).dictionary_encode(),
        "day": [datetime.date(2024, 1, 2)] * 3,
        "nested": [[1], [2], [3]],
        "lossy": [2.0**53, 1.0, 2.0],
    }
    parquet.write_table(pa.table(columns), path, row_group_size=2)
    frame = read_table(path, list(columns)[:7], numeric=["typed"])
    np.testing.assert_array_equal(frame["flag"], [1, np.nan, 0])
    np.testing.assert_array_equal(frame["price.net"], [1.1, 2.675, np.nan])
    np.testing.assert_array_equal(frame["typed"], [1.5, np.nan, 3])
    assert (frame["id"].nunique(), frame["unsigned"].nunique()) == (2, 3)
    assert frame["zone"].tolist() == ["1", "2", "NA"]
    assert frame["day"][0] == pd.Timestamp("2024-01-02")
    with pytest.raises(DataError, match="'nested' holds list"):
        read_table(path, ["nested"])
    with pytest.raises(DataError, match="merged"):
        read_table(path, ["lossy"], identifiers=["lossy"])


@pytest.fixture(params=[pyreadstat.write_dta, pyreadstat.write_sav])
def labelled(request, tmp_path):
    def read_labelled(values, labels, options=None, **roles):
        path = tmp_path / "labelled"
        request.param(pd.DataFrame({"v": values}), path, variable_value_labels={"v": labels})
        return read_table(path, ["v"], options, **roles)["v"].tolist()

    return read_labelled


def test_labelled_treatments(labelled):
    assert labelled([0, 1], {0: "control", 1: "drug"}, binary=["v"]) == [0, 1]
    assert labelled([1, 2], {1: "drug", 2: "control"}, binary=["v"]) == ["drug", "control"]
    assert labelled([1, 2], {1: "Yes", 2: "No"}, binary=["v"]) == [1, 0]
    refused = labelled([1, 2, 9], {1: "Yes", 2: "No", 9: "Refused"}, ReadOptions(na_values=["Refused"]), binary=["v"])
    np.testing.assert_array_equal(refused, [1, 0, np.nan])
    with pytest.warns(FileWarning, match="0 = 'yes'"):
        assert labelled([0, 1], {0: "yes", 1: "no"}, binary=["v"]) == [0, 1]


def test_a_covariate_is_a_category_if_every_value_has_a_label(labelled):
    regions = {1: "north", 2: "south", 3: "other", 4: "other"}
    assert labelled([2, 1, 3, 4], regions) == ["south", "north", "other (3)", "other (4)"]
    assert labelled([2, 1, 3], regions, ReadOptions(continuous=["v"])) == [2, 1, 3]
    assert labelled([2, 1, 3], regions, numeric=["v"]) == [2, 1, 3]


def test_a_partly_labelled_covariate_is_a_number(labelled):
    with pytest.warns(FileWarning, match="99 = 'unknown'.*--na-values"):
        assert labelled([30, 41, 99], {99: "unknown"}) == [30, 41, 99]
    np.testing.assert_array_equal(labelled([30, 99], {99: "unknown"}, ReadOptions(na_values=["99"])), [30, np.nan])
    assert labelled([30, 99], {99: "unknown"}, ReadOptions(categorical=["v"])) == ["30", "unknown"]


def test_declared_missing_values_are_missing(tmp_path):
    pyreadstat.write_sav(pd.DataFrame({"v": [1.0, 9.0]}), tmp_path / "a.sav", missing_ranges={"v": [9.0]})
    pyreadstat.write_dta(
        pd.DataFrame({"v": [1.0, "a"]}),
        tmp_path / "a.dta",
        missing_user_values={"v": ["a"]},
        variable_value_labels={"v": {"a": "refused"}},
    )
    for name in ("a.sav", "a.dta"):
        np.testing.assert_array_equal(read_table(tmp_path / name)["v"], [1, np.nan])


def test_several_r_frames_are_told_apart_by_columns_or_by_the_flag(tmp_path):
    path = tmp_path / "data.rda"
    rdata.write_rda(path, {"old": pd.DataFrame({"y": [1.0]}), "new": pd.DataFrame({"y": [2.0], "x": [3.0]})})
    assert read_table(path, ["y", "x"])["y"][0] == 2
    with pytest.raises(DataError, match=r"'old', 'new'.*--table"):
        read_table(path, ["y"])
    assert read_table(path, ["y"], ReadOptions(table="old"))["y"][0] == 1
    rdata.write_rda(path, {"seed": 1})
    with pytest.raises(DataError, match="no data frame"):
        read_table(path)


def r_vector(code, items, **attributes):
    """A vector in R's serialisation: 10 is logical, 13 integer, 14 double, 16 text and 19 a list."""

    def text(value):
        return struct.pack(">ii", 9, -1) if value is None else struct.pack(">ii", 0x8009, len(value)) + value.encode()

    def item(value):
        if isinstance(value, bytes):
            return value
        return text(value) if code == 16 else struct.pack(">d" if code == 14 else ">i", value)

    flags = code | ("class" in attributes) << 8 | bool(attributes) << 9
    tail = b"".join(struct.pack(">ii", 0x402, 1) + text(name) + value for name, value in attributes.items())
    end = struct.pack(">i", 254) if attributes else b""
    return struct.pack(">ii", flags, len(items)) + b"".join(map(item, items)) + tail + end


def test_a_tibble_with_the_columns_of_haven_and_data_table(write):
    def classed(*names):
        return {"class": r_vector(16, names)}

    missing = -(2**31)
    arms = r_vector(14, [1, 2], names=r_vector(16, ["drug", "control"]))
    columns = [
        r_vector(14, [2, 1, 9], labels=arms, na_values=r_vector(14, [9]), **classed("haven_labelled", "double")),
        r_vector(14, [struct.pack(">q", value) for value in (5, 2**53 + 1, 2**53)], **classed("integer64")),
        r_vector(13, [2, missing, 1], levels=r_vector(16, ["10", "20"]), **classed("ordered", "factor")),
        r_vector(10, [1, missing, 0]),
        r_vector(16, ["a", None, "b"]),
        r_vector(13, [1, 2, 3]),
        r_vector(13, [4, 5, 6]),
    ]
    names = ["arm", "id", "dose", "flag", "word", "twice", "twice"]
    attributes = {"names": r_vector(16, names), "row.names": r_vector(13, [missing, -3])}
    frame = r_vector(19, columns, **attributes, **classed("tbl_df", "tbl", "data.frame"))
    path = write(b"X\n" + struct.pack(">iii", 2, 0x40000, 0x20300) + frame, "data.rds")
    assert read_table(path, names[:5], binary=["arm"]).astype(object).fillna("?").to_dict("list") == {
        "arm": ["control", "drug", "?"],
        "id": [5, 2**53 + 1, 2**53],
        "dose": ["20", "?", "10"],
        "flag": [1, "?", 0],
        "word": ["a", "?", "b"],
    }
    np.testing.assert_array_equal(read_table(path, ["dose"], numeric=["dose"])["dose"], [20, np.nan, 10])
    with pytest.raises(DataError, match=r"column 6.*column 7"):
        read_table(path, ["twice"])
    damaged = path.read_bytes().replace(struct.pack(">iii", 2, missing, 1), struct.pack(">iii", 7, missing, 1))
    with pytest.raises(DataError, match="damaged"):
        read_table(write(damaged, "damaged.rds"), ["dose"])


@pytest.fixture
def workbook(tmp_path):
    def write_workbook(**sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write_workbook


def test_a_sheet_as_people_type_it(workbook):
    rows = [[], [None, "Study"], [], [None, " Y ", "A"], [None, 1.234, True], [], [None, "2,5", "no"], [None, ".", 1]]
    path = workbook(notes=[["Read me"]], data=rows)
    expected = [[1.234, 1], [2.5, 0], [np.nan, 1]]
    np.testing.assert_array_equal(read_table(path, ["y", "a"], numeric=["y"], binary=["a"]), expected)
    np.testing.assert_array_equal(read_table(path, None, ReadOptions(sheet="data")), expected)
    np.testing.assert_array_equal(
        read_table(path, None, ReadOptions(sheet=3, header_row=4, footer_rows=1)), expected[:2]
    )


@pytest.mark.parametrize("cell", ["oops", datetime.date(2024, 5, 1), "1.234"])
def test_a_doubtful_cell_is_named_by_its_sheet_row(cell, workbook):
    with pytest.raises(DataError, match=f"'{cell}' in row 5 of sheet 'data'"):
        read_table(workbook(data=[["y", "x"], [1.5, 1], [], [2, 1], [cell, 1]]))


def test_two_sheets_with_the_columns_need_the_flag(workbook):
    path = workbook(first=[["y"], [1]], second=[["y"], [2]])
    with pytest.raises(DataError, match="--sheet"):
        read_table(path, ["y"])
    with pytest.raises(DataError, match="Did you mean 'second'"):
        read_table(path, ["y"], ReadOptions(sheet="secnd"))
    assert read_table(path, ["y"], ReadOptions(sheet="second"))["y"][0] == 2

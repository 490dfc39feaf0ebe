"""Dates, declared types, and the ways in which R, Spark and spreadsheets lay out a table."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from mqiv._errors import DataError
from mqiv.files import FileWarning, ReadOptions, read_table

pytestmark = pytest.mark.filterwarnings("error::mqiv.files.FileWarning")
FORMS = ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%m/%d/%Y", "%d%b%Y", "%d %B %Y", "%b %d, %Y"]
CLOCKS = ["", " %H:%M:%S", "T%H:%M:%S.%f", " %I:%M %p"]


def column(*cells):
    return "v;n\n" + "".join(f"{cell};1\n" for cell in cells)


@settings(max_examples=60, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    times=st.lists(st.datetimes(datetime.datetime(1800, 1, 1), datetime.datetime(2200, 1, 1)), min_size=1, max_size=4),
    form=st.sampled_from(FORMS),
    clock=st.sampled_from(CLOCKS),
)
def test_written_dates_come_back_or_are_asked_about(read, times, form, clock):
    texts = [time.strftime(form + clock) for time in times]
    try:
        found = read(column(*texts, "NA"))["v"]
    except DataError as error:
        assert "--date-order" in str(error)
        assert all(time.day <= 12 for time in times)
        found = read(column(*texts, "NA"), date_order="dmy" if form == "%d.%m.%Y" else "mdy")["v"]
    assert found.tolist() == [*(datetime.datetime.strptime(text, form + clock) for text in texts), pd.NaT]


def test_doubtful_dates_are_named(read):
    with pytest.raises(DataError, match="'01/02/2024', which could be 2024-02-01 or 2024-01-02"):
        read(column("03/03/2024", "01/02/2024"))
    for stray in ("2024-02-30", "soon"):
        with pytest.raises(DataError, match=f"'{stray}' in row 3"):
            read(column("2024-01-02", "2024-01-03", stray))
    with pytest.warns(FileWarning, match="two digits"):
        assert read(column("2-Jan-99", "3-Feb-04"))["v"].dt.year.tolist() == [1999, 2004]
    assert read(column("2024-01-02", "9999-12-31"), na_values="9999-12-31")["v"].isna().tolist() == [False, True]


def test_zones_months_and_durations(read):
    zoned = read(column("2024-01-02T10:00:00+01:00", "2024-07-02T10:00:00+02:00"))["v"]
    assert zoned.tolist() == [pd.Timestamp("2024-01-02 09:00Z"), pd.Timestamp("2024-07-02 08:00Z")]
    assert read(column("2020m1", "2021-11"))["v"].tolist() == [pd.Timestamp(2020, 1, 1), pd.Timestamp(2021, 11, 1)]
    assert read(column("2 days 03:00:00", "08:30"))["v"].dt.total_seconds().tolist() == [183_600, 30_600]
    for codes in (["2009-10", "2010-11"], ["2009-1", "2009-2"], ["18-24", "25-34"]):
        assert read(column(*codes))["v"].tolist() == codes


TYPED = {
    "a.dta": pyreadstat.write_dta,
    "a.sav": pyreadstat.write_sav,
    "a.parquet": pd.DataFrame.to_parquet,
    "a.rds": lambda frame, path: rdata.write_rds(path, frame.astype("string[python]")),
}


@pytest.mark.parametrize("name", TYPED)
def test_text_stays_text_unless_its_role_or_the_user_says_otherwise(name, tmp_path):
    TYPED[name](pd.DataFrame({"zip": ["02134", "10001", "94110"], "pay": ["10", "25", "31"]}), path := tmp_path / name)
    assert read_table(path, ["zip"])["zip"].tolist() == ["02134", "10001", "94110"]
    with pytest.warns(FileWarning, match="stored as text.*--continuous"):
        assert read_table(path, ["pay"])["pay"].tolist() == ["10", "25", "31"]
    assert read_table(path, ["pay"], ReadOptions(continuous="pay"))["pay"].tolist() == [10, 25, 31]
    assert read_table(path, ["pay"], numeric=["pay"])["pay"].tolist() == [10, 25, 31]


def test_an_ordered_category_keeps_its_order(tmp_path):
    grades = pd.Categorical(["high", None, "low", "mid"], ["low", "mid", "unused", "high"], ordered=True)
    pd.DataFrame({"v": grades}).to_feather(tmp_path / "a.feather")
    pd.testing.assert_series_equal(
        read_table(tmp_path / "a.feather")["v"], pd.Series(grades.remove_unused_categories(), name="v")
    )


def test_a_workspace_with_models_functions_and_tables():
    """R 4 made the file from workspace.R, which lies beside it."""
    frame = read_table(Path(__file__).with_name("workspace.RData"))
    assert frame.astype(object).fillna("?").to_dict("list") == {
        "y": [1.5, 2, 3, 4],
        "named": ["u", "?", "v", "u"],
        "grade": ["low", "high", "mid", "low"],
        "fruit": ["a", "?", "b", "a"],
        "day": list(pd.date_range("2020-01-01", periods=4)),
        "time": list(pd.date_range("2020-06-01 10:00", periods=4, freq="h", tz="Europe/Oslo")),
    }
    assert (frame["grade"].cat.ordered, list(frame["grade"].cat.categories)) == (True, ["low", "mid", "high"])
    assert frame.attrs["column_names_to_labels"] == {"fruit": "Favourite fruit"}


def test_an_r_object_that_cannot_be_read_gets_a_remedy(write):
    with pytest.raises(DataError, match="saveRDS"):
        read_table(write(b"X\n" + bytes.fromhex("00000002 00040000 00020300 0000001a"), "odd.rds"))


LAYOUTS = {
    "write.table": '"y" "city" "x"\n"1" 1.5 "New York" NA\n"2" 2 "Oslo" 7\n',
    "no row names": '"y" "city" "x"\n1.5 "New York" NA\n2 "Oslo" 7\n',
    "empty cells": '"y" "x" "city"\n"1" 1.5  "New York"\n"2" 2 7 "Oslo"\n',
    "escaped quotes": '"y" "city" "x" "n"\n1.5 "New York" NA "a \\" b"\n2 "Oslo" 7 ""\n',
    "tabs": '"y"\t"city"\t"x"\n"Mazda RX4"\t1.5\t"New York"\tNA\n"Fiat"\t2\t"Oslo"\t7\n',
    "commas": '"y","city","x"\n"9",1.5,"New York",NA\n"4",2,"Oslo",7\n',
    "printed": "    y     city  x\n1 1.5 New York NA\n2 2.0     Oslo  7\n",
    "aligned with a gap": "y    x   city\n---  --  --------\n1.5      New York\n2    7   Oslo\n",
    "runs of spaces": 'y   city x\n  1.5  "New York"   .\n2 Oslo       7  \n\n',
}


@pytest.mark.parametrize("columns", [None, ["y", "x", "city"]])
@pytest.mark.parametrize("form", LAYOUTS)
def test_spaces_and_row_names(read, form, columns):
    frame = read(LAYOUTS[form], columns)[["y", "city", "x"]]
    assert frame.astype(object).fillna("?").to_numpy().tolist() == [[1.5, "New York", "?"], [2, "Oslo", 7]]


def test_unquoted_row_names_are_a_guess_and_ragged_rows_an_error(read):
    for mark in " \t,":
        with pytest.warns(FileWarning, match="row name"):
            assert read("y x\n1 5 6\n2 7 8\n".replace(" ", mark), ["y", "x"]).to_numpy().tolist() == [[5, 6], [7, 8]]
    with pytest.raises(DataError, match="line 3 has 1 cells"):
        read("y x\n1.25 2\n3.5\n", ["y", "x"])


def test_a_parquet_folder(tmp_path):
    frame = pd.DataFrame({"y": np.arange(12) / 2, "year": np.arange(2000, 2012), "area": ["far north"] * 12})
    frame.to_parquet(tmp_path / "parts", partition_cols=["area", "year"])
    (tmp_path / "parts" / "_SUCCESS").touch()
    assert read_table(tmp_path / "parts", list(frame)).to_dict("list") == frame.to_dict("list")
    (tmp_path / "plain").mkdir()
    for row in range(12):
        frame.iloc[[row]].to_parquet(tmp_path / "plain" / f"part-{row}.parquet", index=False)
    assert read_table(tmp_path / "plain").to_dict("list") == frame.to_dict("list")
    frame[["y"]].to_parquet(tmp_path / "plain" / "other.parquet")
    with pytest.raises(DataError, match="other columns"):
        read_table(tmp_path / "plain", ["y"])


@pytest.mark.parametrize("tall", [["A2:A3", "F2:F3"], []])
@pytest.mark.parametrize("columns", [None, ["site", "Pay before", "Pay after", "Hours before", "now", "z"]])
def test_a_header_merged_over_two_rows(tmp_path, tall, columns):
    book = openpyxl.Workbook()
    header = [["site", "Pay", None, "Hours", None, "z"], [None, "before", "after", "before", "now"]]
    for row in [["Study"], *header, ["A", 1, 2, 3, 4, 0], [None, 5, 6, 7, 8, 1]]:
        book.active.append(row)
    for cells in ["A1:F1", "B2:C2", "D2:E2", "A4:A5", *tall]:
        book.active.merge_cells(cells)
    book.save(tmp_path / "book.xlsx")
    frame = read_table(tmp_path / "book.xlsx", columns)
    assert frame.to_numpy().tolist() == [["A", 1, 2, 3, 4, 0], ["A", 5, 6, 7, 8, 1]]
    assert list(frame) == (columns or ["site", "Pay before", "after", "Hours before", "now", "z"])


@pytest.mark.parametrize("option", [{"sheet": "a"}, {"table": "a"}, {"footer_rows": 1}, {"delimiter": ";"}])
def test_an_option_for_another_format_is_warned_of(tmp_path, option):
    pd.DataFrame({"y": [1.0]}).to_parquet(tmp_path / "a.parquet")
    with pytest.warns(FileWarning, match="has no effect"):
        read_table(tmp_path / "a.parquet", None, ReadOptions(**option))

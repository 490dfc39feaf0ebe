"""Text tables as people save them give the clean table, or a message that settles the doubt."""

import bz2
import gzip
import lzma
import unicodedata
import zipfile

import numpy as np
import pyarrow as pa
import pytest

from mqiv._errors import DataError
from mqiv.files import FileWarning, read_table

CSV = """hours,treated,age,city
12.5,1,21,Köln
0.30000000000000004,0,35,Oslo
1234.75,0,44,São Paulo
-3,1,1050,Oslo
,1,29,
"""
GERMAN = CSV.replace(",", ";").replace(".", ",")
HEADER, *ROWS = CSV.splitlines()


def joined(*lines):
    return "\n".join(lines) + "\n"


def with_treatment(one, zero):
    return CSV.replace(",1,", f",{one},").replace(",0,", f",{zero},")


FORMS = {
    "clean": CSV,
    "byte-order mark": CSV.encode("utf-8-sig"),
    "UTF-16": CSV.encode("utf-16"),
    "UTF-16 with no mark": CSV.encode("utf-16-le"),
    "big-endian UTF-16": CSV.encode("utf-16-be"),
    "UTF-32": CSV.encode("utf-32"),
    "separate accents": unicodedata.normalize("NFD", CSV),
    "CR LF": CSV.replace("\n", "\r\n"),
    "CR": CSV.replace("\n", "\r"),
    "no last line break": CSV.rstrip("\n"),
    "DOS end of file": CSV + "\x1a",
    "tabs": CSV.replace(",", "\t"),
    "pipes": CSV.replace(",", "|"),
    "semicolons and decimal commas": GERMAN,
    "declared delimiter": "sep=;\n" + GERMAN,
    "thousands commas": CSV.replace("1234.75", '"1,234.75"').replace("1050", '"1,050"'),
    "thousands points": GERMAN.replace("1234", "1.234").replace("1050", "1.050"),
    "thousands spaces": GERMAN.replace("1234", "1\u202f234").replace("1050", "1 050"),
    "thousands apostrophes": CSV.replace("1234", "1'234").replace("1050", "1’050"),
    "signs and exponents": CSV.replace("-3", "−3").replace("12.5", "+1.25E1"),
    "title": joined("Größe study, wave 2", "", HEADER, *ROWS),
    "padded title": joined("Study,,,", "Exported,2024,,", ",,,", HEADER, *ROWS),
    "title of two lines": joined('"Study\nof hours"', HEADER, *ROWS),
    "empty rows": joined("", HEADER, "", ROWS[0], ",,,", "  ", *ROWS[1:], ",,,", ",", ""),
    "spaces around cells": CSV.replace(",", " , "),
    "other names": CSV.replace(HEADER, " Hours ,TREATED,a ge,City\u00a0"),
    "all quoted": joined(*('"' + line.replace(",", '","') + '"' for line in CSV.splitlines())),
    "delimiter after every line": CSV.replace("\n", ",\n"),
    "delimiter after the header": joined(HEADER + ",", *ROWS),
    "delimiter after the rows": joined(HEADER, *(row + "," for row in ROWS)),
    "unnamed index": joined("," + HEADER, *(f"{index},{row}" for index, row in enumerate(ROWS))),
    "yes and no": with_treatment("Yes", "no"),
    "TRUE and FALSE": with_treatment("TRUE", "FALSE"),
    "Y and N": with_treatment("Y", "N"),
    "point for missing": CSV.replace(",1,29,", ".,1,29,."),
    "a spreadsheet's error": CSV.replace(",1,29,", "#DIV/0!,1,29,#N/A"),
    "NA for missing": CSV.replace(",1,29,", "NA,1,29,NA"),
    "Stata's extended missing": CSV.replace(",1,29,", ".a,1,29,"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_table(form, write, assert_clean):
    assert_clean(write(FORMS[form]))


@pytest.mark.parametrize("form", FORMS)
def test_the_layout_is_found_without_the_help_of_names(form, read, clean):
    frame = read(FORMS[form])
    assert frame.shape == clean.shape
    np.testing.assert_array_equal(frame.iloc[:, :3], clean.iloc[:, :3])


def test_a_windows_code_page_is_read_with_a_warning_that_the_flag_removes(write, assert_clean):
    path = write(CSV.encode("cp1252"))
    with pytest.warns(FileWarning, match="'Köln'.*--encoding"):
        assert_clean(path)
    assert_clean(path, encoding="cp1252")


def test_a_name_in_two_encodings_is_one_level(read):
    with pytest.warns(FileWarning):
        frame = read("y,city\n1,Köln\n".encode() + "2,Köln\n".encode("cp1252"))
    assert list(frame["city"].cat.categories) == ["Köln"]


def test_another_code_page_needs_the_flag(read):
    content = "доход,x\n1,2\n".encode("cp1251")
    with pytest.raises(DataError, match="--encoding"):
        read(content, ["доход"])
    assert read(content, ["доход"], encoding="cp1251")["доход"].tolist() == [1]


COMPRESSORS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda content: pa.compress(content, "zstd", asbytes=True),
}


@pytest.mark.parametrize("ending", COMPRESSORS)
def test_compressed_files_are_read_whole_or_not_at_all(ending, write, assert_clean):
    packed = COMPRESSORS[ending](GERMAN.encode("utf-16"))
    assert_clean(write(packed, f"data.csv.{ending}"))
    with pytest.raises(DataError, match="cut short"):
        read_table(write(packed[:-9], f"cut.csv.{ending}"))


def test_a_zip_archive_with_several_files_needs_the_flag(tmp_path, assert_clean):
    path = tmp_path / "data.zip"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("study/data.csv", CSV)
        archive.writestr("__MACOSX/study/._data.csv", "\0")
    assert_clean(path)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("other.csv", "a,b\n1,2\n")
    with pytest.raises(DataError, match="--table"):
        assert_clean(path)
    assert_clean(path, table="study/data.csv")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("\ufeff\n \n", "empty"),
        ("y,x\n", "no rows"),
        ("y,x\n1,2\n3\n4,5\n", "line 3 has 1 cell,"),
        ("y,x\n1,2\n\n3,4,5\n", "line 4 has 3 cells"),
        ("y,x\n1,2,3\n4,5,6\n", "line 2 has 3 cells"),
        ("y,x\n" + "1,2,\n" * 300 + "1,2,3\n", "line 302 has 3 cells"),
        ("y,x\n" + "1,2\n" * 300 + "1", "line 302.*cut short"),
        ('y,x\n1,"a\n2,b\n3,c\n', "quote.*line 2"),
        ('y,x\n1,"a\n2,b\n3,"c"\n', "quote.*line 2"),
        ('y,x\n1,"\n2,"\n3,c\n', "quote.*line 2"),
        ('y,x\n"1","25"\n"2","2', "quote.*line 3"),
        ("y,x\n1,2\n\0\0\0\0", "damaged"),
        ("1,2\n3,4\n", "--header-row"),
        ("1,2\n3,4\ny,x\n5,6\n", "--header-row"),
        ("y,x\n1,2\ny,x\n3,4\n", r"'y' in row 2 \(line 3\)"),
        ("y,x,y\n1,2,3\n", "column 1.*column 3"),
        (b"\xef\xbb\xbfy,x\n1,\xe9\n", "--encoding"),
    ],
)
def test_broken_tables_are_refused(content, message, read):
    with pytest.raises(DataError, match=message):
        read(content, ["y", "x"])


def test_quoted_cells_may_hold_delimiters_line_breaks_and_long_text(read):
    frame = read(f'y,note\n1,"a, ""b""\nc"\n\n2,{"w" * 200_000}\n3,5 ft 2"\n')
    assert frame["y"].tolist() == [1, 2, 3]
    assert frame["note"].tolist() == ['a, "b"\nc', "w" * 200_000, '5 ft 2"']


def test_a_row_that_is_empty_only_in_the_requested_columns_stays(read):
    frame = read("id,y,x\n1,1.5,2\n2,,\n,,\n3,2.5,4\n", ["y", "x"])
    np.testing.assert_array_equal(frame, [[1.5, 2], [np.nan, np.nan], [2.5, 4]])


@pytest.mark.parametrize(("text", "line"), [("y\n\n1\n\x1a", 4), ("y,x\n1,1\n\u2003,\f\n\nword,2\n", 5)])
def test_odd_blank_rows_do_not_upset_the_line_number(text, line, read):
    with pytest.raises(DataError, match=rf"row 2 \(line {line}\)"):
        read(text, numeric=["y"])


def test_rows_below_the_table_need_the_flag(read):
    with pytest.raises(DataError, match=r"line 5.*--footer-rows"):
        read("y,a\n5,1\n6,0\n\nSource: survey\n")
    totals = "y,a\n5,1\n6,0\n7,1\n18,2\n"
    with pytest.raises(DataError, match=r"line 5.*--footer-rows"):
        read(totals, binary=["a"])
    assert read(totals + "\nSource: survey\n,\n", binary=["a"], footer_rows=2)["y"].tolist() == [5, 6, 7]


def test_flags_settle_the_delimiter_and_the_header(read):
    with pytest.raises(DataError, match="--delimiter"):
        read("a,b;c\n1,2;3\n")
    assert read("a,b;c\n1,2;3\n", delimiter=";").to_dict("list") == {"a,b": [1.2], "c": [3]}
    assert read("y x\n1 2\n", delimiter="space").to_dict("list") == {"y": [1], "x": [2]}
    assert read("y  x\n 1 2\n", delimiter="space").to_dict("list") == {"y": [1], "x": [2]}
    assert read("1,2\n3,4\ny,x\n5,6\n", header_row=3).to_dict("list") == {"y": [5], "x": [6]}
    with pytest.raises(DataError, match="line 9 has no column names"):
        read("y,x\n1,2\n", header_row=9)


def test_a_file_of_many_blocks_keeps_every_bit_and_finds_a_late_word(read):
    values = np.random.default_rng(0).normal(size=250_000)
    text = "y,x\n" + "".join(f"{value!r},{index % 7}\n" for index, value in enumerate(values.tolist()))
    frame = read(text)
    np.testing.assert_array_equal(frame["y"], values)
    np.testing.assert_array_equal(frame["x"], np.arange(len(values)) % 7)
    with pytest.raises(DataError, match=r"'oops' in row 250001 \(line 250002\)"):
        read(text + "oops,1\n")


def test_too_many_columns_are_refused(read):
    with pytest.raises(DataError, match="150,001 columns, and the limit is 150,000"):
        read(",".join(f"v{index}" for index in range(150_001)) + "\n", ["v1"])

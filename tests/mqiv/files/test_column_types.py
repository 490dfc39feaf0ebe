"""Names, options, and what becomes a number or a category."""

import dataclasses
import subprocess
import sys

import numpy as np
import pytest

from mqiv._errors import DataError
from mqiv.files import ReadOptions, read_table


def column(*cells, delimiter=","):
    return f"v{delimiter}n\n" + "".join(f"{cell}{delimiter}{index}\n" for index, cell in enumerate(cells))


def test_columns_come_in_the_order_and_spelling_of_the_request(read):
    frame = read('a[0],"b,c",Größe,0\n1,2,3,4\n', ["0", "größe", "b, c", "a[0]"])
    assert list(frame.iloc[0].items()) == [("0", 4), ("größe", 3), ("b, c", 2), ("a[0]", 1)]


def test_an_exact_name_wins_and_a_loose_one_must_be_unique(read):
    text = "age,Age,y\n1,2,3\n"
    assert read(text, ["Age", "age"]).iloc[0].tolist() == [2, 1]
    with pytest.raises(DataError, match=r"'AGE' could be 'age'.*'Age'"):
        read(text, ["AGE"])
    with pytest.raises(DataError, match="'y' and 'Y' are both"):
        read(text, ["y", "Y"])


def test_mistyped_names_get_a_suggestion(read, tmp_path):
    with pytest.raises(DataError, match="Did you mean 'hours'"):
        read("hours,x\n1,2\n", ["huors", "x"])
    with pytest.raises(DataError, match="Did you mean 'hours'"):
        read("hours,x\n1,2\n", categorical=["huors"])
    with pytest.raises(DataError, match=r"no such file. Did you mean 'data.csv'"):
        read_table(tmp_path / "dta.csv")
    with pytest.raises(DataError, match="folder"):
        read_table(tmp_path)


@pytest.mark.parametrize("role", [{}, {"numeric": ["v"]}, {"binary": ["v"]}])
@pytest.mark.parametrize("word", ["refused", "0x10", "1_000", "1,2,3", "١"])
def test_a_stray_word_names_its_row_and_value(role, word, read):
    with pytest.raises(DataError, match=rf"'v' has '{word}' in row 3 \(line 5\).*--na-values"):
        read(f"Title\n{column(0, 1, word, 1, delimiter=';')}", ["v", "n"], **role)


@pytest.mark.parametrize("cells", [("$5", "$6"), ("12%", "7%"), (1, 2, 3, *["refused"] * 9), (7, 7, 7, "a", "b")])
def test_numbers_never_pass_for_categories(cells, read):
    with pytest.raises(DataError, match="--categorical"):
        read(column(*cells))
    assert read(column(*cells), categorical=["V"])["v"].tolist() == list(map(str, cells))


def test_mostly_text_is_a_category_with_sorted_levels(read):
    values = read(column("west", " east", "7", "east ", "", "north"))["v"]
    assert list(values.cat.categories) == ["7", "east", "north", "west"]
    assert values.cat.codes.tolist() == [3, 1, 0, 1, -1, 2]


def test_missing_markers_can_be_added_and_kept(read):
    values = read(column(1.5, "refused", -99, "-99.0"), na_values=["refused", -99])["v"]
    np.testing.assert_array_equal(values, [1.5, np.nan, np.nan, np.nan])
    np.testing.assert_array_equal(read(column(1.5, "-99.00"), na_values=["-99"])["v"], [1.5, np.nan])
    assert read(column("EU", "NA"), keep_values=["NA"])["v"].tolist() == ["EU", "NA"]


@pytest.mark.parametrize("pair", [("T", "C"), ("F", "M"), ("N", "T"), ("none", "1"), (1, 2), (-1, 1)])
def test_other_binary_codings_are_left_for_the_user_to_name(pair, read):
    assert read(column(*pair), binary=["v"])["v"].tolist() == list(pair)


def test_yes_and_no_are_numbers_only_among_themselves(read):
    np.testing.assert_array_equal(read(column("yes", "No", "", 1), numeric=["v"])["v"], [1, 0, np.nan, 1])
    with pytest.raises(DataError, match="'maybe' in row 3"):
        read(column("yes", "no", "maybe", "no"), binary=["v"])
    with pytest.raises(DataError, match="'yes' in row 2"):
        read(column(7, "yes", 12), numeric=["v"])
    assert read(column("yes", "no", "maybe"))["v"].tolist() == ["yes", "no", "maybe"]


@pytest.mark.parametrize(
    ("text", "as_point", "as_comma"),
    [
        ("v;n\n1.234;1\n5;2\n", 1.234, 1234),
        ("v\tn\n1,234\t1\n5\t2\n", 1234, 1.234),
        ('v,n\n"1,234",1\n5,2\n', 1234, 1.234),
        ('v,n\n1.234,"1,5"\n5,2\n', 1.234, 1234),
    ],
)
def test_an_ambiguous_number_needs_the_flag(text, as_point, as_comma, read):
    with pytest.raises(DataError, match=r"line 2.*1.234 or 1234.*--decimal"):
        read(text, ["v"])
    assert read(text, ["v"], decimal="point")["v"][0] == read(text, ["v"], thousands=",")["v"][0] == as_point
    assert read(text, ["v"], decimal=",")["v"][0] == read(text, ["v"], thousands=".")["v"][0] == as_comma


def test_the_rest_of_the_file_settles_a_number(read):
    assert read("v,n\n1.234,1\n", ["v"])["v"][0] == 1.234
    assert read("v;n\n1.234;0.5\n", ["v"])["v"][0] == 1.234
    assert read("v;n\n1.234;0,5\n", ["v"])["v"][0] == 1234
    assert read(column(*["1.234"] * 300, "2,5", delimiter=";"))["v"][0] == 1234


def test_two_decimal_marks_in_one_column_are_refused(read):
    with pytest.raises(DataError, match=r"'3.5' in row 3.*one decimal mark"):
        read(column("1,5", "2,5", "3.5", delimiter=";"))


LONG_OR_PADDED = [
    (2**53, 2**53 + 1),
    (2**53, 2**53 + 1, ""),
    (2**63 - 1, 2**63 - 2),
    (10**30, 10**30 + 1),
    ("007", "07", "7"),
]


@pytest.mark.filterwarnings("ignore:.*leading zeros")
@pytest.mark.parametrize("cells", LONG_OR_PADDED)
def test_whole_numbers_are_never_merged(cells, read):
    assert read(column(*cells))["v"].nunique(dropna=False) == len(cells)


@pytest.mark.parametrize("cells", [*LONG_OR_PADDED, ("1.1", "1.10"), ("1E2", "10E1"), (1, 2, "A3"), (1, 2, "")])
def test_identifiers_keep_every_spelling_apart(cells, read):
    assert read(column(*cells), identifiers=["v"])["v"].nunique(dropna=False) == len(cells)


def test_the_frame_can_be_changed(read):
    frame = read("y,x\n1.5,2\n")
    frame.iloc[0] = [3.5, 4]
    assert frame.iloc[0].tolist() == [3.5, 4]


@pytest.mark.parametrize(
    "options",
    [
        {"format": "xls"},
        {"encoding": "klingon"},
        {"encoding": "base64"},
        {"delimiter": ";;"},
        {"decimal": ";"},
        {"thousands": "x"},
        {"decimal": ",", "thousands": "comma"},
        {"header_row": 0},
        {"header_row": "2"},
        {"footer_rows": -1},
    ],
)
def test_a_bad_option_names_its_flag(options):
    with pytest.raises(DataError, match="--" + next(iter(options)).replace("_", "-")):
        ReadOptions(**options)


def test_options_describe_their_flags_and_can_key_a_cache():
    for field in dataclasses.fields(ReadOptions):
        assert field.metadata["help"]
        assert field.metadata["type"] in (str, int, list)
    assert {ReadOptions(na_values=[-99], sheet=2, categorical=None)} == {ReadOptions(na_values="-99", sheet="2")}


def test_importing_the_package_loads_no_reader():
    code = "import sys, mqiv.files; print({'pyreadstat', 'rdata', 'python_calamine', 'pyarrow.csv'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "set()"

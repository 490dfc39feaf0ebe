"""Surveys with rows of questions, transport files with several data sets, encodings by Python's names, odd values."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from mqiv import DataError
from mqiv.files import FileWarning, ReadOptions, read_table
from mqiv.files._describe import describe

pytestmark = pytest.mark.filterwarnings("error::mqiv.files.FileWarning")

NAMES = ["id", "score", "came"]
ANSWERS = [[101, 1.5, "yes"], [102, 2.5, "no"], [103, 4.0, "yes"], [104, 3.5, "no"]]
QUESTIONS = ["Respondent", "Your score,\nfrom 1 to 5", "Did you come?"]
BETWEEN = {
    "qualtrics": [QUESTIONS, [f'{{"ImportId":"QID{k}"}}' for k in range(3)]],
    "questions": [QUESTIONS],
    "questions and units": [QUESTIONS, ["number", "points", ""]],
    "survey monkey": [["", "Open-Ended Response", "Response"]],
}


def survey(folder, between, ending="csv"):
    frame, path = pd.DataFrame([*between, *ANSWERS], columns=NAMES, dtype=object), folder / f"survey.{ending}"
    (frame.to_csv if ending == "csv" else frame.to_excel)(path, index=False)
    return path


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
@pytest.mark.parametrize("kind", BETWEEN)
def test_rows_of_questions_are_left_out(tmp_path, kind, ending):
    path, count = survey(tmp_path, BETWEEN[kind], ending), len(BETWEEN[kind])
    expected = {"score": [1.5, 2.5, 4.0, 3.5], "came": [1, 0, 1, 0]}
    with pytest.warns(FileWarning, match=f"--skip-rows {count}"):
        assert read_table(path, ["score", "came"]).to_dict("list") == expected
    assert read_table(path, ["score", "came"], ReadOptions(skip_rows=count)).to_dict("list") == expected
    assert len(read_table(path, ["came"], ReadOptions(skip_rows=0), identifiers=["came"])) == 4 + count


def test_a_question_is_its_columns_label(tmp_path):
    frame = read_table(survey(tmp_path, BETWEEN["qualtrics"]), ["score"], ReadOptions(skip_rows=2))
    assert frame.attrs["column_names_to_labels"] == {"score": "Your score, from 1 to 5"}


@pytest.mark.parametrize("first", [["", "", "no"], ["NA", "n/a", "no"], ["refused", "refused", "no"], [100, "x", "no"]])
def test_a_respondent_who_gave_no_figure_is_not_left_out(tmp_path, first):
    assert len(read_table(survey(tmp_path, [first]), ["came"])) == 5


def test_the_flag_is_offered_and_its_misuse_noticed(tmp_path):
    path = survey(tmp_path, [["", "points", ""]])
    with pytest.raises(DataError, match="--skip-rows 1"):
        read_table(path, numeric=["score"])
    with pytest.warns(FileWarning, match="looks like data.*--header-row"):
        assert read_table(path, options=ReadOptions(skip_rows=2))["id"].tolist() == [102, 103, 104]
    with pytest.raises(DataError, match="no rows of data"), pytest.warns(FileWarning):
        read_table(path, options=ReadOptions(skip_rows=9))


@pytest.mark.parametrize("version", [5, 8])
@pytest.mark.parametrize("heading", [0, 240], ids=["joined files", "one library"])
def test_a_transport_file_with_two_data_sets(tmp_path, version, heading):
    frames = {"FIRST": {"y": [1.0, 2, 3, 4, 5], "a": [0.0, 1, 0, 1, 1]}, "SECOND": {"y": [7.0, 8], "w": [0.5, 1.5]}}
    parts, path = [], tmp_path / "both.xpt"
    for name, columns in frames.items():
        pyreadstat.write_xport(pd.DataFrame(columns), path, table_name=name, file_format_version=version)
        parts.append(path.read_bytes())
    path.write_bytes(parts[0] + parts[1][heading:])
    for name, columns in frames.items():
        assert read_table(path, list(columns)).to_dict("list") == columns
        assert read_table(path, options=ReadOptions(table=name.lower())).to_dict("list") == columns
    with pytest.raises(DataError, match=r"'FIRST', 'SECOND'.*--table"):
        read_table(path, ["y"])
    with pytest.raises(DataError, match="Did you mean 'SECOND'"):
        read_table(path, options=ReadOptions(table="secnd"))


@pytest.mark.parametrize(
    ("encoding", "word"),
    [
        *((name, "Köln") for name in ("latin-1", "L1", "windows_1252", "mac_roman", "utf_8", "utf-8-sig", "cp850")),
        ("iso8859_2", "Łódź"),
        ("koi8_r", "Омск"),
        ("sjis", "東京"),
        ("euc_kr", "서울"),
    ],
)
def test_a_stata_file_in_any_encoding_that_python_names(tmp_path, encoding, word):
    stored, path = word.encode(encoding.removesuffix("-sig")), tmp_path / "old.dta"
    pd.DataFrame({"town": ["?" * len(stored)]}).to_stata(path, version=114, write_index=False)
    path.write_bytes(path.read_bytes().replace(b"?" * len(stored), stored))
    assert read_table(path, options=ReadOptions(encoding=encoding))["town"].tolist() == [word]
    for unfit in ("utf-16", "punycode"):
        with pytest.raises(DataError, match=f"--encoding {unfit}"):
            read_table(path, options=ReadOptions(encoding=unfit))


def test_describe_flags_slips_and_leaves_long_tails_alone(tmp_path):
    rng = np.random.default_rng(0)
    sound = {
        "size": rng.integers(1, 9, 400),
        "flag": rng.integers(0, 2, 400),
        "age": rng.integers(18, 90, 400),
        "income": rng.lognormal(10, 1.5, 400),
        "change": rng.integers(-1, 2, 400) * rng.integers(1, 3, 400),
        "spent": rng.lognormal(5, 1, 400) * (rng.random(400) < 0.03),
        "count": rng.poisson(0.7, 400),
    }
    slips = {"size": 1.6e12, "flag": -1, "age": -1, "income": -1e11}
    frame = pd.DataFrame(sound, dtype=float)
    for name, value in slips.items():
        frame[f"bad_{name}"] = frame[name].mask(frame.index == 7, value)
    frame.assign(bad_often=frame["flag"].mask(frame.index < 60, -1)).to_csv(tmp_path / "a.csv", index=False)
    notes = {each["name"]: each["notes"] for each in describe(tmp_path / "a.csv", [], ReadOptions())["columns"]}
    assert {name: each[0].split(",")[0] for name, each in notes.items() if each} == {
        **{f"bad_{name}": f"has {value:.0f} in 1 row(s)" for name, value in slips.items()},
        "bad_often": "has -1 in 60 row(s)",
    }


@pytest.mark.parametrize("typeset", ["St John’s-Bay", "St John's–Bay", "St John's-\u200bBay"])
def test_a_word_processors_marks_split_no_label_in_silence(read, typeset):
    content = f"town\nSt John's-Bay\nSt John's-Bay\n{typeset}\n"
    with pytest.warns(FileWarning, match="--join-spellings"):
        read(content, ["town"], identifiers=["town"])
    assert read(content, ["town"], join_spellings=["town"])["town"].tolist() == ["St John's-Bay"] * 3


def test_a_sheet_of_notes_is_passed_over_and_a_row_of_totals_pointed_out(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"Read me": ["Collected in May."]}).to_excel(book, sheet_name="Notes", index=False)
        pd.DataFrame([*ANSWERS, ["Total", 11.5, ""]], columns=NAMES).to_excel(book, sheet_name="Rows", index=False)
    with pytest.raises(DataError, match="--footer-rows 1"):
        read_table(path)
    assert read_table(path, options=ReadOptions(footer_rows=1))["id"].tolist() == [101, 102, 103, 104]

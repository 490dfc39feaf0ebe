"""A typed value means what it does in the user's own program, and one table gives one answer from every format."""

import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import mqiv

ROLES = "--outcome y --treatment a --instrument z"
SUPPLIED = "--nuisances pi,p0,p1,e0,e1 --estimands wald --json"
YES_NO = {1: "No", 2: "Yes"}


def write_stata(frame, path, labels):
    frame.to_stata(path, write_index=False, value_labels=labels or None, version=118)


def write_spss(frame, path, labels):
    pyreadstat.write_sav(frame, path, variable_value_labels=labels or None)


@pytest.fixture
def rows(people):
    return people[["y", "a", "z", "x1", "x2", "pi", "p0", "p1", "e0", "e1"]].assign(g=1 + (np.arange(600) % 3 == 0))


@pytest.fixture(params=[write_stata, write_spss], ids=["stata", "spss"])
def run(request, cli):
    """Saves a frame with value labels, and estimates from its own predictions."""

    def saved_and_run(frame, labels, flags=""):
        request.param(frame, "study", labels)
        return cli(f"estimate study {ROLES} {SUPPLIED} {flags}")

    return saved_and_run


def wald(found):
    assert found.status == 0, found.err
    return pytest.approx(found.json["estimates"]["wald"]["estimate"], rel=1e-6)


def by_hand(frame):
    frame = frame.astype(float)
    result = mqiv.estimate_from_predictions(frame, frame, outcome="y", treatment="a", instrument="z", estimands="wald")
    return result.estimates["wald"].estimate


@pytest.mark.parametrize(
    ("condition", "code"),
    [("g == 1", 1), ("g == 2", 2), ("g == No", 1), ("g = yes", 2), ("g > 1", 2), ("g != TRUE", 1)],
)
def test_a_subset_takes_the_files_own_codes_and_labels(run, rows, condition, code):
    found = run(rows, {"g": YES_NO}, f"--subset '{condition}' --covariates g")
    assert wald(found) == by_hand(rows[rows.g == code])


@pytest.mark.parametrize(("level", "is_flipped"), [("2", False), ("Yes", False), ("yes", False), ("1", True)])
def test_a_level_is_the_files_own_code_or_label(run, rows, level, is_flipped):
    found = run(rows.assign(a=(1 - rows.a if is_flipped else rows.a) + 1), {"a": YES_NO}, f"--treatment-level {level}")
    assert wald(found) == by_hand(rows)


def test_a_code_that_the_file_lacks_is_refused_with_those_that_it_has(run, rows):
    assert "1 = 'No', 2 = 'Yes'" in run(rows, {"g": YES_NO}, "--subset 'g == 0'").err
    assert "1 = 'No'" in run(rows.assign(a=rows.a + 1), {"a": YES_NO}, "--treatment-level 0").err


def test_a_number_is_a_code_before_it_is_a_label_unless_it_is_quoted(run, rows):
    labels = {"g": {1: "0", 2: "1"}}
    bare, quoted = (run(rows, labels, f"--subset 'g == {each}'") for each in ("1", '"1"'))
    assert (wald(bare), wald(quoted)) == (by_hand(rows[rows.g == 1]), by_hand(rows[rows.g == 2]))
    assert "also the label of the code 2" in bare.err
    assert "label" not in quoted.err


def test_an_outcome_with_codes_for_no_answer_is_warned_of_and_the_remedies_work(run, rows):
    answers = np.where(np.arange(600) % 20 == 0, 9, np.where(rows.y > rows.y.median(), 1, 2))
    frame, labels = rows.assign(y=answers), {"y": {1: "Yes", 2: "No", 9: "Refused"}}
    assert "9 = 'Refused' in 30 row(s)" in (warned := run(frame, labels).err)
    assert "--na-values y=9" in warned
    assert "'y == 1'" in run(frame, labels, "--na-values y=9 --missing drop").err
    for flags in ("--na-values refused --missing drop", "--subset 'y != 9'"):
        found = run(frame, labels, f"--outcome 'y == Yes' {flags}")
        assert wald(found) == by_hand(frame[answers != 9].assign(y=lambda kept: kept.y == 1))
        assert "Refused" not in found.err
    assert "Refused" in run(frame, labels, "--outcome 'y == Yes'").err


@pytest.mark.parametrize("labels", [{"y": {88: "Don’t know"}}, {"y": {88: "Weiß nicht"}}, {}])
def test_a_code_far_from_the_other_values_is_warned_of_whatever_its_label(run, rows, labels):
    days = np.where(np.arange(600) % 20 == 0, 88, np.arange(600) % 31)
    assert "--na-values y=88" in run(rows.assign(y=days), labels).err
    assert "--na-values" not in run(rows.assign(y=np.arange(600) % 100), {}).err


def test_typed_numbers_are_compared_at_the_columns_precision(run, rows):
    # SPSS widens them, as any program does that converts a Stata file.
    holed = rows.assign(y=rows.y.where(np.arange(600) % 10 > 0, 999.9), x1=rows.x1.round(1)).astype("float32")
    kept = holed[np.arange(600) % 10 > 0]
    assert wald(run(holed, {}, "--na-values 999.9 --missing drop")) == by_hand(kept)
    assert wald(run(kept, {}, "--subset 'x1 <= 0.6 and x1 != 0.1'")) == by_hand(
        kept[(kept.x1 < 0.65) & (abs(kept.x1 - 0.1) > 0.05)]
    )


def test_missing_values_for_one_column_leave_the_others_alone(run, rows):
    frame = rows.assign(health=np.resize([1, 2, 3, 8, 9], 600), school=np.resize(np.arange(6, 13), 600))
    flags = "--covariates health,school --missing drop --na-values"
    own = run(frame, {}, f"{flags} health=8,9")
    assert (wald(own), own.err) == (by_hand(frame[frame.health < 8]), "")
    assert (
        "in 'school' it lies among the others. For one column, write --na-values health=9"
        in run(frame, {}, f"{flags} 9").err
    )
    assert "'refused' matches no value or label" in run(frame, {}, f"{flags} refused").err
    assert "'7' matches no value or label in 'health'" in run(frame, {}, f"{flags} health=7").err
    assert "Did you mean 'health'" in run(frame, {}, f"{flags} helth=9").err


@pytest.mark.parametrize("form", ["{}", "{} years", "aged {}"])
def test_a_column_whose_every_value_has_a_label_can_be_compared(run, rows, form):
    frame = rows.assign(age=20 + np.arange(600) % 25)
    labels = {"age": {age: form.format(age) for age in range(20, 45)}}
    for bound in ("30", form.format(30)):
        assert wald(run(frame, labels, f"--subset 'age >= {bound}' --covariates age")) == by_hand(
            frame[frame.age >= 30]
        )


def test_labels_that_restate_their_codes_leave_a_quantity(tmp_path):
    labels = {"age": {0: "Under 1 year", 1: "1 year", 2: "2 years", 3: "3 years"}, "area": {1: "1. East", 2: "2. West"}}
    write_stata(pd.DataFrame({"age": [1, 2, 3], "area": [1, 2, 1]}), tmp_path / "a.dta", labels)
    assert mqiv.files.read_table(tmp_path / "a.dta").to_dict("list") == {
        "age": [1, 2, 3],
        "area": ["1. East", "2. West", "1. East"],
    }


def test_two_spellings_are_warned_of_and_can_be_joined(cli, rows):
    region = np.resize(["north", "south", "North", "north ", "North", "north", "ｎｏｒｔｈ."], 600)
    rows.assign(region=region).to_csv("study.csv")
    line = f"estimate study.csv {ROLES} {SUPPLIED} --subset 'region == North'"
    assert "'north' beside 'North'" in (apart := cli(line).err)
    assert "--join-spellings region" in apart
    joined = cli(f"{line} --join-spellings region")
    assert (wald(joined), joined.err) == (by_hand(rows[region != "south"]), "")


def test_the_files_labels_and_the_rows_lost_reach_the_result(cli, rows):
    frame = rows.assign(a=rows.a + 1, g=rows.g.where(np.arange(600) >= 6), y=rows.y.where(np.arange(600) != 7))
    labels = {"a": YES_NO, "g": {1: "town", 2: "village"}}
    pyreadstat.write_sav(frame, "study.sav", column_labels={"y": "Hours"}, variable_value_labels=labels)
    assert not cli(f"estimate study.sav {ROLES} {SUPPLIED} --subset 'g == town' --missing drop --save r.mqiv").status
    data = mqiv.load("r.mqiv").data
    assert (data.source.file, data.source.subset, data.source.label("y")) == ("study.sav", ("g == town",), "Hours")
    assert (data.n_read, data.source.n_undecided, data.source.n_outside_subset, len(data)) == (600, 6, 198, 395)
    assert (data.source.dropped_missing, data.source.levels) == ({"y": 1}, {"treatment": ("No", "Yes")})


def test_a_stata_date_is_compared_as_a_date_or_as_its_number(cli, rows):
    frame = rows.assign(day=pd.date_range("2019-06-01", periods=600))
    frame.to_stata("study.dta", convert_dates={"day": "td"})
    expected = by_hand(frame.drop(columns="day")[frame.day >= "2020-01-01"])
    for condition in (
        "day >= 2020-01-01",
        "day >= 21915",
        "day >= td(01jan2020)",
        "year(day) > 2019",
        "day - 2019-12-31 > 0",
    ):
        assert wald(cli(f"estimate study.dta {ROLES} {SUPPLIED} --subset '{condition}'")) == expected
    assert "write one like those" in cli(f"estimate study.dta {ROLES} {SUPPLIED} --subset 'day > 01/02/2020'").err


def test_an_analysis_takes_the_estimand_that_there_is(cli, rows):
    line = f"estimate people.csv {ROLES} {SUPPLIED} --covariates region --subgroups region --n-draws 200 --robust-set"
    found = cli(line).json["analyses"]
    assert found["subgroups"]["estimand"] == "wald"
    assert found == cli(f"{line} --analysis-estimand wald").json["analyses"]


def as_text(frame):
    return frame.assign(**{name: frame[name].astype(object).fillna("") for name in ("zip", "area")})


def coded(frame):
    """As a survey is published: answers are codes with labels, in an order of their own."""
    areas = {3: "north", 1: "south", 7: "far west"}
    codes = frame.assign(a=2 - frame.a, area=frame.area.map({name: code for code, name in areas.items()}).astype(float))
    return codes.assign(zip=as_text(frame).zip), {"a": {1: "Yes", 2: "No"}, "area": areas}


def write_r(frame, path):
    """rdata writes no dates, so they are text, as read.csv leaves them."""
    texts = frame.assign(day=frame.day.dt.strftime("%Y-%m-%d")).astype(dict.fromkeys(["day", "zip"], "string[python]"))
    rdata.write_rds(path, texts.astype({"area": "category"}))


WRITERS = {
    "a.csv": lambda frame, path: frame.to_csv(path),
    "b.csv": lambda frame, path: frame.to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y", index=False),
    "a.txt": lambda frame, path: frame.to_csv(path, sep=" ", index_label=False, na_rep="NA", date_format="%d%b%Y"),
    "b.txt": lambda frame, path: path.write_text(frame.to_string(float_format=float.__repr__, na_rep="NA")),
    "a.parquet": lambda frame, path: frame.assign(day=frame.day.dt.date).to_parquet(path),
    "a.feather": lambda frame, path: frame.astype({"area": "category", "day": "M8[ns]"}).to_feather(path),
    "a.dta": lambda frame, path: coded(frame)[0].to_stata(
        path, convert_dates={"day": "td"}, value_labels=coded(frame)[1]
    ),
    "b.dta": lambda frame, path: as_text(frame).to_stata(path, convert_dates={"day": "tc"}),
    "a.sav": lambda frame, path: write_spss(coded(frame)[0], path, coded(frame)[1]),
    "a.xpt": lambda frame, path: pyreadstat.write_xport(as_text(frame), path),
    "a.rds": write_r,
    "a.xlsx": lambda frame, path: frame.to_excel(path),
}


@settings(
    max_examples=3,
    phases=[Phase.generate],
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(
    seed=st.integers(0, 2**31),
    subset=st.sampled_from(
        ["area != south", "day >= 2001-02-03", "zip in 02134,10001,00501 or x > 0.5", "a == yes or x > 0"]
    ),
    missing=st.sampled_from(["drop", "keep"]),
)
def test_one_table_gives_one_answer_from_every_format(cli, tmp_path, seed, subset, missing):
    rng, frame = np.random.default_rng(seed), mqiv.datasets.simulate(240, random_state=seed)
    frame = (
        frame[["y", "a", "z"]]
        .round(6)
        .assign(
            x=np.where(rng.random(240) < 0.1, -99.5, frame.x1.round(3)),
            day=pd.Timestamp("1998-01-01") + pd.to_timedelta(rng.integers(0, 9000, 240), "D"),
            zip=rng.choice(["02134", "10001", "00501", "94110"], 240),
            area=pd.Series(rng.choice(["north", "south", "far west"], 240)).where(rng.random(240) > 0.05),
            fold=np.arange(240) % 2,
        )
    )
    frame.attrs = {}
    flags = f"--covariates x-area --subset '{subset}' --missing {missing} --na-values x=-99.5 --estimands wald --json"
    found = {}
    for name, write in WRITERS.items():
        write(frame, tmp_path / name)
        found[name] = cli(f"estimate {tmp_path / name} {ROLES} {flags} --learners linear --folds fold --n-jobs 1")
        assert not found[name].status, found[name].err
    table = frame.assign(x=frame.x.where(frame.x > -99))
    holds = {
        "area": table.area.notna() & (table.area != "south"),
        "day": table.day >= "2001-02-03",
        "zip": (table.zip != "94110") | (table.x > 0.5),
        "a": (table.a == 1) | (table.x > 0),
    }[subset.split()[0]]
    with warnings.catch_warnings(action="ignore"):  # so few rows leave the first stage weak
        expected = mqiv.estimate(
            table[holds],
            outcome="y",
            treatment="a",
            instrument="z",
            covariates=["x", "day", "zip", "area"],
            missing=missing,
            estimands="wald",
            learners="linear",
            folds="fold",
            n_jobs=1,
        )
    for name, each in found.items():
        assert (wald(each), each.json["n_rows"]) == (expected.estimates["wald"].estimate, len(expected.data)), name

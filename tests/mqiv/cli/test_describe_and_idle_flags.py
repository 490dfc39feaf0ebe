"""`mqiv describe`; expressions and patterns in commands and jobs; flags that would do nothing."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import mqiv

BASE = "estimate people.csv --outcome y --treatment a --instrument z"
SUPPLIED = f"{BASE} --nuisances pi,p0,p1,e0,e1,e10,e11"


def test_describe_shows_types_labels_gaps_and_suspect_codes(cli, tmp_path):
    frame = pd.DataFrame(
        {
            "health": [1.0, 2, 9, 1, 2, np.nan],
            "pay": [10.5, 20, -99, -99, 31, 18],
            "day": pd.date_range("2020-01-01", periods=6),
            "town": ["Oslo", "oslo", "Graz", "Graz", "\x1b[2J", "Graz"],
        }
    )
    labels = {"health": {1: "Good", 2: "Poor", 9: "Refused"}}
    pyreadstat.write_sav(
        frame, path := tmp_path / "a.sav", column_labels={"pay": "Pay a day"}, variable_value_labels=labels
    )
    found = cli(f"describe {path} --json").json
    health, pay, day, town = found["columns"]
    assert (found["n_rows"], [each["type"] for each in found["columns"]]) == (
        6,
        ["category", "number", "date", "category"],
    )
    assert (health["n_missing"], health["suspect_codes"], pay["suspect_codes"]) == (1, [9], [-99])
    assert health["value_labels"][2] == {"code": "9", "label": "Refused", "n_rows": 1}
    assert (pay["label"], day["values"]) == ("Pay a day", "2020-01-01 to 2020-01-06")
    assert "--join-spellings town" in town["notes"][0]
    text = cli(f"describe {path}").out
    assert all(part in text for part in ("6 rows, 4 columns", "9 = Refused (1)", "--na-values pay=-99"))
    assert "\x1b" not in text
    chosen = cli(f"describe {path} 'p*' --na-values pay=-99 --json").json["columns"]
    assert [(each["name"], each["n_missing"], each["suspect_codes"]) for each in chosen] == [("pay", 2, [])]


def test_describe_goes_on_past_a_column_that_an_estimate_would_refuse(cli, tmp_path):
    (tmp_path / "a.csv").write_text("pay,x,x,day\n1,1,1,01/02/2024\n2,1,1,03/04/2024\noops,1,1,\n")
    pay, day, x = cli(f"describe {tmp_path / 'a.csv'} --json").json["columns"]
    assert (pay["type"], x["type"]) == ("unclear", "unreadable")
    assert "'oops' in row 3" in pay["notes"][0]
    assert "--date-order" in day["notes"][0]


def test_expressions_are_computed_on_the_subset_and_names_match_loosely(cli, people):
    people.assign(**{"Net pay": np.exp(people.y) * (people.x1 > 0.1), "educ": 10 + 4 * people.a}).to_csv("people.csv")
    flags = "--subset 'net pay > 0' --covariates 'X*,min(x1, x2)' --save r.mqiv --json"
    found = cli(f"{SUPPLIED} --outcome 'log(net pay)' --treatment 'EDUC > 12' {flags}")
    assert list(mqiv.load("r.mqiv").data.covariates) == ["x1", "x2", "min(x1,x2)"]
    rows = people[people.x1 > 0.1]
    expected = mqiv.estimate_from_predictions(rows, rows, outcome="y", treatment="a", instrument="z")
    assert found.json["estimates"]["att"]["estimate"] == pytest.approx(expected.coef)


def test_a_jobs_wildcard_takes_none_of_its_outcomes(cli, people, write_jobs):
    people[["y", "y2", "a", "z", "x1", "x2", "fold"]].assign(x1=people.x1.where(people.index > 9)).to_csv(
        "people.csv", index=False
    )
    job = 'outcomes = ["y", "sqrt(y2)"]\ncovariates = "*"\nfolds = "fold"\nn_folds = ""\nmissing = "keep"'
    write_jobs(f"[[jobs]]\n{job}", learners="linear")
    results = [job["result"] for job in cli("batch jobs.toml --json").json["jobs"]]
    assert [(each["roles"]["covariates"], each["n_rows"]) for each in results] == [(["x1", "x2"], 600)] * 2


@pytest.mark.parametrize(
    "flags",
    [
        "--seed 3",
        "--device cpu",
        "--checkpoint fits",
        "--bins 3",
        "--n-draws 500",
        "--n-influential 3",
        "--analysis-estimand wald",
        "--digits 2",
        "--sheet 1",
        "--categorical village",
        "--categorical y",
    ],
)
def test_a_flag_that_changes_nothing_is_warned_of(cli, people, flags):
    found = cli(f"{SUPPLIED} {flags}")
    assert found.status == 0
    assert found.err.startswith(f"mqiv: warning: {flags.split()[0]} ")
    assert "has no effect" in found.err


def test_flags_that_give_way_to_others_are_warned_of(cli, people, write_jobs):
    assert "write village,fold" in cli(f"{SUPPLIED} --cluster village --cluster fold").err
    assert (
        "--bins has no effect" in cli(f"{SUPPLIED} --covariates region --subgroups region --bins 2 --n-draws 100").err
    )
    write_jobs('[[jobs]]\nfolds = "fold"\ntune_trials = 2\n[[jobs]]\nlearners = "gam"\nmeta = "best"')
    log = cli("batch jobs.toml --check").err
    assert "--n-folds has no effect with --folds" in log
    assert "nothing to tune" in log
    assert "--meta has no effect" in log

"""Several, missing, censored and counted outcomes, from flags and job files."""

import numpy as np
import pandas as pd
import pytest

import mqiv

FLAGS = "--treatment a --instrument z --covariates x1,x2 --learners mean,linear --n-folds 3 --n-jobs 1"


@pytest.fixture
def study(people):
    time = np.random.default_rng(0).exponential(3, (2, 600)).round(2)
    frame = people.round(4).assign(gappy=lambda d: d["y"].mask(d.index % 5 == 0), n=1 + people.index % 3)
    frame = frame.assign(years=time.min(axis=0), died=1 * (time[0] <= time[1]))
    frame.to_csv("people.csv", index=False)
    return frame


def in_python(data, **options):
    roles = {"treatment": "a", "instrument": "z", "covariates": ["x1", "x2"]}
    return mqiv.estimate(data, **roles, learners=["mean", "linear"], n_folds=3, n_jobs=1, **options)


def test_several_outcomes_with_their_files(cli, study, tmp_path):
    files = "--save all.mqiv --latex all.tex --report all.html --export-nuisances all.csv --exclusion-test"
    run = cli(f"estimate people.csv --outcome 'gappy,max(y,1)' --missing-outcome weight {FLAGS} {files} --json")
    right = in_python(study, outcome=["gappy", "max(y,1)"], missing_outcome="weight")
    assert (run.status, run.json["joint"]) == (0, right.to_dict()["joint"])
    assert run.json["results"]["gappy"]["analyses"]["exclusion_test"] == right["gappy"].exclusion_test().to_dict()
    assert (tmp_path / "all.tex").read_text().startswith(right.to_latex())
    assert "is missing in 120 of 600 rows" in (tmp_path / "all.html").read_text(encoding="utf-8")
    assert pd.read_csv("all.csv")["outcome"].value_counts().to_dict() == {"gappy": 600, "max(y,1)": 600}
    assert right.summary() in cli("analyze all.mqiv").out
    assert "all-gappy" in cli("compare all.mqiv").out


def test_a_condition_with_commas_is_still_one_outcome(cli, study):
    assert cli(f"estimate people.csv --outcome 'n in 1,2' {FLAGS} --json").json["roles"]["outcome"] == "n in 1,2"


def test_a_censored_outcome_in_a_table_of_counts(cli, study):
    flags = (
        "--event died --horizon 2 --measure restricted_mean --weights n --weight-kind counts --subgroups x1 --bins 2"
    )
    found = cli(f"estimate people.csv --outcome years {flags} {FLAGS} --json").json
    options = {"event": "died", "horizon": 2, "measure": "restricted_mean", "weights": "n", "weight_kind": "counts"}
    assert found["estimates"] == in_python(study, outcome="years", **options).to_dict()["estimates"]
    assert "row 1 holds" in cli(f"estimate people.csv --outcome years --event x1 --horizon 2 {FLAGS[:28]}").err


def test_a_job_with_several_horizons_has_rows_for_each_and_for_all(cli, study, write_jobs):
    write_jobs('[comparison]\n[[jobs]]\nname = "curve"\noutcome = "years"\nevent = "died"\nhorizon = [1, 2]\n')
    run = cli("batch jobs.toml")
    table, right = pd.read_csv("jobs-results.csv"), in_python(study, outcome="years", event="died", horizon=[1, 2])
    joint = table[table["analysis"] == "joint"]
    assert joint["term"].tolist() == ["1", "2", "joint"]
    assert joint["p_adjusted"][:2].tolist() == pytest.approx(right.tidy()["p_adjusted"].tolist())
    own = table.query("term == 'att'").set_index("outcome")["estimate"]
    assert own["risk of died by years = 2"] == pytest.approx(right[2].coef)
    assert run.status == 0

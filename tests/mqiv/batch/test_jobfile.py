from pathlib import Path

import pytest

from mqiv.batch._jobfile import read_batch

FIXTURES = Path(__file__).parents[1] / "fixtures"
HEAD = 'version = 1\n[defaults]\nfile = "d.csv"\noutcome = "y"\ntreatment = "a"\ninstrument = "z"\n'


def test_version_1_opens_whole():
    batch = read_batch(FIXTURES / "jobs-v1.toml")
    assert (batch.results, batch.log) == (FIXTURES / "out/all.csv", FIXTURES / "out/run.log")
    shared = {"treatment": "a", "instrument": "z", "learners": ["fast"], "seed": 3, "checkpoint": FIXTURES / "fits"}
    main = shared | {
        "file": FIXTURES / "data/people.csv",
        "covariates": ["x1", "b,c"],
        "weights": "w",
        "subset": ["x1 >= 0.1", "region in north,south"],
        "learners_for": {"pi": ["mean"], "e": ["gam", "xgboost"]},
        "stabilize": False,
        "bias": [-0.1, 0.1],
    }
    other = shared | {
        "file": FIXTURES / "other.xlsx",
        "sheet": "2",
        "na_values": ["-99", "unknown"],
        "covariates": ["x1", "b,c", "x2"],
        "instrument_probability": 0.5,
        "treatment_level": 2,
    }
    assert {job.name: job.settings for job in batch.jobs} == {
        "main-y": main | {"outcome": "y", "save": FIXTURES / "out/main-y.mqiv"},
        "main-log y": main | {"outcome": "log y", "save": FIXTURES / "out/main-log_y.mqiv"},
        "job2": other | {"outcome": "y", "save": FIXTURES / "out/job2.mqiv"},
    }


def test_a_file_saved_with_a_byte_order_mark_opens(tmp_path):
    (tmp_path / "study.toml").write_text(HEAD + "[[jobs]]", encoding="utf-8-sig")
    batch = read_batch(tmp_path / "study.toml")
    assert (batch.results, batch.log) == (tmp_path / "study-results.csv", None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version = ", "not valid TOML"),
        ("[[jobs]]", "Begin the file with: version = 1"),
        ("version = 2\nnovelty = 1", "version 2 of the format.*Upgrade"),
        ("version = 1\n[[job]]", "unknown key 'job'. Did you mean 'jobs'"),
        ("version = 1\nseed = 1", "belongs under"),
        ("version = 1\njobs = [3]", "job 1 must be a table"),
        ("version = 1\n[[jobs]]\nfile = 'd.csv'\noutcome = 'y'", "job 1 has no treatment and no instrument"),
        (HEAD, "no list of jobs"),
        (HEAD + "[jobs]\nseed = 1", "no list of jobs"),
        (HEAD + "n-folds = 3\n[[jobs]]", r"\[defaults\] has the unknown key 'n-folds'. Did you mean 'n_folds'"),
        (HEAD + "[[jobs]]\n[[jobs]]\nn_folds = 2.5", "n_folds in job 2: expected a whole number from 2"),
        (HEAD + "[[jobs]]\nseed = true", "expected a whole number"),
        (HEAD + "[[jobs]]\nlevel = 95", "above 0 and below 1"),
        (HEAD + "[[jobs]]\nstabilize = 'false'", "expected true or false"),
        (HEAD + "[[jobs]]\nmeta = 'convx'", "Did you mean 'convex'"),
        (HEAD + "[[jobs]]\noutcome = 'y'\noutcomes = ['v']", "both outcome and outcomes"),
        (HEAD + "[[jobs]]\nname = 'job2'\n[[jobs]]", "2 jobs are named 'job2'"),
    ],
)
def test_mistakes_are_named(text, message, tmp_path):
    (tmp_path / "jobs.toml").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_batch(tmp_path / "jobs.toml")

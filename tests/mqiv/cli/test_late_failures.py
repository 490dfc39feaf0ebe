"""Whatever fails after a fit, its figures are not lost."""

import errno
import io
import os
import shutil
from pathlib import Path

import pandas as pd
import pytest

import mqiv
import superlearner
from mqiv.batch import _job

pytestmark = pytest.mark.filterwarnings("ignore::mqiv.OverlapWarning")

ESTIMATE = "estimate people.csv --outcome y --treatment a --instrument z --covariates x1,x2"
SUPPLIED = f"{ESTIMATE} --nuisances pi,p0,p1,e0,e1,e10,e11"
TWO_JOBS = '[[jobs]]\n[[jobs]]\noutcome = "y2"'


@pytest.fixture
def after_fits(monkeypatch):
    """Takes what is to happen after the first fit, the second and so on."""

    def arrange(*events):
        real, waiting = _job.fit, list(events)

        def fit(*arguments):
            result = real(*arguments)
            if waiting:
                waiting.pop(0)()
            return result

        monkeypatch.setattr(_job, "fit", fit)

    return arrange


@pytest.fixture
def locked(monkeypatch):
    """The names of files that cannot be replaced, as on Windows while Excel has them open."""
    names, real = set(), os.replace

    def replace(source, target):
        if Path(target).name in names:
            raise PermissionError(errno.EACCES, "Access is denied")
        real(source, target)

    monkeypatch.setattr(os, "replace", replace)
    monkeypatch.setattr("superlearner._execution.atomic._PAUSES_SECONDS", (0,))
    return names


def failing(error):
    def fail(*_, **__):
        raise error

    return fail


def atts(file="jobs-results.csv"):
    table = pd.read_csv(file).query("analysis == 'estimates' and term == 'att'").dropna(subset="estimate")
    return dict(zip(table["job"], table["status"], strict=True))


@pytest.mark.parametrize("error", [ValueError("singular"), KeyError("singular"), MemoryError()])
def test_a_failed_analysis_costs_only_itself(cli, people, after_fits, monkeypatch, error):
    expected = cli(f"{SUPPLIED} --json").json["estimates"]
    after_fits(lambda: monkeypatch.setattr(mqiv.Result, "exclusion_test", failing(error)))
    run = cli(f"{SUPPLIED} --exclusion-test --robust-set --save r.mqiv --markdown t.md --json")
    assert run.status == 2 and "mqiv: error: --exclusion-test failed" in run.err
    assert run.json["estimates"] == mqiv.load("r.mqiv").to_dict()["estimates"] == expected
    assert list(run.json["analyses"]) == ["robust_set"] and "robust" in Path("t.md").read_text(encoding="utf-8")


def test_the_estimates_are_printed_though_all_else_fails(cli, people, monkeypatch):
    att = cli(f"{SUPPLIED} --json").json["estimates"]["att"]["estimate"]
    for method in ("save", "summary", "to_dict", "balance"):
        monkeypatch.setattr(mqiv.Result, method, failing(RuntimeError(method)))
    run = cli(f"{SUPPLIED} --save r.mqiv --balance --export-nuisances n.csv")
    assert run.status == 2 and f"{att:.6f}" in run.out and len(pd.read_csv("n.csv")) == 600
    assert all(f"{step} failed" in run.err for step in ("--save", "--balance", "The summary"))
    assert cli(f"{SUPPLIED} --json").json["estimates"]["att"]["estimate"] == att


def test_a_job_keeps_its_figures_when_an_analysis_fails_or_is_interrupted(cli, write_jobs, after_fits, monkeypatch):
    write_jobs(f'balance = true\nsave = "{{name}}.mqiv"\n{TWO_JOBS}', learners="linear")
    errors = ValueError("singular"), KeyboardInterrupt()
    after_fits(*(lambda error=error: monkeypatch.setattr(mqiv.Result, "balance", failing(error)) for error in errors))
    assert cli("batch jobs.toml").status == 130
    assert atts() == {"job1": "failed", "job2": "failed"}
    assert Path("job1.mqiv").exists() and Path("job2.mqiv").exists()


def test_the_log_catches_up_once_it_can_be_written(cli, write_jobs, after_fits):
    write_jobs(TWO_JOBS, learners="linear")
    Path("logs").mkdir()
    after_fits(lambda: os.rename("logs", "away"), lambda: os.rename("away", "logs"))
    run = cli("batch jobs.toml --log logs/run.log")
    assert (run.status, atts()) == (0, {"job1": "ok", "job2": "ok"})
    assert run.err.count("WARNING Could not write the log") == 1
    assert Path("logs/run.log").read_text(encoding="utf-8") == run.err


def test_locked_tables_are_written_beside_themselves(cli, write_jobs, locked):
    write_jobs(f'{TWO_JOBS}\n[comparison]\nhtml = "table.html"', learners="linear")
    for name in ("jobs-results.csv", "jobs-results.new.csv"):
        Path(name).write_text("earlier")
    locked.update({"jobs-results.csv", "table.html"})
    run = cli("batch jobs.toml")
    assert (run.status, atts("jobs-results.new2.csv")) == (0, {"job1": "ok", "job2": "ok"})
    assert run.err.count("is out of date") == 2 and run.err.endswith("the results are in jobs-results.new2.csv\n")
    assert Path("jobs-results.csv").read_text() == Path("jobs-results.new.csv").read_text() == "earlier"
    assert "job2" in Path("table.new.html").read_text(encoding="utf-8")


def test_a_table_that_is_closed_in_time_leaves_no_spare(cli, write_jobs, locked, after_fits):
    write_jobs(TWO_JOBS, learners="linear")
    after_fits(lambda: locked.add("jobs-results.csv"), locked.clear)
    assert (cli("batch jobs.toml").status, atts()) == (0, {"job1": "ok", "job2": "ok"})
    assert sorted(os.listdir()) == ["jobs-results.csv", "jobs.toml", "people.csv"]


def test_a_locked_file_of_one_estimate(cli, people, locked):
    locked.add("r.mqiv")
    run = cli(f"{SUPPLIED} --save r.mqiv --json")
    assert run.status == 0 and "r.new.mqiv" in run.err
    assert mqiv.load("r.new.mqiv").to_dict()["estimates"] == run.json["estimates"]


def test_results_that_no_file_takes_are_printed(cli, write_jobs, after_fits, monkeypatch):
    write_jobs(TWO_JOBS, learners="linear")
    Path("out").mkdir()
    after_fits(lambda: shutil.rmtree("out"))
    # Nor is there room for the fits that the jobs would share.
    monkeypatch.setattr(superlearner.Checkpoint, "save", failing(OSError(errno.ENOSPC, "No space left on device")))
    run = cli("batch jobs.toml --results out/all.csv")
    rows = [line for line in run.err.splitlines() if line.startswith("job")]
    assert (run.status, atts(io.StringIO("\n".join(rows)))) == (2, {"job1": "ok", "job2": "ok"})


@pytest.mark.parametrize(("change", "second"), [(0.0, "ok"), (1.0, "failed")])
def test_data_that_change_during_a_batch_are_noticed(cli, people, write_jobs, after_fits, change, second):
    write_jobs(TWO_JOBS, learners="linear")
    people.loc[300, "y2"] += change
    after_fits(lambda: people.to_csv("people.csv", index=False))
    run = cli("batch jobs.toml --json")
    assert [job["status"] for job in run.json["jobs"]] == ["ok", second]
    assert ("people.csv has changed" in run.err) == bool(change)

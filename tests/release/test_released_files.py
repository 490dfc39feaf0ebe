"""Result files, job files and study records of the release open whole."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import mqiv
from mqiv.cli import main
from tests.release.released import FIXTURES, differences, plain, recorded, result_figures, table_figures

RESULTS = recorded("results.json")


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_file_keeps_its_figures(name):
    assert differences(RESULTS[name], result_figures(mqiv.load(FIXTURES / f"{name}.mqiv"))) == []


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_keeps_its_figures_when_it_is_saved_again(name, tmp_path):
    mqiv.load(FIXTURES / f"{name}.mqiv").save(tmp_path / "again.mqiv")
    assert differences(RESULTS[name], result_figures(mqiv.load(tmp_path / "again.mqiv"))) == []


def test_the_command_line_analyses_a_result_file(tmp_path, capsys):
    report = tmp_path / "report.html"
    assert main(["analyze", str(FIXTURES / "survey.mqiv"), "--json", "--report", str(report)]) == 0
    assert differences(RESULTS["survey"]["result"]["to_dict"], json.loads(capsys.readouterr().out)) == []
    assert "Diagnostics" in report.read_text(encoding="utf-8")


def test_a_job_file_with_every_key_runs(tmp_path, monkeypatch, capsys):
    for path in [FIXTURES / "jobs.toml", *FIXTURES.glob("people.*")]:
        shutil.copy(path, tmp_path)
    monkeypatch.chdir(tmp_path)
    assert main(["batch", "jobs.toml", "--json"]) == 0
    found = {job["name"]: job["result"] for job in json.loads(capsys.readouterr().out)["jobs"]}
    expected = recorded("jobs.json")
    assert set(expected["files"]) <= {path.name for path in Path().iterdir()}
    assert set(expected["columns"]) <= set(pd.read_csv("all.csv"))
    # Learners may improve, so a job that fits them need only be the same job.
    for name in ("fitted-y", "fitted-x2", "tuned"):
        job = expected["jobs"][name]
        expected["jobs"][name] = {key: job[key] for key in ("n_rows", "n_clusters", "roles", "settings")}
        del job["settings"]["learners"]
    assert differences(expected["jobs"], found) == []


def test_a_study_record_keeps_its_figures():
    study = mqiv.montecarlo.read(FIXTURES / "study.jsonl")
    assert differences(recorded("study.json"), table_figures(study) | {"draws": plain(study.draws)}) == []


def test_a_study_is_not_continued_by_another_version(tmp_path):
    record = Path(shutil.copy(FIXTURES / "study.jsonl", tmp_path))
    with pytest.raises(ValueError, match=r"the version of mqiv was '0\.1\.0'"):
        mqiv.montecarlo.run("clustered", [400, 600], 4, learners=["mean", "linear"], record=record, n_jobs=1)
    assert record.read_bytes() == (FIXTURES / "study.jsonl").read_bytes()


@pytest.mark.parametrize("new", [{}, {"se": []}, {"se": [1.00001]}, {"se": [None]}, {"se": [float("nan")]}])
def test_a_lost_or_changed_figure_is_noticed(new):
    assert differences({"se": [1.0]}, new)

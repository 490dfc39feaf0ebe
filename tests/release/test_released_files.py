"""Result files, job files and study records of each release open whole."""

import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

import mqiv
from mqiv.cli import main
from tests.release import released
from tests.release.released import FIXTURES, RELEASES, cases, differences, plain, result_figures, table_figures

each_release = pytest.mark.parametrize("release", RELEASES, ids=str)


@pytest.mark.parametrize(("release", "name"), cases("results.json"), ids=str)
def test_a_result_file_keeps_its_figures(release, name):
    result = mqiv.load(release.folder / f"{name}.mqiv")
    assert differences(release.recorded("results.json")[name], result_figures(result, release)) == []


@pytest.mark.parametrize(("release", "name"), cases("results.json"), ids=str)
def test_a_result_keeps_its_figures_when_it_is_saved_again(release, name, tmp_path):
    mqiv.load(release.folder / f"{name}.mqiv").save(tmp_path / "again.mqiv")
    result = mqiv.load(tmp_path / "again.mqiv")
    assert differences(release.recorded("results.json")[name], result_figures(result, release)) == []


@pytest.mark.parametrize("release", RELEASES[1:], ids=str)
def test_result_files_are_compared_as_they_were(release):
    results = {name: mqiv.load(release.folder / f"{name}.mqiv") for name in release.recorded("results.json")}
    found = released.comparison_figures(released.comparison(results))
    assert differences(release.recorded("comparison.json"), found) == []


@each_release
def test_the_command_line_analyses_a_result_file(release, tmp_path, capsys):
    report = tmp_path / "report.html"
    assert main(["analyze", str(release.folder / "survey.mqiv"), "--json", "--report", str(report)]) == 0
    expected = release.recorded("results.json")["survey"]["result"]["to_dict"]
    assert differences(expected, json.loads(capsys.readouterr().out)) == []
    assert "Diagnostics" in report.read_text(encoding="utf-8")


@each_release
def test_a_job_file_with_every_key_runs(release, tmp_path, monkeypatch, capsys):
    for path in [release.folder / "jobs.toml", *FIXTURES.glob("people.*")]:
        shutil.copy(path, tmp_path)
    monkeypatch.chdir(tmp_path)
    assert main(["batch", "jobs.toml", "--json"]) == 0
    found = {job["name"]: job["result"] for job in json.loads(capsys.readouterr().out)["jobs"]}
    expected = release.recorded("jobs.json")
    assert set(expected["files"]) <= {path.name for path in Path().iterdir()}
    assert set(expected["columns"]) <= set(pd.read_csv("all.csv"))
    # Learners may improve, so a job that fits them need only be the same job.
    for name, job in expected["jobs"].items():
        if job["settings"]["learners"] != "supplied predictions":
            assert differences(released.keys_of(job), released.keys_of(found[name])) == []
            expected["jobs"][name] = {key: job[key] for key in ("n_rows", "n_clusters", "roles", "settings")}
            del job["settings"]["learners"]
    assert differences(expected["jobs"], found) == []


@each_release
def test_a_study_record_keeps_its_figures(release):
    study = mqiv.montecarlo.read(release.folder / "study.jsonl")
    assert differences(release.recorded("study.json"), table_figures(study) | {"draws": plain(study.draws)}) == []


@each_release
def test_a_study_is_not_continued_by_another_version(release, tmp_path):
    record = Path(shutil.copy(release.folder / "study.jsonl", tmp_path))
    with pytest.raises(ValueError, match=re.escape(f"the version of mqiv was '{release}'")):
        mqiv.montecarlo.run("clustered", [400, 600], 4, learners=["mean", "linear"], record=record, n_jobs=1)
    assert record.read_bytes() == (release.folder / "study.jsonl").read_bytes()


@pytest.mark.parametrize("new", [{}, {"se": []}, {"se": [1.00000001]}, {"se": [None]}, {"se": [float("nan")]}])
def test_a_lost_or_changed_figure_is_noticed(new):
    assert differences({"se": [1.0]}, new)

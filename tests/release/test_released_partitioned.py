"""Results of partitioned data, which hold sums and no rows, open whole from files and from pickles."""

import json

import pytest

import mqiv
from mqiv.cli import main
from tests.release import released
from tests.release.released import RELEASES, cases, differences, partitioned_figures

SINCE_PARTITIONS = RELEASES[1:]
each_release = pytest.mark.parametrize("release", SINCE_PARTITIONS, ids=str)


def opened(release, name, source):
    return mqiv.load(release.folder / f"{name}.mqiv") if source == "file" else release.unpickled("partitioned")[name]


@pytest.mark.parametrize("source", ["file", "pickle"])
@pytest.mark.parametrize(("release", "name"), cases("partitioned.json", SINCE_PARTITIONS), ids=str)
def test_it_keeps_its_figures_also_when_it_is_saved_again(release, name, source, tmp_path):
    result = opened(release, name, source)
    result.save(tmp_path / "again.mqiv")
    for each in result, mqiv.load(tmp_path / "again.mqiv"):
        assert isinstance(each, mqiv.PartitionedResult)
        assert differences(release.recorded("partitioned.json")[name], partitioned_figures(each)) == []


@each_release
@pytest.mark.parametrize("source", ["file", "pickle"])
def test_it_is_shown_in_every_format(release, source):
    result = opened(release, "partitioned_survey", source)
    for text in result.to_latex(), result.to_markdown(), result.to_html():
        assert f"{result.se:.3f}" in text
    for text in result.summary(), repr(result), result._repr_html_():
        assert f"{result.sample['n_rows']:,}" in text


@each_release
@pytest.mark.parametrize("name", ["partitioned_survey", "partitioned_wald"])
def test_the_command_line_analyses_and_reports_it(release, name, tmp_path, capsys):
    file, report = release.folder / f"{name}.mqiv", tmp_path / "report.html"
    assert main(["analyze", str(file), "--exclusion-test", "--json", "--report", str(report)]) == 0
    expected = release.recorded("partitioned.json")[name]["result"]["to_dict"]
    assert differences(expected, json.loads(capsys.readouterr().out)) == []
    assert f"{expected['n_rows']:,}" in report.read_text(encoding="utf-8")


@each_release
def test_its_pickled_subgroups_keep_their_figures(release):
    found = released.table_figures(release.unpickled("partitioned_subgroups"))
    assert differences(release.recorded("partitioned_subgroups.json"), found) == []


@each_release
def test_fresh_results_of_both_kinds_have_lost_no_key(release):
    found = {name: released.keys_of(result.to_dict()) for name, result in released.fresh_results().items()}
    expected = release.recorded("keys.json")
    for keys in expected.values():
        keys["versions"] = {"mqiv": None}  # the rest depend on what is installed
    assert differences(expected, found) == []

import re
import shutil

import pytest

from benchmarks import reference, render
from benchmarks.kit import record

PAGES = sorted({section.page for section in render.SECTIONS})


@pytest.fixture
def copy(tmp_path):
    for page in PAGES:
        (tmp_path / page).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(record.ROOT / page, tmp_path / page)
    return tmp_path


def test_the_manual_shows_the_stored_results(copy):
    render.write_tables(copy)
    stale = [page for page in PAGES if (copy / page).read_bytes() != (record.ROOT / page).read_bytes()]
    assert stale == [], "run python -m benchmarks.render"


def test_every_stored_result_and_every_marker_has_a_section():
    assert {path.stem for path in record.RESULTS.glob("*.json")} <= {n for s in render.SECTIONS for n in s.results}
    marked = {
        (page.relative_to(record.ROOT).as_posix(), marker)
        for page in [record.ROOT / "README.md", *record.ROOT.glob("docs/*.md"), *record.ROOT.glob("benchmarks/**/*.md")]
        for marker in re.findall(r"^<!-- /(\S+) -->", page.read_text(encoding="utf-8"), flags=re.MULTILINE)
    }
    assert marked == {(section.page, section.marker) for section in render.SECTIONS} | set(reference.SECTIONS)


def test_a_study_without_results_leaves_no_old_figures(copy, monkeypatch):
    monkeypatch.setattr(record, "RESULTS", copy / "none")
    render.write_tables(copy)
    for page, marker in [("benchmarks/grids/performance.md", "wide"), ("docs/validation.md", "coverage")]:
        assert f"<!-- {marker} -->\nThis study has not been run.\n" in (copy / page).read_text(encoding="utf-8")


def test_every_plot_is_drawn(tmp_path):
    render.draw_plots(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {path.name for path in record.ROOT.glob("docs/img/*.png")}

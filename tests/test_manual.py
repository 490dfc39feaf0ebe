"""The manual's examples run, its links lead somewhere, and its reference is complete."""

import inspect
import os
import re
from pathlib import Path

import matplotlib
import pytest

import mqiv
import superlearner

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text_of(page):
    return page.read_text(encoding="utf-8")


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", text_of(page), flags=re.MULTILINE | re.DOTALL)


def prose(page):
    return re.sub(r"^```.*?^```", "", text_of(page), flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), flags=re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    has_data = Path(os.environ.get("MQIV_DATA_DIR", ""), "AE.rda").is_file()
    if any("load_fertility" in example for example in examples(page)) and not has_data:
        pytest.skip("this page needs AE.rda in $MQIV_DATA_DIR")
    if has_data:
        monkeypatch.setenv("MQIV_DATA_DIR", str(Path(os.environ.get("MQIV_DATA_DIR", "")).resolve()))
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for number, example in enumerate(examples(page), start=1):
        exec(compile(example, f"{page.name}, example {number}", "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in text_of(PAGES[0])] == []


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("python.md", mqiv.__all__),
        ("python.md", list(inspect.signature(mqiv.estimate).parameters)),
        ("superlearner.md", superlearner.__all__),
    ],
)
def test_the_reference_names_everything_public(page, names):
    text = text_of(ROOT / "docs" / page)
    assert [name for name in names if name != "__version__" and not re.search(rf"`[\w.]*\b{name}\b", text)] == []

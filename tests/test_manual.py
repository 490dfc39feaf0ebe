"""The manual's examples and commands work, its links lead somewhere, and it is complete, public and short."""

import ast
import importlib.util
import inspect
import os
import re
from pathlib import Path

import matplotlib
import pytest

import mqiv
import superlearner
from benchmarks import reference

ROOT = Path(__file__).parents[1]
MANUAL = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PAGES = [*MANUAL, ROOT / "CHANGELOG.md"]
GRIDS = sorted((ROOT / "benchmarks").rglob("*.md"))
MOST_PAGES, MOST_WORDS, MOST_WORDS_A_PAGE = 16, 25_000, 3_500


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


@pytest.mark.parametrize("page", PAGES + GRIDS, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_pages_that_the_source_names_exist():
    sources = [path for folder in ("mqiv", "superlearner", "benchmarks") for path in (ROOT / folder).rglob("*.py")]
    text = "".join(map(text_of, [*sources, ROOT / "pyproject.toml"]))
    named = set(re.findall(r"(?:docs|benchmarks)/[\w/-]+\.md", text))
    assert named
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_the_manual_is_short():
    words = {page.name: len(text_of(page).split()) for page in MANUAL}  # as wc -w counts
    assert len(MANUAL) <= MOST_PAGES
    assert sum(words.values()) <= MOST_WORDS, words
    assert max(words.values()) <= MOST_WORDS_A_PAGE, words


@pytest.mark.parametrize(("page", "marker"), reference.SECTIONS)
def test_the_references_are_up_to_date(page, marker):
    current = f"<!-- {marker} -->\n{reference.SECTIONS[page, marker]()}\n<!-- /{marker} -->"
    is_current = current in text_of(ROOT / page)
    assert is_current, "run python -m benchmarks.reference"


def private_names(code):
    """The private modules, imported names and attributes that some code uses."""
    names = []
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.ImportFrom):
            names += (node.module or "").split(".")
        elif isinstance(node, ast.alias):
            names += node.name.split(".")
        elif isinstance(node, ast.Attribute):
            names.append(node.attr)
    return [name for name in names if name.startswith("_") and not name.endswith("__")]


def test_private_names_are_noticed():
    code = "import a._b\nfrom a._c import d, _e\nprint(a._f, a.__version__, a.weights_)"
    assert sorted(private_names(code)) == ["_b", "_c", "_e", "_f"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_use_nothing_private(page):
    blocks = re.findall(r"^```python[^\n]*\n(.*?)^```", text_of(page), flags=re.MULTILINE | re.DOTALL)
    assert [name for block in blocks for name in private_names(block)] == []


def test_every_benchmark_command_exists():
    modules = {name for page in PAGES + GRIDS for name in re.findall(r"python -m (benchmarks[\w.]*\w)", text_of(page))}
    assert modules
    for name in modules:
        spec = importlib.util.find_spec(name)
        if spec and spec.submodule_search_locations:
            spec = importlib.util.find_spec(f"{name}.__main__")
        assert spec and '__name__ == "__main__"' in text_of(Path(spec.origin)), name


def test_the_readme_lists_every_page():
    readme = text_of(PAGES[0])
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT).as_posix()})" not in readme] == []


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("python.md", mqiv.__all__),
        ("python.md", list(inspect.signature(mqiv.estimate).parameters)),
        ("python.md", superlearner.__all__),
        ("superlearner.md", ["Learner", "Model", "Problem", "TrainingSet", "Design", "Sample", "Device"]),
    ],
)
def test_the_reference_names_everything_public(page, names):
    text = text_of(ROOT / "docs" / page)
    assert [name for name in names if name != "__version__" and not re.search(rf"`[\w.]*\b{name}\b", text)] == []

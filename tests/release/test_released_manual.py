"""The released manual's examples still run."""

import os
import sys
from pathlib import Path
from types import ModuleType

import matplotlib
import pytest

from tests.release.released import examples, recorded

CURRENT = {example for page in examples(Path(__file__).parents[2]).values() for example in page}


def still_to_run(page):
    """tests/test_manual.py runs those that the manual still has, but an example needs the ones before it."""
    gone = [number for number, example in enumerate(page, start=1) if example not in CURRENT]
    return page[: max(gone, default=0)]


PAGES = {name: needed for name, page in recorded("manual.json").items() if (needed := still_to_run(page))}


# A learner that the engine broke would only be dropped, and its example would run on.
@pytest.mark.filterwarnings("error::superlearner.LearnerFailedWarning")
@pytest.mark.parametrize("page", PAGES)
def test_examples_run(page, tmp_path, monkeypatch):
    if any("load_fertility" in example for example in PAGES[page]):
        folder = Path(os.environ.get("MQIV_DATA_DIR", "")).resolve()
        if not (folder / "AE.rda").is_file():
            pytest.skip("this page needs AE.rda in $MQIV_DATA_DIR")
        monkeypatch.setenv("MQIV_DATA_DIR", str(folder))
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "example", script := ModuleType("example"))
    for number, example in enumerate(PAGES[page], start=1):
        exec(compile(example, f"released {page}, example {number}", "exec"), vars(script))

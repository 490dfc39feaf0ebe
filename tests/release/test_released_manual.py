"""The released manuals' examples still run."""

import os
import sys
from pathlib import Path
from types import ModuleType

import matplotlib
import pytest

from tests.release.released import RELEASES, examples


def still_to_run():
    """Each page up to its last example that no later manual has, since an example needs the ones before it.

    tests/test_manual.py runs those of today's manual.
    """
    later = {example for page in examples(Path(__file__).parents[2]).values() for example in page}
    pages = {}
    for release in reversed(RELEASES):
        for name, page in release.recorded("manual.json").items():
            if gone := [number for number, example in enumerate(page, start=1) if example not in later]:
                pages[f"{release}-{name}"] = page[: max(gone)]
            later.update(page)
    return pages


PAGES = still_to_run()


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

"""A released checkpoint is recomputed, with a line that says so."""

import json
import shutil
import warnings

import numpy as np
import pytest

from mqiv.cli import main
from superlearner import Checkpoint
from tests.release.released import FIXTURES, RELEASES, checkpointed_estimate

pytestmark = pytest.mark.parametrize("release", RELEASES, ids=str)

LINE = "holds {} fit(s) from another version of superlearner or its libraries. They are not reused"
FLAGS = "--outcome y --treatment a --instrument z --covariates x1,x2 --learners mean,linear --n-folds 2 --n-repeats 1"
JOBS = """
version = 1
[[jobs]]
file = "people.csv"
outcome = "y"
treatment = "a"
instrument = "z"
covariates = "x1,x2"
learners = "mean,linear"
n_folds = 2
n_repeats = 1
"""


@pytest.fixture
def line(release):
    return LINE.format(len(list((release.folder / "checkpoint").glob("*.npz"))))


@pytest.fixture
def folder(release, tmp_path):
    """The released fits with wrong predictions, as if every learner had changed since."""
    for path in (release.folder / "checkpoint").glob("*.npz"):
        with np.load(path) as archive:
            arrays = {name: values if name == "header" else values / 2 for name, values in archive.items()}
        (tmp_path / "fits").mkdir(exist_ok=True)
        np.savez(tmp_path / "fits" / path.name, **arrays)
    return tmp_path / "fits"


def test_a_folder_is_recomputed_once_and_left_whole(folder, line):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.warns(UserWarning, match="recomputed") as caught:
        result = checkpointed_estimate(first := Checkpoint(folder))
    assert sum(f"{folder} {line}" in str(each.message) for each in caught) == 1
    assert (first.reused, result.coef) == (0, checkpointed_estimate(None).coef)
    assert {path: path.read_bytes() for path in before} == before

    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The checkpoint")
        assert checkpointed_estimate(second := Checkpoint(folder)).coef == result.coef
    assert (second.reused, second.saved) == (first.saved, 0)


def test_a_pickled_checkpoint_is_recomputed(release):
    checkpoint = release.unpickled("checkpoint")
    with pytest.warns(UserWarning, match="in memory holds .* recomputed"):
        checkpointed_estimate(checkpoint)
    assert checkpoint.reused == 0


@pytest.mark.parametrize("command", [f"estimate people.csv {FLAGS}", "batch jobs.toml"], ids=["estimate", "batch"])
def test_the_command_line_says_so(command, folder, line, monkeypatch, capsys):
    monkeypatch.chdir(folder.parent)
    shutil.copy(FIXTURES / "people.csv", ".")
    (folder.parent / "jobs.toml").write_text(JOBS)
    assert main([*command.split(), "--checkpoint", "fits", "--json"]) == 0
    out, err = capsys.readouterr()
    assert err.count(f"The checkpoint fits {line}") == 1
    printed = json.loads(out)
    result = printed["jobs"][0]["result"] if "jobs" in printed else printed
    assert result["estimates"]["att"]["estimate"] == pytest.approx(checkpointed_estimate(None).coef)

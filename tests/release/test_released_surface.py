"""Every released name, argument, command and flag is still there. Job-file keys are in test_released_files.py."""

import pytest

from tests.release.released import RELEASES
from tests.release.surface import breaks, command_surface, python_surface

# Defaults changed on purpose, such as "mqiv.estimate(n_folds)". Each needs a line in the changelog.
CHANGED_DEFAULTS = ()


@pytest.fixture(scope="module")
def current():
    return python_surface()


@pytest.mark.parametrize("release", RELEASES, ids=str)
def test_the_python_interface_has_only_grown(release, current):
    assert breaks(release.recorded("python_surface.json"), current, CHANGED_DEFAULTS) == []


@pytest.mark.parametrize("release", RELEASES, ids=str)
def test_the_command_line_has_only_grown(release):
    assert breaks(release.recorded("command_surface.json"), command_surface(), CHANGED_DEFAULTS) == []


ARGUMENT = {"is": "positional or keyword", "position": 0, "default": "1"}
BEFORE = {"f": {"is": "function"}, "f(x)": ARGUMENT, "NAMES": {"holds": ["a", "b"]}}


@pytest.mark.parametrize(
    ("change", "is_break"),
    [
        ({"f(x)": None}, True),
        ({"f(x)": ARGUMENT | {"position": 1}}, True),
        ({"f(x)": ARGUMENT | {"is": "keyword-only"}}, True),
        ({"f(x)": ARGUMENT | {"default": "2"}}, True),
        ({"f(y)": {"required": True}}, True),
        ({"NAMES": {"holds": ["a"]}}, True),
        ({"f(y)": {"default": "1"}}, False),
        ({"g": {"is": "function"}, "g(y)": {"required": True}}, False),
        ({"NAMES": {"holds": ["a", "c", "b"]}}, False),
    ],
)
def test_changes_are_told_from_additions(change, is_break):
    after = {name: facts for name, facts in (BEFORE | change).items() if facts}
    assert bool(breaks(BEFORE, after)) == is_break


def test_a_listed_default_may_change_but_not_vanish():
    assert not breaks(BEFORE, BEFORE | {"f(x)": ARGUMENT | {"default": "2"}}, ["f(x)"])
    assert breaks(BEFORE, BEFORE | {"f(x)": ARGUMENT | {"required": True}}, ["f(x)"])

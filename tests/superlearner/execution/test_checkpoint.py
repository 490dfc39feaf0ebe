import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import superlearner
from superlearner import Checkpoint, Tuned, cross_fit
from superlearner.learners import ElasticNet, XGBoost
from tests.superlearner.helpers import continuous

X, Y = continuous(120)
LIBRARY = ["gam", XGBoost(max_rounds=10), Tuned(Ridge(1e5), {"alpha": list(np.geomspace(1, 9, 2))}, 1)]


def run(checkpoint, **changes):
    options = {"X": X, "y": Y, "folds": 3, "learners": LIBRARY, "n_jobs": 1} | changes
    return cross_fit(checkpoint=checkpoint, **options)


def reuses(first, second):
    checkpoint = Checkpoint()
    run(checkpoint, **{"learners": "linear"} | first)
    run(checkpoint, **{"learners": "linear"} | second)
    return checkpoint.reused > 0


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_rerun_fits_nothing_and_gives_the_same(tmp_path, on_disk):
    first = Checkpoint(tmp_path if on_disk else None)
    expected, n_saved = run(first), first.saved
    second = Checkpoint(tmp_path) if on_disk else first
    found = run(second, n_jobs=2)
    assert second.reused == n_saved > 0
    assert second.saved == (0 if on_disk else n_saved)
    assert found.parameters == expected.parameters
    np.testing.assert_array_equal(found.predictions, expected.predictions)
    np.testing.assert_array_equal(found.predictions, run(None).predictions)


@pytest.mark.parametrize(
    "change",
    [
        {"X": X + 1e-9 * (np.arange(120) == 5)[:, None]},
        {"y": Y + 1e-9 * (np.arange(120) == 5)},
        {"folds": 4},
        {"random_state": 1},
        {"stacking": "short"},
        {"subset": np.arange(120) > 0},
        {"sample_weight": 1 + (np.arange(120) == 5)},
        {"groups": np.arange(120) // 2},
        {"learners": [ElasticNet(0.1)]},
    ],
    ids=lambda change: next(iter(change)),
)
def test_changed_input_is_not_reused(change):
    assert reuses(change, change)
    assert not reuses({}, change)


def test_another_version_is_not_reused(tmp_path, monkeypatch):
    run(tmp_path, learners="linear")
    monkeypatch.setattr("superlearner._execution.fingerprint._versions", lambda: ["another"])
    with pytest.warns(UserWarning, match="another version"):
        run(checkpoint := Checkpoint(tmp_path), learners="linear")
    assert checkpoint.reused == 0


@pytest.mark.filterwarnings("error")
def test_other_data_and_other_files_in_the_folder_give_no_warning(tmp_path):
    np.savez(tmp_path / "mine.npz", X)
    run(tmp_path, learners="linear")
    run(checkpoint := Checkpoint(tmp_path), learners="linear", y=-Y)
    assert checkpoint.saved > 0


EDITED_MEAN = """
import sys, warnings
from pathlib import Path
import numpy as np
from superlearner import Checkpoint, cross_fit
if "edit" in sys.argv:
    with Path("superlearner/learners/__init__.py").open("a") as file:
        file.write("from superlearner.learners._base import Constant\\nMean.fit_one = lambda *_: Constant(7.0)\\n")
x = np.arange(30.0)
with warnings.catch_warnings(record=True) as caught:
    fit = cross_fit(x[:, None], x % 3, learners="mean", checkpoint=(fits := Checkpoint("fits")), n_jobs=1)
print(fit.predictions[0] == 7, fits.reused > 0, any("recomputed" in str(each.message) for each in caught))
"""


def test_an_edited_learner_is_refitted_though_the_version_is_the_same(tmp_path):
    shutil.copytree(Path(superlearner.__file__).parent, tmp_path / "superlearner")

    def edited_reused_warned(*words):
        printed = subprocess.check_output([sys.executable, "-c", EDITED_MEAN, *words], cwd=tmp_path, text=True)
        return [word == "True" for word in printed.split()]

    assert edited_reused_warned() == [False, False, False]
    # This process runs the old code, and must not file its fits under the new source.
    assert edited_reused_warned("edit") == [False, False, True]
    assert edited_reused_warned() == [True, False, True]
    assert edited_reused_warned() == [True, True, False]


PRELUDE = """
import numpy as np, pandas as pd
from sklearn.base import BaseEstimator
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
def piped(function): return make_pipeline(FunctionTransformer(function), Ridge())
"""
USER_CODE = {
    "setting": "learner = Ridge(alpha=N)",
    "body": "learner = piped(lambda X: X ** N)",
    "global": "power = N\nlearner = piped(lambda X: np.hstack([X ** power for _ in {1, 'a'}]))",
    "helper": "def helper(X): return X ** N\nlearner = piped(lambda X: helper(X))",
    "cached": "from functools import cache\npower = cache(lambda: N)\nlearner = piped(lambda X: X ** power())",
    "vectorised": "learner = piped(np.vectorize(lambda x: x ** N))",
    "closure": "learner = piped((lambda power: lambda X: X ** power)(N))",
    "keyword default": "def f(X, *, power=N): return X ** power\nlearner = piped(f)",
    "table": "table = pd.DataFrame({'power': [N]})\nlearner = piped(lambda X: X ** table['power'][0])",
    "class attribute": (
        "class Own(Ridge):\n  shift = N\n  def predict(self, X): return super().predict(X) + self.shift\n"
        "learner = Own()"
    ),
    "learner's model": (
        "from superlearner import learners\n"
        "class Flat(learners.Model):\n  def predict(self, design, units, device): return np.full(len(units), N.0)\n"
        "class Own(learners.Learner):\n  name = 'own'\n  def fit_one(self, problem, training): return Flat()\n"
        "learner = Own()"
    ),
    "plain class": "class Own:\n  def fit(self, X, y): pass\n  def predict(self, X): return X[:, N]\nlearner = Own()",
}


@pytest.mark.parametrize("code", USER_CODE.values(), ids=USER_CODE)
def test_a_users_code_is_reused_only_while_it_is_unchanged(code):
    def defined(number):
        namespace = {"__name__": "analysis"}
        exec(PRELUDE + code.replace("N", str(number)), namespace)
        return {"learners": [namespace["learner"]]}

    assert reuses(defined(1), defined(1))
    assert not reuses(defined(1), defined(2))


def test_two_lambdas_on_one_line_are_told_apart():
    functions = lambda X: X, lambda X: X**2
    assert not reuses(*({"learners": [make_pipeline(FunctionTransformer(each), Ridge())]} for each in functions))


def test_frozen_estimators_are_told_apart_by_what_they_learned():
    assert not reuses(*({"learners": [FrozenEstimator(LinearRegression().fit(X, y))]} for y in (Y, -Y)))


def test_renamed_columns_are_not_reused_by_a_learner_that_reads_them():
    learners = [make_pipeline(FunctionTransformer(lambda X: X[["a"]]), Ridge())]
    first, second = ({"X": pd.DataFrame(X, columns=list(names)), "learners": learners} for names in ("abc", "cba"))
    assert reuses(first, first)
    assert not reuses(first, second)


def test_another_process_finds_the_fits(tmp_path, monkeypatch, capsys):
    script = f"""{PRELUDE}
from superlearner import Checkpoint, cross_fit
checkpoint, x = Checkpoint("fits"), np.arange(30.0)
X = pd.DataFrame({{"x": x, "kind": pd.Categorical(list("abc") * 10)}})
learners = ["linear", piped(lambda X: X[[name for name in X if name in {{"x", "u", "v"}}]])]
cross_fit(X, np.sin(x), folds=3, learners=learners, checkpoint=checkpoint, n_jobs=1)
print(checkpoint.saved)
"""
    monkeypatch.chdir(tmp_path)
    exec(script, {"__name__": "__main__"})
    assert int(capsys.readouterr().out) > 0
    assert int(subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": "7"})) == 0


@pytest.mark.parametrize("damage", ["truncated", "empty", "flipped", "swapped"])
def test_a_damaged_file_is_noticed_and_recomputed(tmp_path, damage):
    expected = run(tmp_path, learners=["linear", "gam"])
    victim, other = sorted(tmp_path.glob("*.npz"))
    content = bytearray(victim.read_bytes())
    content[content.rindex(b"NUMPY", 0, len(content) // 2) + 150] ^= 1
    damaged = {"truncated": content[:-40], "empty": b"", "flipped": content, "swapped": other.read_bytes()}
    victim.write_bytes(damaged[damage])
    checkpoint = Checkpoint(tmp_path)
    with pytest.warns(UserWarning, match="damaged"):
        found = run(checkpoint, learners=["linear", "gam"])
    assert (checkpoint.reused, checkpoint.saved) == (1, 1)
    np.testing.assert_array_equal(found.predictions, expected.predictions)


def test_a_file_in_place_of_the_folder_is_refused(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(ValueError, match="cannot be made"):
        Checkpoint(tmp_path / "taken")


def test_a_version_1_file_still_loads(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "fixtures" / "checkpoint-v1.npz", tmp_path)
    outcome = Checkpoint(tmp_path).load("checkpoint-v1")
    assert (outcome.device, outcome.parameters) == ("cpu", {(0, 1): {"rounds": 15}})
    assert {key: list(values) for key, values in outcome.predictions.items()} == {((0, 1), 2): [0.25, -1.5]}

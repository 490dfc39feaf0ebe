"""Pickles of the release load, though they name modules that have moved since."""

import gzip
import json
import pickle
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import joblib
import numpy as np
import pytest
from sklearn.base import clone

import mqiv
import superlearner
from tests.release import released
from tests.release.released import FIXTURES, differences, recorded

ESTIMATORS = recorded("estimators.json")


def unpickled(name):
    return pickle.loads(gzip.decompress((FIXTURES / f"{name}.pickle.gz").read_bytes()))


@pytest.fixture(scope="module", params=["pickle", "joblib", "pickled again"])
def estimators(request):
    cases = joblib.load(FIXTURES / "estimators.joblib") if request.param == "joblib" else unpickled("estimators")
    return pickle.loads(pickle.dumps(cases)) if request.param == "pickled again" else cases


def test_estimators_predict_the_same(estimators):
    found = {name: released.estimator_figures(*case) for name, case in estimators.items()}
    assert differences(ESTIMATORS, found) == []


def test_their_settings_can_be_fitted_again():
    X = released.people()[["x1", "region"]].set_axis(["x", "narrow"], axis=1)
    for name, (model, _) in unpickled("estimators").items():
        if name.startswith("SuperLearnerRegressor") and name != "SuperLearnerRegressor-mean":
            assert np.corrcoef(clone(model).fit(X, X["x"]).predict(X), X["x"])[0, 1] > 0.5, name


def printed_by_a_fresh_process(script):
    prelude = "import gzip, json, pickle\n"
    return json.loads(subprocess.check_output([sys.executable, "-c", prelude + script.format(folder=str(FIXTURES))]))


@pytest.mark.parametrize(
    "load",
    [
        "cases = pickle.load(gzip.open({folder!r} + '/estimators.pickle.gz'))",
        "import joblib; cases = joblib.load({folder!r} + '/estimators.joblib')",
    ],
    ids=["pickle", "joblib"],
)
def test_estimators_load_in_a_process_that_has_imported_nothing(load):
    script = load + "\nprint(json.dumps([[name, model.predict(X).tolist()] for name, (model, X) in cases.items()]))"
    expected = {name: figures["predict"] for name, figures in ESTIMATORS.items()}
    assert differences(expected, dict(printed_by_a_fresh_process(script))) == []


def test_a_result_loads_in_a_process_that_has_imported_nothing():
    script = "print(json.dumps(pickle.load(gzip.open({folder!r} + '/result.pickle.gz')).to_dict()))"
    assert (
        differences(recorded("results.json")["survey"]["result"]["to_dict"], printed_by_a_fresh_process(script)) == []
    )


def test_a_result_keeps_its_figures():
    assert differences(recorded("results.json")["survey"], released.result_figures(unpickled("result"))) == []


def test_analyses_keep_their_figures():
    expected = recorded("results.json")["survey"]
    found = {name: released.table_figures(each) for name, each in unpickled("analyses").items()}
    assert differences({name: expected[name] for name in found}, found) == []


def test_a_cross_fit_keeps_its_figures():
    assert differences(recorded("cross_fit.json"), released.cross_fit_figures(unpickled("cross_fit"))) == []


def test_a_study_keeps_its_figures():
    study = unpickled("study")
    found = released.table_figures(study) | {"draws": released.plain(study.draws)}
    assert differences(recorded("study.json"), found) == []


def test_every_public_class_is_found_by_its_old_address():
    for name, kind in unpickled("classes").items():
        module, _, attribute = name.partition(":")
        assert kind is getattr(import_module(module), attribute)


@pytest.mark.parametrize("package", [mqiv, superlearner], ids=lambda package: package.__name__)
def test_an_alias_hides_no_module_and_leads_to_classes(package):
    root = Path(package.__file__).parents[1]
    for old_module, names in package._renamed.RENAMED.items():
        path = root.joinpath(*old_module.split("."))
        assert not path.with_suffix(".py").exists() and not (path / "__init__.py").exists(), old_module
        assert all(isinstance(getattr(import_module(old_module), name), type) for name in names)
        assert not hasattr(import_module(old_module), "Unknown")

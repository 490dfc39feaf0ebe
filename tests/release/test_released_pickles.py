"""Pickles of each release load, though they name modules that have moved since."""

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
from tests.release.released import FIRST, RELEASES, differences

each_release = pytest.mark.parametrize("release", RELEASES, ids=str)
since_the_second = pytest.mark.parametrize("release", RELEASES[1:], ids=str)


def changed_estimators(release, cases):
    found = {name: released.estimator_figures(*case) for name, case in cases.items()}
    return differences(release.recorded("estimators.json"), found)


@each_release
def test_estimators_predict_the_same_also_when_pickled_again(release):
    cases = release.unpickled("estimators")
    assert changed_estimators(release, cases) == []
    assert changed_estimators(release, pickle.loads(pickle.dumps(cases))) == []


def test_estimators_load_through_joblib():
    assert changed_estimators(FIRST, joblib.load(FIRST.folder / "estimators.joblib")) == []


@each_release
def test_their_settings_can_be_fitted_again(release):
    X = released.people()[["x1", "region"]].set_axis(["x", "narrow"], axis=1)
    for name, (model, _) in release.unpickled("estimators").items():
        if name.startswith("SuperLearnerRegressor") and name != "SuperLearnerRegressor-mean":
            assert np.corrcoef(clone(model).fit(X, X["x"]).predict(X), X["x"])[0, 1] > 0.5, name


def printed_by_a_fresh_process(release, script):
    script = "import gzip, json, pickle\n" + script.format(folder=str(release.folder))
    return json.loads(subprocess.check_output([sys.executable, "-c", script]))


@pytest.mark.parametrize(
    ("release", "load"),
    [
        *((each, "cases = pickle.load(gzip.open({folder!r} + '/estimators.pickle.gz'))") for each in RELEASES),
        (FIRST, "import joblib; cases = joblib.load({folder!r} + '/estimators.joblib')"),
    ],
    ids=[*map(str, RELEASES), "joblib"],
)
def test_estimators_load_in_a_process_that_has_imported_nothing(release, load):
    script = load + "\nprint(json.dumps([[name, model.predict(X).tolist()] for name, (model, X) in cases.items()]))"
    expected = {name: figures["predict"] for name, figures in release.recorded("estimators.json").items()}
    assert differences(expected, dict(printed_by_a_fresh_process(release, script))) == []


@each_release
def test_a_result_loads_in_a_process_that_has_imported_nothing(release):
    script = "print(json.dumps(pickle.load(gzip.open({folder!r} + '/result.pickle.gz')).to_dict()))"
    expected = release.recorded("results.json")["survey"]["result"]["to_dict"]
    assert differences(expected, printed_by_a_fresh_process(release, script)) == []


@each_release
def test_a_result_keeps_its_figures(release):
    found = released.result_figures(release.unpickled("result"), release)
    assert differences(release.recorded("results.json")["survey"], found) == []


@each_release
def test_analyses_keep_their_figures_and_are_shown(release):
    expected, analyses = release.recorded("results.json")["survey"], release.unpickled("analyses")
    found = {name: released.table_figures(each) for name, each in analyses.items()}
    assert differences({name: expected[name] for name in found}, found) == []
    assert all(each.summary() and "<table" in each.to_html() for each in analyses.values())


@since_the_second
def test_a_comparison_keeps_its_figures_and_is_shown(release):
    table = release.unpickled("comparison")
    assert differences(release.recorded("comparison.json"), released.comparison_figures(table)) == []
    assert all(f"{error:.3f}" in table.to_markdown() for error in table.tidy()["std_error"])


@each_release
def test_a_cross_fit_keeps_its_figures(release):
    found = released.cross_fit_figures(release.unpickled("cross_fit"))
    assert differences(release.recorded("cross_fit.json"), found) == []


@since_the_second
def test_a_pooled_fit_keeps_its_arms_and_models(release):
    found = released.pooled_fit_figures(*release.unpickled("pooled_fit"))
    assert differences(release.recorded("pooled_fit.json"), found) == []


@each_release
def test_a_study_keeps_its_figures(release):
    study = release.unpickled("study")
    found = released.table_figures(study) | {"draws": released.plain(study.draws)}
    assert differences(release.recorded("study.json"), found) == []


@each_release
def test_every_public_class_is_found_by_its_old_address(release):
    for name, kind in release.unpickled("classes").items():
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

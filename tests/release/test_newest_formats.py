"""Each stored format's newest version has a fixture, which gives back its figures.

A release's own fixtures then take over. Until a version of a format is released it may gain keys, and
`python tests/release/test_newest_formats.py` makes these again.
"""

import json
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest

import mqiv
from mqiv._output import storage

FOLDER = Path(__file__).parent / "fixtures" / "newest"
# For each file, the analyses that read what is new in it.
ANALYSES = {
    "one_armed_sites": ["comparators", "placebo_test"],
    "arms": ["comparators", "overidentification", "direct_effects"],
    "censored": ["comparators", "attrition"],
    "several_outcomes": [],
    "partitioned": ["placebo_test", "sensitivity", "robust_set"],
    "partitioned_arms": ["sensitivity"],
}


def figures(name, result):
    tables = {"result": result.tidy()} | {each: getattr(result, each)().tidy() for each in ANALYSES[name]}
    numbers = {key: table.select_dtypes("number").to_dict("list") for key, table in tables.items()}
    return numbers | {"warnings": list(map(str, result.warnings))}


@pytest.mark.parametrize("name", ANALYSES)
def test_a_file_keeps_its_figures_also_when_it_is_saved_again(name, tmp_path):
    from tests.release.released import differences

    expected, result = json.loads((FOLDER / "figures.json").read_text())[name], mqiv.load(FOLDER / f"{name}.mqiv")
    result.save(tmp_path / "again.mqiv")
    for each in result, mqiv.load(tmp_path / "again.mqiv"):
        assert differences(expected, figures(name, each)) == []


def test_the_newest_version_of_every_format_has_a_fixture():
    found = {}
    for name in ANALYSES:
        with zipfile.ZipFile(FOLDER / f"{name}.mqiv") as archive:
            manifest = json.loads(archive.read("manifest.json"))
        found[manifest["format"]] = manifest["format_version"]
    assert found == storage._NEWEST


def make_fixtures():
    import dask.dataframe as dd

    rng, table = np.random.default_rng(0), mqiv.datasets.simulate(400)[["y", "a", "z", "x1", "x2"]]
    time, censoring = rng.exponential(np.exp(0.3 * table.a)), rng.exponential(4, 400)
    table = table.assign(
        site=np.where((table.z == 0) & (table.index < 60), 9, rng.integers(5, size=400)),
        w=rng.uniform(0.5, 2, 400),
        family=rng.integers(40, size=400),
        arm=np.where(table.z, rng.choice(["letter", "call"], 400), "none"),
        time=np.minimum(time, censoring),
        died=time <= censoring,
        gappy=table.y.mask(rng.random(400) < 0.2),
    )
    partitions = dd.from_pandas(table, npartitions=2)
    survey = {"weights": "w", "cluster": "family", "fixed_effects": "site", "placebos": "x2"}

    def estimate(data, **options):
        roles = {"outcome": "y", "treatment": "a", "instrument": "z", "covariates": "x1"}
        return mqiv.estimate(data, **roles | options, learners=["linear"], n_folds=3)

    results = {
        "one_armed_sites": estimate(table, **survey),
        "arms": estimate(table, instrument="arm"),
        "censored": estimate(table, outcome="time", event="died", horizon=1.0),
        "several_outcomes": estimate(table, outcome=["y", "gappy"], missing_outcome="weight"),
        "partitioned": estimate(partitions, **survey),
        "partitioned_arms": estimate(partitions, instrument="arm"),
    }
    FOLDER.mkdir(exist_ok=True)
    for name, result in results.items():
        result.save(FOLDER / f"{name}.mqiv")
    lines = [f"{json.dumps(name)}: {json.dumps(figures(name, result))}" for name, result in results.items()]
    (FOLDER / "figures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        make_fixtures()

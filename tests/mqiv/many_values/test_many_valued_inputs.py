"""Which kind an instrument is, from Python, files and partitions; and what is saved of it."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mqiv
from mqiv._inputs.data import prepare
from mqiv._inputs.roles import Roles
from mqiv._partitioned.keys import label_keys
from mqiv._partitioned.learning import Folds
from mqiv.cli import main


def read(z, **more):
    rows = np.arange(len(z))
    return prepare({"y": rows / 3, "a": rows % 2, "z": z}, Roles("y", "a", "z", **more))


def partitioned(data):
    return pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=2)


@pytest.mark.parametrize(
    ("z", "kind", "expected"),
    [
        (np.array(["c", "a", "b"] * 200), None, "arms"),
        (np.arange(600) % 10 * 2.5, None, "arms"),
        (np.arange(600) % 11, None, "continuous"),
        (np.arange(600) % 11, "arms", "arms"),
        (np.arange(600) % 3, "continuous", "continuous"),
        (pd.Categorical(np.arange(600) % 50), None, "arms"),
        (pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(600) % 97, "D"), None, "continuous"),
    ],
)
def test_the_kind_is_guessed_or_given(z, kind, expected):
    assert read(z, instrument_kind=kind).instruments[0].kind == expected


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.lists(st.integers(1, 3000), min_size=3, max_size=30))
def test_bins_are_in_order_and_none_is_empty(counts):
    z = np.repeat(np.arange(len(counts)) ** 2 / 7, counts)
    data = read(z, instrument_kind="continuous")
    arm, labels = data.arms[:, 0], data.instruments[0].arms
    assert (np.diff(arm) >= 0).all()
    assert np.unique(arm).tolist() == list(range(len(set(labels))))
    assert 2 <= len(labels) <= 10


@pytest.mark.parametrize(
    ("z", "more", "message"),
    [
        (np.array(["a", "b", "c"] * 9), {"instrument_kind": "continuous"}, "holds labels, so it cannot be continuous"),
        (np.arange(90) / 7, {"instrument_kind": "arms"}, "too many arms for its 90 rows"),
        (np.arange(90) % 3, {"instrument_kind": "judges"}, 'must be "auto", "arms" or "continuous"'),
        (np.arange(90) % 3, {"instrument_kind": ["arms", "arms"]}, "one for each instrument"),
        (np.arange(90) % 3, {"instrument_level": 2}, "says which of two values is 1"),
    ],
)
def test_bad_kinds_are_refused(z, more, message):
    with pytest.raises(ValueError, match=message):
        read(z, **more)


def test_a_copy_of_the_instrument_is_no_covariate(draw, run):
    with pytest.raises(mqiv.DataError, match="'copy' is the instrument over again"):
        run(draw("score").assign(copy=lambda d: np.exp(d["z"])), covariates=["x", "copy"])


def test_several_instruments_may_be_names_columns_or_a_matrix(draw, run):
    data = draw("several", 1500)
    by_name = run(data, "several")
    assert "Instrument: offer (2 arms), distance (continuous)." in by_name.summary()
    for given_as in (data[["offer", "distance"]], [data["offer"], "distance"]):
        assert run(data, instrument=given_as).coef == by_name.coef
    matrix = data[["offer", "distance"]].to_numpy(dtype=float)
    assert run(data, instrument=matrix).coef == pytest.approx(by_name.coef)


def test_a_binary_instrument_is_the_same_however_it_is_given(data, fit, baseline):
    assert fit(data, instrument=["z"], instrument_kind="arms").tidy().equals(baseline.tidy())


def test_codes_that_pass_for_a_quantity_draw_a_warning(draw, run):
    data = draw("judges", 8000)
    codes = data.assign(z=np.random.default_rng(0).permutation(100)[data["z"].astype(int)])
    with pytest.warns(UserWarning) as caught:
        result = run(codes)
    assert "If they are codes" in str(caught[0].message)
    assert "If they are codes" in result.warnings[0]
    # The design's own codes are in the order of uptake, as a quantity is.
    assert not run(data.astype({"z": int})).warnings


@pytest.mark.parametrize("on_partitions", [False, True])
def test_a_condition_that_merges_values_draws_a_warning(draw, run, on_partitions):
    data = draw("arms", 1500).astype({"z": int}).assign(name=lambda d: "arm " + d["z"].astype(str))
    convert = partitioned if on_partitions else pd.DataFrame
    for condition, column in (("z >= 2", "z"), ("name == 'arm 3'", "name")):
        with pytest.warns(UserWarning, match=f"merges values of '{column}'.*Give '{column}' itself"):
            result = run(convert(data), instrument=condition)
        assert "merges values" in result.warnings[0]
    with warnings.catch_warnings(action="error"):
        run(convert(data[data["z"].isin([0, 3])]), instrument="z == 3")


def test_partitions_equal_memory_on_the_same_folds_and_both_are_saved(draw, run, tmp_path, monkeypatch):
    data = draw("courts", 15_000).query("court < 5").iloc[:1500].reset_index(drop=True)
    data = data.assign(w=lambda d: 1 + (d["x"] > 1) / 2, group=np.arange(1500) // 3)
    data["before"], data["distance"] = data["x"] % 1, np.random.default_rng(0).normal(data["a"] / 5)
    options = {"instrument": ["z", "distance"], "weights": "w", "cluster": "group", "placebos": ["before"]}
    monkeypatch.setattr(Folds, "of", lambda self, rows, clusters: (clusters[0].view(np.uint64) % 3).astype(np.intp))
    whole = run(data, "courts", folds=label_keys(data["group"]) % 3, **options)
    parts = run(partitioned(data), "courts", **options)
    assert parts.to_dict()["instruments"] == whole.to_dict()["instruments"]
    for name in ("tidy", "placebo_test", "direct_effects"):
        ours, theirs = (getattr(result, name)() for result in (parts, whole))
        ours, theirs = (each if name == "tidy" else each.tidy() for each in (ours, theirs))
        pd.testing.assert_frame_equal(ours, theirs, atol=1e-5)
    assert parts.overidentification().statistic == pytest.approx(whole.overidentification().statistic, rel=1e-5)
    for result in (parts, whole):
        result.save(tmp_path / "result.mqiv")
        loaded = mqiv.load(tmp_path / "result.mqiv")
        assert loaded.summary() == result.summary()
    assert loaded.direct_effects().tidy().equals(whole.direct_effects().tidy())


def test_the_command_line_and_a_job_file_take_arms_and_lists(draw, run, tmp_path, capsys):
    data = draw("several", 1500).assign(arm=lambda d: np.where(d["offer"], np.where(d["x"] % 1 > 0.5, "b", "c"), "a"))
    data.to_csv(tmp_path / "rows.csv", index=False)
    flags = ["estimate", str(tmp_path / "rows.csv"), "--outcome", "y", "--treatment", "a", "--covariates", "x"]
    flags += ["--learners", "linear", "--n-folds", "3", "--n-jobs", "1", "--json"]
    analyses = ["--overidentification", "--direct-effects", "--reference", "arm=b"]
    assert main([*flags, "--instrument", "arm,distance", "--instrument-kind", "arms,continuous", *analyses]) == 0
    printed, expected = json.loads(capsys.readouterr().out), run(data, instrument=["arm", "distance"])
    assert printed["estimates"]["att"]["estimate"] == pytest.approx(expected.coef)
    assert printed["analyses"]["overidentification"]["df"] == expected.overidentification().df
    assert printed["analyses"]["direct_effects"]["estimates"][0]["reference"] == "arm=b"

    assert main([*flags, "--instrument", "arm in b,c"]) == 0
    assert "merges values of 'arm'" in json.loads(capsys.readouterr().out)["warnings"][0]["message"]

    (tmp_path / "jobs.toml").write_text(
        'version = 1\n[[jobs]]\nname = "both"\nfile = "rows.csv"\noutcome = "y"\ntreatment = "a"\ncovariates = ["x"]\n'
        'instrument = ["arm", "distance"]\nlearners = "linear"\nn_folds = 3\nn_jobs = 1\nsave = "both.mqiv"\n'
    )
    assert main(["batch", str(tmp_path / "jobs.toml")]) == 0
    assert mqiv.load(tmp_path / "both.mqiv").coef == pytest.approx(expected.coef)

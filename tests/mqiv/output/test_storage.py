import datetime
import enum
import errno
import json
import os
import uuid
import zipfile
from dataclasses import replace
from decimal import Decimal
from io import BytesIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mqiv
from mqiv._output.storage import data_hash

FIXTURES = Path(__file__).parents[1] / "fixtures"
N = 300
ROWS = mqiv.datasets.simulate(N, random_state=4)
TRUTH = mqiv.datasets.true_nuisances(ROWS)
ROLES = {"outcome": "y", "treatment": "a", "instrument": "z"}


def supplied(frame=ROWS, covariates=("x1", "x2"), **options):
    nuisances = {name: column.to_numpy() for name, column in TRUTH.items()}
    return mqiv.estimate_from_predictions(frame, nuisances, **ROLES, covariates=covariates, **options)


def reloaded(result, folder):
    result.save(folder / "result.mqiv")
    return mqiv.load(folder / "result.mqiv")


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


@pytest.fixture(scope="module")
def content(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "result.mqiv"
    supplied().save(path)
    return path.read_bytes()


@pytest.fixture
def saved(content, tmp_path):
    (tmp_path / "result.mqiv").write_bytes(content)
    return tmp_path / "result.mqiv"


def test_a_loaded_result_supports_every_analysis(tmp_path):
    frame = ROWS.assign(w=1 + ROWS.x1, c=np.arange(N) // 3, g=np.where(ROWS.x2 > 0.5, "high", "low"))
    frame.loc[7, "y"] = np.nan
    options = {"weights": "w", "cluster": "c", "missing": "drop", "n_repeats": 2, "n_jobs": 1}
    result = mqiv.estimate(frame, **ROLES, covariates=["x1", "g"], learners=["mean", "linear"], **options)
    loaded = reloaded(result, tmp_path)
    assert isinstance(loaded, mqiv.Result)
    assert loaded.to_dict() == result.to_dict()
    assert loaded.summary() == result.summary()
    pd.testing.assert_frame_equal(loaded.nuisances, result.nuisances, check_exact=True)
    np.testing.assert_array_equal(loaded.splits[1].folds, result.splits[1].folds)
    for analyse in (
        lambda each: each.subgroups("g", n_draws=200),
        lambda each: each.subgroups(frame.x1 > 0.5, n_draws=200),  # given for the rows before dropping
        lambda each: each.projection(["x1", "g"], n_draws=200),
        mqiv.Result.exclusion_test,
        mqiv.Result.sensitivity,
        mqiv.Result.robust_set,
        mqiv.Result.diagnostics,
    ):
        assert analyse(loaded).to_dict() == analyse(result).to_dict()


MIXED = [1, "a", 2.5, (1, ("b", None)), b"\xff", Decimal("1.10"), datetime.date(2020, 2, 29), uuid.UUID(int=5), None]
MIXED += [pd.Timestamp("2020-01-01 00:00:00.000000001"), pd.Interval(0, 1), pd.Period("2020Q2"), pd.Timedelta("90s")]
INDEXES = {
    "range": pd.RangeIndex(2 * N, 0, -2, name="row"),
    "repeated": pd.Index(np.arange(N) % 7, name=3),
    "text": pd.Index([f"é{i}" for i in range(N)]),
    "nullable": pd.Index([None, *range(N - 1)], dtype="Int64"),
    "zoned": pd.DatetimeIndex(np.arange(N) ** 2 * 10**12, tz="Europe/Berlin"),
    "period": pd.period_range("2000-01", periods=N, freq="M"),
    "interval": pd.interval_range(0, N),
    "category": pd.CategoricalIndex(["b", "a"] * (N // 2), categories=["b", "unused", "a"], ordered=True),
    "multi": pd.MultiIndex.from_product([["u", None, "v"], range(N // 3)], names=[("k", 1), None]),
    "mixed": pd.Index([MIXED[i % len(MIXED)] for i in range(N)], dtype=object, tupleize_cols=False),
    "tuples": pd.Index([(i, i) for i in range(N)], tupleize_cols=False),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_any_index_comes_back(kind, tmp_path):
    loaded = reloaded(supplied(ROWS.set_axis(INDEXES[kind])), tmp_path)
    pd.testing.assert_index_equal(loaded.nuisances.index, INDEXES[kind], exact=True)


def test_covariates_keep_their_names_and_types(tmp_path):
    three = np.arange(N) % 3
    covariates = {
        0: ROWS.x1.astype("float32"),
        "0": three == 0,
        ("a", 1): pd.array(three, dtype="Int8"),
        2.5: pd.cut(ROWS.x2, 3),
        "../b,c": np.array(["x", "größe", "=1+1"])[three],
        "mixed": pd.Categorical.from_codes(three, pd.Index([1, "one", 1.5], dtype=object)),
        "arrow": ROWS.x2.astype("float64[pyarrow]"),
    }
    result = supplied(covariates=covariates)
    loaded = reloaded(result, tmp_path)
    pd.testing.assert_frame_equal(loaded.data.covariates, result.data.covariates, check_exact=True)
    assert loaded.to_dict() == result.to_dict()


def test_no_covariates(tmp_path):
    result = supplied(covariates=None, estimands="wald")
    assert reloaded(result, tmp_path).to_dict() == result.to_dict()


def test_labels_of_a_users_own_class_are_saved_as_text_with_a_warning(tmp_path):
    colour = enum.Enum("Colour", "RED BLUE")
    result = supplied(ROWS.set_axis([colour.RED, colour.BLUE] * (N // 2)))
    with pytest.warns(UserWarning, match="Colour are saved as their text"):
        assert reloaded(result, tmp_path).nuisances.index[1] == "Colour.BLUE"


def test_the_hash_follows_the_values_and_not_their_labels():
    original = data_hash(supplied().data)
    assert data_hash(supplied(ROWS.set_axis(INDEXES["text"]).rename(columns={"x1": "k"}), ["k", "x2"]).data) == original
    for column in ("y", "x2"):
        assert data_hash(supplied(ROWS.assign(**{column: np.nextafter(ROWS[column], 99)})).data) != original
    assert data_hash(supplied(weights=ROWS.x1 + 1).data) != original


def test_equal_results_make_equal_files(content, tmp_path):
    supplied().save(tmp_path / "again.mqiv")
    assert (tmp_path / "again.mqiv").read_bytes() == content


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(st.data())
def test_damage_is_refused_or_harmless(content, tmp_path_factory, data):
    # Half the draws hit the archive's directory, at the end.
    place = data.draw(st.integers(0, len(content) - 1) | st.integers(len(content) - 1000, len(content) - 1))
    changed = bytes([content[place] ^ data.draw(st.integers(1, 255))]) + content[place + 1 :]
    path = tmp_path_factory.getbasetemp() / "damaged.mqiv"
    path.write_bytes(content[:place] + data.draw(st.sampled_from([b"", changed])))
    try:
        loaded = mqiv.load(path)
    except mqiv.DataError as error:
        assert "damaged" in str(error)
    else:
        loaded.save(path)
        assert path.read_bytes() == content


def test_a_newer_format_is_refused(saved):
    def bump(members):
        members["manifest.json"] = json.dumps({"format": "mqiv-result", "format_version": 4})

    with pytest.raises(mqiv.DataError, match=r"newer mqiv, in version 4 .* Upgrade"):
        mqiv.load(rewritten(saved, bump))


@pytest.mark.parametrize(("values", "cause"), [(np.zeros(N), "recorded hash"), (np.array([{}] * N), "allow_pickle")])
def test_replaced_rows_and_pickles_are_refused(saved, values, cause):
    np.save(buffer := BytesIO(), values)
    with pytest.raises(mqiv.DataError, match=cause):
        mqiv.load(rewritten(saved, lambda members: members.update({"data/y.npy": buffer.getvalue()})))


def test_a_full_disk_leaves_the_earlier_file_alone(saved, content, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"result\.mqiv: No space left"):
        replace(supplied(), settings={"other": 1}).save(saved)
    assert saved.read_bytes() == content
    assert list(saved.parent.iterdir()) == [saved]


def extended():
    """A result with all that version 2 added."""
    frame = ROWS.assign(c=np.arange(N) % 30, d=np.arange(N) // 12, site=pd.Categorical(np.arange(N) // 5))
    result = supplied(frame, {"x1": frame.x1, ("site", 1): frame.site}, cluster=["c", "d"])
    data = replace(result.data, fixed_effects=(("site", 1),), placebos=pd.DataFrame({"../w": ROWS.y + ROWS.x2}))
    [split] = result.splits
    placebo = split.nuisances.assign(**{name: TRUTH[name] + ROWS.x2 for name in ("e0", "e1", "e10", "e11")})
    split = replace(split, placebos={"../w": placebo}, adjustments=replace(split.adjustments, draws_of_folds=4))
    return replace(result, data=data, splits=(split,))


def test_what_version_2_added_comes_back(tmp_path):
    result = extended()
    [split] = result.splits
    placebo = split.placebos["../w"].assign(other=2.0)
    split = replace(split, nuisances=split.nuisances.assign(other=1.0), placebos={"../w": placebo})
    result = replace(result, splits=(split,))
    loaded = reloaded(result, tmp_path)
    assert loaded.to_dict() == result.to_dict()
    assert loaded.summary() == result.summary()
    assert loaded.sensitivity().to_dict() == result.sensitivity().to_dict()
    assert loaded.data.fixed_effects == (("site", 1),)
    np.testing.assert_array_equal(loaded.data.groupings, [np.arange(N) % 30, np.arange(N) // 12])
    pd.testing.assert_frame_equal(loaded.nuisances, split.nuisances, check_exact=True)
    pd.testing.assert_frame_equal(loaded.splits[0].placebos["../w"], placebo, check_exact=True)


@pytest.mark.parametrize("groupings", [None, ()])
def test_no_groupings_differ_from_unknown_ones(groupings, tmp_path):
    result = supplied()
    assert (
        reloaded(replace(result, data=replace(result.data, groupings=groupings)), tmp_path).data.groupings == groupings
    )


def test_the_hash_covers_what_version_2_added():
    data = extended().data
    changes = [
        {},
        {"second_clusters": data.second_clusters[::-1]},
        {"second_clusters": None},
        {"fixed_effects": ()},
        {"fixed_effects": ("x1",)},
        {"placebos": data.placebos + 1},
        {"placebos": None},
        {"groupings": data.groupings[:1]},
        {"groupings": data.groupings[1:]},
        {"groupings": ()},
    ]
    assert len({data_hash(replace(data, **change)) for change in changes}) == len(changes)


@pytest.mark.parametrize("cluster", [None, np.arange(N) // 3])
def test_data_that_version_1_could_hold_keep_their_hash(cluster):
    data = supplied(cluster=cluster).data
    assert data_hash(data) == data_hash(replace(data, groupings=None))


def test_version_2_opens_whole():
    loaded = mqiv.load(FIXTURES / "result-v2.mqiv")
    with zipfile.ZipFile(FIXTURES / "result-v2.mqiv") as archive:
        manifest = json.loads(archive.read("manifest.json"))
    assert manifest["format_version"] == 2
    found = loaded.to_dict()
    for name, recorded in manifest["estimates"].items():
        assert loaded.estimates[name].to_dict() == pytest.approx(recorded, rel=1e-8)
    pd.testing.assert_frame_equal(*(pd.DataFrame(each["placebo_test"]["estimates"]) for each in (found, manifest)))
    assert found["effect_ratio"]["estimate"] == pytest.approx(manifest["effect_ratio"]["estimate"], rel=1e-8)
    assert (len(loaded.data), found["n_clusters"], found["n_second_clusters"], len(loaded.splits)) == (400, 40, 25, 2)
    assert (loaded.data.fixed_effects, list(loaded.data.placebos)) == (("site",), ["before"])


def test_version_1_keeps_its_figures_when_saved_again(tmp_path):
    first = mqiv.load(FIXTURES / "result-v1.mqiv")
    again = reloaded(first, tmp_path)
    assert first.data.groupings is None and again.data.groupings is None
    assert again.to_dict() == first.to_dict()


def test_version_1_opens_whole():
    loaded = mqiv.load(FIXTURES / "result-v1.mqiv")
    with zipfile.ZipFile(FIXTURES / "result-v1.mqiv") as archive:
        manifest = json.loads(archive.read("manifest.json"))
    assert manifest["format_version"] == 1
    assert manifest["devices"] == ["cpu"]
    for name, recorded in manifest["estimates"].items():
        assert loaded.tidy().loc[name, list(recorded)].to_dict() == pytest.approx(recorded, rel=1e-10)
    assert (loaded.settings["random_state"], loaded.versions["mqiv"]) == (7, "0.1.0")
    assert (len(loaded.data), loaded.data.n_dropped, loaded.data.n_clusters, len(loaded.splits)) == (239, 1, 80, 2)
    assert loaded.nuisances.index.names == ["site", "person"]
    assert loaded.data.covariates.dtypes.astype(str).to_dict() == {"x1": "float64", 2: "Int64", "größe": "category"}
    assert list(loaded.splits[1].reports["e11"].weights) == ["mean", "linear"]
    assert set(loaded.splits[1].folds) == {0, 1, 2}
    assert list(loaded.subgroups("größe", n_draws=200).tidy().index) == ["größe=large", "größe=small"]

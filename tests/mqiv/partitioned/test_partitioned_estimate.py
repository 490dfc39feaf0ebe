"""The estimate on a Dask frame, computed in this process."""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mqiv
from mqiv._method.stabilizing import offsets
from mqiv._partitioned import blocks, estimation
from mqiv._partitioned.keys import label_keys

dask = pytest.importorskip("dask", reason='Dask is not installed: pip install ".[dask]"')
dd = pytest.importorskip("dask.dataframe")
ROLES = {"outcome": "y", "treatment": "a", "instrument": "z", "covariates": ["x1", "x2"]}
CHEAP = {"learners": ["mean", "linear"], "n_folds": 3, "n_jobs": 1}
SAVED = Path(__file__).parents[1] / "fixtures" / "partitioned_v1.mqiv"


@pytest.fixture(autouse=True, scope="module")
def _one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="module")
def data():
    rows, rng = mqiv.datasets.simulate(12_000), np.random.default_rng(1)
    rows.attrs = {}
    weight = rng.choice([0, 1, 2.5], len(rows), p=[0.05, 0.5, 0.45])
    town = np.array([f"t{n}" for n in rng.geometric(0.03, len(rows))])
    return rows.assign(w=weight, town=town, kind=rng.choice(["p", "q", "r"], len(rows)))


def split(rows, n_partitions=3):
    return dd.from_pandas(rows.reset_index(drop=True), npartitions=n_partitions)


def estimate(rows, n_partitions=3, **arguments):
    return mqiv.estimate(split(rows, n_partitions), **ROLES | CHEAP | {"sample_rows": 3000} | arguments)


@pytest.fixture(scope="module")
def result(data):
    return estimate(data)


def collected(result):
    """The rows that count, with the folds and nuisances that the workers give them."""
    source = result._blocks("")[0]
    learned = source.reading.fitted.__self__.learned

    def table(partition, number):
        data, keys = source.reading.read(partition, number)
        fitted, extra = source.reading.fitted(data, keys), {"w": data.weights, "town": data.clusters}
        fold = learned.folds.of(keys, (data.clusters, data.second_clusters))
        placebos = {} if data.placebos is None else dict(data.placebos)
        return data.covariates.assign(y=data.y, a=data.a, z=data.z, fold=fold, **extra, **placebos, **fitted.nuisances)

    return pd.concat(dask.compute(*source.partitions.each(table)), ignore_index=True)


@pytest.mark.parametrize("design", [{}, {"weights": "w"}, {"weights": "w", "cluster": "town"}], ids=str)
def test_sums_over_partitions_equal_those_over_the_collected_rows(data, design, monkeypatch):
    monkeypatch.setattr(blocks, "PIECES_IN_A_TASK", 150)
    roles = ROLES | design | {"covariates": ["x1", "x2", "kind"]}
    found = estimate(data, **roles)
    rows = collected(found)
    expected = mqiv.estimate_from_predictions(rows, rows[["pi", "p0", "p1", "e0", "e1", "e10", "e11"]], **roles)
    assert len(rows) == ((data.w > 0).sum() if design else len(data))
    for ask in (
        lambda each: each,
        lambda each: each.sensitivity(),
        lambda each: each.exclusion_test(),
        lambda each: each.robust_set(),
        lambda each: mqiv.compare(each),
        lambda each: each.subgroups(["kind", "x1"], bins=2, n_draws=500),
    ):
        np.testing.assert_allclose(ask(found).tidy(), ask(expected).tidy(), rtol=1e-7, atol=1e-12)
    assert found.plug_ins == pytest.approx(expected.plug_ins, rel=1e-9)
    if "cluster" in design:
        assert rows.groupby("town").fold.nunique().max() == 1
        assert found.sample["n_clusters"] == rows.town.nunique()


@pytest.mark.parametrize("order", ["z", "y"])
def test_a_sorted_file_agrees_with_the_estimate_in_memory(data, order):
    found, expected = estimate(data.sort_values(order), 5), mqiv.estimate(data, **ROLES, **CHEAP)
    assert abs(found.coef - expected.coef) < 0.6 * expected.se
    assert found.se == pytest.approx(expected.se, rel=0.1)
    assert 2800 < found.sample["n_sampled"] < 3200
    assert f"a random sample of {found.sample['n_sampled']:,} rows" in found.summary()


def test_the_order_within_a_partition_changes_nothing(data, result):
    frame = split(data).map_partitions(lambda rows: rows.iloc[::-1])
    assert mqiv.estimate(frame, **ROLES, **CHEAP, sample_rows=3000).coef == pytest.approx(result.coef, rel=1e-9)


def test_rows_that_are_alike_are_dealt_one_by_one(data):
    found = estimate(data.assign(y=data.y > 3, x1=data.x1 > 0.5), covariates=["x1"])
    sizes = collected(found).groupby(["y", "a", "z", "x1"]).fold.agg(["size", "nunique"])
    assert (sizes[sizes["size"] > 30]["nunique"] == 3).all()
    assert 2800 < found.sample["n_sampled"] < 3200


def test_a_weak_first_stage_is_pinned_down_by_all_rows_and_not_by_the_sample():
    rng, n = np.random.default_rng(0), 150_000
    x, z = rng.random(n), rng.random(n) < 0.5
    a = rng.random(n) < 0.3 + 0.03 * z
    rows = pd.DataFrame({"x1": x, "z": z, "a": a, "y": x + 2 * a + rng.normal(size=n)})
    with pytest.warns(UserWarning, match="Raise sample_rows"):
        found = estimate(rows, covariates=["x1"], sample_rows=1000)
    fitted = collected(found)
    # The sample alone has a standard error of 0.03.
    assert (fitted.p1 - fitted.p0).groupby(fitted.fold).mean().between(0.022, 0.038).all()
    assert found.se == pytest.approx(mqiv.estimate(rows, **ROLES | CHEAP | {"covariates": ["x1"]}).se, rel=0.15)


@pytest.mark.parametrize("design", [{"fixed_effects": ["site"]}, {"covariates": ["x1", "name"], "cluster": "name"}])
def test_fixed_effects_remove_the_confounding_by_site_in_a_file_sorted_by_site(design):
    rng, n = np.random.default_rng(2), 20_000
    site, x, shift = np.sort(rng.integers(40, size=n)), rng.random(n), rng.normal(size=40)
    z = rng.random(n) < 1 / (1 + np.exp(-0.7 * shift[site]))
    a = rng.random(n) < 0.2 + 0.4 * z
    rows = pd.DataFrame({"x1": x, "z": z, "a": a, "y": x + 1.5 * a + 0.5 * z + 4 * shift[site] + rng.normal(size=n)})
    rows, roles = rows.assign(site=site, name=[f"s{each}" for each in site]), ROLES | {"covariates": ["x1"]} | design
    found, expected = estimate(rows, **roles, sample_rows=4000), mqiv.estimate(rows, **roles, **CHEAP)
    assert list(found.sample["fixed_effects"].values()) == [40]
    for name, truth in {"att": 1.5, "direct_effect": 0.5}.items():
        ours, theirs = found.estimates[name], expected.estimates[name]
        assert abs(ours.estimate - truth) < 3 * ours.std_error
        assert abs(ours.estimate - theirs.estimate) < 0.7 * theirs.std_error
        assert ours.std_error == pytest.approx(theirs.std_error, rel=0.15)


def test_labels_gaps_dates_and_an_empty_partition(data):
    rows = data.assign(a=np.where(data.a, "yes", "no"), day=pd.Timestamp(2020, 1, 1) + pd.to_timedelta(data.x2, "D"))
    rows.loc[:3999, "y"], rows.loc[5000:5999, ["x1", "kind"]] = np.nan, np.nan
    roles = {"covariates": ["x1", "day", "kind"], "treatment_level": "yes"}
    with pytest.raises(mqiv.DataError, match="5,000 of 12,000 rows have missing"):
        estimate(rows, **roles)
    assert estimate(rows, **roles, missing="drop").sample["n_rows"] == 7000
    with pytest.warns(UserWarning, match="4,000 of 12,000 rows .* They were dropped"):
        found = estimate(rows, **roles, missing="keep")
    with warnings.catch_warnings(action="ignore"):
        expected = mqiv.estimate(rows, **ROLES | CHEAP | roles, missing="keep")
    assert found.sample["cells"] == expected.data.cell_counts.tolist()
    assert abs(found.coef - expected.coef) < 0.6 * expected.se
    assert found.subgroups("kind", n_draws=100).tidy().index[-1] == "kind=(missing)"


def test_rows_of_the_sample_are_predicted_in_their_partitions_as_they_were_when_held_out(data, monkeypatch):
    found, learn = [], estimation.learn
    monkeypatch.setattr(estimation, "learn", lambda *given: found.append(learn(*given)) or found[0])
    data = data[:4000]
    rows = data.assign(
        kind=data.kind.where(data.x2 > 0.3),
        x1=data.x1.where(data.index % 7 > 0),
        rank=pd.cut(data.x2, 4, labels=list("dcba")),
        flag=(data.x1 > 0.5).astype("boolean"),
        code=pd.Categorical(data.index % 3),
        site=data.index % 17 / 2,
    )
    roles = {"covariates": ["x1", "kind", "rank", "flag", "code"], "fixed_effects": ["site"], "missing": "keep"}
    source = estimate(rows.sort_values("kind"), **roles, sample_rows=4000)._blocks("")[0]
    ((learned, held_out, _),) = found
    monkeypatch.setattr(offsets.Ranges, "held", lambda self, predicted: predicted)
    monkeypatch.setattr(offsets.Corrections, "offsets", lambda *given: [0.0])
    parts = dask.compute(*source.partitions.each(source.reading.read))
    predicted = [each for part in parts for _, _, each in learned.predictions(*part)]
    for name, expected in (held_out.uptake | held_out.outcomes[0]).items():
        again = np.sort(np.concatenate([(each.uptake | each.outcomes[0])[name] for each in predicted]))
        np.testing.assert_allclose(again, np.sort(expected), atol=1e-9)


def test_an_arm_that_treats_no_one_with_a_known_instrument_probability():
    rng, n = np.random.default_rng(3), 9000
    x, z = rng.random(n), rng.random(n) < 0.5
    a = z & (rng.random(n) < 0.6)
    rows = pd.DataFrame({"x1": x, "z": z, "a": a, "y": x + 2 * a + rng.normal(size=n)})
    arguments = {"covariates": ["x1"], "estimands": ["wald", "single_arm"], "instrument_probability": 0.5}
    expected = mqiv.estimate(rows, **ROLES | CHEAP | arguments).tidy()
    np.testing.assert_allclose(estimate(rows, **arguments).tidy(), expected, atol=0.01)


def test_a_label_has_one_key_however_it_is_stored():
    stored = [pd.Series([7, 2**40], dtype=kind) for kind in ("int64", "float64", "Int64", "category", "object")]
    assert len({tuple(label_keys(each)) for each in stored}) == 1
    assert len(set(label_keys(pd.Series([2**60, 2**60 + 1])))) == 2
    assert len(set(label_keys(pd.Series([0.5, 0.25, 0, np.nan])))) == 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n_repeats": 2}, "cannot take n_repeats"),
        ({"stabilize": False}, "cannot take stabilize"),
        ({"folds": "kind"}, "cannot take folds"),
        ({"instrument_probability": "w"}, "not one number"),
        ({"outcome": np.zeros(3)}, "by name"),
        ({"covariates": ["x3"]}, "not a column"),
        ({"covariates": ["y"]}, "two roles"),
        ({"treatment": "kind"}, "must be binary"),
        ({"sample_rows": 0.1}, "whole number"),
    ],
)
def test_what_partitions_cannot_do_is_refused(data, arguments, message):
    with pytest.raises(ValueError, match=message):
        estimate(data, **arguments)


def test_a_frame_that_changes_between_passes_is_refused(data):
    source = [data]
    frame = dd.from_map(lambda _: source[0], [0], meta=data.iloc[:0])
    found = mqiv.estimate(frame, **ROLES, **CHEAP, sample_rows=3000)
    source[0] = data.iloc[1:]
    with pytest.raises(mqiv.DataError, match="must not change"):
        found.subgroups("x1", bins=2)


def test_the_saved_result_and_the_report_hold_no_rows(result, tmp_path):
    result.save(tmp_path / "r.mqiv")
    assert (tmp_path / "r.mqiv").stat().st_size < 30_000
    for copy in (mqiv.load(tmp_path / "r.mqiv"), pickle.loads(pickle.dumps(result))):
        assert json.dumps(copy.to_dict()) == json.dumps(result.to_dict())
        assert copy.sensitivity().summary() == result.sensitivity().summary()
        with pytest.raises(ValueError, match="saved result cannot"):
            copy.subgroups("x1", bins=2)
    with pytest.raises(AttributeError, match="needs the rows"):
        result.influence()
    mqiv.write_report(result, tmp_path / "r.html", analyses=[result.sensitivity()], title="<b>")
    page = (tmp_path / "r.html").read_text()
    assert f"{result.coef:.4f}" in page
    assert "random sample" in page
    assert "<b>" not in page


def test_version_1_of_the_saved_form_opens():
    from zipfile import ZipFile

    with ZipFile(SAVED) as archive:
        stored = json.loads(archive.read("manifest.json"))
    assert stored["format_version"] == 1
    assert mqiv.load(SAVED).to_dict()["estimates"]["att"] == pytest.approx(stored["estimates"]["att"])

"""Each analysis gives the same figures from one block of rows, from seven, and from seven partitions."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import mqiv
from mqiv._method import blocks
from mqiv._partitioned import blocks as partition_blocks

dask = pytest.importorskip("dask", reason='Dask is not installed: pip install ".[dask]"')
dd = pytest.importorskip("dask.dataframe")

N = 2100
ROLES = {"outcome": "y", "treatment": "a", "instrument": "z", "covariates": ["x1", "flag", "kind", "area", "gappy"]}
OPTIONS = {"learners": ["mean", "linear"], "n_folds": 2, "n_jobs": 1, "missing": "keep"}
DESIGNS = {
    "independent": {},
    "two-way": {"weights": "w", "cluster": ["town", "month"]},
    "fixed effect": {"weights": "w", "fixed_effects": ["site"]},
}
ANALYSES = {
    "balance": lambda result: result.balance(),
    "diagnostics": lambda result: result.diagnostics(n_influential=4),
    "projection": lambda result: result.projection(["x1", "flag", "area"], n_draws=100),
    "subgroups": lambda result: result.subgroups(["kind", "x1"], bins=2, n_draws=100),
}


@pytest.fixture(autouse=True, scope="module")
def _one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="module")
def rows():
    """Sorted by a category, so that no block has all its levels. `gappy` leans on the instrument."""
    rows, rng = mqiv.datasets.simulate(N, random_state=5), np.random.default_rng(5)
    rows.attrs = {}
    rows = rows.assign(
        w=rng.choice([0, 1, 2.5], N, p=[0.05, 0.5, 0.45]),
        town=rng.integers(80, size=N),
        month=rng.integers(45, size=N),
        site=rng.integers(12, size=N),
        flag=rng.integers(2, size=N),
        area=np.repeat(["north", "south", "east"], N // 3),
        kind=pd.Series(rng.choice(["p", "q", "rare"], N, p=[0.49, 0.5, 0.01])).mask(rng.random(N) < 0.2),
        gappy=(rng.normal(size=N) + 0.5 * np.abs(rows.x2 - 0.5) + rows.z * (rng.random(N) < 0.5)).mask(
            rng.random(N) < 0.1
        ),
    )
    rows.loc[(rows.site == 0) & (rows.z == 0), "a"] = 0
    return rows


@pytest.fixture(scope="module", params=DESIGNS)
def pair(request, rows):
    """An estimate on seven partitions, and a result in memory that has its rows and nuisances."""
    # An instrument that is taken to be a fair coin leaves the arms apart, so that balance has something to test.
    arguments = ROLES | OPTIONS | DESIGNS[request.param] | {"instrument_probability": rows.z.mean()}
    partitioned = mqiv.estimate(dd.from_pandas(rows, npartitions=7), **arguments)
    nuisances = partitioned._blocks("")[0].reduce(lambda block: pd.DataFrame(block.fitted.nuisances), pd.concat)
    counted = rows[rows.w > 0] if "weights" in arguments else rows
    whole = mqiv.estimate(counted, **arguments)
    split = replace(whole.splits[0], nuisances=nuisances, adjustments=partitioned._rounds[0].adjustments, floored=None)
    return partitioned, replace(whole, splits=(split,))


def flat(value, path=""):
    if isinstance(value, dict | list):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return {name: each for key, item in items for name, each in flat(item, f"{path}/{key}").items()}
    return {} if path.endswith(("/row", "/rank")) else {path: value}


@pytest.mark.parametrize("name", ANALYSES)
def test_one_block_seven_blocks_and_seven_partitions_agree(pair, name, monkeypatch):
    partitioned, whole = pair
    expected = {
        path: pytest.approx(value, rel=1e-9, abs=1e-9) if isinstance(value, float) else value
        for path, value in flat(ANALYSES[name](whole).to_dict()).items()
    }
    monkeypatch.setattr(blocks, "BLOCK_ROWS", -(-len(whole.data) // 7))
    monkeypatch.setattr(partition_blocks, "PIECES_IN_A_TASK", 700)
    assert flat(ANALYSES[name](whole).to_dict()) == expected
    assert flat(ANALYSES[name](partitioned).to_dict()) == expected


def test_levels_and_histograms_agree(pair):
    partitioned, whole = pair
    assert partitioned.uninformative_levels().to_dict() == whole.uninformative_levels().to_dict()
    assert len(whole.uninformative_levels()) == len(whole.facts.fixed_effects)
    assert "gappy" in whole.balance().imbalanced
    for plot in (mqiv.plots.first_stage, mqiv.plots.overlap):
        found, expected = (plot(each, Figure().subplots()).patches[0].get_data().values for each in pair)
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_the_report_predicts_twice_and_a_saved_one_says_what_it_lacks(rows, tmp_path, monkeypatch):
    result = mqiv.estimate(dd.from_pandas(rows, npartitions=3), **ROLES | OPTIONS | {"covariates": ["x1", "x2"]})
    predicted, block = [], blocks.Block
    monkeypatch.setattr(
        partition_blocks, "Block", lambda data, fitted: block(data, lambda: predicted.append(len(data)) or fitted())
    )
    mqiv.write_report(result, tmp_path / "live.html")
    assert sum(predicted) == 2 * N
    result.save(tmp_path / "saved.mqiv")
    live, rows_only = (
        (tmp_path / "live.html").read_text("utf-8"),
        ("Most influential rows", "Balance of the covariates"),
    )
    assert all(words in live for words in rows_only) and "leaves out balance" not in live
    for stored in (mqiv.load(tmp_path / "saved.mqiv"), pickle.loads(pickle.dumps(result))):
        mqiv.write_report(stored, tmp_path / "saved.html")
        saved = (tmp_path / "saved.html").read_text("utf-8")
        assert "This page leaves out balance, the diagnostics and the plots" in saved
        assert not any(words in saved for words in rows_only)
        for words in ("What must be assumed", f"{rows.y[(rows.a == 1) & (rows.z == 0)].mean():.3f}", "Learners"):
            assert words in live and words in saved
        for refused in (stored.balance, stored.diagnostics, lambda stored=stored: mqiv.plots.overlap(stored)):
            with pytest.raises(ValueError, match="a saved result cannot"):
                refused()


def test_a_covariate_with_gaps_is_refused_in_a_projection(pair):
    for each in pair:
        with pytest.raises(ValueError, match=r"'gappy' in `on` has \d+ missing"):
            each.projection("gappy")

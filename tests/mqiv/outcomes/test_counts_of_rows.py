"""A table of counts, as the rows that it stands for."""

import dask.dataframe as dd
import numpy as np
import pytest

import mqiv
from benchmarks.studies.outcomes import designs

COUNTS = {"outcome": "y", "weights": "people", "weight_kind": "counts"}


@pytest.fixture(scope="module")
def table():
    rows = designs.missing(6000, 0)
    rows = rows.assign(y=1.0 * (rows["whole"] > 1), x1=rows["x1"].round().clip(-2, 2), x2=1 * (rows["x2"] > 0))
    return rows.groupby(["a", "z", "x1", "x2", "y"]).size().rename("people").reset_index()


def written_out(table):
    return table.loc[table.index.repeat(table["people"])]


def test_it_gives_the_numbers_of_its_rows(estimate, table, tmp_path):
    table = table.assign(people=table["people"].mask(table.index == 2, 0), x1=table["x1"].mask(table.index == 4))
    encouraged = (table["people"] * table["z"]).groupby(table["x2"]).transform("sum")
    chance = (encouraged / table.groupby("x2")["people"].transform("sum")).to_numpy()
    counted = estimate(table, **COUNTS, missing="drop", instrument_probability=chance)
    rows = estimate(written_out(table.assign(p=chance)), outcome="y", missing="drop", instrument_probability="p")
    assert counted.tidy().equals(rows.tidy())
    assert counted.to_dict()["sample"] == rows.to_dict()["sample"]
    assert "as counted by people" in counted.summary()
    counted.save(tmp_path / "counted.mqiv")
    by_table_row = mqiv.load(tmp_path / "counted.mqiv").subgroups(table["x2"])
    assert by_table_row.tidy().equals(rows.subgroups("x2").tidy())


def test_partitions_are_counted_out_too(estimate, table):
    parts, memory = estimate(dd.from_pandas(table, 2), **COUNTS), estimate(table, **COUNTS)
    assert parts.facts.n_rows == 6000
    assert parts.coef == pytest.approx(memory.coef, abs=0.3 * memory.se)
    assert parts.se == pytest.approx(memory.se, rel=0.05)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_only_weights_that_look_like_counts_draw_the_hint(estimate, table, gappy):
    def is_hinted(data, **options):
        result = estimate(data, **{"outcome": "y", "weights": "people"} | options)
        return any('weight_kind="counts"' in each for each in result.warnings)

    assert is_hinted(table)
    assert is_hinted(dd.from_pandas(table.rename(columns={"people": "freq"}), 2), weights="freq")
    assert not is_hinted(table, weight_kind="sampling")
    whole_weights = np.random.default_rng(0).integers(1, 200, 1500)
    assert not is_hinted(gappy.assign(people=whole_weights), outcome="whole")
    assert not is_hinted(written_out(table).iloc[::4].assign(people=whole_weights))


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        (2.5, {}, "whole numbers from 0, but row 3 holds 2.5"),
        (-1, {}, "row 3 holds -1"),
        (np.nan, {"missing": "drop"}, "row 3 holds nan"),
        (1e12, {}, "at most 50,000,000"),
        (1, {"weights": None}, "needs the column of counts"),
        (1, {"weight_kind": "frequency"}, '"sampling" or "counts"'),
    ],
)
def test_refusals(estimate, table, value, options, message):
    with pytest.raises(ValueError, match=message):
        estimate(table.assign(people=(1.0 * table["people"]).mask(table.index == 3, value)), **COUNTS | options)

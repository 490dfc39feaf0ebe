"""Fixed effects and clusters as formulas write them: + lists labels, and ^ * : # cross them."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import mqiv
from mqiv._inputs.crossing import crossed
from mqiv._inputs.data import prepare
from mqiv._inputs.roles import Roles
from mqiv.cli import main

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def panel(data):
    rng = np.random.default_rng(0)
    site, wave, firm = rng.integers(1, 7, 1000), rng.integers(1, 4, 1000), rng.integers(1, 5, 1000)
    day = pd.to_datetime("2020-01-01") + pd.to_timedelta(rng.integers(0, 700, 1000), "D")
    return data.assign(site=site, wave=wave, firm=firm, day=day, town=np.array(list("abc"))[wave - 1])


def rows(frame, **roles):
    return prepare(frame, Roles("y", "a", "z", **roles))


def groups(*columns):
    """A code for each combination, in order of appearance."""
    seen = {}
    return [seen.setdefault(cell, len(seen)) for cell in zip(*columns, strict=True)]


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        *((f"site{sign}wave", ["site wave"]) for sign in ("^", "*", ":", "#", "##", "**", " ^ ", " * ", " : ")),
        *((text, ["site", "wave"]) for text in ("site + wave", "site+wave", "~ site + wave", "(site + wave)")),
        ("factor(site) + C(wave) + site", ["site", "wave"]),
        ("i.site#i.wave", ["site wave"]),
        ("firm + site^town", ["firm", "site town"]),
        ("site*wave:firm", ["site wave firm"]),
        ("(site + wave)^firm", ["site firm", "wave firm"]),
        ("site + year(day)", ["site", "year"]),
        ("site^year(day)", ["site year"]),
        ("site * (x1 > 0.5)", ["site high"]),
        ("firm^(site - wave)", ["firm gap"]),
        ("100*site + wave", ["site wave"]),
        ("site - wave", ["gap"]),
    ],
)
def test_fixed_effects_are_listed_and_crossed(panel, text, terms):
    found = rows(panel, fixed_effects=text)
    known = panel.assign(year=panel.day.dt.year, high=panel.x1 > 0.5, gap=panel.site - panel.wave)
    expected = [groups(*(known[name] for name in term.split())) for term in terms]
    assert [groups(found.covariates[name]) for name in found.fixed_effects] == expected


def test_clusters_are_listed_and_crossed(panel):
    two_way = rows(panel, cluster="firm+site:wave")
    assert (two_way.roles["cluster"], two_way.roles["second_cluster"]) == ("firm", "site^wave")
    assert_array_equal(two_way.second_clusters, groups(panel.site, panel.wave))
    assert rows(panel, cluster="~firm").n_clusters == 4
    assert rows(panel, cluster=["site*wave"]).n_clusters == 18


def test_one_text_is_a_product_as_a_covariate_and_cells_as_a_label(panel):
    found = rows(panel, covariates="site * wave", cluster="site * wave")
    assert_array_equal(found.covariates["site * wave"], panel.site * panel.wave)
    assert found.n_clusters == 18


def test_a_column_named_like_a_formula_is_that_column(panel):
    assert rows(panel.assign(**{"site+wave": panel.firm}), cluster="site+wave").n_clusters == 4


@pytest.mark.parametrize("text", ["2*site + wave", "site + wave - 1", "site + wave^2 + 0"])
def test_arithmetic_that_merges_cells_is_warned_of(panel, text):
    with pytest.warns(UserWarning, match=r"merges the 18 cells.*'site\^wave'"):
        assert rows(panel, fixed_effects=text).source.doubts


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"fixed_effects": "site + wav"}, "Did you mean 'wave'"),
        ({"fixed_effects": "site#wav"}, "Did you mean 'wave'"),
        ({"fixed_effects": "site +"}, "nothing on one side"),
        ({"fixed_effects": "site/wave"}, r"cannot be divided.*site\^wave"),
        ({"fixed_effects": "site^z"}, "made of the instrument"),
        ({"fixed_effects": "firm*wave"}, "wildcard for 'firm_wave'"),
        ({"fixed_effects": "10*long + wave"}, "16 or more digits"),
        ({"cluster": "long - 10^17"}, "16 or more digits"),
        ({"cluster": "rounded^wave"}, "16 or more digits"),
        ({"cluster": "site + wave + firm"}, "one way or two, not 3"),
        ({"covariates": "x1 + town"}, r"must be numeric.*\['x1', 'town'\]"),
    ],
)
def test_formulas_that_are_refused(panel, roles, message):
    with pytest.raises(mqiv.DataError, match=message):
        rows(panel.assign(firm_wave=1, long=panel.site + 10**17, rounded=panel.site + 1e17), **roles)


def test_a_sum_of_covariates_shows_the_list_unless_it_is_plainly_meant(panel):
    with pytest.warns(UserWarning, match=r"\['x1', 'x2', 'site\^2'\]"):
        assert_allclose(rows(panel, covariates="x1 + x2 + site^2").covariates.squeeze(), panel.eval("x1+x2+site**2"))
    with pytest.warns(UserWarning, match="the sum"):
        assert len(rows(panel, covariates=["x1 + x2 - 1", "1 + x1 + x1^2/100"]).source.doubts) == 2
    assert not rows(panel, covariates=["(x1 + x2)", "0.3*x1 + 0.7*x2", "x1 + 1", "log(x1 + x2)"]).source.doubts


labels = st.sampled_from([["a", "a^b", "b", "^", "\\", "a\\", "b^"], [1, 11, 111, 10**17, 10**17 + 1], [0.5, 2.0, 7.0]])


@settings(max_examples=60, derandomize=True, database=None, deadline=None)
@given(st.lists(labels, min_size=2, max_size=3), st.integers(0, 100))
def test_a_cell_is_its_labels_in_any_part_of_the_rows(kinds, seed):
    rng = np.random.default_rng(seed)
    values = [[[*kind, None][at] for at in rng.integers(len(kind) + 1, size=60)] for kind in kinds]
    whole = crossed([pd.Series(each, dtype=object) for each in values])
    assert groups(whole.codes) == groups([None if None in cell else cell for cell in zip(*values, strict=True)])
    # A part of the rows has fewer labels, and may store them in another type.
    types = [{str: "string", int: "Int64", float: "float32"}[type(kind[0])] for kind in kinds]
    part = crossed([pd.Series(each[:9], dtype=dtype) for each, dtype in zip(values, types, strict=True)])
    assert part.tolist() == whole[:9].tolist()


@pytest.mark.filterwarnings("ignore")
def test_flags_and_job_files_cross_labels_as_they_are_spelt(panel, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    # As numbers, 1.1 and 1.10 would be one site, and the firms one.
    site = np.array(["1.1", "1.10", "2.5", "2.50", "3", "03"])[panel.site - 1]
    panel.assign(site=site, firm=panel.firm + 10**18).to_csv("panel.csv", index=False)
    roles = {"fixed_effects": "site^wave + firm", "cluster": "site#firm#wave", "subset": "wave < 3"}
    roles |= {"outcome": "y", "treatment": "a", "instrument": "z", "learners": "mean", "n_folds": "2", "n_jobs": "1"}
    assert main(["estimate", "panel.csv", "--json", *(f"--{k.replace('_', '-')}={v}" for k, v in roles.items())]) == 0
    flags = json.loads(capsys.readouterr().out)
    assert [(each["variable"], each["n_levels"]) for each in flags["fixed_effects"]] == [("site^wave", 12), ("firm", 4)]
    assert flags["n_clusters"] == 48
    keys = "".join(f'{key} = "{value}"\n' for key, value in roles.items())
    (tmp_path / "jobs.toml").write_text(f'version = 1\n[[jobs]]\nfile = "panel.csv"\n{keys}')
    assert main(["batch", "jobs.toml", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["jobs"][0]["result"]["estimates"] == flags["estimates"]


def test_partitions_give_the_same_cells_and_warnings(panel):
    import dask.dataframe as dd

    from mqiv._partitioned.table import PartitionedTable

    roles = Roles("y", "a", "z", "x1 + x2", cluster="firm^wave", fixed_effects=["site^town", "2*site + firm"])
    with pytest.warns(UserWarning, match="the sum|merges"):
        expected = prepare(panel, roles)
        table = PartitionedTable.open(dd.from_pandas(panel.sort_values("site"), npartitions=3), roles, None)
    found = table.sample(0, 1.0)[0]
    assert len(expected.source.doubts) == 2 and found.source.doubts == expected.source.doubts
    assert found.n_clusters == expected.n_clusters == 12
    assert (
        found.covariates["site^town"].value_counts().to_dict()
        == expected.covariates["site^town"].value_counts().to_dict()
    )

"""What the summary and `to_dict` say of fixed effects, clusters, draws of folds and the first stage."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mqiv

N = 600
ROWS = mqiv.datasets.simulate(N, random_state=4).assign(
    site=pd.Categorical(np.arange(N) // 6), c=np.arange(N) % 40, d=np.arange(N) // 20, w=np.arange(N) >= 6
)


def supplied(**options):
    roles = ROWS.attrs["roles"] | {"covariates": ["x1", "site"]}
    return mqiv.estimate_from_predictions(ROWS, mqiv.datasets.true_nuisances(ROWS), **roles, **options)


def changed(result, **fields):
    return replace(result, data=replace(result.data, **fields))


def test_a_plain_result_mentions_none_of_it():
    result = supplied()
    for words in ("Fixed effects", "information", "freedom", "draws", "cluster", "dependence"):
        assert words not in result.summary()
    found = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert (found["fixed_effects"], found["n_second_clusters"], found["draws_of_folds"]) == ([], None, 1)
    assert found["degrees_of_freedom"]["att"] is None
    assert result.uninformative_levels().empty


def test_levels_without_information_are_counted():
    result = changed(supplied(weights=ROWS.w.astype(float)), fixed_effects=("site",))
    sites = [rows for _, rows in ROWS[ROWS.w].groupby("site", observed=True)]
    one_arm = [rows.site.iloc[0] for rows in sites if rows.z.nunique() == 1]
    thin = sum(rows.z.nunique() == 2 and rows.z[rows.a == 1].nunique() < 2 for rows in sites)
    assert len(one_arm) > 1 and thin > 1
    assert result.to_dict()["fixed_effects"] == [
        {
            "variable": "site",
            "n_levels": 99,
            "lacking_instrument": {"n_levels": len(one_arm), "n_rows": 6 * len(one_arm)},
            "lacking_treated": {"n_levels": thin, "n_rows": 6 * thin},
        }
    ]
    assert list(result.uninformative_levels().query("lacks == 'instrument'").loc["site"].index) == one_arm
    for text in (result.summary(), result.to_latex(), result.to_markdown(), result._repr_html_()):
        assert "Fixed effects: site (99 levels)." in text
        assert f"instrument occurs: {len(one_arm)} levels of site ({6 * len(one_arm)} rows)." in text
        assert f"no treated row: {thin} levels of site ({6 * thin} rows)." in text


def test_clustering_that_the_user_did_not_ask_for_is_said():
    codes, words = np.arange(N) // 6, "dependence within small levels of site"
    assert words in changed(supplied(), fixed_effects=("site",), groupings=(codes,)).summary()
    assert words not in changed(supplied(cluster="site"), fixed_effects=("site",)).summary()


def test_two_way_clusters_and_their_degrees_of_freedom():
    result = supplied(cluster=["c", "d"])
    found = result.to_dict()
    assert "two-way clusters (40 of c and 30 of d)" in result.summary()
    assert (found["n_clusters"], found["n_second_clusters"], found["roles"]["second_cluster"]) == (40, 30, "d")
    [line] = [line for line in result.summary().splitlines() if line.startswith("Degrees of freedom")]
    assert all(f"{df:.1f}" in line for df in found["degrees_of_freedom"].values())


def test_draws_of_folds():
    result = supplied()
    [split] = result.splits
    result = replace(result, splits=(replace(split, adjustments=replace(split.adjustments, draws_of_folds=7)),))
    assert "averaged over 7 draws of the folds" in result.summary()
    assert result.to_dict()["draws_of_folds"] == 7


def test_the_first_stage_says_what_is_corrected_and_what_is_fitted():
    nuisances = {"pi": ROWS.z.mean(), "p0": 0.3, "p1": 0.4, "e0": 2.0, "e1": 2.0}
    result = mqiv.estimate_from_predictions(ROWS, nuisances, **ROWS.attrs["roles"], estimands="wald")
    observed = ROWS.a[ROWS.z == 1].mean() - ROWS.a[ROWS.z == 0].mean()
    assert observed != pytest.approx(0.1, abs=0.01)
    assert f"bias-corrected mean {observed:.4f}" in result.summary()
    assert "fitted values, before that correction, from 0.1000 to 0.1000" in result.summary()

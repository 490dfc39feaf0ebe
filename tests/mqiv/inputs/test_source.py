"""The record of where a sample came from."""

import numpy as np

import mqiv


def test_labels_and_dropped_rows_reach_the_result_and_its_file(data, truth, score, tmp_path):
    data = data.assign(a=data.a + 1, y=data.y.where(data.index >= 3), x1=data.x1.where(data.index % 500 != 0))
    data.attrs = {
        "column_names_to_labels": {"y": "Hours a week", "a": None, "unused": "Left out"},
        "variable_value_labels": {"a": {np.int8(1): "stayed", 2: "moved"}, "z": "no table"},
    }
    result = score(data, truth, covariates=["x1"], treatment_level=2, missing="drop")
    source = result.data.source
    assert (result.data.n_read, result.data.n_dropped, source.dropped_missing) == (1000, 4, {"y": 3, "x1": 2})
    assert source.variable_labels == {"y": "Hours a week"}
    assert (source.label("y"), source.label("a"), source.value_label("a", 2)) == ("Hours a week", "a", "moved")
    assert source.levels == {"treatment": ("stayed", "moved")}
    result.save(tmp_path / "r.mqiv")
    assert mqiv.load(tmp_path / "r.mqiv").data.source == source

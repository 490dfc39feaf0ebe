import json

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import mqiv


@pytest.fixture(scope="module")
def thinned(frame):
    """The first 12 rows lack a site, and 30 others of one arm are at a site of their own."""
    site = frame.site.mask(np.arange(len(frame)) < 12)
    return frame.assign(site=site.mask(site.notna() & (frame.z == 1) & (frame.z.cumsum() < 60), "a1"))


def test_the_other_groups_are_as_if_the_thin_ones_were_not_there(fit, thinned, predictions, sampling):
    found = fit(thinned, missing="keep", **sampling).subgroups("site", n_draws=500)
    kept = thinned.site.isin(["a", "b", "c"])
    expected = fit(thinned[kept], predictions[0][kept], **sampling).subgroups("site", n_draws=500)
    table = found.tidy()
    assert list(table.index) == ["site=a", "site=a1", "site=b", "site=c", "site=(missing)"]
    assert_allclose(table.loc[list(expected.labels)].drop(columns="omitted"), expected.tidy())
    assert (found.heterogeneity.df, found.heterogeneity.p_value) == (2, pytest.approx(expected.heterogeneity.p_value))
    assert table.loc[["site=a1", "site=(missing)"], :"joint_upper"].isna().all(axis=None)
    assert table.n_rows["site=(missing)"] == 12


def test_every_output_marks_a_thin_group(fit, thinned, tmp_path):
    result = fit(thinned, missing="keep")
    found = result.subgroups("site", n_draws=500)
    reason = f"has {thinned.a[:12].sum()} treated rows"
    assert "no treated row with z=0" in dict(found.omitted)["site=a1"]
    stored = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert stored["estimates"]["site=(missing)"]["estimate"] is None and reason in stored["omitted"]["site=(missing)"]
    mqiv.write_report(result, tmp_path / "report.html", analyses=[found])
    page = (tmp_path / "report.html").read_text("utf-8")
    for text in (found.summary(), found.to_latex(), found.to_markdown(), found.to_html(), page):
        assert f"Not estimated: site=(missing) {reason}" in text and ">nan<" not in text and " nan " not in text
    marks = mqiv.plots.subgroups(found, Figure().subplots()).texts
    assert [(mark.get_text(), mark.get_position()[1]) for mark in marks] == [
        ("too thin to estimate", y) for y in (1, 4)
    ]


def test_one_group_left_has_no_test_and_none_left_is_refused(fit, frame):
    found = fit(cluster="c").subgroups(frame.c < 3, n_draws=100)
    assert found.heterogeneity is None and "3 clusters with a treated row" in found.omitted[0][1]
    with pytest.raises(ValueError, match="119 more groups can have no effect either"):
        fit(cluster="c").subgroups(frame.c)

import dataclasses
import io
import json
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot, rc_context
from matplotlib.figure import Figure

import mqiv
from mqiv._method.fit import NuisanceReport
from mqiv._output.tables import Table

NAMES = ["<b>x", "a_b&c|d", r"$\bad$ 5% #{~^}"]
ANALYSES = {
    "result": lambda r: r,
    "subgroups": lambda r: r.subgroups(NAMES[1]),
    "projection": lambda r: r.projection(NAMES[1]),
    "exclusion_test": lambda r: r.exclusion_test(),
    "sensitivity": lambda r: r.sensitivity(),
    "robust_set": lambda r: r.robust_set(),
    "diagnostics": lambda r: r.diagnostics(),
}


@pytest.fixture(scope="module")
def result(fit, frame, predictions):
    """A result whose columns, levels and learners have names that are markup somewhere."""
    data = frame.assign(site=frame.site.map(dict(zip("abc", NAMES, strict=True))))
    data = data.rename(columns={"y": NAMES[0], "site": NAMES[1], "z": NAMES[2]})
    made = fit(data, predictions[:2], outcome=NAMES[0], covariates=[NAMES[1]], instrument=NAMES[2], weights="w")
    splits = []
    for split, share in zip(made.splits, (0.2, 0.4), strict=True):
        reports = {
            "pi": NuisanceReport(0.2, {"mean": share, NAMES[2]: 1 - share}, {"mean": 3.0, NAMES[2]: 2.0}, {}, {}, {}),
            "e0": NuisanceReport(share, {"mean": 1.0}, {"mean": 0.0}, {}, {}, {}),
        }
        splits.append(dataclasses.replace(split, reports=reports))
    return dataclasses.replace(made, splits=tuple(splits))


def parse_html(text):
    return ElementTree.fromstring(f"<root>{text.replace('<br>', '<br/>')}</root>")


@pytest.mark.parametrize("analyse", ANALYSES.values(), ids=ANALYSES)
def test_each_analysis_has_every_form(result, analyse):
    found = analyse(result)
    first = found.tidy().iloc[0, 0]
    assert isinstance(found.summary(), str)
    assert repr(found.summary()) == found.summary()
    assert all(f"{first:.4f}" in text for text in (found.summary(), repr(found), found._repr_html_()))
    assert f"${first:.3f}$" in found.to_latex()
    assert f"| {first:.2f} |" in found.to_markdown(digits=2)
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False)) == found.to_dict()
    assert "b" not in {element.tag for element in parse_html(found._repr_html_()).iter()}
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.level = 0.5


@pytest.mark.parametrize("analyse", ANALYSES.values(), ids=ANALYSES)
def test_a_loaded_result_gives_the_same_analyses(result, analyse, tmp_path):
    result.save(tmp_path / "result.mqiv")
    assert analyse(mqiv.load(tmp_path / "result.mqiv")).to_dict() == analyse(result).to_dict()


def test_names_stay_text(result):
    groups = result.subgroups(NAMES[1])
    labels = [row[0].text for row in parse_html(groups._repr_html_()).find(".//tbody")]
    assert labels == [f"{NAMES[1]}={name}" for name in sorted(NAMES)]
    assert r"a\_b\&c\textbar{}d=\textless{}b\textgreater{}x & " in groups.to_latex()
    assert r"\$\textbackslash{}bad\$ 5\% \#\{\textasciitilde{}\textasciicircum{}\}" in result.to_latex()
    assert r"| a\_b&amp;c\|d=&lt;b&gt;x |" in groups.to_markdown()


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.text(alphabet="a\\|&%$#_{}[]<>*`\n -", min_size=1))
def test_no_name_changes_a_tables_shape(name):
    shown = Table(name, pd.DataFrame({"estimate": [1.0]}, index=[name]), (name,))
    unescaped = re.sub(r"\\.", "", shown.markdown(3))
    assert [line.count("|") for line in unescaped.split("\n")] == [0, 0, 3, 3, 3, 0, 0]
    assert not set("<>*`[]_$") & set(unescaped)
    latex = re.sub(r"\\[^a-z]", "", shown.latex(3))
    assert [latex.count(character) for character in "&$%#_\n"] == [2, 2, 0, 0, 0, 11]
    assert latex.count("{") == latex.count("}")
    assert parse_html(shown.html()).find(".//tbody/tr/th").text == name


def test_small_and_large_numbers_are_not_rounded_away():
    latex = Table("", pd.DataFrame({"estimate": [-2.5e-7, 3e12], "p_value": [1e-30, 0.004]})).latex(3)
    assert r"$-2.50\times10^{-7}$ & $<0.001$" in latex
    assert r"$3.00\times10^{12}$ & $0.004$" in latex
    assert "| 0.09 |" in Table("", pd.DataFrame({"std_error": [0.093]})).markdown(2)


def test_bad_digits_are_refused(result):
    with pytest.raises(ValueError, match="digits"):
        result.to_latex(digits=-1)


def draw(name, subject):
    ax = Figure().subplots()
    assert getattr(mqiv.plots, name)(subject, ax) is ax
    return ax


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("estimates", NAMES[0]),
        ("learner_weights", NAMES[2]),
        ("learner_risks", NAMES[2]),
        ("first_stage", NAMES[2]),
        ("overlap", NAMES[2]),
        ("subgroups", NAMES[2]),
        ("sensitivity", "estimate is 0"),
    ],
)
def test_each_plot_makes_its_own_figure_and_keeps_names_as_text(result, name, shown):
    with rc_context({"svg.fonttype": "none", "backend": "agg"}):
        ax = getattr(mqiv.plots, name)(ANALYSES.get(name, ANALYSES["result"])(result))
        ax.figure.savefig(svg := io.BytesIO(), format="svg")
        pyplot.close(ax.figure)
    assert shown in "".join(ElementTree.fromstring(svg.getvalue()).itertext())


def test_plots_draw_the_tables_figures(result):
    def ends(lines):
        return np.array(lines.get_segments())[:, :, 0]

    assert np.allclose(ends(draw("estimates", result).collections[0]), result.tidy()[["ci_lower", "ci_upper"]])
    groups = result.subgroups(NAMES[1])
    assert np.allclose(ends(draw("subgroups", groups).collections[1]), groups.tidy()[["joint_lower", "joint_upper"]])
    curve = result.sensitivity()
    marks = [line.get_xdata()[0] for line in draw("sensitivity", curve).lines[-2:]]
    assert marks == [curve.tipping_interval, curve.tipping_estimate]
    assert [text.get_text() for text in draw("learner_weights", result).texts] == ["0.30", "1.00", "0.70", "-"]
    assert [text.get_text() for text in draw("learner_risks", result).texts] == ["50", "0.00", "0.00", "-"]


def test_histograms_count_rows_by_weight(result, frame, predictions):
    shares, edges, _ = draw("overlap", result).patches[-1].get_data()
    arm = frame.z == 1
    assert shares[edges[:-1] >= 0.5].sum() == pytest.approx(
        np.average(predictions[0].pi[arm] > 0.5, weights=frame.w[arm])
    )
    shares, edges, _ = draw("first_stage", result).patches[0].get_data()
    g = predictions[0].p1 - predictions[0].p0
    assert shares[30:].sum() == pytest.approx(np.average(g > edges[30], weights=frame.w))


@pytest.mark.parametrize(
    ("name", "message"),
    [("learner_weights", "supplied predictions"), ("subgroups", "result.subgroups"), ("sensitivity", "result.sens")],
)
def test_a_plot_of_what_is_not_there_is_refused(fit, name, message):
    with pytest.raises(ValueError, match=message):
        draw(name, fit())

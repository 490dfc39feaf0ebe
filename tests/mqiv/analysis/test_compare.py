import json
import re
import shutil
import subprocess
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure

import mqiv

ROWS = mqiv.datasets.simulate(800, random_state=3)
TRUTH = mqiv.datasets.true_nuisances(ROWS)
AWKWARD = ["50% of $y_1 & {x}^2", r"\input{x} #~`|<b>", '[a] *b* "c" -- d', "größe ≥ β₁\ntwo", "estimate"]


def result(rows=ROWS, **options):
    return mqiv.estimate_from_predictions(rows, TRUTH.loc[rows.index], **ROWS.attrs["roles"] | options)


@pytest.fixture(scope="module")
def three():
    return {
        "all": result(),
        "clustered": result(cluster=np.arange(800) // 20, weights=1 + ROWS.x2.rename("w")),
        "other": result(ROWS[:500].assign(y2=ROWS.y + 1), outcome="y2", estimands="wald"),
    }


def markdown_rows(text):
    return [[each.strip() for each in re.split(r"(?<!\\)\|", line)[1:-1]] for line in text.splitlines() if "| " in line]


def test_each_column_holds_its_own_result(three):
    head, *rows = markdown_rows(mqiv.compare(three, intervals=True, level=0.9).to_markdown(digits=2))
    assert head == ["", *three]
    place = {row[0]: number for number, row in enumerate(rows)}
    for column, each in enumerate(three.values(), start=1):
        value, error, low, high, _ = each.tidy(0.9).loc["wald"]
        found = [row[column] for row in rows[place["Wald"] :][:3]]
        assert found == [f"{value:.2f}", f"({error:.2f})", rf"\[{low:.2f}, {high:.2f}\]"]
    assert rows[place["ATT"]][3] == "-"
    assert rows[place["Outcome"]][1:] == ["y", "y", "y2"]
    assert rows[place["Weights"]][1:] == ["none", "w", "none"]
    assert rows[place["Rows"]][1:] == ["800", "800", "500"]
    assert rows[place["Clusters"]][1:] == ["-", "40", "-"]
    treated = ROWS[ROWS.a == 1]
    assert rows[place["Mean of the treated"]][2] == f"{np.average(treated.y, weights=1 + treated.x2):.2f}"
    assert "Instrument" not in place


def test_learners_are_named_where_they_differ(three):
    baseline = mqiv.estimate(ROWS, **ROWS.attrs["roles"], learners=["mean", "linear"], n_jobs=1)
    assert "Learners in (1): mean, linear.\nLearners in (2): none." in str(mqiv.compare(baseline, three["all"]))
    assert "Learners" not in str(mqiv.compare(baseline, baseline))


def test_every_way_to_pass_results_gives_the_same_figures(three):
    results = list(three.values())
    assert str(mqiv.compare(*results)) == str(mqiv.compare(results)) == str(mqiv.compare(iter(results)))
    table = mqiv.compare(three, estimands=["att"])
    assert table.tidy().index.tolist() == [("all", "att"), ("clustered", "att")]
    assert table.tidy().loc["all", "att"].equals(results[0].tidy().loc["att"])
    stored = json.loads(json.dumps(table.to_dict(), allow_nan=False))
    assert stored["results"]["clustered"]["estimates"]["att"]["std_error"] == results[1].se


def test_a_weak_column_is_named(three):
    noise = ROWS.assign(z=np.random.default_rng(0).integers(2, size=800))
    with pytest.warns(mqiv.WeakFirstStageWarning):
        weak = mqiv.estimate_from_predictions(noise, TRUTH.assign(pi=0.5, p0=0.44, p1=0.45), **ROWS.attrs["roles"])
    assert "Weak first stage in noise:" in str(mqiv.compare({"good": three["all"], "noise": weak}))
    assert "Weak" not in str(mqiv.compare(three["all"]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: mqiv.compare(), "nothing to compare"),
        (lambda r: mqiv.compare(r, "saved.mqiv"), r"column \(2\) is a str.*mqiv.load"),
        (lambda r: mqiv.compare(r.tidy()), "is a DataFrame"),
        (lambda r: mqiv.compare({1: r, "1": r}), "Two columns"),
        (lambda r: mqiv.compare(r, estimands="walt"), "Did you mean 'wald'"),
        (lambda r: mqiv.compare(r, level=95), "confidence level"),
        (lambda r: mqiv.compare(r).to_latex(digits=-1), "digits"),
    ],
)
def test_bad_input_is_refused(three, call, message):
    with pytest.raises(ValueError, match=message):
        call(three["all"])


@pytest.fixture(scope="module")
def awkward(three):
    each = three["all"]
    named = {name: replace(each, settings={"subset": [name]}) for name in AWKWARD}
    return mqiv.compare(named, intervals=True, title=AWKWARD[0])


def test_names_stay_text(awkward):
    page = ElementTree.fromstring(awkward.to_html().replace("<br>", "<br/>"))
    assert [each.text or "" for each in page.find("table/thead/tr")] == ["", *AWKWARD]
    assert {len(row) for row in markdown_rows(awkward.to_markdown())} == {len(AWKWARD) + 1}


def test_letters_that_pdflatex_lacks_are_kept_and_warned_of(three):
    for name, remedy in (("年龄", "XeLaTeX"), ("Wąs", "fontenc")):
        with pytest.warns(UserWarning, match=remedy):
            source = mqiv.compare({name: three["all"]}).to_latex()
        assert source.startswith("% ") and f"& {name} " in source


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles_and_fits_the_page(three, awkward, tmp_path):
    many = mqiv.compare([three["all"], three["clustered"]] * 6)
    tables = [each.to_latex() for each in (awkward, many, mqiv.compare(three), three["all"])]
    assert all(f"({number})" in tables[1] for number in range(1, 13))
    body = "\n\\clearpage\n".join(tables)
    (tmp_path / "paper.tex").write_text(
        f"\\documentclass{{article}}\\usepackage{{booktabs}}\\begin{{document}}\n{body}\n\\end{{document}}", "utf-8"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "paper.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout
    assert "Overfull" not in run.stdout and "too large" not in run.stdout


def test_a_chosen_level_is_named():
    chosen = result(ROWS.assign(z=np.where(ROWS.z, "letter", "none")), instrument_level="letter")
    assert ["Instrument", "z", "z = letter"] in markdown_rows(mqiv.compare(result(), chosen).to_markdown())
    assert "with quasi-instrument z = letter" in chosen.summary()


def test_a_comparison_is_drawn_as_a_forest_plot(three):
    table = mqiv.compare(three, estimands=["att", "wald"], level=0.9)
    ax = mqiv.plots.estimates(table, Figure().subplots())
    assert [label.get_text() for label in ax.get_yticklabels()] == list(three)
    assert ax.get_xlabel() == "Effect on each result's outcome, with 90% interval"
    for estimand, lines in zip(table.estimands, ax.collections, strict=True):
        expected, segments = table.tidy().xs(estimand, level="estimand"), np.array(lines.get_segments())
        assert np.allclose(segments[:, :, 0], expected[["ci_lower", "ci_upper"]])
        assert [list(three)[round(row)] for row in segments[:, 0, 1]] == list(expected.index)
    with pytest.raises(ValueError, match="not a dict"):
        mqiv.plots.estimates(three)

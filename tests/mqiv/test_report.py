import base64
import json
import re
import zipfile
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import mqiv
from mqiv.cli import main

NAME = '<b>x</b> & "$a^{$" 年龄'
ROWS = mqiv.datasets.simulate(600, random_state=1)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data

    def words_of_pictures(self):
        pictures = [base64.b64decode(link.removeprefix("data:image/svg+xml;base64,")) for link in self.links]
        return ["".join(ElementTree.fromstring(picture).itertext()) for picture in pictures]


@pytest.fixture(scope="module")
def result():
    frame = ROWS.rename(columns={"y": NAME}).assign(**{"<i>g": np.where(ROWS.x1 > 0.5, "<script>", "=1+1")})
    roles = {"outcome": NAME, "treatment": "a", "instrument": "z", "covariates": ["x1", "x2", "<i>g"]}
    return mqiv.estimate(frame, **roles, learners=["mean", "linear"], n_jobs=1)


@pytest.fixture(scope="module")
def page(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    analyses = [result.subgroups("<i>g", n_draws=200), result.sensitivity(), result.robust_set()]
    mqiv.write_report(result, path, analyses=analyses, level=0.9)
    return Page(path)


def test_the_page_holds_the_figures(result, page):
    for figure in (result.coef, result.se, *result.confint(0.9), result.sensitivity().kappa.estimate):
        assert f"{figure:.4f}" in page.text
    for words in ("Most influential rows", "Weak-instrument-robust", "random_state", "SHA-256", "numpy "):
        assert words in page.text


def test_the_page_needs_no_other_file(page):
    assert len(page.links) == 7
    assert all(link.startswith("data:image/svg+xml;base64,") for link in page.links)
    assert not page.tags & {"script", "link", "iframe"}


def test_names_stay_text(page):
    assert not page.tags & {"b", "i"}
    assert NAME in page.text and "<i>g=<script>" in page.text
    balance, estimates, *_ = page.words_of_pictures()
    assert "<i>g=" in balance and NAME in estimates


def test_a_weak_first_stage_is_shown_to_the_reader(tmp_path):
    frame = ROWS.assign(z=np.random.default_rng(0).integers(2, size=len(ROWS)))
    nuisances = {"pi": 0.5, "p0": 0.44, "p1": 0.45, "e0": 2.0, "e1": 2.0}
    with pytest.warns(mqiv.WeakFirstStageWarning):
        weak = mqiv.estimate_from_predictions(
            frame, nuisances, outcome="y", treatment="a", instrument="z", estimands="wald"
        )
    mqiv.write_report(weak, tmp_path / "weak.html", title="A & B")
    text = Page(tmp_path / "weak.html").text
    assert "Weak first stage" in text and "A & B" in text


def test_placebos_fixed_effects_and_the_ratio_are_on_the_page_once(tmp_path):
    frame = ROWS.assign(y=ROWS.y - ROWS.y.min(), **{"<i>site": np.arange(600) // 4})
    truth = mqiv.datasets.true_nuisances(ROWS)
    result = mqiv.estimate_from_predictions(frame, truth, **ROWS.attrs["roles"] | {"covariates": ["<i>site"]})
    data = replace(result.data, fixed_effects=("<i>site",), placebos=ROWS[["y"]].set_axis([NAME], axis=1))
    result = replace(result, data=data, splits=(replace(result.splits[0], placebos={NAME: truth}),))
    analyses = [result.placebo_test(), result.effect_ratio(), result.sensitivity()]
    for given in ([], analyses):
        mqiv.write_report(result, tmp_path / "report.html", analyses=given)
        page = Page(tmp_path / "report.html")
        text = page.text.partition("The summary as text")[0]
        assert not page.tags & {"b", "i"}
        assert text.count(f"{NAME} (treated)") == text.count("as a ratio") == 1
        assert text.index("reject the model") < text.index("Std. error")
        assert "Fixed effects: <i>site (150 levels)" in text and "No information" in text
    assert any(f"placebo {NAME} suggests" in words for words in page.words_of_pictures())


def test_few_clusters_are_shown_to_the_reader(tmp_path):
    with pytest.warns(mqiv.FewClustersWarning):
        few = mqiv.estimate_from_predictions(
            ROWS, mqiv.datasets.true_nuisances(ROWS), **ROWS.attrs["roles"], cluster=np.arange(600) % 6
        )
    mqiv.write_report(few, tmp_path / "few.html")
    text = Page(tmp_path / "few.html").text
    assert "Few clusters" in text and "Degrees of freedom" in text


def test_names_of_analyses_are_refused_with_an_example(result, tmp_path):
    with pytest.raises(ValueError, match=r"such as \[result.sensitivity\(\)\], not 'sensitivity'"):
        mqiv.write_report(result, tmp_path / "report.html", analyses=["sensitivity"])


def report(result, folder, **options):
    mqiv.write_report(result, folder / "report.html", **options)
    return Page(folder / "report.html")


def supplied(frame=ROWS, **options):
    truth = mqiv.datasets.true_nuisances(ROWS).loc[frame.index]
    return mqiv.estimate_from_predictions(frame, truth, **ROWS.attrs["roles"] | options)


def test_the_page_opens_in_plain_words_and_ends_with_the_detail(result, page):
    places = [
        page.text.index(f"\n{each}\n") for each in ("The finding", "What must be assumed", "The sample", "Learners")
    ]
    assert places == sorted(places)
    opening = page.text[places[0] : places[2]]
    assert f"raise “{NAME}” by {result.coef:.2f} on average" in opening
    assert "from {:.2f} to {:.2f}".format(*result.confint(0.9)).replace("-", "−") in opening
    assert not re.search(r"nuisance|estimand|\batt\b|\bpi\b|result\.", opening, flags=re.IGNORECASE)


def test_a_labelled_file_is_reported_in_its_own_words(tmp_path):
    frame = ROWS.assign(y=(ROWS.y > 2) * 1.0, z=ROWS.z + 1, g=np.arange(600) % 2, x2=ROWS.x2.mask(ROWS.index < 90))
    frame["day"] = pd.Timestamp("2020-03-01") + pd.to_timedelta(np.arange(600) % 3, "D")
    labels = {"y": "In work", "a": "Trained", "z": "Letter", "x1": "Age", "x2": "Savings", "g": "Sex"}
    values = {"z": {1: "Not sent", 2: "Sent"}, "g": {0: "Man", 1: "Woman"}}
    frame.to_stata(tmp_path / "s.dta", write_index=False, variable_labels=labels, value_labels=values)
    flags = "--outcome y --treatment a --instrument z --instrument-level Sent --covariates x2,g,day --missing drop"
    flags += f" --learners mean,linear --n-jobs 1 --subset x1>0.1 --save {tmp_path / 's.mqiv'}"
    assert main(["estimate", str(tmp_path / "s.dta"), *flags.split()]) == 0
    saved = mqiv.load(tmp_path / "s.mqiv")
    page = report(saved, tmp_path, analyses=[saved.subgroups("g", n_draws=200), saved.sensitivity()])
    inside = frame[frame.x1 > 0.1]
    kept = inside.dropna()
    assert f"the chance that “In work” is 1 by {abs(100 * saved.coef):.0f}" in page.text
    for words in (
        "Rows read600",
        f"not in the subset x1>0.1{600 - len(inside)}",
        f"missing or infinite{len(inside) - len(kept)}Rows analysed{len(kept)}",
        f"“Savings” ({len(inside) - len(kept)})",
        f"“Letter” is Sent; treated{((kept.z == 2) & (kept.a == 1)).sum()}",
        "“x1” is labelled “Age”",
        "Sex=Woman",
        "day2020-03-02",
        "% of the rows were dropped",
    ):
        assert words in page.text
    source = (tmp_path / "report.html").read_text(encoding="utf-8")
    figures = re.findall("<figure>.*?</figure>", source)
    assert sum("<table" in each or "<img" in each for each in figures) == source.count("<table") + len(page.links)
    assert all(re.search("</strong><p>.{40,}</p></figcaption>.*where x1&gt;0.1", each) for each in figures)


def test_a_logarithm_is_given_in_percent_and_not_as_a_ratio(tmp_path):
    result = supplied(ROWS.assign(pay=np.exp(ROWS.y.clip(lower=0))), outcome="log(pay)")
    text = report(result, tmp_path).text
    assert f"a change of {100 * (np.exp(result.coef) - 1):.0f}%" in text and "as a ratio" not in text


@pytest.mark.parametrize(
    ("frame", "doubt"),
    [
        (ROWS, "no cause for doubt"),
        (ROWS.assign(y=ROWS.y.mask(ROWS.index == ROWS.a.idxmin(), 60)), "one row sways"),
        (ROWS.assign(x2=ROWS.x2 + 0.2 * ROWS.z), "arms unlike each other"),
        (ROWS.assign(y=ROWS.z * (1 - ROWS.a) + 0.0), "impossible estimate"),
    ],
)
def test_the_verdict_follows_the_data(frame, doubt, tmp_path):
    opening = report(supplied(frame), tmp_path).text.partition("What must be assumed")[0]
    assert doubt in opening.lower()


def test_a_result_with_no_att_states_the_assumption_that_it_makes(tmp_path):
    text = report(supplied(estimands="wald"), tmp_path).text
    assert "It has no direct effect." in text and "may also affect" not in text


def test_a_file_of_version_1_is_reported(tmp_path):
    old = mqiv.load(Path(__file__).parent / "fixtures" / "result-v1.mqiv")
    text = report(old, tmp_path).text
    assert f"Rows analysed{len(old.data):,}" in text and "größe=" in text


def test_stopped_learners_are_shown_as_stopped(result, tmp_path):
    reports = dict(result.splits[0].reports)
    for name, share in (("pi", 1.0), ("e0", 0.4)):
        weights, risks = {"mean": 1 - share, "linear": share}, reports[name].risks | {"mean": np.nan}
        reports[name] = replace(reports[name], weights=weights, risks=risks, stopped={"mean": share})
    raced = replace(result, splits=(replace(result.splits[0], reports=reports),))
    raced.save(tmp_path / "raced.mqiv")
    assert "NaN" not in zipfile.ZipFile(tmp_path / "raced.mqiv").read("manifest.json").decode()
    for each in (raced, mqiv.load(tmp_path / "raced.mqiv")):
        page = report(each, tmp_path)
        for text in (each.summary(), page.text):
            assert "folds): mean 0% to 100%." in text
            assert not re.search(r"\bnan\b", text, flags=re.IGNORECASE)
        assert re.search(r"\npi +[\d.]+ +stopped +1.00\n", each.summary())
        assert page.words_of_pictures()[-1].count("stopped") == 2
        assert json.loads(json.dumps(each.to_dict(), allow_nan=False)) == raced.to_dict()
    assert "Stopped" not in result.summary()


def test_an_impossible_untreated_mean_still_looks_impossible_when_rounded(tmp_path):
    frame = ROWS.assign(
        y=((ROWS.a == 1) & (ROWS.index % 3 == 0) | (ROWS.z == 1) & (ROWS.a == 0) & (ROWS.index % 40 == 0)) * 1.0
    )
    means = frame.groupby("z")[["a", "y"]].mean()
    nuisances = {"pi": frame.z.mean()} | {f"{n}{z}": means[c][z] for n, c in ("pa", "ey") for z in (0, 1)}
    result = mqiv.estimate_from_predictions(frame, nuisances, **ROWS.attrs["roles"], estimands="wald")
    assert -0.05 < frame.y[frame.a == 1].mean() - result.estimates["wald"].estimate < 0
    assert re.search(r"would have a mean 'y' of -0\.0*[1-9]", report(result, tmp_path).text)


def test_a_failed_placebo_is_named_with_those_among_whom_it_fails(tmp_path):
    rng, treated_arm = np.random.default_rng(0), ROWS.a * (2 * ROWS.z - 1)
    placebos = {f"noise{number}": rng.normal(size=600) for number in range(5)}
    # The untreated make up for the treated, so that the arms are alike over all rows.
    untreated = treated_arm.groupby(ROWS.z).transform("sum") / (1 - ROWS.a).groupby(ROWS.z).transform("sum")
    placebos["earlier"] = treated_arm - (1 - ROWS.a) * untreated + rng.normal(size=600)
    roles = ROWS.attrs["roles"] | {"covariates": [], "placebos": list(placebos)}
    result = mqiv.estimate(ROWS.assign(**placebos), **roles, learners=["mean"], n_jobs=1)
    card = re.search("Placebo tests: cause for doubt.*", report(result, tmp_path).text)[0]
    assert "differ in “earlier” among the treated." in card and "noise" not in card
    assert "Wald and single arm as well" in card


def test_the_page_says_whose_effect_it_is_when_levels_are_set_aside(tmp_path):
    frame = ROWS.assign(site=np.arange(600) % 6)
    frame = frame[(frame.site > 0) | (frame.z == 0)]
    result = mqiv.estimate(frame, **ROWS.attrs["roles"], fixed_effects="site", learners=["mean"], n_folds=2, n_jobs=1)
    text = report(result, tmp_path).text
    assert f"of “site” in which the instrument varies ({frame.a[frame.site > 0].sum()} of the rows)" in text
    assert f"only one arm of the instrument{(frame.site == 0).sum()}" in text and "with a weight of 0" not in text

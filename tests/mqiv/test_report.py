import base64
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

import mqiv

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

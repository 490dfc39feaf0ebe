"""Fixed effects, placebos, two-way clusters and the ratio, on the command line and in job files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mqiv

pytestmark = pytest.mark.filterwarnings("ignore::mqiv.OverlapWarning", "ignore::mqiv.FewClustersWarning")
BASE = "estimate people.csv --outcome y --treatment a --instrument z --covariates x1,x2"
FITTED = f"{BASE} --learners mean,linear --n-folds 3 --n-jobs 1"
SUPPLIED = f"{BASE} --nuisances pi,p0,p1,e0,e1,e10,e11"


@pytest.fixture
def rows(people):
    order = np.arange(len(people))
    frame = people.assign(site=10 * (order % 6), year=1990 + order // 20, worked=(people.y > people.y.median()) * 1)
    frame = frame.assign(before=people.x1 + np.random.default_rng(0).normal(size=len(people)))
    frame = frame.assign(
        **{"city, state": order % 50, "=before": frame.before, "gappy": frame.before.mask(order > 300)}
    )
    frame.to_csv("people.csv", index=False)
    return frame


@pytest.fixture
def no_fitting(monkeypatch):
    monkeypatch.setattr(mqiv, "estimate", lambda *_, **__: pytest.fail("the fit began"))


def test_the_flags_give_what_python_gives(cli, rows, fit):
    found = cli(f"{FITTED} --fixed-effects site --placebos before --cluster village,site --json").json
    assert found == fit(rows, fixed_effects=["site"], placebos=["before"], cluster=["village", "site"]).to_dict()
    assert [(each["variable"], each["n_levels"]) for each in found["fixed_effects"]] == [("site", 6)]
    assert len(found["placebo_test"]["estimates"]) == 2


def test_a_fixed_effect_serves_subgroups_and_subsets(cli, rows):
    found = cli(f"{FITTED} --fixed-effects site --subgroups site --subset 'site >= 30' --n-draws 200 --json").json
    assert list(found["analyses"]["subgroups"]["estimates"]) == ["site=30", "site=40", "site=50"]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("village", ["village", None]),
        ("village,year", ["village", "year"]),
        ("'city, state'", ["city, state", None]),
        ("""'"city, state"'""", ["city, state", None]),
        ("""'year,"city, state"'""", ["year", "city, state"]),
    ],
)
def test_cluster_names(cli, rows, text, names):
    roles = cli(f"{SUPPLIED} --cluster {text} --exclusion-test --json").json["roles"]
    assert [roles["cluster"], roles.get("second_cluster")] == names


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"{SUPPLIED} --fixed-effects site", "nothing is fitted, so --fixed-effects cannot apply"),
        (f"{SUPPLIED} --placebos before --sensitivity", "nothing is fitted, so --placebos cannot apply"),
        (f"{FITTED} --cluster village,yaer", "'yaer'"),
        (f"{SUPPLIED} --cluster village,year,site", "one way or two"),
        (f"{FITTED} --fixed-effects stie", "'stie'"),
        (f"{FITTED} --placebo-test", "no placebos"),
        (f"{FITTED} --outcome before --effect-ratio", "never negative"),
        (f"{FITTED} --fixed-effects village --subgroups village", "treated rows"),
        (
            f"{FITTED} --fixed-effects site,village --projection village --placebos gappy --missing drop",
            "treated rows",
        ),
    ],
)
def test_refusals_come_before_the_fit(cli, rows, no_fitting, line, words):
    run = cli(line)
    assert run.status == 2 and words in run.err


def test_analyze_gives_the_placebo_tests_and_the_ratio(cli, rows):
    assert cli(f"{FITTED} --outcome worked --placebos before --placebo-test --save r.mqiv").status == 0
    result = mqiv.load("r.mqiv")
    found = cli("analyze r.mqiv --placebo-test --effect-ratio --level 0.9 --json").json["analyses"]
    assert found == {
        "placebo_test": result.placebo_test(0.9).to_dict(),
        "effect_ratio": result.effect_ratio(0.9).to_dict(),
    }
    for flags in ("", "--placebo-test --effect-ratio"):
        text = cli(f"analyze r.mqiv {flags} --markdown r.md").out
        assert text.count("before (treated)") == text.count("as a ratio") == 1
        assert Path("r.md").read_text(encoding="utf-8").count("before (treated)") == 1


def test_a_job_file(cli, rows, write_jobs):
    write_jobs(
        'fixed_effects = ["site"]\nplacebos = "=before"\n'
        '[[jobs]]\nname = "two"\noutcome = "worked"\ncluster = ["village", "city, state"]\neffect_ratio = true\n'
        '[[jobs]]\nname = "one"\ncluster = "city, state"\nplacebos = ""\n'
    )
    two, one = (job["result"] for job in cli("batch jobs.toml --json").json["jobs"])
    assert (two["n_second_clusters"], one["n_clusters"], one["placebo_test"]) == (50, 50, None)
    table = pd.read_csv("jobs-results.csv").set_index(["job", "analysis", "term"]).sort_index()
    placebos = table.loc[("two", "placebo_test")]
    assert list(placebos.index) == ["'=before (all)", "'=before (treated)", "joint"]
    assert placebos.p_value["joint"] == pytest.approx(two["placebo_test"]["p_value"])
    assert table.p_value[("two", "effect_ratio", "ratio")] == pytest.approx(two["effect_ratio"]["p_value"])

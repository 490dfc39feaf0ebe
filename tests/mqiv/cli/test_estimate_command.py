import inspect
import os
import re
import socket
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mqiv
import superlearner
from mqiv.batch._options import OPTIONS

pytestmark = pytest.mark.filterwarnings("ignore::mqiv.OverlapWarning")
ROLES = "--outcome y --treatment a --instrument z"
BASE = f"estimate people.csv {ROLES} --covariates x1,x2"
QUICK = "--learners mean,linear --n-jobs 1"
SUPPLIED = f"{BASE} --nuisances pi,p0,p1,e0,e1,e10,e11"
NUISANCES = ["pi", "p0", "p1", "e0", "e1", "e10", "e11"]
KEYWORDS = {"outcome": "y", "treatment": "a", "instrument": "z", "covariates": ["x1", "x2"]}


def in_python(frame, **options):
    return mqiv.estimate(frame, **KEYWORDS | {"learners": ["mean", "linear"], "n_jobs": 1} | options)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--seed 3 --n-folds 3 --n-repeats 2", {"random_state": 3, "n_folds": 3, "n_repeats": 2}),
        ("--weights w --cluster village --folds fold", {"weights": "w", "cluster": "village", "folds": "fold"}),
        ("--no-stabilize --meta best --clip 0.2", {"stabilize": False, "meta": "best", "clip": 0.2}),
        ("--stacking short --estimands wald,att", {"stacking": "short", "estimands": ["wald", "att"]}),
        ("--instrument-probability 0.5", {"instrument_probability": 0.5}),
        ("--instrument-probability pi", {"instrument_probability": "pi"}),
        ("--instrument-level 0 --treatment-level 0", {"instrument_level": "0", "treatment_level": "0"}),
        (
            "--learners-for pi=mean --learners-for e=linear",
            {"learners": {"default": ["mean", "linear"], "pi": ["mean"], "e": ["linear"]}},
        ),
    ],
)
def test_flags_give_what_python_gives(cli, people, flags, options):
    assert cli(f"{BASE} {QUICK} {flags} --json").json == in_python(people, **options).to_dict()


def test_tuning_flags_reach_the_learners(cli, people):
    run = cli(f"{BASE} {QUICK} --learners-for pi=lightgbm --tune-trials 2 --n-folds 2 --estimands wald --json")
    libraries = {"default": ["mean", "linear"], "pi": ["lightgbm"]}
    tuned = {name: superlearner.tuned_library(library, n_trials=2) for name, library in libraries.items()}
    assert run.json == in_python(people, learners=tuned, n_folds=2, estimands="wald").to_dict()
    assert (
        run.json["estimates"]
        != in_python(people, learners=libraries, n_folds=2, estimands="wald").to_dict()["estimates"]
    )


def test_every_keyword_of_the_python_interface_has_an_option():
    renamed = {"data": "file", "client": "scheduler", "random_state": "seed", "by": "subgroups", "on": "projection"}
    renamed |= {"estimand": "analysis_estimand", "self": "file"}
    methods = ["subgroups", "projection", "exclusion_test", "sensitivity", "robust_set", "diagnostics", "to_latex"]
    functions = [mqiv.estimate, mqiv.estimate_from_predictions, *(getattr(mqiv.Result, name) for name in methods)]
    keywords = {renamed.get(name, name) for function in functions for name in inspect.signature(function).parameters}
    assert keywords <= set(OPTIONS)


def test_every_flag_is_in_the_reference(cli):
    reference = (Path(__file__).parents[3] / "docs" / "cli.md").read_text(encoding="utf-8")
    for command in ("demo", "estimate", "analyze", "batch"):
        flags = set(re.findall(r"--[a-z-]+", cli(f"{command} --help").out))
        assert flags <= set(re.findall(r"--[a-z-]+", reference))


def test_odd_names_in_a_european_file(cli, people):
    odd = people.rename(columns={"x1": "b,c", "x2": "größe", "y": "0"}).assign(a=people.a.map({0: "nein", 1: "oui"}))
    odd.loc[5, "größe"] = -99
    odd.to_csv("odd.txt", index=False, sep=";", decimal=",", encoding="cp1252")
    run = cli(
        "estimate odd.txt --outcome 0 --treatment a --treatment-level oui --instrument z --encoding cp1252 "
        f"""--covariates '"b,c"' --covariates größe --na-values -99,-98 --missing drop {QUICK} --json"""
    )
    assert run.json["estimates"] == in_python(people.drop(index=5)).to_dict()["estimates"]
    assert (run.json["roles"]["covariates"], run.json["n_dropped"]) == (["b,c", "größe"], 1)


def test_a_subset_is_applied_and_recorded(cli, people):
    people.to_parquet("people.parquet")
    found = cli(f"{BASE.replace('.csv', '.parquet')} {QUICK} --subset 'region == north' --subset x2\\>0.1 --json").json
    assert found["estimates"] == in_python(people.query("x1 > 0.5 and x2 > 0.1")).to_dict()["estimates"]
    assert found["settings"]["subset"] == ["region == north", "x2>0.1"]


def test_a_subset_picks_two_arms_of_three(cli, people):
    arm = people.z.map({0: "control", 1: "letter"}).mask(people.index % 9 == 0, "call")
    people.assign(z=arm).to_csv("people.csv", index=False)
    found = cli(f"{BASE} {QUICK} --subset 'z in control,letter' --instrument-level letter --json").json
    assert found["estimates"] == in_python(people[arm != "call"]).to_dict()["estimates"]


def test_exported_nuisances_give_the_estimate_back(cli, people):
    fitted = cli(f"{BASE} {QUICK} --n-repeats 2 --export-nuisances n.csv --json").json
    exported = pd.read_csv("n.csv", index_col="row", engine="pyarrow")
    assert set(exported["fold_2"]) == set(range(5))
    people.set_axis(people.index + 1).join(exported).to_csv("people.csv", index=False)
    columns = ",".join(f"{name}={name}_{split}" for split in (1, 2) for name in NUISANCES)
    assert cli(f"{BASE} --nuisances {columns} --json").json["estimates"] == fitted["estimates"]


def test_analyses_agree_with_python_now_and_from_the_saved_result(cli, people):
    flags = (
        "--level 0.9 --subgroups x1 --bins 2 --projection x1,x2 --n-draws 500 --bootstrap-seed 4 --exclusion-test "
        "--bias -0.1,0.2 --robust-set --diagnostics --n-influential 3 --analysis-estimand wald --json"
    )
    result = mqiv.estimate_from_predictions(
        people.set_axis(people.index + 1), dict(zip(NUISANCES, people[NUISANCES].to_numpy().T, strict=True)), **KEYWORDS
    )
    family = {"estimand": "wald", "level": 0.9, "n_draws": 500, "random_state": 4}
    expected = {
        "subgroups": result.subgroups("x1", bins=2, **family),
        "projection": result.projection(["x1", "x2"], **family),
        "exclusion_test": result.exclusion_test(0.9),
        "sensitivity": result.sensitivity([-0.1, 0.2], level=0.9),
        "robust_set": result.robust_set(0.9, estimand="wald"),
        "diagnostics": result.diagnostics(estimand="wald", n_influential=3),
    }
    now = cli(f"{SUPPLIED} --save r.mqiv {flags}").json
    assert now == result.to_dict(0.9) | {"analyses": {name: each.to_dict() for name, each in expected.items()}}
    assert cli(f"analyze r.mqiv {flags}").json == now


def test_tables_and_report_are_written(cli, people):
    run = cli(
        f"{SUPPLIED} --sensitivity --save r.mqiv --latex t.tex --markdown t.md --digits 5 --label k --report r.html"
    )
    result = mqiv.load("r.mqiv")
    sensitivity = result.sensitivity()
    assert (run.status, run.out) == (0, f"{result.summary()}\n\n{sensitivity.summary()}\n")
    assert Path("t.tex").read_text() == f"{result.to_latex(digits=5, label='k')}\n\n{sensitivity.to_latex(5)}\n"
    assert Path("t.md").read_text() == f"{result.to_markdown(digits=5)}\n\n{sensitivity.to_markdown(5)}\n"
    page, shown = Path("r.html").read_text(encoding="utf-8"), sensitivity._table()
    assert all(part in page for part in (shown.title, shown.bare_html(), *shown.notes))


def test_a_learner_that_prints_does_not_spoil_the_json(cli, people, monkeypatch):
    real = mqiv.estimate
    monkeypatch.setattr(mqiv, "estimate", lambda *rows, **options: print("did not converge") or real(*rows, **options))
    run = cli(f"{BASE} {QUICK} --json")
    assert run.json["n_rows"] == 600
    assert "did not converge" in run.err


def test_warnings_are_plain_lines_beside_strict_json(cli, people):
    people.assign(z=np.random.default_rng(1).integers(2, size=600), pi=0.5).to_csv("people.csv", index=False)
    run = cli(f"{SUPPLIED} --robust-set --json")
    assert re.fullmatch(r"mqiv: warning: Weak first stage: .*\n", run.err)
    assert run.json["analyses"]["robust_set"]["pieces"][0][0] is None


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("estimat", "invalid choice"),
        ("estimate people.csv --outcome y", "required: --treatment, --instrument"),
        (f"{BASE} --n-fold 3", "Did you mean '--n-folds'"),
        (f"{BASE} --n-folds many", "--n-folds: expected a whole number"),
        (f"{BASE} --covariates '\"b,c'", "double quotes"),
        (f"{BASE} --covariates regio", "Did you mean 'region'"),
        (f"estimate absent.csv {ROLES}", "absent.csv"),
        (f"{BASE} --subgroups region", "'region' is not one"),
        (f"{BASE} --subgroups x1", "600 groups"),
        (f"{BASE} --estimands wald --sensitivity", "needs the estimand 'att'"),
        (f"{BASE} --report absent/r.html", "folder absent exists"),
        (f"{BASE} --save .", "is a folder"),
        (f"{BASE} --export-nuisances people.csv", "is also an input"),
        (f"{BASE} --export-nuisances n.xlsx", ".csv or .parquet"),
        (f"{BASE} --latex t --markdown ./t", "named twice"),
        (f"{BASE} --checkpoint people.csv/fits", "Cannot write"),
        (f"{SUPPLIED} --learners fast", "nothing is fitted"),
        (f"{SUPPLIED},pi=w", "unequally often"),
        ("analyze people.csv", "not a saved mqiv result"),
        ("analyze absent.mqiv", "absent.mqiv: No such file"),
        ("batch absent.toml", "absent.toml: No such file"),
    ],
)
def test_bad_input_is_one_message_before_any_fit(cli, people, monkeypatch, line, message):
    monkeypatch.setattr(mqiv, "estimate", None, raising=False)
    run = cli(line)
    assert (run.status, run.out) == (2, "")
    assert re.fullmatch(f"mqiv: error: .*{re.escape(message)}.*\n", run.err)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--learners xgbost", "xgboost"),
        ("--learners-for q=mean", "'q'"),
        ("--device tpu", "tpu"),
        ("--n-jobs 0", "n_jobs"),
    ],
)
def test_the_estimators_refusals_are_one_message(cli, people, flags, message):
    run = cli(f"{BASE} {flags}")
    assert run.status == 2
    assert re.fullmatch(f"mqiv: error: .*{message}.*\n", run.err)


@pytest.mark.parametrize(
    ("flags", "module", "extra"),
    [
        ("--scheduler 127.0.0.1:1", "distributed", "dask"),
        ("--tune-trials 2", "optuna", "tune"),
        ("--learners mean,pygam", "pygam", "pygam"),
    ],
)
def test_a_missing_extra_gives_its_install_command(cli, people, monkeypatch, flags, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    run = cli(f"{BASE} {flags}")
    assert run.status == 2
    assert re.fullmatch(rf"mqiv: error: .*pip install \"\.\[{extra}\]\".*\n", run.err)


def test_a_scheduler_does_the_fits(cli, people):
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        remote = cli(f"{BASE} {QUICK} --n-folds 2 --scheduler {cluster.scheduler_address} --json").json
        assert cluster.workers[0].state.executed_count > 0
    assert remote["estimates"] == in_python(people, n_folds=2).to_dict()["estimates"]


def test_an_absent_scheduler_is_one_message(cli, people):
    import dask

    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "200ms"}):
        deaf.bind(("127.0.0.1", 0))
        run = cli(f"{BASE} --scheduler tcp://127.0.0.1:{deaf.getsockname()[1]}")
    assert run.status == 2
    assert re.fullmatch("mqiv: error: Could not reach a Dask scheduler.*\n", run.err)


def test_the_demo_finds_the_truth(cli):
    run = cli(f"demo {QUICK} --json")
    att = run.json["estimates"]["att"]
    assert abs(att["estimate"] - 0.6776) < 3 * att["std_error"] < 0.3
    assert run.err == ""
    assert "the true ATT is 0.6776" in cli(f"demo --rows 600 {QUICK}").out


@pytest.mark.skipif(
    not Path(os.environ.get("MQIV_DATA_DIR", ""), "AE.rda").is_file(), reason="no AE.rda in MQIV_DATA_DIR"
)
def test_the_fertility_demo(cli):
    found = cli(f"demo --fertility {QUICK} --json").json
    assert found["n_rows"] == 209_133
    assert found["estimates"]["att"]["estimate"] == pytest.approx(-4.85, abs=1.2)


def test_a_covariate_numbered_like_an_id_needs_a_flag(cli, people):
    people.assign(day=np.arange(len(people))).to_csv("people.csv", index=False)
    refused = cli(f"{BASE},day {QUICK}")
    assert refused.status == 2
    assert "--continuous" in refused.err
    assert cli(f"{BASE},day --continuous day {QUICK} --json").json["roles"]["covariates"][-1] == "day"

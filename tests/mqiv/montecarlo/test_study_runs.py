import json
import subprocess
import sys
import time

import pandas as pd
import pytest
from sklearn.linear_model import Ridge

import mqiv
from mqiv import datasets, montecarlo
from mqiv.cli import main

CHEAP = {"learners": ["mean", "linear"], "n_folds": 3, "n_jobs": 1}
FLAGS = ["simulate", "--learners", "mean,linear", "--n-folds", "3", "--n-jobs", "1", "--sizes", "300,400"]


def run(sizes=(300, 400), replications=3, design="paper", **options):
    return montecarlo.run(design, sizes, replications, **CHEAP | options)


def assert_same(draws, expected):
    pd.testing.assert_frame_equal(draws.reset_index(drop=True), expected.reset_index(drop=True), rtol=1e-9)


@pytest.fixture(scope="module")
def draws():
    return run().draws


@pytest.fixture
def calls(monkeypatch):
    """The data, options and result of each estimate."""
    seen, estimate = [], mqiv.estimate

    def spy(data, **options):
        seen.append((data, options, estimate(data, **options)))
        return seen[-1][2]

    spy.__wrapped__ = estimate
    monkeypatch.setattr(mqiv, "estimate", spy)
    return seen


def test_a_replication_keeps_what_the_estimator_and_the_oracle_gave(calls):
    kept = run(1500, 1, "clustered", exclusion=False, noise_covariates=1).draws.set_index("estimator")
    ((data, options, result),) = calls
    roles = {name: options[name] for name in ("outcome", "treatment", "instrument", "weights", "cluster")}
    assert options["covariates"] == ["x1", "x2", "noise1"] and options["n_jobs"] == 1
    for name, row in result.tidy().iterrows():
        assert tuple(kept.loc[name, ["estimate", "std_error"]]) == (row.estimate, row.std_error)
    assert {name: kept.loc[f"{name}_plug_in", "estimate"] for name in result.plug_ins} == result.plug_ins
    oracle = mqiv.estimate_from_predictions(data, datasets.true_nuisances(data, design="clustered"), **roles)
    assert tuple(kept.loc["oracle_att", ["estimate", "std_error"]]) == (oracle.coef, oracle.se)


def test_work_goes_by_replication_and_the_regimes_share_fits(calls):
    run(replications=2)
    assert [len(data) for data, _, _ in calls] == [300, 300, 400, 400] * 2
    assert calls[0][1]["checkpoint"] is calls[1][1]["checkpoint"] and calls[1][1]["checkpoint"].reused > 0


def test_a_replication_does_not_depend_on_what_else_is_run(draws):
    assert_same(run(400, 2, exclusion=True).draws, draws.query("n == 400 and replication < 2 and exclusion"))
    att = pd.concat([draws, run(random_state=1).draws]).query("estimator == 'att' and exclusion")
    assert att["estimate"].nunique() == len(att) == 12


def test_local_processes_give_the_same_result(draws):
    assert_same(run(n_jobs=2).draws, draws)


def test_a_dask_cluster_gives_the_same_result(draws):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        assert_same(run(client=client).draws, draws)
        assert client.run(lambda dask_worker: dask_worker.state.executed_count).popitem()[1] == 6


def test_a_rerun_computes_only_what_the_record_lacks(tmp_path, draws, calls):
    record = tmp_path / "study.jsonl"
    run(400, 2, exclusion=False, record=record)
    before = record.read_bytes()
    assert_same(run(record=record).draws, draws)
    assert_same(run(replications=1, record=record, stabilize=True).draws, draws.query("replication == 0"))
    assert len(calls) == 12 and record.read_bytes().startswith(before)


@pytest.mark.parametrize("lost", [1, 40])
def test_an_unfinished_last_line_is_computed_again(tmp_path, lost):
    record = tmp_path / "study.jsonl"
    run(replications=1, record=record)
    whole = record.read_bytes()
    record.write_bytes(whole[:-lost])
    assert len(montecarlo.read(record).outcomes) == 3
    run(replications=1, record=record)
    assert record.read_bytes() == whole


def test_a_killed_study_resumes_to_the_same_result(tmp_path, draws):
    record = tmp_path / "study.jsonl"
    command = [sys.executable, "-m", "mqiv", *FLAGS, "--replications", "10000", "--record", str(record)]
    with subprocess.Popen(command) as process:
        while process.poll() is None and not (record.exists() and record.read_bytes().count(b"\n") > 2):
            time.sleep(0.01)
        process.kill()
    assert len(montecarlo.read(record).outcomes) >= 2
    assert_same(run(record=record).draws, draws)


@pytest.mark.parametrize("change", [{"random_state": 1}, {"design": "clustered"}, {"learners": ["mean"]}])
def test_a_record_refuses_other_settings(tmp_path, change):
    record = tmp_path / "study.jsonl"
    run(300, 1, record=record)
    before = record.read_bytes()
    with pytest.raises(ValueError, match=f"different study: {next(iter(change))} was"):
        run(300, 2, record=record, **change)
    assert record.read_bytes() == before


def test_a_record_refuses_another_version_another_file_and_learner_objects(tmp_path):
    record = tmp_path / "study.jsonl"
    run(300, 1, record=record)
    record.write_text(record.read_text().replace(f'"mqiv":"{mqiv.__version__}"', '"mqiv":"0.0"'))
    with pytest.raises(ValueError, match="the version of mqiv was"):
        run(record=record)
    record.write_text("y,a\n1,0")
    with pytest.raises(ValueError, match="not the record"):
        run(record=record)
    assert record.read_text() == "y,a\n1,0"
    with pytest.raises(ValueError, match="learners by name"):
        run(record=tmp_path / "new", learners={"default": ["mean"], "e": [("ridge", Ridge())]})


def test_failed_replications_are_counted_and_kept(tmp_path):
    with pytest.warns(RuntimeWarning, match="4 of 8 replications failed"):
        study = run([3, 300], 2, record=tmp_path / "study.jsonl")
    table = study.tidy().xs("att", level="estimator")
    assert table["failed"].tolist() == [2, 0, 2, 0] and table["replications"].tolist() == [0, 2, 0, 2]
    assert montecarlo.read(tmp_path / "study.jsonl").failures["n"].tolist() == [3] * 4


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"learners": ["linaer"]}, "linaer"),
        ({"n_fold": 3}, "Did you mean 'n_folds'"),
        ({"sizes": [600, 1.5]}, "1.5"),
        ({"sizes": []}, "no sizes"),
        ({"replications": 0}, "replications must"),
        ({"exclusion": "both"}, "exclusion must"),
        ({"design": "papre"}, "Did you mean 'paper'"),
    ],
)
def test_bad_arguments_stop_the_study_before_it_starts(tmp_path, bad, message):
    with pytest.raises(ValueError, match=message):
        run(record=tmp_path / "study.jsonl", **bad)
    assert not list(tmp_path.iterdir())


def test_the_command_prints_the_same_figures_and_draws_the_plot(tmp_path, capsys, draws):
    assert main([*FLAGS, "--replications", "3", "--exclusion", "holds", "--json", "--plot", f"{tmp_path}/b.png"]) == 0
    first = json.loads(capsys.readouterr().out)["table"][0]
    mean = draws.query("n == 300 and exclusion and estimator == 'att'")["estimate"].mean()
    assert first["exclusion"] is True and first["truth"] + first["bias"] == pytest.approx(mean)
    assert (tmp_path / "b.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [(["--sizes", "3"], 1, "failed"), (["--sizes", "many"], 2, "whole number"), (["--plot", "b.txt"], 2, ".png")],
)
def test_the_exit_status_tells_of_failures_and_bad_input(capsys, flags, status, message):
    assert main([*FLAGS, "--replications", "1", *flags]) == status
    assert message in capsys.readouterr().err


def test_the_help_names_every_design(capsys):
    assert main(["simulate", "--help"]) == 0
    text = capsys.readouterr().out
    assert all(name in text for name in datasets.DESIGNS)

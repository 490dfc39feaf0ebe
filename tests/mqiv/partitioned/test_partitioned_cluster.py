"""Partitioned data on real clusters, all on this machine's loopback."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack

import pytest

import mqiv
from mqiv.cli import main

distributed = pytest.importorskip("distributed", reason='Dask is not installed: pip install ".[dask]"')
dask, dd = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
ARGUMENTS = {"outcome": "y", "treatment": "a", "instrument": "z", "covariates": ["x1", "x2"], "cluster": "town"}
ARGUMENTS |= {"learners": ["mean", "linear"], "n_folds": 3, "sample_rows": 2000}
FLAGS = [f"--{k.replace('_', '-')}={','.join(v) if isinstance(v, list) else v}" for k, v in ARGUMENTS.items()]


@pytest.fixture(scope="module")
def data():
    rows = mqiv.datasets.simulate(6000)
    rows.attrs = {}
    return rows.assign(town=rows.index % 200)


@pytest.fixture(scope="module")
def folder(data, tmp_path_factory):
    """With a folder for each arm, so that no partition holds both."""
    path = tmp_path_factory.mktemp("parquet") / "people"
    data.to_parquet(path, partition_cols=["z"], index=False)
    return path


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """Of a scheduler and two workers, each a command of its own."""
    scratch = tmp_path_factory.mktemp("dask")
    shared = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0", f"--scheduler-file={scratch}/s"]
    worker = ["worker", "--nthreads=1", "--no-nanny", f"--local-directory={scratch}"]
    with ExitStack() as stack:
        for words in (["scheduler", "--port=0"], worker, worker):
            command = [sys.executable, "-m", "dask", *words, *shared]
            process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
        deadline = time.monotonic() + 120
        while not (scratch / "s").exists() and time.monotonic() < deadline:
            time.sleep(0.1)
        assert (scratch / "s").exists()
        with distributed.Client(scheduler_file=str(scratch / "s"), set_as_default=False) as connected:
            connected.wait_for_workers(2, timeout=120)
            yield connected


def run(capsys, *words):
    status = main(list(map(str, words)))
    printed = capsys.readouterr()
    assert status == 0, printed.err
    return json.loads(printed.out)


def test_the_command_gives_one_answer_on_a_scheduler_and_on_its_own_cluster(client, data, folder, tmp_path, capsys):
    words = ["estimate", folder, "--partitioned", *FLAGS, "--json"]
    outputs = [f"--{name}={tmp_path / name}" for name in ("save", "report", "latex")]
    outputs += ["--projection=x1,x2", "--balance", "--diagnostics"]
    remote = run(capsys, *words, "--scheduler", client.scheduler.address, "--subgroups=x1", "--bins=2", *outputs)
    assert run(capsys, *words, "--n-jobs=1")["estimates"] == remote["estimates"]
    assert (remote["n_rows"], remote["n_clusters"]) == (6000, 200)
    expected = mqiv.estimate(data, **ARGUMENTS | {"sample_rows": None})
    assert abs(remote["estimates"]["att"]["estimate"] - expected.coef) < 0.6 * expected.se
    for words in ("ATT by x1", "projection of ATT on x1, x2", "Balance of the covariates", "Most influential rows"):
        assert words in (tmp_path / "report").read_text("utf-8")
    again = run(capsys, "analyze", tmp_path / "save", "--sensitivity", "--json")
    assert again["estimates"] == remote["estimates"]
    assert "sensitivity" in again["analyses"]


def test_a_report_outlives_its_client(client, data, tmp_path):
    with distributed.Client(client.scheduler.address, set_as_default=False) as own:
        result = mqiv.estimate(dd.from_pandas(data, npartitions=2), **ARGUMENTS, client=own)
    mqiv.write_report(result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "This page leaves out balance" in page and "client is closed" in page and f"{result.coef:.4f}" in page


@pytest.mark.parametrize("flag", ["--folds=x1", "--export-nuisances=n.csv", "--subgroups=town"])
def test_the_command_refuses_before_it_starts_a_cluster(folder, flag, capsys):
    assert main(["estimate", str(folder), "--partitioned", *FLAGS, flag]) == 2
    assert flag.partition("=")[0 if "town" not in flag else 2] in capsys.readouterr().err


@pytest.mark.parametrize("is_partitioned", [True, False])
def test_workers_that_stay_paused_are_an_error(client, data, is_partitioned, monkeypatch):
    from superlearner._execution import cluster

    def limit(share):
        client.run(lambda dask_worker: setattr(dask_worker.memory_manager, "memory_pause_fraction", share))

    monkeypatch.setattr(cluster, "_patience", lambda: 1.0)
    spread = cluster.Cluster._spread_design
    # Paused workers take no scattered data, which is another error.
    monkeypatch.setattr(cluster.Cluster, "_spread_design", lambda self: (spread(self), limit(1e-9), time.sleep(0.5)))
    table = dd.from_pandas(data, npartitions=3) if is_partitioned else data
    try:
        if is_partitioned:
            limit(1e-9)
        with pytest.raises(ValueError, match=r"paused for lack of memory.*--memory-limit"):
            mqiv.estimate(table, **ARGUMENTS | {"sample_rows": 2000 if is_partitioned else None}, client=client)
    finally:
        limit(0.8)


def test_a_worker_that_dies_while_scoring_is_survived(client, data, tmp_path):
    def read(start):
        # Each pass reads this partition once, and the fourth is the one that scores.
        if start == 4000:
            with open(tmp_path / "reads", "ab") as file:
                file.write(b".")
                if file.tell() == 4:
                    file.flush()
                    os._exit(1)
        return data[start : start + 2000]

    frame = dd.from_map(read, [0, 2000, 4000], meta=data.iloc[:0])
    survived = mqiv.estimate(frame, **ARGUMENTS, client=client)
    assert len(client.nthreads()) == 1
    assert survived.estimates == mqiv.estimate(frame, **ARGUMENTS, client=client).estimates


def test_a_scheduler_that_goes_away_is_an_error(client, data):
    scheduler = client.run_on_scheduler(os.getpid)

    def read(_):
        os.kill(scheduler, signal.SIGTERM)
        time.sleep(60)

    with pytest.raises(ValueError, match="scheduler has gone away"):
        mqiv.estimate(dd.from_map(read, [0], meta=data.iloc[:0]), **ARGUMENTS, client=client)

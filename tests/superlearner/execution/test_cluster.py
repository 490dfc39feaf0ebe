"""The engine on a real cluster of separate processes. Classes made inside tests travel by value, as from __main__."""

import json
import os
import signal
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import mqiv
from mqiv.cli import main
from superlearner import CrossFitter, DeviceError, SuperLearnerClassifier, SuperLearnerRegressor, Target, cross_fit
from superlearner._devices.base import CPU, Device
from superlearner._devices.cuda import gpu_problem
from superlearner._execution.cluster import gpu_workers
from superlearner._execution.resources import choose_device, choose_placement
from superlearner.learners import Mean, RandomForest, Sklearn
from tests.superlearner.devices.strict_device import mixed_data

distributed = pytest.importorskip("distributed", reason='Dask is not installed: pip install ".[dask]"')
X, Y = mixed_data(400, binary=False)
X = X[["u", "v", "few", "many"]]
EVERY_KIND = ["mean", "elastic_net", "gam", RandomForest(n_trees=8), "xgboost", "lightgbm"]
KILL = getattr(signal, "SIGKILL", signal.SIGTERM)
ROLES = {"outcome": "y", "treatment": "a", "instrument": "z", "covariates": ["x1", "x2"], "n_folds": 3}


def local_cluster(n_workers):
    return distributed.LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=50,
    )


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(2) as running:
        yield running


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster, set_as_default=False) as connected:
        connected.wait_for_workers(2, timeout=120)
        yield connected


@pytest.fixture
def scattered(client, monkeypatch):
    """The type of each thing that is scattered."""
    seen, scatter = [], client.scatter

    def note_and_scatter(parcel, **options):
        seen.append(type(parcel.value).__name__)
        return scatter(parcel, **options)

    monkeypatch.setattr(client, "scatter", note_and_scatter)
    return seen


def ridge_that(act):
    """A user's own class, which calls `act` in every fit."""

    class Acting(RegressorMixin, BaseEstimator):
        def fit(self, X, y):
            act()
            self.ridge_ = Ridge().fit(X, y)
            return self

        def predict(self, X):
            return self.ridge_.predict(X)

    return "own", Acting()


def assert_equals_local(client, remote_learner):
    found = cross_fit(X, Y, learners=["gam", remote_learner], folds=3, client=client)
    expected = cross_fit(X, Y, learners=["gam", ridge_that(lambda: None)], folds=3, n_jobs=1)
    assert not found.failures
    np.testing.assert_array_equal(found.predictions, expected.predictions)


def test_cross_fit_equals_the_local_result(client):
    options = {"learners": EVERY_KIND, "folds": 3, "subset": X.v > 0.1, "sample_weight": X.v}
    found, expected = cross_fit(X, Y, client=client, **options), cross_fit(X, Y, n_jobs=1, **options)
    assert not found.failures and found.parameters == expected.parameters
    np.testing.assert_array_equal(found.risks, expected.risks)
    np.testing.assert_array_equal(found.predictions, expected.predictions)


def test_the_estimators_equal_the_local_ones(client):
    reads_frame = ("encoded", make_pipeline(OneHotEncoder(handle_unknown="ignore"), Ridge()))
    library = ["xgboost", reads_frame, ridge_that(lambda: None)]
    found, expected = (SuperLearnerRegressor(library, cv=3, n_jobs=1, client=c).fit(X, Y) for c in (client, None))
    assert not found.failures_
    np.testing.assert_array_equal(found.oof_predictions_, expected.oof_predictions_)
    np.testing.assert_array_equal(found.predict(X), expected.predict(X))
    found, expected = (SuperLearnerClassifier(EVERY_KIND, 3, n_jobs=1, client=c).fit(X, Y > 0) for c in (client, None))
    np.testing.assert_array_equal(found.predict_proba(X), expected.predict_proba(X))


def test_the_estimate_equals_the_local_one_and_scatters_each_input_once(client, scattered):
    data = mqiv.datasets.simulate(600, random_state=0)
    options = {"learners": ["linear", "gam"], "n_repeats": 2, **ROLES}
    found, expected = mqiv.estimate(data, client=client, **options), mqiv.estimate(data, n_jobs=1, **options)
    np.testing.assert_array_equal(found.tidy(), expected.tidy())
    draws = sum(split.adjustments.draws_of_folds for split in found.splits)
    assert scattered == ["Design"] + ["TargetData"] * 3 * draws  # the instrument, uptake and the outcome


def test_tasks_carry_no_data_and_the_work_is_shared(client, monkeypatch, tmp_path):
    import cloudpickle

    sizes, send = [], client.map

    def measure_and_send(function, tasks, *others, **options):
        sizes.extend(len(cloudpickle.dumps(task)) for task in tasks)
        return send(function, tasks, *others, **options)

    def sign():
        (tmp_path / str(os.getpid())).touch()
        time.sleep(0.05)

    monkeypatch.setattr(client, "map", measure_and_send)
    features = np.random.default_rng(0).normal(size=(50_000, 2))
    cross_fit(features, features[:, 0], learners=["linear", ridge_that(sign)], client=client)
    assert max(sizes) < 10_000
    assert {int(path.name) for path in tmp_path.iterdir()} == set(client.run(os.getpid).values())


def test_the_scheduler_flag_gives_the_local_result(client, tmp_path, capsys):
    mqiv.datasets.simulate(600, random_state=0).to_csv(tmp_path / "rows.csv", index=False)
    flags = "--outcome y --treatment a --instrument z --covariates x1,x2 --learners linear --n-jobs 1 --json"
    printed = []
    with distributed.get_task_stream(client) as stream:
        for where in (["--scheduler", client.scheduler.address], []):
            assert main(["estimate", str(tmp_path / "rows.csv"), *flags.split(), *where]) == 0
            printed.append(json.loads(capsys.readouterr().out)["estimates"])
    assert printed[0] == printed[1]
    assert any(task["key"].startswith("fit_linear") for task in stream.data)


def test_a_workers_warning_reaches_the_caller_once(client):
    with pytest.warns(RuntimeWarning, match="did not settle") as caught:
        assert_equals_local(client, ridge_that(lambda: warnings.warn("did not settle", RuntimeWarning, stacklevel=1)))
    assert sum("did not settle" in str(warning.message) for warning in caught) == 1


def test_a_worker_with_other_libraries_is_reported(client):
    caller = os.getpid()

    class Older(Mean):
        def library_versions(self):
            return ["2.0" if os.getpid() == caller else "1.0"]

    class Absent(Mean):
        def library_versions(self):
            return ["2.0" if os.getpid() == caller else __import__("no_such_library")]

    with pytest.warns(UserWarning, match=r"other versions.*1\.0.*2\.0"):
        cross_fit(X, Y, learners=[Older()], client=client)
    with pytest.raises(ValueError, match=r"worker cannot fit mean.*no_such_library"):
        cross_fit(X, Y, learners=["linear", Absent()], client=client)


def test_the_workers_gpus_are_the_ones_that_count(client, monkeypatch):
    if not any(client.run(gpu_problem).values()):
        pytest.skip("the workers have a GPU")
    monkeypatch.setattr("superlearner._devices.cuda._USABLE", {0})
    assert choose_device("cuda").name == "cuda:0"
    assert choose_placement("auto", 10**9, client).device == CPU
    with pytest.raises(DeviceError, match="on a Dask worker"):
        cross_fit(X, Y, device="cuda", client=client)


def test_of_the_workers_that_see_one_gpu_only_one_uses_it(client):
    class Pretended(Device):
        pass

    class Located(Mean):
        shares_work, uses_device = False, True

        def fit_one(self, problem, training):
            return replace(super().fit_one(problem, training), parameters={"process": os.getpid()})

    first, second = sorted(client.nthreads())
    assert gpu_workers(client) == {first: 2}
    fit = cross_fit(X, Y, learners=[Located()], device=Pretended("pretended"), client=client)
    assert {each["process"] for each in fit.parameters["mean"]} == {client.run(os.getpid)[first]}
    client.run(lambda: os.environ.update(CUDA_VISIBLE_DEVICES="7"), workers=[second])
    try:
        assert gpu_workers(client) == {first: 1, second: 1}
    finally:
        client.run(lambda: os.environ.pop("CUDA_VISIBLE_DEVICES"), workers=[second])


def test_a_fit_goes_on_when_the_gpus_worker_dies(client, tmp_path):
    class Pretended(Device):
        pass

    class OnGpu(Sklearn):
        uses_device = True

    found = cross_fit(X, Y, learners=[OnGpu(killer(tmp_path / "killed")[1])], device=Pretended("gpu"), client=client)
    assert (tmp_path / "killed").exists()
    np.testing.assert_allclose(found.predictions, cross_fit(X, Y, learners=[ridge_that(lambda: None)]).predictions)


def test_what_workers_prepared_outlives_dasks_dropping_of_replicas(client, scattered, tmp_path):
    class Preparing(Mean):
        shares_work = False

        def fit_one(self, problem, training):
            def prepare():
                with (tmp_path / str(os.getpid())).open("a") as file:
                    file.write("prepared\n")

            problem.design.cached("something costly", prepare)
            time.sleep(0.1)
            return super().fit_one(problem, training)

    def replicas():
        return [len(workers) for key, workers in client.who_has().items() if key.startswith("Scattered")]

    fitter = CrossFitter(X, client=client)
    for _ in range(2):
        fitter.fit({"y": Target(Y, learners=[Preparing()])})
        deadline = time.monotonic() + 30
        while replicas() != [1]:
            assert time.monotonic() < deadline
            client.amm.run_once()
            time.sleep(0.02)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["prepared\n"] * 2
    assert scattered.count("Design") == 1
    del fitter
    deadline = time.monotonic() + 30
    while client.who_has() and time.monotonic() < deadline:
        time.sleep(0.02)
    assert not client.who_has()


def killer(marker, victims=()):
    """Kills `victims` and then its own worker, in the first fit only."""

    def kill_once():
        try:
            Path(marker).touch(exist_ok=False)
        except FileExistsError:
            return
        for process in [*set(victims) - {os.getpid()}, os.getpid()]:
            os.kill(process, KILL)

    return ridge_that(kill_once)


@pytest.mark.parametrize(
    ("error", "message"), [(TimeoutError, "paused for lack"), (distributed.comm.CommClosedError, "keeps losing")]
)
def test_data_that_cannot_be_sent_ends_in_a_clear_error(client, monkeypatch, error, message):
    def refuse(*_, **__):
        raise error

    monkeypatch.setattr(client, "scatter", refuse)
    with pytest.raises(ValueError, match=message):
        cross_fit(X, Y, learners=["mean"], client=client)


def test_a_worker_killed_mid_run_changes_nothing(client, tmp_path):
    before = set(client.run(os.getpid).values())
    assert_equals_local(client, killer(tmp_path / "killed"))
    client.wait_for_workers(2, timeout=120)
    assert len(before - set(client.run(os.getpid).values())) == 1


def test_a_worker_killed_while_the_data_is_sent_changes_nothing(client, monkeypatch):
    victims, scatter = [min(client.run(os.getpid).values())], client.scatter

    def kill_and_scatter(*arguments, **options):
        sent = scatter(*arguments, **options)
        while victims:
            os.kill(victims.pop(), KILL)
        return sent

    monkeypatch.setattr(client, "scatter", kill_and_scatter)
    assert_equals_local(client, ridge_that(lambda: None))
    assert not victims


def test_data_lost_with_all_workers_is_sent_again_to_new_ones(client, scattered, tmp_path):
    assert_equals_local(client, killer(tmp_path / "killed", list(client.run(os.getpid).values())))
    assert scattered.count("Design") > 1


def test_a_fit_that_keeps_killing_workers_ends_in_a_clear_error(cluster, client, monkeypatch):
    monkeypatch.setattr(cluster.scheduler, "allowed_failures", 0)
    with pytest.raises(ValueError, match=r"keep dying.*memory"):
        cross_fit(X, Y, learners=[ridge_that(lambda: os._exit(1))], folds=3, client=client)


@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_a_scheduler_that_has_gone_before_the_call_is_named(device):
    import dask

    patience = dask.config.set({"distributed.comm.timeouts.connect": "0.5s"})
    with patience, local_cluster(0) as lost, distributed.Client(lost.scheduler_address, set_as_default=False) as client:
        lost.close()
        with pytest.raises(ValueError, match=r"scheduler has gone away|Connect again"):
            cross_fit(X, Y, learners=["mean"], device=device, client=client)


@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_no_workers_or_a_closed_client_is_an_error_and_not_a_hang(device):
    import dask

    with local_cluster(0) as empty, distributed.Client(empty, set_as_default=False) as client:
        patience = dask.config.set({"distributed.comm.timeouts.connect": "0.5s"})
        with patience, pytest.raises(ValueError, match=r"no worker for 0\.5 s"):
            cross_fit(X, Y, learners=["mean"], device=device, client=client)
    with pytest.raises(ValueError, match="client is closed"):
        cross_fit(X, Y, learners=["mean"], device=device, client=client)

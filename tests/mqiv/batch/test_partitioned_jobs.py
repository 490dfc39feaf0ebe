"""Jobs on Parquet that stays in its partitions."""

import json
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

import mqiv
from mqiv.batch import _job, _runner
from mqiv.batch._cluster import cgroup_memory_limits
from mqiv.cli import _estimate
from mqiv.cli._main import main

pytest.importorskip("distributed", reason='Dask is not installed: pip install ".[dask]"')
JOBS = """
version = 1
[comparison]
markdown = "table.md"
[defaults]
file = "people"
outcome = "y"
treatment = "a"
instrument = "z"
covariates = ["x*"]
learners = ["mean", "linear"]
n_jobs = 1
subset = ["region != west", "x1 > 0.1"]
partitioned = true
sample_rows = 2000
[[jobs]]
name = "parts"
subgroups = ["x1"]
bins = 2
n_draws = 500
save = "parts.mqiv"
[[jobs]]
name = "memory"
partitioned = false
[[jobs]]
name = "ratio"
outcome = "abs(y)"
effect_ratio = true
[[jobs]]
name = "slip"
treatment = "region"
"""


@pytest.fixture
def rows(tmp_path, monkeypatch):
    """Written to a folder, which threads will read: a cluster takes seconds to start, and has tests of its own."""
    for module in (_runner, _estimate):
        monkeypatch.setattr(module, "cluster_for", lambda settings: nullcontext())
    monkeypatch.chdir(tmp_path)
    rows = mqiv.datasets.simulate(6000).assign(region=np.tile(["north", "south", "west", "east"], 1500))
    rows.attrs = {}
    rows.to_parquet("people", partition_cols=["region"], index=False)
    return rows


def test_a_batch_mixes_jobs_in_partitions_and_in_memory(rows, tmp_path, capsys):
    (tmp_path / "jobs.toml").write_text(JOBS)
    assert main(["batch", "jobs.toml", "--json"]) == 1
    jobs = {job["name"]: job for job in json.loads(capsys.readouterr().out)["jobs"]}
    assert [job["status"] for job in jobs.values()] == ["ok", "ok", "ok", "failed"]
    assert "must be binary" in jobs["slip"]["error"]

    parts, memory = jobs["parts"]["result"], jobs["memory"]["result"]
    assert parts["n_rows"] == memory["n_rows"] == ((rows.region != "west") & (rows.x1 > 0.1)).sum()
    assert 1800 < parts["sample"]["n_sampled"] < 2200
    assert memory["sample"].items() <= parts["sample"].items()
    ours, theirs = (each["estimates"]["att"] for each in (parts, memory))
    assert abs(ours["estimate"] - theirs["estimate"]) < 0.6 * theirs["std_error"]
    assert {"subgroups", "effect_ratio"} <= set(pd.read_csv("jobs-results.csv")["analysis"])
    assert "parts" in (tmp_path / "table.md").read_text()
    assert "region != west" in mqiv.load("parts.mqiv").summary()


def test_a_batch_notices_partitions_that_change(rows, tmp_path, capsys, monkeypatch):
    (tmp_path / "jobs.toml").write_text(JOBS[: JOBS.index("subgroups")])
    check = _job.check

    def check_and_add(*given):
        check(*given)
        rows[:50].to_parquet("people", partition_cols=["region"], index=False)

    monkeypatch.setattr(_job, "check", check_and_add)
    assert main(["batch", "jobs.toml"]) == 1
    assert "has changed since the batch began" in capsys.readouterr().err


def test_the_warnings_of_reading_stay_with_the_result(rows, capsys):
    flags = [
        "--outcome",
        "y",
        "--treatment",
        "a",
        "--instrument",
        "z",
        "--learners",
        "linear",
        "--n-jobs",
        "1",
        "--na-values",
        "-7",
        "--json",
    ]
    for more in ([], ["--partitioned"]):
        assert main(["estimate", "people", *flags, *more]) == 0
        (warning,) = json.loads(capsys.readouterr().out)["warnings"]
        assert "'-7' matches no value" in warning["message"]


@pytest.mark.parametrize(
    ("line", "tree", "file"), [("0::", "", "memory.max"), ("4:memory:", "memory", "memory.limit_in_bytes")]
)
def test_a_limit_on_memory_is_found_in_a_nested_control_group(tmp_path, line, tree, file):
    assert cgroup_memory_limits(tmp_path) == []
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"3:cpu:/other\n{line}/slurm/job_7/step_0\n")
    (step := tmp_path / "sys/fs/cgroup" / tree / "slurm/job_7/step_0").mkdir(parents=True)
    (step / file).write_text("max\n")
    (step.parent / file).write_text("8000000000\n")
    assert cgroup_memory_limits(tmp_path) == [8_000_000_000]

"""Jobs on Parquet that stays in its partitions."""

import pytest

from mqiv.batch._cluster import cgroup_memory_limits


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

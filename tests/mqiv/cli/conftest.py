import json
import shlex
from dataclasses import dataclass

import numpy as np
import pytest

import mqiv
from mqiv.cli import main


@dataclass
class Run:
    status: int
    out: str
    err: str

    @property
    def json(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not strict JSON")

        return json.loads(self.out, parse_constant=refuse)


@pytest.fixture
def cli(capsys):
    """Runs a command line in this process."""

    def run(line):
        return Run(main(shlex.split(line)), *capsys.readouterr())

    return run


@pytest.fixture
def people(tmp_path, monkeypatch):
    """Simulated rows, which are also people.csv in the current folder."""
    frame = mqiv.datasets.simulate(600, random_state=2)
    frame = frame.join(mqiv.datasets.true_nuisances(frame)).assign(
        y2=frame.y**2,
        w=1 + frame.x2,
        village=np.arange(600) // 4,
        fold=np.arange(600) // 4 % 3,
        region=np.where(frame.x1 > 0.5, "north", "south"),
    )
    monkeypatch.chdir(tmp_path)
    frame.to_csv("people.csv", index=False)
    return frame


@pytest.fixture
def write_jobs(people, tmp_path):
    """Writes jobs.toml, with defaults that estimate quickly on people.csv."""

    def write(jobs, learners="mean,linear"):
        (tmp_path / "jobs.toml").write_text(
            'version = 1\n[defaults]\nfile = "people.csv"\noutcome = "y"\ntreatment = "a"\ninstrument = "z"\n'
            f'covariates = "x1,x2"\nlearners = "{learners}"\nn_folds = 3\nn_jobs = 1\n{jobs}',
            encoding="utf-8",
        )

    return write

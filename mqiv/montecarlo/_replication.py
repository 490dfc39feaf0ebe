"""One replication: draw, estimate, and keep the few numbers that a summary needs."""

import warnings
from dataclasses import dataclass, field, replace
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import mqiv
import superlearner
from mqiv.datasets import simulate, true_nuisances

ORACLE = "oracle_att"
PLUG_IN = "_plug_in"
# Warnings are caught for a whole process, so the threads of one Dask worker take turns.
_ONE_AT_A_TIME = Lock()


@dataclass(frozen=True)
class Settings:
    """All that a replication's result depends on, besides its size, number and regime."""

    design: str
    noise_covariates: int
    random_state: int
    options: dict[str, Any]  # for mqiv.estimate
    versions: dict[str, str]

    def draw(self, n: int, exclusion: bool, seed: Any) -> pd.DataFrame:
        return simulate(n, exclusion, seed, design=self.design, noise_covariates=self.noise_covariates)


class Task(NamedTuple):
    replication: int
    n: int
    regimes: tuple[bool, ...]  # values of `exclusion`


@dataclass(frozen=True)
class Outcome:
    """One replication in one regime, in plain JSON values. A failed one has an error and no estimates."""

    replication: int
    n: int
    exclusion: bool
    estimates: dict[str, float] = field(default_factory=dict)
    std_errors: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)  # their classes
    error: str | None = None
    dfs: dict[str, float] | None = None  # the degrees of freedom that are finite

    @property
    def key(self) -> tuple[int, int, bool]:
        return self.replication, self.n, self.exclusion


def replicate(settings: Settings, task: Task) -> list[Outcome]:
    seeds = np.random.SeedSequence(settings.random_state, spawn_key=(task.n, task.replication))
    data_seed, fit_seed = seeds.spawn(2)
    options = settings.options | {"random_state": int(fit_seed.generate_state(1)[0] >> 1)}
    if len(task.regimes) > 1:
        # The regimes differ only in the outcome, so they share the fits of pi, p0 and p1.
        options["checkpoint"] = superlearner.Checkpoint()
    with _ONE_AT_A_TIME:
        return [
            _attempt(Outcome(task.replication, task.n, each), settings.draw(task.n, each, data_seed), settings, options)
            for each in task.regimes
        ]


def _attempt(blank: Outcome, data: pd.DataFrame, settings: Settings, options: dict[str, Any]) -> Outcome:
    roles = data.attrs["roles"]
    truth = true_nuisances(data, blank.exclusion, design=settings.design)
    data.attrs = {}  # pandas would copy them with every column that is read
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        try:
            oracle = mqiv.estimate_from_predictions(data, truth, **roles | {"covariates": None}, estimands="att")
            for category in (UserWarning, RuntimeWarning):
                warnings.simplefilter("always", category)
            result = mqiv.estimate(data, **roles, **options, n_jobs=1, progress=False)
            outcome = _filled(blank, result, oracle)
        except (MemoryError, OSError, ImportError):
            raise  # faults of the machine, which must not be recorded against the estimator
        except Exception as error:
            outcome = replace(blank, error=f"{type(error).__name__}: {error}")
    return replace(outcome, warnings=sorted({each.category.__name__ for each in caught}))


def _filled(blank: Outcome, result: "mqiv.Result", oracle: "mqiv.Result") -> Outcome:
    with_errors = result.estimates | {ORACLE: oracle.estimates["att"]}
    estimates = {name: float(each.estimate) for name, each in with_errors.items()}
    estimates |= {name + PLUG_IN: value for name, value in result.plug_ins.items()}
    std_errors = {name: float(each.std_error) for name, each in with_errors.items()}
    if not np.isfinite([*estimates.values(), *std_errors.values()]).all():
        raise FloatingPointError("An estimate or its standard error is not finite.")
    dfs = {name: each.df for name, each in with_errors.items() if np.isfinite(each.df)}
    return replace(blank, estimates=estimates, std_errors=std_errors, dfs=dfs or None)

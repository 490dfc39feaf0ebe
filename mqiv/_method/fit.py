"""What an estimate keeps: enough for every later analysis, with no refit."""

from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib.metadata import PackageNotFoundError, version
from platform import python_version
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._inputs.data import Data
from mqiv._method import scores
from mqiv._method.inference import Estimate, evaluate, median_over_splits, ratio
from mqiv._method.scores import ESTIMANDS, Score
from superlearner import __version__


@dataclass(frozen=True)
class NuisanceReport:
    """How one nuisance's Super Learner did, in plain JSON values. The dicts are keyed by learner."""

    loss: float  # held-out mean squared error of the ensemble, before stabilising
    weights: dict[str, float]  # mean over the folds
    risks: dict[str, float]  # cross-validated risk on the training folds, mean over the folds
    devices: dict[str, str]  # where each learner really ran
    parameters: dict[str, list[dict[str, Any]]]  # what each learner chose from the data, by fold
    failures: dict[str, str]  # why a learner was dropped
    stopped: dict[str, float] = field(default_factory=dict)  # the share of folds in which it lost the race

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"stopped": {}} | state)  # a pickle of release 0.1.0 lacks it


@dataclass(frozen=True)
class Adjustments:
    """What was done to the predictions before the scores used them, in plain JSON values."""

    clipped: dict[str, int]  # rows whose pi, p0 or p1 was moved away from 0 or 1
    floored: int = 0  # rows whose first stage was moved away from 0
    floor: float = 0.0  # mean over the folds
    variation_kept: dict[str, float] = field(default_factory=dict)  # 0: constant in X; 1: as fitted
    draws_of_folds: int = 1  # over which the nuisances were averaged
    # How much the first stage differs between levels beyond what their rows show: a standard deviation over its mean.
    level_spread: float = 0.0
    effect_unmeasured: float = 0.0  # the share of the effect's variation over levels that their rows cannot show


@dataclass(frozen=True, eq=False)
class Split:
    """One round of cross-fitting."""

    nuisances: pd.DataFrame  # as the scores use them; only those that the estimands need
    folds: NDArray[np.integer] | None  # None for supplied predictions
    reports: dict[str, NuisanceReport]
    adjustments: Adjustments
    placebos: dict[str, pd.DataFrame] | None = None  # for each placebo, the nuisances with it as the outcome


@cache
def installed_versions() -> dict[str, str]:
    found = {"mqiv": __version__, "python": python_version()}
    for package in ("numpy", "scipy", "pandas", "scikit-learn", "xgboost", "lightgbm", "pygam", "optuna"):
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            continue
    return found


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The data and cross-fitted nuisances of an estimate."""

    data: Data
    splits: tuple[Split, ...]
    estimands: tuple[str, ...]
    settings: dict[str, Any]  # plain JSON values, the seed among them
    versions: dict[str, str] = field(default_factory=lambda: dict(installed_versions()))

    def _ratios(self, score: Score, denominator: NDArray[Any] | float) -> list[Estimate]:
        return [ratio(evaluate(score, self.data, split.nuisances), denominator, self.data) for split in self.splits]

    @cached_property
    def split_estimates(self) -> dict[str, list[Estimate]]:
        """Each estimand's estimate in each split."""
        # Where the treated all have one outcome an estimand may be exactly 0, and rounding error must not be tested.
        treated = self.data.y[self.data.cells // 2 == 1]
        rounding = 0.0 if np.ptp(treated) else 1e-12 * abs(treated[0])
        return {
            name: [
                Estimate(0.0, 0.0) if abs(each.estimate) + each.std_error <= rounding else each
                for each in self._ratios(ESTIMANDS[name].score, self.data.a)
            ]
            for name in self.estimands
        }

    @property
    def estimates(self) -> dict[str, Estimate]:
        """Each estimand's estimate and standard error, by the median over the splits."""
        return {name: median_over_splits(each) for name, each in self.split_estimates.items()}

    @cached_property
    def first_stage(self) -> Estimate:
        """The mean of g: the instrument's average effect on uptake."""
        return median_over_splits(self._ratios(scores.first_stage, 1.0))

    @cached_property
    def first_stage_strength(self) -> Estimate:
        """The mean of g in its estimated direction, so that groups with opposite signs do not cancel."""
        return median_over_splits(self._ratios(scores.first_stage_strength, 1.0))

    @cached_property
    def plug_ins(self) -> dict[str, float]:
        """The plug-in estimates (the paper's W1, W2 and W3), which have no standard error."""
        data = self.data
        return {
            name: float(np.median([data.mean(evaluate(conditional, data, s.nuisances), data.a) for s in self.splits]))
            for name in self.estimands
            if (conditional := ESTIMANDS[name].conditional)
        }


def devices(fit: Fit) -> list[str]:
    """Every device on which a learner ran."""
    reports = [report for split in fit.splits for report in split.reports.values()]
    return sorted({device for report in reports for used in report.devices.values() for device in used.split("+")})


def first_stage_f(fit: Fit) -> float:
    """The F statistic of the first stage; 0 if uptake moves against its estimated direction."""
    return max(fit.first_stage_strength.statistic, 0.0) ** 2

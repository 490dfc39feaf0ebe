"""What an estimate keeps: enough for every later analysis, with no refit."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from importlib.metadata import PackageNotFoundError, version
from platform import python_version
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._errors import ResultWarning
from mqiv._inputs.data import Data
from mqiv._method.blocks import Blocks, Fitted, Slices, columns_of
from mqiv._method.checks import CHECKS, earlier_warnings
from mqiv._method.facts import Facts
from mqiv._method.inference import Estimate, Joint, median_over_splits, pool_splits
from mqiv._method.moments import Totals
from mqiv._method.named_moments import named_totals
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
    # The share of folds in which both the direct effect and uptake differed between levels.
    direct_effects_differ: float = 0.0
    # The bias that the learners' errors showed before balancing: in standard errors, and as a t statistic.
    imbalance: float = 0.0
    imbalance_t: float = 0.0
    # In standard errors, the difference between the arms in the outcome's fitted interactions; 0 if chance explains it.
    unbalanced_interactions: float = 0.0


@dataclass(frozen=True, eq=False)
class Split:
    """One round of cross-fitting."""

    nuisances: pd.DataFrame  # as the scores use them; only those that the estimands need
    folds: NDArray[np.integer] | None  # None for supplied predictions
    reports: dict[str, NuisanceReport]
    adjustments: Adjustments
    placebos: dict[str, pd.DataFrame] | None = None  # for each placebo, the nuisances with it as the outcome
    floored: NDArray[np.bool_] | None = None  # which rows were; a saved result does not keep it

    def _fitted(self) -> Fitted:
        placebos = {name: columns_of(frame) for name, frame in (self.placebos or {}).items()}
        return Fitted(columns_of(self.nuisances), placebos, {} if self.floored is None else {"floored": self.floored})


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

    @cached_property
    def facts(self) -> Facts:
        """The sample's roles, counts and ranges."""
        return Facts.in_memory(self.data)

    @property
    def _rounds(self) -> Sequence[Split]:
        """The splits, for their `reports` and `adjustments`, which a partitioned result has too."""
        return self.splits

    def _blocks(self, purpose: str) -> Sequence[Blocks]:
        """The rows, with each split's nuisances. A result that cannot read them refuses, and names the `purpose`."""
        is_current = self.versions.get("mqiv") not in ("0.1.0", "0.2.0")
        return [Slices(self.data, replace(split._fitted(), allows_for_thin_cells=is_current)) for split in self.splits]

    @cached_property
    def _totals(self) -> Sequence[Totals]:
        """The `named_moments` in each split."""
        placebos = self.splits[0].placebos or {}
        # Where an arm has too few treated rows to cross-fit, their means were not fitted.
        among_treated = self.facts.cell_counts[1].all() and all(
            {"e10", "e11"} <= set(each) for each in placebos.values()
        )
        among_treated = among_treated or "r_net" in self.splits[0].nuisances
        return [
            named_totals(blocks, self.estimands, self.facts, list(placebos), bool(among_treated))
            for blocks in self._blocks("The estimate")
        ]

    def _holds(self, moment: str) -> bool:
        return moment in self._totals[0].names

    def _joint(self, *moments: str) -> Joint:
        """Some of the `named_moments`, pooled over the splits."""
        return pool_splits([totals.joint(*moments) for totals in self._totals])

    def _by_split(self, moment: str) -> list[Estimate]:
        return [totals.joint(moment).estimates[0] for totals in self._totals]

    def _estimate(self, moment: str) -> Estimate:
        return median_over_splits(self._by_split(moment))

    @cached_property
    def split_estimates(self) -> dict[str, list[Estimate]]:
        """Each estimand's estimate in each split."""
        # Where the treated all have one outcome an estimand may be exactly 0, and rounding error must not be tested.
        outcome, rounding = self.facts.outcome, 0.0
        if outcome and outcome.treated_extent.is_constant:
            rounding = 1e-12 * abs(outcome.treated_extent.low)

        def settled(found: Estimate) -> Estimate:
            return Estimate(0.0, 0.0) if abs(found.estimate) + found.std_error <= rounding else found

        return {name: list(map(settled, self._by_split(name))) for name in self.estimands}

    @property
    def estimates(self) -> dict[str, Estimate]:
        """Each estimand's estimate and standard error, by the median over the splits."""
        return {name: median_over_splits(each) for name, each in self.split_estimates.items()}

    @cached_property
    def first_stage(self) -> Estimate:
        """The mean of g: the instrument's average effect on uptake."""
        return self._estimate("first_stage")

    @cached_property
    def first_stage_strength(self) -> Estimate:
        """The mean of g in its estimated direction, so that groups with opposite signs do not cancel."""
        return self._estimate("first_stage_strength")

    @cached_property
    def plug_ins(self) -> dict[str, float]:
        """The plug-in estimates (the paper's W1, W2 and W3), which have no standard error."""
        held = [name for name in self.estimands if self._holds(f"plug-in {name}")]
        return {name: self._estimate(f"plug-in {name}").estimate for name in held}

    @cached_property
    def warnings(self) -> tuple[ResultWarning, ...]:
        """Every warning of this estimate: its text, with a `topic` and a `category`. They are saved with it."""
        return (*earlier_warnings(self), *(warning for check in CHECKS for warning in check(self)))


def devices(fit: Fit) -> list[str]:
    """Every device on which a learner ran."""
    reports = [report for split in fit._rounds for report in split.reports.values()]
    return sorted({device for report in reports for used in report.devices.values() for device in used.split("+")})


def first_stage_f(fit: Fit) -> float:
    """The F statistic of the first stage; 0 if uptake moves against its estimated direction."""
    return max(fit.first_stage_strength.statistic, 0.0) ** 2

"""The steps in their order, on rows in memory or on partitions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import pandas as pd

from mqiv._method.many_values.arm_effects import ArmEffects
from mqiv._method.many_values.cells import CellSums, Codes, Stage
from mqiv._method.many_values.centring import Centring
from mqiv._method.many_values.learning import IndexMean, IndexVariance, Learn, Means
from mqiv._method.many_values.regression import Regression, Standardised
from superlearner import CrossFit, Target

Step = Callable[[Stage], Stage]


class Progress(Protocol):
    """All rows, as far as the steps have come."""

    sample: Stage  # those that the learners see

    def take(self, step: Step) -> None:
        """From now on, every row has been through this step too."""

    def total(self, sums: Callable[[Stage], Any]) -> Any:
        """Some sums over all rows."""


@dataclass
class InMemory:
    """Rows that the learners see all of."""

    sample: Stage

    def take(self, step: Step) -> None:
        self.sample = step(self.sample)

    def total(self, sums: Callable[[Stage], Any]) -> Any:
        return sums(self.sample)


@dataclass(frozen=True, eq=False)
class Plan:
    """What the learners are to fit."""

    learn: Learn
    targets: Mapping[str, Target]  # the treatment's, the outcome's, and each placebo's
    of_instrument: Target  # the learners for the mean and the variance of the index
    levels: Codes | None  # of the fixed effects, in the sample
    absorbed: Codes | None  # those, and the arms that are too many for the learners to see
    limits: tuple[float, float]  # of a probability
    n_instruments: int
    n_folds: int
    n_rows: int


def take_steps(rows: Progress, plan: Plan) -> tuple[dict[str, CrossFit], dict[str, float]]:
    """Give every row its nuisances. Returns the learners' fits, and the share kept of what they made of Z."""
    n_outcomes = len(rows.sample.outcomes)

    def cell_sums(sums: Callable[[Stage], pd.DataFrame]) -> CellSums:
        return CellSums(rows.total(sums), plan.n_instruments, plan.n_folds)

    means, (uptake_fit, outcome_fit, *_) = Means.fit(rows.sample, plan.targets, plan.absorbed, plan.learn)
    rows.take(means)
    arms = ArmEffects.fit(cell_sums(ArmEffects.sums), n_outcomes)
    rows.take(arms)
    index_mean, mean_fit = IndexMean.fit(rows.sample, plan.of_instrument, plan.levels, plan.limits, plan.learn)
    rows.take(index_mean)
    rows.take(Centring.fit(cell_sums(Centring.sums), arms, n_outcomes))
    index_variance, variance_fit = IndexVariance.fit(rows.sample, plan.of_instrument, plan.n_rows, plan.learn)
    rows.take(index_variance)
    standardised = Standardised.of(rows.sample)
    rows.take(Regression.fit(standardised, rows.total(partial(standardised.sums, plan.n_folds)), n_outcomes))
    fits = {"p": uptake_fit, "e": outcome_fit, "index_mean": mean_fit, "index_variance": variance_fit}
    return fits, {"first_stage": float(arms.share.mean())}

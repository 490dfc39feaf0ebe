"""Which fits go to the GPU. It follows from their sizes and kinds alone, so no timing or schedule changes a result."""

from collections.abc import Sequence
from dataclasses import dataclass

from superlearner._devices.base import CPU, Device
from superlearner._execution.tasks import FitRequest, TargetData
from superlearner.learners._base import Learner
from superlearner.learners._boosting import Boosting, most_entries
from superlearner.learners._kernel import Kernel, most_fitted_units
from superlearner.learners._pooling import Pooled

# The GPU does one fit while the cores do one each. Published XGBoost timings put its break-even with a many-core CPU
# between 100,000 and a million rows.
_FEWEST_ROWS, _ROWS_FOR_A_CORE = 100_000, 40_000


def break_even_rows(cores: int) -> int:
    """The size of fit from which a GPU is taken to beat this many cores."""
    return max(_FEWEST_ROWS, _ROWS_FOR_A_CORE * cores)


def _unpooled(learner: Learner) -> Learner:
    return learner.learner if isinstance(learner, Pooled) else learner


def task_rows(learner: Learner, fits: Sequence[FitRequest], data: TargetData) -> int:
    """About how many rows the task's passes go over."""
    sample, inner = data.sample, _unpooled(learner)
    rows = len(sample) * len({part for fit in fits for part in fit.training.parts}) // sample.n_parts
    if isinstance(inner, Boosting):
        return min(rows, most_entries(sample, fits[0].training, rows))
    if isinstance(inner, Kernel):  # it is fitted on a sample, and a prediction costs as much as a fitted row
        units = data.scored_units if fits[0].training.only_for_weights else data.units
        predicted = sum(len(units[part]) for part in fits[0].predicts) >> sample.n_factors
        return min(rows, most_fitted_units(sample, fits[0].training)) + predicted
    return rows


@dataclass(frozen=True)
class Placement:
    """`device` takes the tasks that it can do from `fewest_rows`, and the CPU the rest."""

    device: Device = CPU
    fewest_rows: int = 0
    takes_float64: bool = True  # all but boosting is float64 products, at which a consumer card is slow

    def of(self, learner: Learner, fits: Sequence[FitRequest], data: TargetData) -> Device:
        if not (self.takes_float64 or isinstance(_unpooled(learner), Boosting)):
            return CPU
        return self.device if learner.uses_device and task_rows(learner, fits, data) >= self.fewest_rows else CPU

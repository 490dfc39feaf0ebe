"""How the ATT moves if the estimated direct effect is off by b."""

from dataclasses import asdict, dataclass
from math import inf
from typing import Any

import numpy as np
import pandas as pd

from mqiv._method.fit import Fit
from mqiv._method.inference import Estimate, Joint, critical_value, tidy_table
from mqiv._output.tables import Table, figure, percent, plain
from mqiv.analysis._base import Analysis, score_of
from mqiv.analysis._effects import freedom_note
from mqiv.analysis._placebo import PlaceboMark, placebo_marks
from mqiv.analysis._sets import ConfidenceSet, ratio_set

_STEPS_A_SIDE = 4


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Analysis):
    """The ATT, att + bκ, if φ overstates the instrument's direct effect by b (in the outcome's units).

    Attributes
    ----------
    joint : Joint
        The estimates of att and κ, with their covariance.
    bias : tuple of float
        The values of b in the table.
    level : float
        The confidence level.
    marks : tuple of PlaceboMark
        For each placebo, its `variable` and the `bias` that it suggests: its `imbalance` among the treated, times the
        `slope` of the outcome on it among the treated, net of covariates and arm.
    """

    joint: Joint
    bias: tuple[float, ...]
    level: float
    marks: tuple[PlaceboMark, ...] = ()

    @property
    def kappa(self) -> Estimate:
        """The change in the ATT for each unit of b: the mean of 1/g among the treated."""
        return self.joint.estimates[1]

    def at(self, bias: float) -> Estimate:
        """The ATT at one b, with the standard error from the joint influence values of att and κ.

        Parameters
        ----------
        bias : float
            The b, in the outcome's units.

        Returns
        -------
        Estimate
            With `estimate`, `std_error`, `p_value` and `interval(level)`.
        """
        return self.joint.transform([[1, bias]]).estimates[0]

    @property
    def tipping_estimate(self) -> float:
        """The b at which the estimate is 0."""
        att, slope = self.joint.values
        return float(-att / slope) if slope else inf

    @property
    def null_biases(self) -> ConfidenceSet:
        """Every b at which the interval holds 0."""
        return ratio_set(self.joint.transform([[-1, 0], [0, 1]]), self.level)

    @property
    def tipping_interval(self) -> float:
        """The b nearest 0 at which the interval holds 0. It is 0 if the unadjusted interval does."""
        return min((min(max(0.0, low), high) for low, high in self.null_biases.pieces), key=abs, default=inf)

    def tidy(self) -> pd.DataFrame:
        """The ATT at each b."""
        return tidy_table({bias: self.at(bias) for bias in self.bias}, self.level).rename_axis("bias")

    def to_dict(self) -> dict[str, Any]:
        table = self.tidy().assign(df=[self.at(bias).df for bias in self.bias])
        return plain(
            {
                "estimates": table.reset_index().to_dict(orient="records"),
                "level": self.level,
                "kappa": asdict(self.kappa),
                "tipping_estimate": self.tipping_estimate,
                "tipping_interval": self.tipping_interval,
                "null_biases": self.null_biases.to_dict(),
                "marks": [asdict(mark) | {"bias": mark.bias, "att": asdict(self.at(mark.bias))} for mark in self.marks],
            }
        )

    def _table(self) -> Table:
        nil, tipping = self.tipping_estimate, self.tipping_interval
        cancels = f"The estimate is 0 at a bias of {figure(nil)}." if abs(nil) < inf else "No bias moves the estimate."
        reach = f"reaches 0 at a bias of {figure(tipping)}" if tipping else "holds 0 even with no bias"
        if abs(tipping) == inf:
            reach = "leaves out 0 at every bias"
        notes = [
            f"Each unit of bias moves the ATT by kappa = {figure(self.kappa.estimate)} "
            f"(standard error {figure(self.kappa.std_error)}).",
            f"{cancels} The {percent(self.level)} interval {reach}.",
            *freedom_note([self.at(bias) for bias in self.bias]),
        ]
        notes += [
            f"The placebo {mark.variable} suggests a bias of {figure(mark.bias)} (imbalance among the treated "
            f"{figure(mark.imbalance.estimate)}, times slope {figure(mark.slope.estimate)}), where the ATT is "
            f"{figure(self.at(mark.bias).estimate)}."
            for mark in self.marks
        ]
        if self.marks:
            notes.append(
                "Noise in a placebo flattens its slope, so the bias that it suggests may be an understatement."
            )
        title = "The ATT if the estimated direct effect overstates the true one by a bias"
        return Table(title, self.tidy(), tuple(notes))


def sensitivity(fit: Fit, bias: Any = None, *, level: float = 0.95) -> Sensitivity:
    """The ATT at each b in `bias`, by which the estimated direct effect may overstate the true one.

    Parameters
    ----------
    fit : mqiv.Result
        The estimate to analyse.
    bias : float or sequence of float, optional
        Each b, in the outcome's units; by default, round values on both sides of 0 that pass the tipping point
        and every mark.
    level : float, default 0.95
        The confidence level.

    Returns
    -------
    Sensitivity
        The ATT at each b, the tipping points, and a mark for each placebo.
    """
    critical_value(level)
    score_of(fit, "att", "The sensitivity analysis")
    joint, marks = fit._joint("att", "kappa"), placebo_marks(fit)
    return Sensitivity(joint, _round_values(joint, level, marks) if bias is None else _checked(bias), level, marks)


def _checked(bias: Any) -> tuple[float, ...]:
    problem = f"bias must be one or more finite numbers in the outcome's units, such as [-0.1, 0, 0.1], not {bias!r}."
    try:
        values = np.atleast_1d(np.asarray(bias, dtype=float))
    except (TypeError, ValueError) as error:
        raise ValueError(problem) from error
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise ValueError(problem)
    return tuple(dict.fromkeys(values.tolist()))


def _round_values(joint: Joint, level: float, marks: tuple[PlaceboMark, ...]) -> tuple[float, ...]:
    att, slope = joint.estimates
    reach = max(map(abs, att.interval(level))) / (abs(slope.estimate) or 1) or 1
    reach = max([reach, *(abs(mark.bias) for mark in marks)])
    power = 10 ** np.floor(np.log10(reach / _STEPS_A_SIDE))
    step = next((power * size for size in (1, 1.5, 2, 2.5, 5) if power * size * _STEPS_A_SIDE >= reach), power * 10)
    return tuple(float(f"{step * count:.6g}") for count in range(-_STEPS_A_SIDE, _STEPS_A_SIDE + 1))

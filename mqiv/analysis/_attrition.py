"""Who lacks an outcome that is missing or censored, and how far they would have to differ to change the conclusion."""

from dataclasses import dataclass
from math import inf, isfinite, nan
from typing import Any

import numpy as np
import pandas as pd

from mqiv._errors import suggestion
from mqiv._inputs.source import Unseen
from mqiv._method.fit import Fit
from mqiv._method.inference import Estimate, Joint, critical_value
from mqiv._output.names import Names
from mqiv._output.tables import Table, percent, plain
from mqiv._wording import percentage, rounded
from mqiv.analysis._base import Analysis, score_of
from mqiv.analysis._sets import ratio_set

ASSUMED = {
    "missing": "Given treatment, instrument and covariates, being seen is assumed not to depend on the outcome.",
    "censored": "Given treatment, instrument and covariates, being censored before the horizon is assumed not to "
    "depend on the time of the event. A competing event that is coded 0 counts as censoring, so the effect is that in "
    "a world without it.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Attrition(Analysis):
    """The rows that lack the outcome, by treatment and instrument, and the estimate if they differ from the seen.

    A *shift* is how far the mean outcome of some of the unseen lies above that of the seen who are like them.

    Attributes
    ----------
    outcome : str
        Its name.
    unseen : Unseen
        The counts, and each estimand's change for a unit of shift.
    groups : dict
        The cells, as 2A + Z, of each group of the unseen that may be shifted.
    estimand : str
        The estimand that was analysed.
    level : float
        The confidence level.
    """

    outcome: str
    unseen: Unseen
    groups: dict[str, tuple[int, ...]]
    estimand: str
    level: float

    def tidy(self) -> pd.DataFrame:
        """One row for each cell: its rows, those seen and their weighted share and mean, and the corrected mean."""
        return pd.DataFrame.from_dict(self.unseen.cells, orient="index")

    def _with_slope(self, among: str) -> Joint:
        """The estimate, and its change for each unit of shift in a group."""
        if among not in self.groups:
            raise ValueError(f"There is no group {among!r} of the unseen. {suggestion(among, self.groups)}")
        joint = Joint.from_dict(self.unseen.shifts[self.estimand])
        in_group = [cell in self.groups[among] for cell in np.flatnonzero(self.unseen.n_unseen)]
        return joint.transform([[1, *[0] * len(in_group)], [0, *in_group]])

    def at(self, shift: float, among: str = "all") -> Estimate:
        """The estimate at one shift, with its standard error.

        Parameters
        ----------
        shift : float
            In the outcome's units.
        among : str, default "all"
            Whose outcome is shifted: a row of `tipping`.

        Returns
        -------
        Estimate
            With `estimate`, `std_error`, `p_value` and `interval(level)`.
        """
        return self._with_slope(among).transform([[1, shift]]).estimates[0]

    def tipping(self) -> pd.DataFrame:
        """For each group of the unseen: the estimate's `slope` in the shift, and the shifts that tip it.

        At `tipping_estimate` the estimate is 0. `tipping_interval` is the shift nearest 0 at which an end of the
        interval is 0, so that it comes to hold 0 or ceases to; it is infinite if there is none.
        """
        rows = []
        for among, cells in self.groups.items():
            pair = self._with_slope(among)
            estimate, slope = pair.values
            holding_zero = ratio_set(pair.transform([[-1, 0], [0, 1]]), self.level)
            nearest = min((end for piece in holding_zero.pieces for end in piece), key=abs, default=inf)
            n_unseen = sum(self.unseen.n_unseen[cell] for cell in cells)
            rows.append((n_unseen, slope, -estimate / slope if slope else nan, nearest if isfinite(nearest) else inf))
        columns = ["n_unseen", "slope", "tipping_estimate", "tipping_interval"]
        return pd.DataFrame(rows, index=list(self.groups), columns=columns)

    def to_dict(self) -> dict[str, Any]:
        return plain(
            {
                "cause": self.unseen.cause,
                "cells": self.unseen.cells,
                "estimand": self.estimand,
                "level": self.level,
                "tipping": self.tipping().to_dict(orient="index"),
            }
        )

    def _table(self) -> Table:
        cells, cause = self.tidy(), self.unseen.cause
        n_rows = int(cells["n_rows"].sum())
        n_unseen = n_rows - int(cells["n_seen"].sum())
        title = (
            f"Attrition: {self.outcome} is {cause} in {n_unseen:,} of {n_rows:,} rows ({percentage(n_unseen / n_rows)})"
        )
        return Table(title, cells, (ASSUMED[cause], *self._tipping_notes()))

    def _tipping_notes(self) -> list[str]:
        if not self.groups:
            return []
        shifts, spread = self.tipping()["tipping_interval"], self.unseen.spread
        low, high = self.at(0).interval(self.level)
        change = "cease to hold 0" if low <= 0 <= high else "reach 0"
        lead = f"The {percent(self.level)} interval of {self.estimand} would"
        if not (reached := shifts[np.isfinite(shifts)]).size:
            return [f"{lead} not {change}, however far the unseen of any one group differed from the seen."]
        named = dict.fromkeys([*reached.index.intersection(["all"]), reached.abs().idxmin()])
        ways = [
            f"by {rounded(shifts[among])} in {'every cell' if among == 'all' else 'the group ' + among}"
            for among in named
        ]
        return [
            f"{lead} {change} if the unseen differed from the seen who are like them {', or '.join(ways)}. The "
            f"outcome's standard deviation is {rounded(spread)}."
        ]


def has_attrition(fit: Fit) -> bool:
    return fit.facts.source.unseen is not None


def attrition(fit: Fit, level: float = 0.95, *, estimand: str | None = None) -> Attrition:
    """Who lacks the outcome, and how far they would have to differ from the seen to change the conclusion.

    Parameters
    ----------
    fit : mqiv.Result
        The estimate of an outcome that is missing or censored.
    level : float, default 0.95
        The confidence level.
    estimand : str, optional
        By default the ATT, or else the result's first estimand.

    Returns
    -------
    Attrition
        The rows seen in each cell of treatment and instrument, and the tipping points.
    """
    critical_value(level)
    if (unseen := fit.facts.source.unseen) is None:
        raise ValueError(
            "This result has no rows that lack the outcome. To keep such rows, estimate with "
            'missing_outcome="weight" (--missing-outcome weight).'
        )
    estimand = estimand or ("att" if "att" in fit.estimands else fit.estimands[0])
    score_of(fit, estimand, "The analysis of attrition")
    names, roles = Names(fit.facts), fit.facts.roles
    by_a, by_z = ([f"{roles[role]}={names.level(role, v)}" for v in (0, 1)] for role in ("treatment", "instrument"))
    groups = {"all": (0, 1, 2, 3), by_a[0]: (0, 1), by_a[1]: (2, 3)}
    if not fit.facts.instruments:
        groups |= {by_z[0]: (0, 2), by_z[1]: (1, 3)}
        groups |= {f"{by_a[cell // 2]}, {by_z[cell % 2]}": (cell,) for cell in range(4)}
    occurring = {name: cells for name, cells in groups.items() if any(unseen.n_unseen[cell] for cell in cells)}
    return Attrition(names.role("outcome"), unseen, occurring, estimand, level)

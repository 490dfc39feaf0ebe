"""The usual estimates, on the rows and with the weights, clusters and fixed effects of a result."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from math import nan
from typing import Any
from weakref import WeakKeyDictionary

import pandas as pd

from mqiv._errors import NeedsRowsError
from mqiv._method.checks import WEAK_F
from mqiv._method.comparators import COMPARATORS, EFFECTS, HIGH_UPTAKE, MEANS, NOT_2SLS, treats_a_whole_arm
from mqiv._method.fit import Fit
from mqiv._method.inference import Estimate, Joint, critical_value, median_over_splits, tidy_records, tidy_table
from mqiv._output.summary import meanings
from mqiv._output.tables import Table, percent, plain
from mqiv._wording import counted, decimals, listed, percentage
from mqiv.analysis._base import Analysis
from mqiv.analysis._least_squares import NAMES, LeastSquares, least_squares

_REDUCED_FORM = "reduced form of wald"
# The regressions take several passes over the rows, and a summary, a table and a report may each ask for them.
_REGRESSIONS: WeakKeyDictionary[Fit, LeastSquares] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False, repr=False)
class Comparators(Analysis):
    """The usual estimates, to show beside those of the model. Its summary says what each assumes.

    Attributes
    ----------
    estimates : dict of str to Estimate
        By name: "ols", "2sls", "itt", "late", "adjusted", "treated_mean", "untreated_mean" and "control_mean".
    omitted : dict of str to str
        Why each of the others cannot be given.
    warnings : dict of str to str
        For some of the estimates, a reason to distrust them.
    level : float
        The confidence level.
    notes : tuple of str
        Which outcome and rows they describe, where that is not plain.
    """

    estimates: dict[str, Estimate]
    omitted: dict[str, str]
    warnings: dict[str, str]
    level: float
    notes: tuple[str, ...] = ()

    def tidy(self) -> pd.DataFrame:
        """One row for each estimate. A mean has no p-value."""
        table = tidy_table(self.estimates, self.level)
        table.loc[table.index.isin(MEANS), "p_value"] = nan
        return table

    def to_dict(self) -> dict[str, Any]:
        records = tidy_records(self.estimates, self.level)
        for name in records.keys() & MEANS:
            records[name]["p_value"] = None
        return plain({"estimates": records, "omitted": self.omitted, "warnings": self.warnings, "level": self.level})

    def _notes(self) -> tuple[str, ...]:
        notes = meanings([name for name in EFFECTS if name in self.estimates])
        if self.estimates.keys() & MEANS:
            notes.append("The means are of the outcome, with no adjustment for the covariates.")
        if self.estimates.keys() & NAMES:
            notes.append("Least squares has the conventional robust or clustered standard errors (HC1, CR1).")
        return (*notes, *self.notes, NOT_2SLS, *self._caveats(COMPARATORS))

    def _caveats(self, names: Collection[str]) -> list[str]:
        """A sentence for each reason to leave out or to distrust some of `names`."""
        sentences = []
        for form, reasons in ("Not given: {}, as {}.", self.omitted), ("Warning for {}: {}.", self.warnings):
            for reason in dict.fromkeys(why for name, why in reasons.items() if name in names):
                labels = [COMPARATORS[name].label for name in names if reasons.get(name) == reason]
                sentences.append(form.format(listed(labels, None), reason))
        return sentences

    def _table(self) -> Table:
        notes = (f"{percent(self.level)} intervals.", *self._notes())
        return Table("The usual estimates, for comparison", self.tidy(), notes, has_code_names=True)

    def _below(self, ours: Table) -> Table:
        """A table of estimates, with these as further rows."""
        return replace(ours, table=pd.concat([ours.table, self.tidy()]), notes=(*ours.notes, *self._notes()))


def comparators(fit: Fit, level: float = 0.95) -> Comparators:
    """The usual estimates on the same rows, as `Result.comparators` gives them.

    Parameters
    ----------
    fit : mqiv.Result
        The estimate to analyse.
    level : float, default 0.95
        The confidence level.

    Returns
    -------
    Comparators
        Those that the result can give, and why it cannot give the others.
    """
    critical_value(level)
    return _gathered(fit, _regressions(fit), level)


def without_regressions(fit: Fit, reason: str, level: float) -> Comparators:
    """Those that need no further pass over the rows."""
    return _gathered(fit, LeastSquares.none(reason), level)


def _gathered(fit: Fit, regressions: LeastSquares, level: float) -> Comparators:
    found = dict(regressions.estimates)
    if fit._holds(_REDUCED_FORM) and not fit.facts.instruments:
        found["itt"] = fit._estimate(_REDUCED_FORM)
        splits = [totals.joint(_REDUCED_FORM, "first_stage") for totals in fit._totals]
        if all(joint.values[1] != 0 for joint in splits):
            found["late"] = median_over_splits([_ratio(joint) for joint in splits])
    found |= {name: fit._estimate(name) for name in ("adjusted", *MEANS) if fit._holds(name)}
    omitted = {name: regressions.omitted.get(name) or _why_not(fit, name) for name in COMPARATORS if name not in found}
    return Comparators(found, omitted, _warnings(fit, found, regressions), level, _sample_notes(fit))


def _regressions(fit: Fit) -> LeastSquares:
    if fit not in _REGRESSIONS:
        try:
            blocks = fit._blocks("Least squares")[0]
        except NeedsRowsError:
            return LeastSquares.none("a saved result cannot read the partitions again")
        _REGRESSIONS[fit] = least_squares(blocks, tuple(fit.facts.fixed_effects), bool(fit.facts.clusters))
    return _REGRESSIONS[fit]


def _ratio(joint: Joint) -> Estimate:
    """The first of two estimates over the second, by the delta method.

    Of the reduced form and the first stage, this is the LATE of Frölich (2007), "Nonparametric IV estimation of local
    average treatment effects with covariates".
    """
    numerator, denominator = joint.values.tolist()
    ratio = numerator / denominator
    [error] = joint.transform([[1 / denominator, -ratio / denominator]]).estimates
    return replace(error, estimate=ratio)


def _why_not(fit: Fit, name: str) -> str:
    if fit.facts.instruments:
        return "the instrument is not binary"
    if name == "late" and fit._holds(_REDUCED_FORM):
        return "the mean first stage is 0"
    if name == "adjusted" and treats_a_whole_arm(fit.facts):
        return "everyone in one arm of the instrument is treated"
    if not fit._holds("untreated_mean"):
        return "version 0.2.0 did not save their sums with partitioned data"
    return "the nuisances for that were not fitted; estimate again with att or single_arm among the estimands"


def _sample_notes(fit: Fit) -> tuple[str, ...]:
    notes = []
    if fit.facts.source.unseen is not None:
        notes.append("All take the outcome as corrected for the rows in which it is not seen, as our estimates do.")
    if n_rows := fit.facts.n_set_aside:
        notes.append(
            f"Least squares keeps the {counted(n_rows, 'row')} in levels with one arm of the instrument. The others "
            "leave them out, as our estimates do."
        )
    return tuple(notes)


def _warnings(fit: Fit, found: dict[str, Estimate], regressions: LeastSquares) -> dict[str, str]:
    warnings = {}
    # These divide by other first stages than our estimates do, so the result's own warning does not cover them.
    for name, f in ("2sls", regressions.first_stage_f), ("late", fit.first_stage.statistic**2):
        if name in found and f is not None and f < WEAK_F:
            warnings[name] = (
                f"its first stage is weak (F = {decimals(f, 1, beside=[WEAK_F])}), so it may be biased and its "
                "interval too narrow"
            )
    if "adjusted" in found and (high := fit._estimate("high uptake").estimate) > 0:
        warnings["adjusted"] = (
            f"{percentage(high)} of the treated had a fitted chance of treatment above {HIGH_UPTAKE}, where few "
            "untreated rows resemble them"
        )
    return warnings

"""Analyses of an instrument with many values, arm by arm: the test of the model, and the direct effects."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mqiv._errors import DataError, suggestion
from mqiv._inputs.codes import level_text
from mqiv._method.fit import Fit
from mqiv._method.inference import Estimate, critical_value, median_over_splits, tidy_table
from mqiv._method.many_values.arm_means import ArmRegression
from mqiv._method.many_values.arms import Arms
from mqiv._method.many_values.cells import Flags, quotient
from mqiv._method.many_values.rows import ManyValuedRows
from mqiv._method.scores import Vector
from mqiv._method.variance import Matrix
from mqiv._output.tables import Table, figure, in_words, percent, plain
from mqiv._wording import listed
from mqiv.analysis._base import Analysis, require_kind, score_of
from mqiv.analysis._effects import WaldTest, wald_test

DETECTS = {
    "att": "It can detect a direct effect that differs for the treated. It has little power against selection by a "
    "threshold, or against any fault that grows in step with uptake, so a pass does not replace a placebo.",
    "wald": "It takes the exclusion restriction as given, and can detect a direct effect unless that grows in step "
    "with uptake.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Overidentification(Analysis):
    """The test that the arms' mean adjusted outcomes lie on one line in their uptake, as the model implies.

    Attributes
    ----------
    test : WaldTest
        Its `statistic`, `df` and `p_value` are attributes of this analysis too.
    table : pandas.DataFrame
        For each arm, or bin of a continuous instrument: its `uptake` and its `outcome`, both adjusted for the
        covariates and taken about their means; the outcome's `std_error` about the line; and its rows.
    slope : float
        That of the line, which is the estimate.
    estimand : str
        "att", whose outcome is net of the direct effect; or "wald".
    left_out : tuple of str
        The arms that have too few treated rows or clusters to take part.
    """

    test: WaldTest
    table: pd.DataFrame
    slope: float
    estimand: str
    left_out: tuple[str, ...] = ()

    @property
    def statistic(self) -> float:
        """Hansen's J."""
        return self.test.statistic

    @property
    def df(self) -> int:
        """The arms that can be compared, less two for each line."""
        return self.test.df

    @property
    def p_value(self) -> float:
        """By the chi-squared law; with clusters, by Hotelling's."""
        return self.test.p_value

    def tidy(self) -> pd.DataFrame:
        """One row for each arm."""
        return self.table.copy()

    def to_dict(self) -> dict[str, Any]:
        arms = self.table.reset_index().to_dict(orient="records")
        found = {"estimand": self.estimand, **asdict(self.test), "slope": self.slope}
        return plain(found | {"arms": arms, "left_out": self.left_out})

    def _table(self) -> Table:
        outcome = "outcome, net of the direct effect," if self.estimand == "att" else "outcome"
        notes = [
            f"{self.test}. A small p-value rejects the model.",
            f"Under the model each arm's {outcome} is its uptake times {figure(self.slope)}, the "
            f"{in_words(self.estimand)} estimate. Both are adjusted for the covariates, and taken about their means.",
            DETECTS[self.estimand],
            *_left_out_note(self.left_out),
        ]
        return Table("Test of the model on the arms of the instrument", self.table, tuple(notes))


@dataclass(frozen=True, eq=False, repr=False)
class DirectEffects(Analysis):
    """Each arm's own effect on the outcome against a reference, among the treated. Bins stand for a continuous one.

    Attributes
    ----------
    estimates : dict of str to Estimate
        By arm. That of a reference is 0.
    arms : pandas.DataFrame
        By arm: its `instrument`, with its `kind`; its `reference`, its `n_rows` and its `n_treated`.
    level : float
        The confidence level.
    left_out : tuple of str
        The arms that have too few treated rows or clusters, or none to be compared with.
    """

    estimates: dict[str, Estimate]
    arms: pd.DataFrame
    level: float
    left_out: tuple[str, ...] = ()

    def tidy(self) -> pd.DataFrame:
        """One row for each arm. A reference has no p-value."""
        table = tidy_table(self.estimates, self.level).rename_axis("arm")
        table = table.join(self.arms[["reference", "n_rows", "n_treated"]])
        table["p_value"] = table["p_value"].mask(table.index == table["reference"])
        return table

    def to_dict(self) -> dict[str, Any]:
        table = self.tidy().assign(df=[each.df for each in self.estimates.values()])
        records = table.reset_index().to_dict(orient="records")
        return plain({"estimates": records, "level": self.level, "left_out": self.left_out})

    def _table(self) -> Table:
        table, references = self.tidy(), list(dict.fromkeys(self.arms["reference"]))
        notes = [f"{percent(self.level)} intervals. Each row is 0 if the instrument has no direct effect."]
        if len(references) == 1:
            table = table.drop(index=references, columns="reference")
            notes.append(f"The reference is the arm {references[0]}.")
        notes += _left_out_note(self.left_out)
        return Table("The instrument's direct effect on the outcome, arm by arm", table, tuple(notes))


def _left_out_note(arms: Sequence[str]) -> list[str]:
    if not arms:
        return []
    named = f"the {'arm' if len(arms) == 1 else 'arms'} {listed(arms, 10)}"
    return [f"Left out, for lack of treated rows, clusters or arms to compare with: {named}."]


def overidentification(fit: Fit, *, estimand: str | None = None) -> Overidentification:
    """Test the model on the arms of the instrument, as `Result.overidentification` does.

    It is Hansen's (1982) test, with the arms as instruments for the pseudo-outcome. The variance is taken as if the
    model held, which keeps the test's size with many small arms. Judges within courts get a line for each court.

    Parameters
    ----------
    fit : mqiv.Result
        An estimate with an instrument of three or more values, or with several.
    estimand : str, optional
        "att", or "wald" to test the exclusion restriction too. By default the first that the result holds.

    Returns
    -------
    Overidentification
        With repeated splits, that of the split with the median p-value.
    """
    purpose = "The test of overidentification"
    estimand = estimand or ("att" if "att" in fit.estimands else "wald")
    require_kind(estimand, list(DETECTS), purpose)
    every = _arms_of(fit, purpose)
    score_of(fit, estimand, purpose)
    arms, found = _arm_table(every), []
    for blocks in fit._blocks(purpose):
        kept = [_usable(each, needs_treated=estimand == "att") for each in every]
        regression = ArmRegression(blocks, estimand, partial(_line, estimand), kept)
        joint = regression.joint(about_arms=False)
        if not (test := wald_test(joint, _off_the_lines(regression, len(every) == 1))):
            raise DataError(
                f"{purpose} needs three arms that can be compared, each with treated rows and several clusters, and "
                "more clusters than arms. These data have too few. If the arms are the clusters, test without them."
            )
        found.append((test, regression, joint))
    test, regression, joint = sorted(found, key=lambda each: each[0].p_value)[len(found) // 2]

    centring, compared = _about_means(regression), _is_compared(regression)
    off_line, uptake, effect = (centring @ regression.coefficients).T
    errors = [each.std_error for each in joint.transform(centring @ regression.inverse).estimates]
    points = pd.DataFrame({"uptake": uptake, "outcome": off_line + effect, "std_error": errors}, arms.index)
    table = points.join(arms[["n_rows", "n_treated"]])[compared]
    return Overidentification(test, table, fit.estimates[estimand].estimate, estimand, _left_out(arms, compared))


def direct_effects(fit: Fit, reference: Any = None, *, level: float = 0.95) -> DirectEffects:
    """Each arm's direct effect, as `Result.direct_effects` gives it.

    Parameters
    ----------
    fit : mqiv.Result
        An estimate with an instrument of three or more values, or with several.
    reference : scalar, optional
        The arm to compare with, as the table names it; by default the first. Arms that cannot be compared with it, such
        as the judges of another court, get the first that they can be.
    level : float, default 0.95
        The confidence level.

    Returns
    -------
    DirectEffects
        One effect for each arm.
    """
    purpose = "The table of direct effects"
    critical_value(level)
    every = _arms_of(fit, purpose)
    score_of(fit, "att" if "att" in fit.estimands else "direct_effect", purpose)
    arms, kept = _arm_table(every), [_usable(each, needs_treated=True) for each in every]
    regressions = [ArmRegression(blocks, "direct", _direct, kept) for blocks in fit._blocks(purpose)]
    group = pd.DataFrame([each.group for each in regressions]).T.groupby(list(range(len(regressions)))).ngroup()
    compared = group.duplicated(keep=False).to_numpy()
    if not compared.any():
        raise DataError(
            f"{purpose} needs two arms that can be compared, each with treated rows and several clusters. These data "
            "have none. If the arms are the clusters, estimate without them."
        )
    first = pd.Series(range(len(arms))).groupby(group).transform("min").to_numpy(copy=True)
    if reference is not None:
        labels, text = arms.index[compared].tolist(), level_text(reference)
        if text not in labels:
            raise DataError(f"The reference {text!r} is no arm that can be compared. {suggestion(text, labels)}")
        place = arms.index.tolist().index(text)
        first[group == group[place]] = place

    contrasts = (np.eye(len(arms)) - np.eye(len(arms))[first])[compared]
    with np.errstate(invalid="ignore"):
        splits = [each.joint(about_arms=True).transform(contrasts @ each.inverse).estimates for each in regressions]
    # An arm's variance rests on its treated rows, which may be few.
    most_df = np.maximum(np.minimum(arms["n_treated"], arms["n_treated"].to_numpy()[first]) - 1, 1)
    estimates = {}
    for label, by_split in zip(arms.index[compared], zip(*splits, strict=True), strict=True):
        pooled = median_over_splits(by_split)
        estimates[label] = replace(pooled, df=float(np.fmin(pooled.df, most_df[label])))
    arms.insert(2, "reference", arms.index[first])
    return DirectEffects(estimates, arms[compared], level, _left_out(arms, compared))


def _arms_of(fit: Fit, purpose: str) -> tuple[Arms, ...]:
    if not fit.facts.instruments:
        raise ValueError(
            f"{purpose} needs an instrument with three or more values, or several instruments, but "
            f"{fit.facts.roles['instrument']!r} is binary. Its direct effect is among the estimates, and a placebo can "
            "test the model."
        )
    return fit.facts.instruments


def _arm_table(every: Sequence[Arms]) -> pd.DataFrame:
    tables = []
    for arms in every:
        name, labels = arms.instrument.name, arms.instrument.arms
        index = pd.Index(labels if len(every) == 1 else [f"{name}={label}" for label in labels], name="arm")
        columns = {"instrument": name, "kind": arms.instrument.kind, "n_rows": arms.n_rows, "n_treated": arms.n_treated}
        tables.append(pd.DataFrame(columns, index))
    return pd.concat(tables)


def _usable(arms: Arms, needs_treated: bool) -> Flags:
    """An arm in one cluster has no standard error."""
    usable = ~arms.thin if needs_treated else arms.n_rows > 0
    return usable if arms.n_clusters is None else usable & (arms.n_clusters > 1)


def _left_out(arms: pd.DataFrame, compared: Flags) -> tuple[str, ...]:
    return tuple(arms.index[~compared & (arms["n_rows"] > 0)])


def _line(estimand: str, rows: ManyValuedRows) -> list[Vector]:
    """Ỹ − Aδ − w, then A and Aδ."""
    moved = rows.a - rows.rho
    return [rows.residual(estimand), rows.a, moved * rows.nuisances[f"delta_{estimand}"]]


def _direct(rows: ManyValuedRows) -> list[Vector]:
    return [rows.pseudo_outcomes["direct"] - rows.nuisances["base"] - rows.nuisances["gap"]]


def _is_compared(regression: ArmRegression) -> Flags:
    return pd.Series(regression.group).duplicated(keep=False).to_numpy()


def _off_the_lines(regression: ArmRegression, by_group: bool) -> Matrix:
    """The contrasts of the arms' sums that no error in the slope can move. `by_group` gives each group its own."""
    from scipy.linalg import null_space

    uptake, groups = regression.sums[:, 1], np.unique(regression.group[_is_compared(regression)])
    slopes = (regression.group == groups[:, None]) * uptake if by_group else uptake[None]
    if not len(regression.contrasts) or not len(slopes):
        return regression.contrasts[:0]
    return np.asarray(null_space(slopes @ regression.contrasts.T).T @ regression.contrasts)


def _about_means(regression: ArmRegression) -> Matrix:
    """What takes each arm about the mean of its group."""
    weights = (regression.group == regression.group[:, None]) * regression.weight
    return np.eye(len(weights)) - quotient(weights, weights.sum(axis=1, keepdims=True))

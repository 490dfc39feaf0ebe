"""The result that users hold."""

import os
import warnings
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from mqiv._method.blocks import evaluate
from mqiv._method.checks import earlier_warnings, refuse_impossible, refuse_undefined
from mqiv._method.estimands import ESTIMANDS
from mqiv._method.facts import Facts
from mqiv._method.inference import Estimate, tidy_table
from mqiv._method.plausibility import possible_intervals
from mqiv._output.summary import (
    draws_of_folds,
    estimates_table,
    events_by_cell,
    fixed_effect_counts,
    report_dict,
    summary_text,
)
from mqiv._output.tables import Table, Text, plain
from mqiv.analysis._attrition import has_attrition
from mqiv.analysis._methods import AnalysableFit
from mqiv.analysis._placebo import has_placebos
from mqiv.analysis._ratio import has_ratio


@dataclass(frozen=True, eq=False, repr=False)
class Result(AnalysableFit):
    """An MQIV estimate. It is frozen, and keeps what every later analysis needs.

    It comes from `estimate`, `estimate_from_predictions` or `load`.

    Attributes
    ----------
    data : Data
        The rows that were analysed.
    splits : tuple of Split
        Each round of cross-fitting: its nuisances, folds, learners' reports and adjustments.
    estimands : tuple of str
        The names of what was estimated.
    settings : dict
        How it was estimated, in plain JSON values.
    versions : dict
        The versions of Python and of the packages that made it.

    Examples
    --------
    >>> import mqiv
    >>> data = mqiv.datasets.simulate(2000)
    >>> result = mqiv.estimate(data, **data.attrs["roles"], learners=["mean", "linear"])
    >>> list(result.tidy().columns)
    ['estimate', 'std_error', 'ci_lower', 'ci_upper', 'p_value']
    >>> len(result.subgroups("x1", bins=3).tidy())
    3
    >>> list(result.projection(["x1", "x2"]).tidy().index)
    ['intercept', 'x1', 'x2']
    >>> list(result.exclusion_test().tidy().index)
    ['direct_effect', 'att_minus_wald']
    >>> result.sensitivity([-0.1, 0, 0.1]).tidy().index.tolist()
    [-0.1, 0.0, 0.1]
    >>> result.save("result.mqiv")
    >>> mqiv.load("result.mqiv").coef == result.coef
    True
    """

    def _att(self) -> Estimate:
        if "att" not in self.estimands:
            raise ValueError(f"The ATT is not among this result's estimands {self.estimands}. See result.tidy().")
        return self.estimates["att"]

    def _findings(self, level: float) -> dict[str, Any]:
        """The analyses that are shown with the estimates, or None for one that does not apply."""
        return {
            "attrition": self.attrition(level) if has_attrition(self) else None,
            "effect_ratio": self.effect_ratio(level) if has_ratio(self) else None,
            "placebo_test": self.placebo_test(level) if has_placebos(self) else None,
        }

    def _table(self, level: float, comparators: bool) -> Table:
        table = estimates_table(self, level)
        return self.comparators(level)._below(table) if comparators else table

    def _finding_dicts(self, level: float) -> dict[str, Any]:
        return {name: each and each.to_dict() for name, each in self._findings(level).items()}

    @property
    def coef(self) -> float:
        """The estimate of the ATT."""
        return self._att().estimate

    @property
    def se(self) -> float:
        """The standard error of the ATT."""
        return self._att().std_error

    @property
    def pvalue(self) -> float:
        """The two-sided p-value for an ATT of 0."""
        return self._att().p_value

    def confint(self, level: float = 0.95) -> tuple[float, float]:
        """The confidence interval of the ATT.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        tuple of float
            The lower and upper ends.
        """
        return self._att().interval(level)

    @property
    def nuisances(self) -> pd.DataFrame:
        """The nuisances as the scores used them, in the rows' order. With repeats, those of the first split."""
        return self.splits[0].nuisances.copy()

    def influence(self) -> pd.DataFrame:
        """Each row's influence value for each estimand, from which to build joint tests of your own.

        A value is w·(γ − Aθ) over the mean of wA. An estimate's error is about the mean of its column, so for n
        independent rows the covariance of the estimates is ``values.T @ values / n**2``. With clusters, sum the values
        within each first. With repeats they are the mean over the splits. Where a cell of treatment and instrument is
        thin, the result's own standard errors are larger, as they allow for what its few rows cannot show.

        Returns
        -------
        pandas.DataFrame
            Rows by estimands, with the data's index.
        """
        data, found = self.data, {}
        scale = (1.0 if data.weights is None else data.weights / data.weights.mean()) / data.mean(data.a)
        for name, estimates in self.split_estimates.items():
            residuals = [
                evaluate(ESTIMANDS[name].score, data, split.nuisances) - each.estimate * data.a
                for split, each in zip(self.splits, estimates, strict=True)
            ]
            found[name] = scale * np.mean(residuals, axis=0)
        return pd.DataFrame(found, index=data.covariates.index)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each estimand: estimate, std_error, ci_lower, ci_upper, p_value.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        pandas.DataFrame
            Indexed by estimand.
        """
        return tidy_table(self.estimates, level)

    def summary(self, level: float = 0.95, *, comparators: bool = False) -> str:
        """The estimates, the first stage, each nuisance's loss and weights, and what was clipped or floored.

        It also has any placebo tests and, if the outcome is never negative, the ATT as a ratio.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.
        comparators : bool, default False
            Whether to add the usual estimates, as `comparators` gives them.

        Returns
        -------
        str
            Plain text.
        """
        sections = [self.comparators(level) if comparators else None, *self._findings(level).values()]
        return summary_text(self, level, [each.summary() for each in sections if each])

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """Everything but the rows, in plain JSON values.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        dict
            The estimates, ratio, placebo tests, plug-ins, first stage, warnings, sample, fixed effects, roles, splits,
            settings and versions. What does not apply is None, as are the normal law's degrees of freedom. For an
            outcome that is never negative, `possible_intervals` has the part of each interval that its bounds allow.
        """
        facts = self.facts
        return {
            "estimates": self.tidy(level).to_dict(orient="index"),
            "degrees_of_freedom": {name: each.to_dict()["df"] for name, each in self.estimates.items()},
            "level": level,
            "possible_intervals": plain(possible_intervals(self, level)) or None,
            **self._finding_dicts(level),
            "plug_ins": dict(self.plug_ins),
            "first_stage": self.first_stage.to_dict(),
            "first_stage_strength": self.first_stage_strength.to_dict(),
            "warnings": [each.to_dict() for each in self.warnings],
            "n_rows": facts.n_rows,
            "n_dropped": facts.n_dropped,
            "sample": _sample(facts),
            "n_clusters": facts.n_clusters(),
            "n_second_clusters": facts.n_clusters("second_cluster"),
            "fixed_effects": fixed_effect_counts(facts),
            "instruments": [arms.to_dict() for arms in facts.instruments],
            "draws_of_folds": draws_of_folds(self),
            "roles": {
                **facts.roles,
                "covariates": [str(name) for name in facts.covariates],
                "fixed_effects": [str(name) for name in facts.fixed_effects],
                "placebos": list(facts.placebos),
            },
            "splits": [
                {
                    "estimates": {name: each[number].to_dict() for name, each in self.split_estimates.items()},
                    "nuisances": {name: report_dict(report) for name, report in split.reports.items()},
                    **asdict(split.adjustments),
                }
                for number, split in enumerate(self._rounds)
            ],
            "settings": dict(self.settings),
            "versions": dict(self.versions),
        }

    def to_latex(
        self, level: float = 0.95, digits: int = 3, *, label: str | None = None, comparators: bool = False
    ) -> str:
        """The estimates as a LaTeX table, which needs the booktabs package.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.
        digits : int, default 3
            The decimal places to show.
        label : str, optional
            The key by which a paper refers to the table; by default, "tab:" and the words of the caption.
        comparators : bool, default False
            Whether to add the usual estimates, as `comparators` gives them.

        Returns
        -------
        str
            The table's source.
        """
        return self._table(level, comparators).latex(digits, label)

    def to_markdown(self, level: float = 0.95, digits: int = 3, *, comparators: bool = False) -> str:
        """The estimates as a Markdown pipe table.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.
        digits : int, default 3
            The decimal places to show.
        comparators : bool, default False
            Whether to add the usual estimates, as `comparators` gives them.

        Returns
        -------
        str
            The table's source.
        """
        return self._table(level, comparators).markdown(digits)

    def to_html(self, level: float = 0.95, digits: int = 3, *, comparators: bool = False) -> str:
        """The estimates as an HTML table.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.
        digits : int, default 3
            The decimal places to show.
        comparators : bool, default False
            Whether to add the usual estimates, as `comparators` gives them.

        Returns
        -------
        str
            The table's source.
        """
        return Text(self._table(level, comparators).html(digits))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, with its rows and nuisances, to a file that `mqiv.load` reads.

        Parameters
        ----------
        path : path
            The file to write or replace.
        """
        from mqiv._output import storage

        storage.save(self, path, self._finding_dicts(0.95))

    def _repr_html_(self) -> str:
        return estimates_table(self, 0.95).html()

    def __repr__(self) -> str:
        return str(estimates_table(self, 0.95).text())


def _sample(facts: Facts) -> dict[str, Any]:
    source = facts.source
    return {
        "n_read": facts.n_read,
        "subset": list(source.subset),
        "n_outside_subset": source.n_outside_subset,
        "n_undecided": source.n_undecided,
        "dropped_missing": dict(source.dropped_missing),
        "kept_missing": dict(source.kept_missing),
        "cells": facts.cell_counts.tolist(),
        "events": None if (events := events_by_cell(facts)) is None else events.tolist(),
    }


def finish(result: Result) -> Result:
    """Refuse a result that cannot stand, and raise the warnings that were not raised on the way to it."""
    refuse_impossible(result.facts)
    refuse_undefined(result)
    raised = set(earlier_warnings(result))
    for each in result.warnings:
        if each not in raised:
            warnings.warn(str(each), each.category, stacklevel=3)
    return result

"""The analyses as methods of a result."""

from typing import Any

import pandas as pd

from mqiv._method.fit import Fit
from mqiv.analysis._arms import DirectEffects, Overidentification, direct_effects, overidentification
from mqiv.analysis._attrition import Attrition, attrition
from mqiv.analysis._balance import Balance, balance
from mqiv.analysis._comparators import Comparators, comparators
from mqiv.analysis._diagnostics import Diagnostics, diagnostics
from mqiv.analysis._effects import DRAWS, Effects
from mqiv.analysis._exclusion import ExclusionTest, exclusion_test
from mqiv.analysis._placebo import PlaceboTest, placebo_test
from mqiv.analysis._projection import projection
from mqiv.analysis._ratio import EffectRatio, effect_ratio
from mqiv.analysis._robust import RobustSet, robust_set
from mqiv.analysis._sensitivity import Sensitivity, sensitivity
from mqiv.analysis._subgroups import subgroups


class AnalysableFit(Fit):
    """The later questions that a fit answers with no refit."""

    def subgroups(
        self,
        by: Any,
        *,
        bins: int | None = None,
        estimand: str = "att",
        level: float = 0.95,
        n_draws: int = DRAWS,
        random_state: int = 0,
    ) -> Effects:
        """The effect on the treated in each group, with simultaneous intervals and a test of equal effects.

        Parameters
        ----------
        by : str, callable, array, list, dict or frame
            A covariate's name, a function of the covariates with one value a row (array or Series), or a list, dict or
            frame of those, which are crossed.
        bins : int, optional
            Cuts numeric variables into that many quantile groups.
        estimand : str, default "att"
            Which of the result's estimands to analyse.
        level : float, default 0.95
            The confidence level.
        n_draws : int, default 100000
            The draws of the multiplier bootstrap behind the simultaneous intervals.
        random_state : int, default 0
            The seed of that bootstrap.

        Returns
        -------
        mqiv.analysis.Effects
            One effect for each group. A group with too few treated rows has none, and is listed in `omitted`.
        """
        return subgroups(
            self, by, bins=bins, estimand=estimand, level=level, n_draws=n_draws, random_state=random_state
        )

    def projection(
        self,
        on: Any,
        *,
        estimand: str = "att",
        level: float = 0.95,
        n_draws: int = DRAWS,
        random_state: int = 0,
    ) -> Effects:
        """The best linear approximation, among the treated, of how the effect varies with `on`.

        Parameters
        ----------
        on : str, callable, array, list, dict or frame
            What `by` takes in `subgroups`. An intercept is added, and a category is measured against its first level.
        estimand : str, default "att"
            Which of the result's estimands to analyse.
        level : float, default 0.95
            The confidence level.
        n_draws : int, default 100000
            The draws of the multiplier bootstrap behind the simultaneous intervals.
        random_state : int, default 0
            The seed of that bootstrap.

        Returns
        -------
        mqiv.analysis.Effects
            One coefficient for each term.
        """
        return projection(self, on, estimand=estimand, level=level, n_draws=n_draws, random_state=random_state)

    def comparators(self, level: float = 0.95) -> Comparators:
        """OLS, 2SLS, the ITT, the LATE, the ATT without unmeasured confounding, and mean outcomes, on the same rows.

        They use this result's weights, clusters and fixed effects. Our `wald` is not 2SLS.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        mqiv.analysis.Comparators
            Each with what it assumes, and the reason for any that this result cannot give.
        """
        return comparators(self, level)

    def exclusion_test(self, level: float = 0.95) -> ExclusionTest:
        """Test that the instrument has no direct effect on the outcome.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        mqiv.analysis.ExclusionTest
            The direct effect and, if the result has an ATT, its gap from the Wald estimand.
        """
        return exclusion_test(self, level)

    def overidentification(self, *, estimand: str | None = None) -> Overidentification:
        """Test the model with an instrument of three or more values: its arms must lie on one line.

        The test can detect a direct effect that differs for the treated. It has little power against selection by a
        threshold, so a pass does not replace a placebo.

        Parameters
        ----------
        estimand : str, optional
            "att", or "wald" to test the exclusion restriction too. By default the first that the result holds.

        Returns
        -------
        mqiv.analysis.Overidentification
            With `statistic`, `df` and `p_value`, and each arm's adjusted outcome and uptake.
        """
        return overidentification(self, estimand=estimand)

    def direct_effects(self, reference: Any = None, *, level: float = 0.95) -> DirectEffects:
        """The direct effect of each arm against a reference; or of each bin of a continuous instrument, as a curve.

        Parameters
        ----------
        reference : scalar, optional
            The arm to compare with, as the table names it; by default the first, or the first of each court.
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        mqiv.analysis.DirectEffects
            One effect for each arm.
        """
        return direct_effects(self, reference, level=level)

    def placebo_test(self, level: float = 0.95) -> PlaceboTest:
        """Test the model: the arms of the instrument must not differ in the columns given as `placebos`.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        mqiv.analysis.PlaceboTest
            Each placebo's difference between the arms, over all rows and among the treated, and a joint test.

        Raises
        ------
        ValueError
            If the estimate was made without placebos.
        """
        return placebo_test(self, level)

    def effect_ratio(self, level: float = 0.95, *, estimand: str = "att") -> EffectRatio:
        """The mean outcome of the treated, over what it would be without treatment.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.
        estimand : str, default "att"
            "att", or "wald" or "single_arm" to take the exclusion restriction as given.

        Returns
        -------
        mqiv.analysis.EffectRatio
            The ratio, with a confidence set that stays valid when the untreated mean is near 0.

        Raises
        ------
        ValueError
            If the outcome is negative in any row.
        """
        return effect_ratio(self, level, estimand=estimand)

    def uninformative_levels(self) -> pd.DataFrame:
        """The levels of the fixed effects that lack a comparison.

        Returns
        -------
        pandas.DataFrame
            Indexed by (variable, level), with `n_rows` and `lacks`. That is "instrument" where only one arm occurs, so
            that the level tells nothing, and "treated" where an arm has no treated row, so that it tells nothing of the
            direct effect.
        """
        return self.facts.uninformative_levels.copy()

    def sensitivity(self, bias: Any = None, *, level: float = 0.95) -> Sensitivity:
        """The ATT if the estimated direct effect overstates the true one by each `bias`, and the tipping points.

        Parameters
        ----------
        bias : float or sequence of float, optional
            Each b, in the outcome's units; by default, round values on both sides of 0 that pass the tipping point
            and every mark.
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        mqiv.analysis.Sensitivity
            The ATT at each b, the tipping points, and a mark for each placebo.
        """
        return sensitivity(self, bias, level=level)

    def robust_set(self, level: float = 0.95, *, estimand: str = "att") -> RobustSet:
        """A confidence set for the compliance-weighted effect that is valid however weak the instrument is.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.
        estimand : str, default "att"
            "att", or "wald" to take the exclusion restriction as given.

        Returns
        -------
        mqiv.analysis.RobustSet
            The set, which may be unbounded.
        """
        return robust_set(self, level, estimand=estimand)

    def attrition(self, level: float = 0.95, *, estimand: str | None = None) -> Attrition:
        """Who lacks a missing or censored outcome, and how far they would have to differ to change the conclusion.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.
        estimand : str, optional
            By default the ATT, or else the result's first estimand.

        Returns
        -------
        mqiv.analysis.Attrition
            The rows seen in each cell of treatment and instrument, and the tipping points.
        """
        return attrition(self, level, estimand=estimand)

    def balance(self) -> Balance:
        """How alike the arms of the instrument are in each covariate, before and after adjustment.

        Returns
        -------
        mqiv.analysis.Balance
            The means in each arm, and their difference in standard deviations.
        """
        return balance(self)

    def diagnostics(self, *, estimand: str | None = None, n_influential: int = 10) -> Diagnostics:
        """The first stage, overlap, calibration, the most influential rows and the spread over splits.

        Parameters
        ----------
        estimand : str, optional
            Whose influential rows and spread to show: by default the ATT, or else the result's first estimand.
        n_influential : int, default 10
            How many influential rows to list.

        Returns
        -------
        mqiv.analysis.Diagnostics
            Headline figures and the tables behind them.
        """
        return diagnostics(self, estimand=estimand, n_influential=n_influential)

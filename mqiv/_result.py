"""The result that users hold."""

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

import pandas as pd

from mqiv import analysis
from mqiv._inputs.data import Data
from mqiv._method.few_clusters import check_clusters
from mqiv._method.fit import Fit, Split
from mqiv._method.inference import Estimate, tidy_table
from mqiv._method.levels import uninformative_levels
from mqiv._method.warnings import warn_of_weaknesses
from mqiv._output.summary import draws_of_folds, estimates_table, fixed_effect_counts, n_second_clusters, summary_text
from mqiv.analysis._placebo import has_placebos
from mqiv.analysis._ratio import has_ratio


@dataclass(frozen=True, eq=False, repr=False)
class Result(Fit):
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
            "effect_ratio": self.effect_ratio(level) if has_ratio(self) else None,
            "placebo_test": self.placebo_test(level) if has_placebos(self) else None,
        }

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

    def summary(self, level: float = 0.95) -> str:
        """The estimates, the first stage, each nuisance's loss and weights, and what was clipped or floored.

        It also has any placebo tests and, if the outcome is never negative, the ATT as a ratio.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        str
            Plain text.
        """
        return summary_text(self, level, [each.summary() for each in self._findings(level).values() if each])

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """Everything but the rows, in plain JSON values.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        dict
            The estimates, ratio, placebo tests, plug-ins, first stage, counts, fixed effects, roles, splits, settings
            and versions. What does not apply is None, as are the degrees of freedom of the normal law.
        """
        data = self.data
        return {
            "estimates": self.tidy(level).to_dict(orient="index"),
            "degrees_of_freedom": {name: each.to_dict()["df"] for name, each in self.estimates.items()},
            "level": level,
            **self._finding_dicts(level),
            "plug_ins": dict(self.plug_ins),
            "first_stage": self.first_stage.to_dict(),
            "first_stage_strength": self.first_stage_strength.to_dict(),
            "n_rows": len(data),
            "n_dropped": data.n_dropped,
            "n_clusters": data.n_clusters,
            "n_second_clusters": n_second_clusters(data),
            "fixed_effects": fixed_effect_counts(data),
            "draws_of_folds": draws_of_folds(self),
            "roles": {
                **data.roles,
                "covariates": [str(name) for name in data.covariates],
                "fixed_effects": [str(name) for name in data.fixed_effects],
                "placebos": [] if data.placebos is None else list(data.placebos),
            },
            "splits": [
                {
                    "estimates": {name: each[number].to_dict() for name, each in self.split_estimates.items()},
                    "nuisances": {name: asdict(report) for name, report in split.reports.items()},
                    **asdict(split.adjustments),
                }
                for number, split in enumerate(self.splits)
            ],
            "settings": dict(self.settings),
            "versions": dict(self.versions),
        }

    def to_latex(self, level: float = 0.95, digits: int = 3) -> str:
        """The estimates as a LaTeX table, which needs the booktabs package.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.
        digits : int, default 3
            The decimal places to show.

        Returns
        -------
        str
            The table's source.
        """
        return estimates_table(self, level).latex(digits)

    def to_markdown(self, level: float = 0.95, digits: int = 3) -> str:
        """The estimates as a Markdown pipe table.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.
        digits : int, default 3
            The decimal places to show.

        Returns
        -------
        str
            The table's source.
        """
        return estimates_table(self, level).markdown(digits)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, with its rows and nuisances, to a file that `mqiv.load` reads.

        Parameters
        ----------
        path : path
            The file to write or replace.
        """
        from mqiv._output import storage

        storage.save(self, path, self._finding_dicts(0.95))

    def subgroups(
        self,
        by: Any,
        *,
        bins: int | None = None,
        estimand: str = "att",
        level: float = 0.95,
        n_draws: int = analysis.DRAWS,
        random_state: int = 0,
    ) -> analysis.Effects:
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
            One effect for each group.
        """
        return analysis.subgroups(
            self, by, bins=bins, estimand=estimand, level=level, n_draws=n_draws, random_state=random_state
        )

    def projection(
        self,
        on: Any,
        *,
        estimand: str = "att",
        level: float = 0.95,
        n_draws: int = analysis.DRAWS,
        random_state: int = 0,
    ) -> analysis.Effects:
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
        return analysis.projection(self, on, estimand=estimand, level=level, n_draws=n_draws, random_state=random_state)

    def exclusion_test(self, level: float = 0.95) -> analysis.ExclusionTest:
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
        return analysis.exclusion_test(self, level)

    def placebo_test(self, level: float = 0.95) -> analysis.PlaceboTest:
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
        return analysis.placebo_test(self, level)

    def effect_ratio(self, level: float = 0.95, *, estimand: str = "att") -> analysis.EffectRatio:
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
        return analysis.effect_ratio(self, level, estimand=estimand)

    def uninformative_levels(self) -> pd.DataFrame:
        """The levels of the fixed effects that lack a comparison.

        Returns
        -------
        pandas.DataFrame
            Indexed by (variable, level), with `n_rows` and `lacks`. That is "instrument" where only one arm occurs, so
            that the level tells nothing, and "treated" where an arm has no treated row, so that it tells nothing of the
            direct effect.
        """
        return uninformative_levels(self.data)

    def sensitivity(self, bias: Any = None, *, level: float = 0.95) -> analysis.Sensitivity:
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
        return analysis.sensitivity(self, bias, level=level)

    def robust_set(self, level: float = 0.95, *, estimand: str = "att") -> analysis.RobustSet:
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
        return analysis.robust_set(self, level, estimand=estimand)

    def diagnostics(self, *, estimand: str | None = None, n_influential: int = 10) -> analysis.Diagnostics:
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
        return analysis.diagnostics(self, estimand=estimand, n_influential=n_influential)

    def _repr_html_(self) -> str:
        return estimates_table(self, 0.95).html()

    def __repr__(self) -> str:
        return str(estimates_table(self, 0.95).text())


def finish(data: Data, splits: Sequence[Split], estimands: tuple[str, ...], settings: dict[str, Any]) -> Result:
    result = Result(data, tuple(splits), estimands, settings)
    check_clusters(result)
    warn_of_weaknesses(result)
    return result


def load(path: str | os.PathLike[str]) -> Result:
    """Read a result that `Result.save` wrote. It supports every analysis that the original did.

    Parameters
    ----------
    path : path
        The saved file.

    Returns
    -------
    Result
        The result, with its rows and nuisances.
    """
    from mqiv._output import storage

    fit = storage.read(path)
    return Result(**{field.name: getattr(fit, field.name) for field in fields(Fit)})

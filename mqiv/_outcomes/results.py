"""The results of several outcomes, or of one at several horizons, with the inference that covers them all."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from mqiv._errors import ResultWarning, suggestion
from mqiv._method.inference import Joint, tidy_table
from mqiv._outcomes import display, stored
from mqiv._output.tables import Text, plain
from mqiv._result import Result
from mqiv.analysis._attrition import has_attrition
from mqiv.analysis._base import score_of
from mqiv.analysis._effects import DRAWS, WaldTest, joint_critical_value, wald_test
from mqiv.analysis._placebo import has_placebos
from mqiv.analysis._step_down import adjusted_p_values
from mqiv.plots._outcomes import curve, forest

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Results(Mapping[Any, Result]):
    """A `Result` for each outcome or horizon, as in ``results["costs"]``, and the inference that covers them all.

    It comes from `estimate` or `load`. Each method is about the ATT, or else the first estimand, unless it is given
    another as `estimand`.

    Examples
    --------
    >>> import mqiv
    >>> data = mqiv.datasets.simulate(2000)
    >>> results = mqiv.estimate(
    ...     data, outcome=["y", "y > 2"], treatment="a", instrument="z", covariates="x1", learners=["mean", "linear"]
    ... )
    >>> list(results.tidy().index), results.joint_test().df
    (['y', 'y > 2'], 2)
    >>> results["y"].pvalue <= results.tidy().loc["y", "p_adjusted"].item()
    True
    """

    _results: dict[Any, Result]
    _joints: dict[str, Joint]  # by estimand
    _spreads: list[float]  # each outcome's standard deviation

    def __getitem__(self, key: Any) -> Result:
        if key not in self._results:
            raise KeyError(f"There is no result for {key!r}. {suggestion(key, self._results)}")
        return self._results[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def estimands(self) -> tuple[str, ...]:
        """The names of what was estimated."""
        return tuple(self._joints)

    @property
    def warnings(self) -> tuple[ResultWarning, ...]:
        """Every warning of any result, once."""
        return tuple(dict.fromkeys(warning for result in self.values() for warning in result.warnings))

    @property
    def _is_curve(self) -> bool:
        return "horizon" in self._first.settings

    @property
    def _first(self) -> Result:
        return next(iter(self.values()))

    def _chosen(self, estimand: str | None) -> str:
        estimand = estimand or ("att" if "att" in self.estimands else self.estimands[0])
        score_of(self._first, estimand, "The joint inference")
        return estimand

    def tidy(
        self, level: float = 0.95, *, estimand: str | None = None, n_draws: int = DRAWS, random_state: int = 0
    ) -> pd.DataFrame:
        """One row for each outcome or horizon, with the step-down `p_adjusted` and intervals that hold for all at once.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.
        estimand : str, optional
            Which to show.
        n_draws : int, default 100000
            The draws of the multiplier bootstrap behind `p_adjusted`, `joint_lower` and `joint_upper`.
        random_state : int, default 0
            The seed of that bootstrap.

        Returns
        -------
        pandas.DataFrame
            Those three columns follow the ones of `Result.tidy`.
        """
        joint = self._joints[self._chosen(estimand)]
        table = tidy_table(dict(zip(self, joint.estimates, strict=True)), level)
        margin = joint_critical_value(joint, level, n_draws, random_state) * table["std_error"]
        return table.assign(
            p_adjusted=adjusted_p_values(joint, n_draws, random_state),
            joint_lower=table["estimate"] - margin,
            joint_upper=table["estimate"] + margin,
        ).rename_axis("horizon" if self._is_curve else "outcome")

    def joint_test(self, estimand: str | None = None) -> WaldTest | None:
        """The test that every effect is 0.

        Parameters
        ----------
        estimand : str, optional
            Which to test.

        Returns
        -------
        WaldTest or None
            With `statistic`, `df` and `p_value`. None if the clusters are too few for so many outcomes, or one outcome
            is a linear function of others.
        """
        return wald_test(self._joints[self._chosen(estimand)])

    def covariance(self, estimand: str | None = None) -> pd.DataFrame:
        """The covariance of the estimates, for contrasts of your own.

        Parameters
        ----------
        estimand : str, optional
            Whose estimates.

        Returns
        -------
        pandas.DataFrame
            Outcomes by outcomes.
        """
        return pd.DataFrame(self._joints[self._chosen(estimand)].covariance, list(self), list(self), copy=True)

    def _family(self, level: float, estimand: str | None) -> display.Family:
        estimand = self._chosen(estimand)
        table = self.tidy(level, estimand=estimand)
        return display.Family(self._results, estimand, level, table, self.joint_test(estimand), self._spreads)

    def summary(self, level: float = 0.95, *, estimand: str | None = None) -> str:
        """The table of `tidy`, the joint test, the sample and every warning; then any attrition and placebo tests.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.
        estimand : str, optional
            Which to show.

        Returns
        -------
        str
            Plain text.
        """
        sections: list[str] = [self._family(level, estimand).overview().text()]
        results = list(self.values())
        for result in results[-1:] if self._is_curve else results:
            if has_attrition(result):
                sections.append(result.attrition(level, estimand=self._chosen(estimand)).summary())
        if has_placebos(self._first):
            sections.append(self._first.placebo_test(level).summary())
        return Text("\n\n".join(sections))

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """Everything but the rows, in plain JSON values.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        dict
            Under "joint", each estimand's table and test; under "results", each result's own `to_dict`.
        """
        joint = {}
        for name in self.estimands:
            table, test = self.tidy(level, estimand=name).rename(index=display.label), self.joint_test(name)
            joint[name] = {"estimates": table.to_dict(orient="index"), "test": test and asdict(test)}
        results = {display.label(key): result.to_dict(level) for key, result in self.items()}
        return {"level": level, "joint": plain(joint), "results": results}

    def to_latex(
        self,
        level: float = 0.95,
        digits: int = 3,
        *,
        estimand: str | None = None,
        comparators: Sequence[str] | bool | None = None,
        label: str | None = None,
    ) -> str:
        """The table that a paper prints: a row an outcome, with the control mean, the comparators and the estimate.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.
        digits : int, default 3
            The decimal places to show.
        estimand : str, optional
            Which to show.
        comparators : list of str or bool, optional
            By default "control_mean", "itt", "ols" and "2sls", which fit on a page. True adds "late" and "adjusted".
        label : str, optional
            The key by which a paper refers to the table; by default, "tab:" and the words of the caption.

        Returns
        -------
        str
            LaTeX, which needs the booktabs package.
        """
        return self._family(level, estimand).for_paper(digits, comparators).latex(digits, label)

    def to_markdown(
        self,
        level: float = 0.95,
        digits: int = 3,
        *,
        estimand: str | None = None,
        comparators: Sequence[str] | bool | None = None,
    ) -> str:
        """The table of `to_latex` as a Markdown pipe table.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.
        digits : int, default 3
            The decimal places to show.
        estimand : str, optional
            Which to show.
        comparators : list of str or bool, optional
            By default "control_mean", "itt", "ols" and "2sls", which fit on a page. True adds "late" and "adjusted".

        Returns
        -------
        str
            The table's source.
        """
        return self._family(level, estimand).for_paper(digits, comparators).markdown(digits)

    def to_html(
        self,
        level: float = 0.95,
        digits: int = 3,
        *,
        estimand: str | None = None,
        comparators: Sequence[str] | bool | None = None,
    ) -> str:
        """The table of `to_latex` as HTML.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.
        digits : int, default 3
            The decimal places to show.
        estimand : str, optional
            Which to show.
        comparators : list of str or bool, optional
            By default "control_mean", "itt", "ols" and "2sls", which fit on a page. True adds "late" and "adjusted".

        Returns
        -------
        str
            The table's source.
        """
        return Text(self._family(level, estimand).for_paper(digits, comparators).html(digits))

    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95, estimand: str | None = None) -> "Axes":
        """A forest plot of the outcomes, in their standard deviations; or the curve over the horizons, with its band.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, on a new figure.
        level : float, default 0.95
            The confidence level.
        estimand : str, optional
            Which to show.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.
        """
        family = self._family(level, estimand)
        if self._is_curve:
            return curve(family.table, level, family.time, family.title, ax)
        return forest(family.standardized(), level, f"{family.title}, in standard deviations of each", ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every result, and their covariance, to one file that `mqiv.load` reads.

        Parameters
        ----------
        path : path
            The file to write or replace.
        """
        stored.save(self._results, self._joints, self._spreads, path)

    def _repr_html_(self) -> str:
        return self._family(0.95, None).overview().html()

    def __repr__(self) -> str:
        return str(self._family(0.95, None).overview().text())

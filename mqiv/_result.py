"""The result that users hold."""

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

import pandas as pd

from mqiv import analysis
from mqiv._inputs.data import Data
from mqiv._method.fit import Fit, Split
from mqiv._method.inference import Estimate, tidy_table
from mqiv._method.warnings import warn_of_weaknesses
from mqiv._output.summary import estimates_table, summary_text


@dataclass(frozen=True, eq=False, repr=False)
class Result(Fit):
    """An MQIV estimate. It is frozen, and keeps what every later analysis needs."""

    def _att(self) -> Estimate:
        if "att" not in self.estimands:
            raise ValueError(f"The ATT is not among this result's estimands {self.estimands}. See result.tidy().")
        return self.estimates["att"]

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
        """The confidence interval of the ATT."""
        return self._att().interval(level)

    @property
    def nuisances(self) -> pd.DataFrame:
        """The nuisances as the scores used them, in the rows' order. With repeats, those of the first split."""
        return self.splits[0].nuisances.copy()

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each estimand: estimate, std_error, ci_lower, ci_upper, p_value."""
        return tidy_table(self.estimates, level)

    def summary(self, level: float = 0.95) -> str:
        """The estimates, the first stage, each nuisance's loss and weights, and what was clipped or floored."""
        return summary_text(self, level)

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """Everything but the rows, in plain JSON values."""
        data = self.data
        return {
            "estimates": self.tidy(level).to_dict(orient="index"),
            "level": level,
            "plug_ins": dict(self.plug_ins),
            "first_stage": asdict(self.first_stage),
            "first_stage_strength": asdict(self.first_stage_strength),
            "n_rows": len(data),
            "n_dropped": data.n_dropped,
            "n_clusters": data.n_clusters,
            "roles": {**data.roles, "covariates": [str(name) for name in data.covariates]},
            "splits": [
                {
                    "estimates": {name: asdict(each[number]) for name, each in self.split_estimates.items()},
                    "nuisances": {name: asdict(report) for name, report in split.reports.items()},
                    **asdict(split.adjustments),
                }
                for number, split in enumerate(self.splits)
            ],
            "settings": dict(self.settings),
            "versions": dict(self.versions),
        }

    def to_latex(self, level: float = 0.95, digits: int = 3) -> str:
        """The estimates as a LaTeX table, which needs the booktabs package."""
        return estimates_table(self, level).latex(digits)

    def to_markdown(self, level: float = 0.95, digits: int = 3) -> str:
        """The estimates as a Markdown pipe table."""
        return estimates_table(self, level).markdown(digits)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, with its rows and nuisances, to a file that `mqiv.load` reads."""
        from mqiv._output import storage

        storage.save(self, path)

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

        `by` is a covariate's name, a function of the covariates with one value a row (array or Series), or a list,
        dict or frame of those, which are crossed. `bins` cuts numeric variables into that many quantile groups.
        `n_draws` and `random_state` govern the multiplier bootstrap.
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

        `on` takes what `by` takes in `subgroups`. An intercept is added, and a category is measured against its
        first level.
        """
        return analysis.projection(self, on, estimand=estimand, level=level, n_draws=n_draws, random_state=random_state)

    def exclusion_test(self, level: float = 0.95) -> analysis.ExclusionTest:
        """Test that the instrument has no direct effect on the outcome."""
        return analysis.exclusion_test(self, level)

    def sensitivity(self, bias: Any = None, *, level: float = 0.95) -> analysis.Sensitivity:
        """The ATT if the estimated direct effect overstates the true one by each `bias`, and the tipping points."""
        return analysis.sensitivity(self, bias, level=level)

    def robust_set(self, level: float = 0.95, *, estimand: str = "att") -> analysis.RobustSet:
        """A confidence set for the compliance-weighted effect that is valid however weak the instrument is.

        With `estimand="wald"` it takes the exclusion restriction as given.
        """
        return analysis.robust_set(self, level, estimand=estimand)

    def diagnostics(self, *, estimand: str | None = None, n_influential: int = 10) -> analysis.Diagnostics:
        """The first stage, overlap, calibration, the most influential rows and the spread over splits."""
        return analysis.diagnostics(self, estimand=estimand, n_influential=n_influential)

    def _repr_html_(self) -> str:
        return estimates_table(self, 0.95).html()

    def __repr__(self) -> str:
        return str(estimates_table(self, 0.95).text())


def finish(data: Data, splits: Sequence[Split], estimands: tuple[str, ...], settings: dict[str, Any]) -> Result:
    result = Result(data, tuple(splits), estimands, settings)
    warn_of_weaknesses(result)
    return result


def load(path: str | os.PathLike[str]) -> Result:
    """Read a result that `Result.save` wrote. It supports every analysis that the original did."""
    from mqiv._output import storage

    fit = storage.read(path)
    return Result(**{field.name: getattr(fit, field.name) for field in fields(Fit)})

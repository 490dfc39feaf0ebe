"""The result that users hold."""

from dataclasses import asdict, dataclass
from typing import Any

import pandas as pd

from mqiv._inference import Estimate, tidy_table
from mqiv._records import Fit
from mqiv._summary import summary_text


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

    def __repr__(self) -> str:
        return f"MQIV result on {len(self.data):,} rows\n{self.tidy()}"

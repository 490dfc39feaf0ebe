"""The result of an estimate on partitioned data: sums, and no rows."""

import json
import os
from dataclasses import dataclass, replace
from typing import Any
from zipfile import ZipFile

import numpy as np
import pandas as pd

from mqiv._method.fit import NuisanceReport
from mqiv._method.inference import Estimate, critical_value, tidy_table
from mqiv._output.storage import PARTITIONED_FORMAT, PARTITIONED_VERSION
from mqiv._output.summary import report_dict
from mqiv._output.tables import Text
from mqiv._partitioned.display import estimates_table, learners_table
from mqiv._partitioned.grouping import Rescoring
from mqiv.analysis._effects import DRAWS, Effects, pool_effects
from mqiv.analysis._exclusion import ExclusionTest
from mqiv.analysis._joint import Joint
from mqiv.analysis._robust import RobustSet
from mqiv.analysis._sensitivity import Sensitivity, sensitivity_of
from mqiv.analysis._sets import ratio_set
from superlearner import atomic_write

# What a `Result` has because it holds the rows.
NEEDING_ROWS = (
    *("projection", "placebo_test", "effect_ratio", "balance", "diagnostics", "uninformative_levels"),
    *("nuisances", "plug_ins", "data", "splits"),
)
_NUMERATORS = {"att": "net_reduced_form", "wald": "reduced_form"}


@dataclass(frozen=True, eq=False, repr=False)
class PartitionedResult:
    """An MQIV estimate on a Dask frame. It holds sums over all rows, and no row.

    It comes from `estimate` or `load`. Its methods are those of `Result` that sums can serve.

    Attributes
    ----------
    estimands : tuple of str
        The names of what was estimated.
    roles : dict
        The columns of each role.
    sample : dict
        Counts of the rows, among them `n_rows`, which were scored, and `n_sampled`, which the learners saw.
    settings, versions : dict
        How it was estimated, and by which versions of Python and the packages.
    reports : dict
        For each nuisance, how the learners did on their sample.
    cautions : tuple of str
        The warnings that the estimate gave.
    """

    estimands: tuple[str, ...]
    roles: dict[str, Any]
    sample: dict[str, Any]
    settings: dict[str, Any]
    versions: dict[str, str]
    reports: dict[str, NuisanceReport]
    _names: tuple[str, ...]
    _joint: Joint
    cautions: tuple[str, ...] = ()
    _rescoring: Rescoring | None = None

    def __getattr__(self, name: str) -> Any:
        if name in NEEDING_ROWS:
            raise AttributeError(f"An estimate on partitioned data has no {name}, which needs the rows in memory.")
        raise AttributeError(f"'PartitionedResult' object has no attribute {name!r}")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_rescoring": None}  # it holds the client

    def _joint_of(self, *names: str) -> Joint:
        places, joint = [self._names.index(name) for name in names], self._joint
        df = None if joint.df is None else joint.df[places]
        return Joint(joint.values[places], joint.covariance[np.ix_(places, places)], df)

    def _require(self, estimand: str, purpose: str) -> None:
        if estimand not in self.estimands:
            raise ValueError(
                f"{purpose} needs the estimand {estimand!r}, but this result holds only {', '.join(self.estimands)}. "
                "Estimate again with estimands= (--estimands), or name one that it holds, where that is a choice."
            )

    def _att(self) -> Estimate:
        self._require("att", "This figure")
        return self.estimates["att"]

    @property
    def estimates(self) -> dict[str, Estimate]:
        """Each estimand's estimate and standard error."""
        return dict(zip(self.estimands, self._joint_of(*self.estimands).estimates, strict=True))

    @property
    def first_stage(self) -> Estimate:
        """The mean of g: the instrument's average effect on uptake."""
        return self._joint_of("first_stage").estimates[0]

    @property
    def first_stage_strength(self) -> Estimate:
        """The mean of g in its estimated direction, so that groups with opposite signs do not cancel."""
        return self._joint_of("first_stage_strength").estimates[0]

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
        """The effect on the treated in each group. It reads the partitions again, so the client must be open.

        Parameters
        ----------
        by : str or list of str
            The names of covariates or of the fixed effect, which are crossed.
        bins : int, optional
            Cuts numbers into that many quantile groups, at the quantiles of up to a million rows.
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
        self._require(estimand, "The subgroup analysis")
        critical_value(level)
        if self._rescoring is None:
            raise ValueError(
                "Subgroups read the partitions again, which a saved result cannot. Ask for them with the estimate."
            )
        names, labels, totals = self._rescoring.in_groups(by, bins, estimand)
        title, differences = f"{estimand} by {', '.join(map(str, names))}", np.diff(np.eye(len(labels)), axis=0)
        effects = pool_effects(title, estimand, labels, [totals.joint], differences, level, n_draws, random_state)
        counts = tuple((int(cells.sum()), int(cells[2:].sum())) for cells in totals.rows)
        return replace(effects, overall=self.estimates[estimand], counts=counts)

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
        critical_value(level)
        if "att" in self.estimands:
            direct, difference = self._joint_of("direct_effect", "att_minus_wald").estimates
            return ExclusionTest(direct, difference, level)
        self._require("direct_effect", "The exclusion test")
        return ExclusionTest(self.estimates["direct_effect"], None, level)

    def sensitivity(self, bias: Any = None, *, level: float = 0.95) -> Sensitivity:
        """The ATT if the estimated direct effect overstates the true one by each `bias`.

        Parameters
        ----------
        bias : float or sequence of float, optional
            Each b, in the outcome's units; by default, round values that pass the tipping point.
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        mqiv.analysis.Sensitivity
            The ATT at each b, and the tipping points.
        """
        self._require("att", "The sensitivity analysis")
        return sensitivity_of(self._joint_of("att", "kappa"), bias, level)

    def robust_set(self, level: float = 0.95, *, estimand: str = "att") -> RobustSet:
        """A confidence set for the compliance-weighted effect that is valid however weak the instrument is.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.
        estimand : str, default "att"
            Which of the result's estimands to analyse.

        Returns
        -------
        mqiv.analysis.RobustSet
            The set, which may be unbounded.
        """
        if estimand not in _NUMERATORS:
            raise ValueError(f'The robust set takes estimand="att" or "wald" (--analysis-estimand), not {estimand!r}.')
        self._require(estimand, "The robust set")
        joint = self._joint_of(_NUMERATORS[estimand], "first_stage")
        return RobustSet(ratio_set(joint, level), joint, estimand, level)

    def summary(self, level: float = 0.95) -> str:
        """The estimates, the rows that the learners saw, the first stage, and each nuisance's loss and weights.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        str
            Plain text.
        """
        return Text("\n\n".join([estimates_table(self, level).text(), learners_table(self).text()]))

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """Every figure, in plain JSON values.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        dict
            The estimates, first stage, sample, roles, nuisances, cautions, settings and versions.
        """
        return {
            "estimates": self.tidy(level).to_dict(orient="index"),
            "degrees_of_freedom": {name: each.to_dict()["df"] for name, each in self.estimates.items()},
            "level": level,
            "first_stage": self.first_stage.to_dict(),
            "first_stage_strength": self.first_stage_strength.to_dict(),
            **{name: self.sample[name] for name in ("n_rows", "n_dropped", "n_clusters")},
            **{name: dict(getattr(self, name)) for name in ("sample", "roles", "settings", "versions")},
            "nuisances": {name: report_dict(report) for name, report in self.reports.items()},
            "cautions": list(self.cautions),
        }

    def to_latex(self, level: float = 0.95, digits: int = 3) -> str:
        """The estimates as a LaTeX table.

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
        """The estimates as a Markdown table.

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

    def to_html(self, level: float = 0.95, digits: int = 3) -> str:
        """The estimates as an HTML table.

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
        return Text(estimates_table(self, level).html(digits))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a small file that `mqiv.load` reads. It holds no row, and no model.

        Parameters
        ----------
        path : path
            The file to write or replace.
        """
        joint = {name: None if each is None else each.tolist() for name, each in vars(self._joint).items()}
        manifest = {"format": PARTITIONED_FORMAT, "format_version": PARTITIONED_VERSION, "estimands": self.estimands}
        manifest |= self.to_dict()
        with atomic_write(path) as file, ZipFile(file, "w") as archive:
            archive.writestr("manifest.json", json.dumps(manifest | {"names": self._names, "joint": joint}, indent=1))

    @classmethod
    def _from_manifest(cls, stored: dict[str, Any]) -> "PartitionedResult":
        return cls(
            tuple(stored["estimands"]),
            stored["roles"],
            stored["sample"],
            stored["settings"],
            stored["versions"],
            {name: NuisanceReport(**report) for name, report in stored["nuisances"].items()},
            tuple(stored["names"]),
            Joint(**{name: np.array(each) for name, each in stored["joint"].items() if each is not None}),
            tuple(stored["cautions"]),
        )

    def _repr_html_(self) -> str:
        return estimates_table(self, 0.95).html()

    def __repr__(self) -> str:
        return str(estimates_table(self, 0.95).text())

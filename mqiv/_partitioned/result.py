"""The kind of result that holds sums and no rows, and the one place that refuses what partitions cannot do."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd

from mqiv._errors import NeedsRowsError, ResultWarning
from mqiv._method.blocks import Blocks
from mqiv._method.facts import Facts
from mqiv._method.fit import Adjustments, NuisanceReport, Split
from mqiv._method.inference import Joint
from mqiv._method.moments import Totals
from mqiv._output import stored_sums
from mqiv._output.summary import report_dict
from mqiv._result import Result


def refuse_options(asked: Mapping[str, bool]) -> None:
    """`asked` says of each thing that needs the rows in memory whether it was asked for."""
    if found := [name for name, is_asked in asked.items() if is_asked]:
        raise NeedsRowsError(
            f"An estimate on partitioned data cannot take {' or '.join(found)}. Leave that out, or estimate on rows "
            "that fit in memory."
        )


def _refuse_rows() -> NoReturn:
    raise NeedsRowsError(
        "This needs the rows in memory, and an estimate on partitioned data holds only their sums. It has no data, "
        "splits, nuisances or influence values, and takes covariates by name. Estimate on rows that fit in memory."
    )


class PartitionedResult(Result):
    """A `Result` on a Dask frame. It holds sums over all rows, and no row.

    It comes from `estimate` or `load`. An analysis by covariates reads the partitions again, so the client must still
    be open, and a saved result cannot give it. `data`, `splits`, `nuisances` and `influence` are refused.

    Attributes
    ----------
    estimands : tuple of str
        The names of what was estimated.
    settings, versions : dict
        How it was estimated, and by which versions of Python and the packages.
    data, splits : None
        They raise an AttributeError.
    """

    def __init__(
        self,
        estimands: tuple[str, ...],
        roles: dict[str, Any],
        sample: dict[str, Any],
        settings: dict[str, Any],
        versions: dict[str, str],
        reports: dict[str, NuisanceReport],
        _names: tuple[str, ...],
        _joint: Joint,
        cautions: tuple[str, ...] = (),
        _rescoring: None = None,
    ) -> None:
        """From the fields that version 0.2.0 saved and pickled."""
        facts, totals, adjustments = stored_sums.from_version_1(roles, sample, _names, _joint)
        settings = settings | {"fixed_effects": roles["fixed_effects"]}
        made = self._of(estimands, settings, versions, facts, totals, reports, adjustments)
        vars(self).update(vars(made), warnings=tuple(map(ResultWarning.from_text, cautions)))

    @classmethod
    def _of(
        cls,
        estimands: tuple[str, ...],
        settings: dict[str, Any],
        versions: dict[str, str],
        facts: Facts,
        totals: Totals,
        reports: dict[str, NuisanceReport],
        adjustments: Adjustments,
        blocks: Blocks | None = None,
    ) -> Self:
        result = cls.__new__(cls)
        state = vars(result)  # as it is frozen
        state.update(estimands=estimands, settings=settings, versions=versions, facts=facts, _totals=[totals])
        state.update(_split=Split(pd.DataFrame(), None, reports, adjustments), _partitions=blocks)
        return result

    @classmethod
    def _read(cls, manifest: dict[str, Any]) -> Self:
        estimands, settings, versions = tuple(manifest["estimands"]), manifest["settings"], manifest["versions"]
        reports = {name: NuisanceReport(**report) for name, report in manifest["nuisances"].items()}
        if manifest["format_version"] == 1:
            joint = Joint(**{name: np.array(each) for name, each in manifest["joint"].items() if each is not None})
            roles, sample, names = manifest["roles"], manifest["sample"], manifest["names"]
            return cls(estimands, roles, sample, settings, versions, reports, names, joint, manifest["cautions"])
        result = cls._of(estimands, settings, versions, reports=reports, **stored_sums.read(manifest))
        vars(result)["warnings"] = tuple(map(ResultWarning.from_dict, manifest["warnings"]))
        return result

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_partitions": None}  # they hold the client

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_names" in state:
            state = vars(PartitionedResult(**state))
        vars(self).update(state)

    @property
    def data(self) -> NoReturn:
        """Refused, as the rows are not in memory."""
        _refuse_rows()

    @property
    def splits(self) -> NoReturn:
        """Refused, as the rows are not in memory."""
        _refuse_rows()

    @property
    def _rounds(self) -> Sequence[Split]:
        return [vars(self)["_split"]]

    def _blocks(self, purpose: str) -> Sequence[Blocks]:
        if (blocks := vars(self)["_partitions"]) is None:
            raise NeedsRowsError(
                f"{purpose} reads the partitions again, which a saved result cannot. Ask for it with the estimate."
            )
        return [blocks]

    def _joint(self, *moments: str) -> Joint:
        if not all(map(self._holds, moments)):
            raise NeedsRowsError(
                "This needs sums that version 0.2.0 did not save with partitioned data. Estimate again."
            )
        return super()._joint(*moments)

    @property
    def roles(self) -> dict[str, Any]:
        """The columns of each role."""
        fixed = [str(name) for name in self.facts.fixed_effects]
        covariates = [str(name) for name in self.facts.covariates]
        asked = self.settings.get("fixed_effects", fixed)
        return self.facts.roles | {
            "covariates": [name for name in covariates if name not in asked],
            "fixed_effects": list(asked),
        }

    @property
    def sample(self) -> dict[str, Any]:
        """Counts of the rows, among them `n_rows`, which were scored, and `n_sampled`, which the learners saw."""
        facts, done = self.facts, self._rounds[0].adjustments
        clipped = {f"clipped {name}": count for name, count in done.clipped.items()}
        return {
            "n_rows": facts.n_rows,
            "n_dropped": facts.n_dropped,
            "dropped_missing": dict(facts.source.dropped_missing),
            "n_partitions": facts.n_partitions,
            "n_sampled": facts.n_sampled,
            "cells": facts.cell_counts.tolist(),
            "n_clusters": facts.n_clusters(),
            "fixed_effects": {str(name): count for name, count in facts.fixed_effects.items()},
            "adjustments": clipped | {"floored": done.floored, "extreme pi": self._totals[0].other["extreme pi"]},
        }

    @property
    def reports(self) -> dict[str, NuisanceReport]:
        """For each nuisance, how the learners did on their sample."""
        return self._rounds[0].reports

    @property
    def cautions(self) -> tuple[str, ...]:
        """The same as `warnings`."""
        return self.warnings

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        found = super().to_dict(level)
        return found | {
            "sample": found["sample"] | self.sample,
            "roles": found["roles"] | self.roles,
            "nuisances": {name: report_dict(report) for name, report in self.reports.items()},
            "cautions": list(map(str, self.warnings)),
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a small file that `mqiv.load` reads. It holds no row, and no model.

        Parameters
        ----------
        path : path
            The file to write or replace.
        """
        stored_sums.save(self, path, self.to_dict())

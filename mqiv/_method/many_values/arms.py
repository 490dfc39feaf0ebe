"""What is known of the arms before anything is fitted, and which estimands they can support."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._errors import DataError
from mqiv._inputs.data import Data
from mqiv._inputs.instruments import Instrument
from mqiv._method.estimands import ESTIMANDS
from mqiv._method.scores import Vector

Counts = NDArray[np.intp]

# An arm is thin if fewer treated rows than this, too few to show their own variance, ...
_FEWEST_TREATED = 20
# ... would each stand for so many times as many rows as a treated row does elsewhere.
_THIN_ARM_BURDEN = 4
# An arm with less of the rows than this, as one judge of many has, cannot sway the estimate by itself.
LARGE_ARM_SHARE = 0.05
# Whole numbers are doubted as a quantity if their neighbours' uptake differs by so many standard errors beyond chance.
_BEYOND_CHANCE = 5


def is_thin(n_treated: Vector | Counts, n_rows: Vector | Counts, overall_uptake: float) -> NDArray[np.bool_]:
    """Whether an arm's treated are too few to tell its direct effect."""
    is_rare = _THIN_ARM_BURDEN * n_treated < overall_uptake * n_rows
    return (n_treated == 0) | ((n_treated < _FEWEST_TREATED) & is_rare)


@dataclass(frozen=True, eq=False)
class Arms:
    """An instrument's arms, with their rows that have a positive weight."""

    instrument: Instrument
    n_rows: Counts
    n_treated: Counts
    n_clusters: Counts | None = None  # the fewest in any way of clustering; on partitions, in the learners' sample

    @staticmethod
    def count(data: Data) -> list[Counts]:
        """For each instrument, the rows and the treated rows of each arm. Those of several blocks add up."""
        if not data.instruments:
            return []
        counted = data.cells < 4
        return [
            np.array([np.bincount(arm[rows], minlength=len(each.arms)) for rows in (counted, counted & data.a)])
            for each, arm in zip(data.instruments, data.arms.T, strict=True)
        ]

    @classmethod
    def of(cls, data: Data, counts: Sequence[Counts] | None = None) -> tuple["Arms", ...]:
        """`counts` are those of all rows, if `data` is a sample."""
        if not data.instruments:
            return ()
        found, counted = [], data.cells < 4
        for each, arm, (n_rows, n_treated) in zip(
            data.instruments, data.arms.T, counts or cls.count(data), strict=True
        ):
            size = len(each.arms)
            pairs = [pd.unique(way[counted].astype(np.int64) * size + arm[counted]) for way in data.groupings or ()]
            n_clusters = np.min([np.bincount(way % size, minlength=size) for way in pairs], axis=0) if pairs else None
            found.append(cls(each, n_rows, n_treated, n_clusters))
        return tuple(found)

    @property
    def thin(self) -> NDArray[np.bool_]:
        return (self.n_rows > 0) & is_thin(self.n_treated, self.n_rows, self.n_treated.sum() / self.n_rows.sum())

    def labels(self, chosen: NDArray[np.bool_]) -> list[str]:
        return [self.instrument.arms[arm] for arm in np.flatnonzero(chosen)]

    def to_dict(self) -> dict[str, object]:
        instrument = self.instrument
        return {
            "name": instrument.name,
            "kind": instrument.kind,
            "arms": list(instrument.arms),
            "n_rows": self.n_rows.tolist(),
            "n_treated": self.n_treated.tolist(),
            "thin_arms": self.labels(self.thin),
        }


def counts_by_arm(data: Data, level: NDArray[Any]) -> pd.DataFrame:
    """The untreated and the treated rows, by level and combination of arms. Those of several blocks can be `added`."""
    arms = pd.util.hash_pandas_object(pd.DataFrame(data.arms), index=False).to_numpy()
    counts = pd.DataFrame({"untreated": data.cells == 0, "treated": data.cells == 2})
    return counts.groupby([level, arms], dropna=False, sort=False).sum()


def as_two_arms(counts: pd.DataFrame) -> pd.DataFrame:
    """From `counts_by_arm`, levels by the cells 2A + Z, where Z is 0 in a level's arm with most treated rows.

    A level then has both values of Z just if it has several arms, and likewise among its treated.
    """
    ranked = counts.sort_values(["treated", "untreated"], ascending=False)
    level = ranked.index.get_level_values(0)
    is_other = level.duplicated()
    cells = [ranked[name].to_numpy() * (is_other == z) for name in ("untreated", "treated") for z in (False, True)]
    table = pd.DataFrame(np.column_stack(cells)).groupby(level, dropna=False, sort=False).sum()
    return table.reindex(counts.index.get_level_values(0).unique())


def refuse_unidentified(data: Data, estimands: Sequence[str], n_folds: int) -> None:
    """Each estimand needs two arms to compare."""
    every = Arms.of(data)
    if not data.cell_counts.sum(axis=1).all():
        raise DataError("The treatment does not vary among the rows with a positive weight. Check the weights.")
    for arms in every:
        if np.count_nonzero(arms.n_rows) < 2:
            raise DataError(
                f"The instrument {arms.instrument.name!r} does not vary among the rows with a positive weight. Check "
                "the weights."
            )
    if (fewest := int(data.cell_counts.sum(axis=1).min())) < 2 * n_folds:
        raise DataError(f"Only {fewest} rows are treated, or untreated: too few for {n_folds} folds. Add data.")
    unidentified = [name for name in estimands if ESTIMANDS[name].needs_treated_in_both_arms]
    if unidentified and all(np.count_nonzero((arms.n_rows > 0) & ~arms.thin) < 2 for arms in every):
        raise DataError(
            f"Only one arm of the instrument {data.roles['instrument']!r} has enough treated rows, so the data do not "
            f"identify {' or '.join(unidentified)}. If the instrument has no direct effect, ask for "
            'estimands=["wald", "single_arm"] (--estimands wald,single_arm on the command line).'
        )


def doubts_of_order(data: Data) -> list[str]:
    """About whole numbers that are taken as a quantity, though uptake jumps from each to the next as over codes.

    For a smooth curve, the differences between neighbouring values are only noise (Rice, 1984). Over codes they are as
    large as those between any two.
    """
    found, counted = [], data.cells < 4
    for each, values in zip(data.instruments, () if data.z_values is None else data.z_values.T, strict=True):
        if each.kind == "arms" or (values % 1).any():
            continue
        _, place, sizes = np.unique(values[counted], return_inverse=True, return_counts=True)
        uptake, overall = np.bincount(place, data.a[counted]) / sizes, data.a[counted].mean()
        variances = overall * (1 - overall) / sizes
        jumps = np.mean(np.diff(uptake) ** 2 / (variances[1:] + variances[:-1])) - 1
        spread = np.mean((uptake - overall) ** 2 / variances) - 1
        if jumps > max(_BEYOND_CHANCE * np.sqrt(3 / len(sizes)), spread / 2):
            found.append(
                f"The instrument {each.name!r} is taken as a quantity, but uptake jumps from each of its "
                f'{len(sizes):,} values to the next, as over codes. If they are codes, set instrument_kind="arms" '
                "(--instrument-kind arms): otherwise arms are merged, and the ATT is biased."
            )
    return found

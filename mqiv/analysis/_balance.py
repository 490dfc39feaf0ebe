"""How alike the two arms of the instrument are in each covariate, before and after adjustment."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mqiv._inputs.columns import is_number
from mqiv._inputs.data import Data
from mqiv._method.blocks import in_memory
from mqiv._method.fit import Fit
from mqiv._method.fixed_effects import level_codes
from mqiv._method.inference import Estimate
from mqiv._method.moments import Moment, by_place, estimate_of, everyone
from mqiv._method.scores import Vector
from mqiv._output.tables import Table, plain
from mqiv.analysis._base import Analysis
from mqiv.analysis._in_memory import weighted
from mqiv.analysis._variables import level_text
from superlearner import FixedEffects

NOTABLE = 0.1  # standard deviations, by convention
_MOST_LEVELS = 50
_COLUMNS = ["mean_z0", "mean_z1", "before", "after"]


@dataclass(frozen=True, eq=False, repr=False)
class Balance(Analysis):
    """Each covariate's difference between the arms of the instrument, in standard deviations.

    Attributes
    ----------
    table : pandas.DataFrame
        By term: `mean_z0` and `mean_z1`, the means in each arm; and their standardised difference `before` and `after`
        adjustment. A category has a term for each level, and a number with missing values has one for those.
    imbalanced : tuple of str
        The terms that after adjustment differ by more than 0.1, and by more than chance explains.
    fixed_effects : tuple of str
        The covariates that have no terms, because the adjusted differences are taken within their levels.
    """

    table: pd.DataFrame
    imbalanced: tuple[str, ...]
    fixed_effects: tuple[str, ...]

    def tidy(self) -> pd.DataFrame:
        """One row a term."""
        return self.table.copy()

    def to_dict(self) -> dict[str, Any]:
        terms = self.table.rename_axis("term").reset_index().to_dict(orient="records")
        return plain({"terms": terms, "imbalanced": self.imbalanced, "fixed_effects": self.fixed_effects})

    def _table(self) -> Table:
        within = f", within the levels of {', '.join(self.fixed_effects)}" * bool(self.fixed_effects)
        notes = [
            "Before and after are the difference between the arms' means, in standard deviations. Adjustment weights "
            f"each row by one over its fitted chance of being in its arm{within}."
        ]
        if self.imbalanced:
            notes.append(f"Still apart by over {NOTABLE}, and beyond chance: {', '.join(self.imbalanced)}.")
        return Table(
            "Balance of the covariates over the instrument", self.table.round({"before": 3, "after": 3}), tuple(notes)
        )


def balance(fit: Fit) -> Balance:
    """Compare the covariates between the arms of the instrument, as `Result.balance` does.

    Parameters
    ----------
    fit : mqiv.Result
        The estimate to analyse.

    Returns
    -------
    Balance
        Each term's standardised difference, before and after adjustment.
    """
    data, contrast = fit.data, _Contrast(fit)
    terms, rows, notable = [], [], {}
    for term, values in _terms(data):
        seen = ~np.isnan(values) & (data.cells < 4)
        arms = [seen & ~data.z, seen & data.z]
        if not all(arm.any() for arm in arms):  # the term for its missing values shows that
            continue
        # About a value that occurs, a constant is exactly 0.
        origin = values[seen.argmax()]
        values = np.where(seen, values - origin, 0.0)
        means = [data.mean(values, arm) for arm in arms]
        spread = np.sqrt(np.mean([data.mean((values - m) ** 2, arm) for m, arm in zip(means, arms, strict=True)]))
        spread = spread or abs(means[1] - means[0]) or 1.0
        score = contrast.score(values / spread, seen)
        after = data.mean(score)
        terms.append(term)
        rows.append((means[0] + origin, means[1] + origin, (means[1] - means[0]) / spread, after))
        if abs(after) > NOTABLE:
            notable[term] = estimate_of(in_memory(data), Moment(by_place(score), everyone))
    table = pd.DataFrame(rows, index=terms, columns=_COLUMNS, dtype=float)
    return Balance(table, _beyond_chance(notable, len(terms)), tuple(map(str, data.fixed_effects)))


def _beyond_chance(differences: dict[str, Estimate], n_terms: int) -> tuple[str, ...]:
    """By Bonferroni's rule at 5%, the largest first."""
    found = [term for term, each in differences.items() if each.p_value * n_terms < 0.05]
    return tuple(sorted(found, key=lambda term: -abs(differences[term].estimate)))


class _Contrast:
    """The difference between the arms' means, with rows weighted by 1/P(own arm | X)."""

    def __init__(self, fit: Fit) -> None:
        data = self.data = fit.data
        self.inverse = sum(1 / np.abs(split.nuisances["pi"].to_numpy() - ~data.z) for split in fit.splits)
        self.codes = [level_codes(data, name)[0] for name in data.fixed_effects]
        self._levels: tuple[Any, FixedEffects] | None = None

    def score(self, values: Vector, seen: Any) -> Vector:
        """A value for each row, whose weighted mean is the difference among the rows `seen`."""
        if not self.codes:
            return self._score(values, seen)
        if self._levels is None or not np.array_equal(self._levels[0], seen):
            self._levels = seen, FixedEffects(np.column_stack(self.codes), weighted(seen.astype(float), self.data))
        # As in the estimate's scores: residuals about the levels' means, scaled up for the variation that those take.
        both = np.column_stack([values, self.data.z])
        own, instrument = (self._score(each, seen) for each in (both - self._levels[1].fitted(both)).T)
        kept = self.data.mean(instrument)
        return own / kept if kept > 1e-9 else np.zeros(len(own))

    def _score(self, values: Vector, seen: Any) -> Vector:
        data, values = self.data, np.where(seen, values, 0.0)
        shares = [self.inverse * (seen & (data.z == arm)) for arm in (0, 1)]
        shares = [each / data.mean(each) for each in shares]
        low, high = (data.mean(each * values) for each in shares)
        return np.asarray(high - low + shares[1] * (values - high) - shares[0] * (values - low))


def _terms(data: Data) -> Iterator[tuple[str, Vector]]:
    for name, column in data.covariates.items():
        if name in data.fixed_effects:
            continue
        if is_number(column):
            values = column.to_numpy(dtype=float, na_value=np.nan)
            yield str(name), values
            if np.isnan(values).any():
                yield f"{name} (missing)", np.isnan(values).astype(float)
            continue
        codes, levels = pd.factorize(column, sort=True, use_na_sentinel=False)
        sizes = np.bincount(codes, data.weights)
        present = np.flatnonzero(sizes)
        shown = np.sort(present[np.argsort(-sizes[present], kind="stable")[:_MOST_LEVELS]])
        # Of two levels, the first mirrors the second.
        for code in shown[1:] if len(shown) == 2 else shown:
            yield f"{name}={level_text(levels[code])}", (codes == code).astype(float)
        if len(present) > len(shown):
            yield f"{name} ({len(present) - len(shown):,} rarer levels)", (~np.isin(codes, shown)).astype(float)

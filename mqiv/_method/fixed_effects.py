"""Which categories get fixed effects, and what their levels can tell."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._errors import DataError
from mqiv._inputs.columns import is_number
from mqiv._inputs.data import Data, coarsest, is_nested
from mqiv._method.many_values.arms import as_two_arms, counts_by_arm
from superlearner import FixedEffects

Codes = NDArray[np.intp]

# Shrinking G levels biases the estimate by at most about G / (4√n) standard errors, where n counts the treated. So a
# category is left to the learners up to this multiple of √n levels, within these limits.
_LEVELS_PER_ROOT_ROW, _ALWAYS_FEW_LEVELS, _ALWAYS_MANY_LEVELS = 0.4, 10, 100
# The learners still see this many of the largest levels, if they have this many rows, to find what else differs there.
_VISIBLE_LEVELS, _FEWEST_VISIBLE_ROWS = 15, 100
_NEGLIGIBLE_SHARE = 0.05
# Up to this many levels, the learners follow an ordered category by its ranks.
_SHORT_ORDER = 20


def level_codes(data: Data, name: Any) -> tuple[Codes, pd.Index]:
    """Each row's level of a covariate, from 0 in order of appearance, and the levels."""
    codes, levels = pd.factorize(data.covariates[name], use_na_sentinel=False)
    return codes, pd.Index(levels.tolist(), dtype=object, tupleize_cols=False)


def cells_by_level(data: Data, codes: Codes) -> NDArray[np.intp]:
    """Levels by A by Z: the rows with a positive weight."""
    size = int(codes.max(initial=-1)) + 1
    if data.instruments:
        return as_two_arms(counts_by_arm(data, codes)).sort_index().to_numpy().reshape(size, 2, 2)
    return np.bincount(5 * codes + data.cells, minlength=5 * size).reshape(size, 5)[:, :4].reshape(size, 2, 2)


def _clusterings(data: Data) -> list[Codes]:
    return [each for each in (data.clusters, data.second_clusters) if each is not None]


def _n_within(inner: Codes, outer: Codes) -> NDArray[np.intp]:
    """How many groups of `inner` occur in each group of `outer`."""
    size = int(inner.max()) + 1
    return np.bincount(pd.unique(outer.astype(np.int64) * size + inner) // size)


def _lies_in_clusters(data: Data, codes: Codes, clusters: Codes) -> bool:
    """Whether levels that hold both arms lie within single clusters, so that other clusters tell nothing of them."""
    by_arm = cells_by_level(data, codes).sum(axis=1)
    rows = by_arm.sum(axis=1) * by_arm.all(axis=1)
    return bool(rows[_n_within(clusters, codes) == 1].sum() > _NEGLIGIBLE_SHARE * rows.sum())


def with_fixed_effects(data: Data) -> Data:
    """The data, with every category that needs them among the fixed effects, and the levels with one arm set aside."""
    few = np.clip(_LEVELS_PER_ROOT_ROW * np.sqrt(data.cell_counts[1].sum()), _ALWAYS_FEW_LEVELS, _ALWAYS_MANY_LEVELS)
    chosen = {}
    for name, column in data.covariates.items():
        # Whole numbers that are also the cluster are codes, and no quantity.
        is_cluster = str(name) in (data.roles["cluster"], data.roles.get("second_cluster"))
        if _is_quantity(column) and not is_cluster:
            continue
        codes, _ = level_codes(data, name)
        counts = cells_by_level(data, codes)
        if not _is_quantity(column) and not counts.sum(axis=1).all(axis=1).any():
            raise DataError(
                f"The instrument {data.roles['instrument']!r} never varies within the levels of {name!r}, so once "
                "they are adjusted for nothing is left to compare. Leave it out of the covariates and fixed effects; "
                "if the instrument was assigned by those levels, give it as the cluster."
            )
        most = max(few, _SHORT_ORDER) if getattr(column.dtype, "ordered", False) else few
        is_many = not _is_quantity(column) and np.count_nonzero(counts.sum(axis=(1, 2))) > most
        if name in data.fixed_effects or is_many or any(_lies_in_clusters(data, codes, c) for c in _clusterings(data)):
            chosen[name] = codes
    if len(chosen) > 1 or (chosen and data.placebos is not None):
        _refuse_absorbed(data, chosen)
    return _without_one_armed_levels(replace(data, fixed_effects=tuple(chosen)), list(chosen.values()))


def _without_one_armed_levels(data: Data, fixed_effects: list[Codes]) -> Data:
    """A level in which only one arm occurs has no comparison, so the estimate is for the other levels.

    Which those are depends on no treatment and no outcome. With crossed effects, one level's loss can leave another
    with one arm.
    """
    while True:
        one_armed = np.zeros(len(data), dtype=bool)
        for codes in fixed_effects:
            one_armed |= (np.count_nonzero(cells_by_level(data, codes).sum(axis=1), axis=1) == 1)[codes]
        if not one_armed.any():
            return data
        data = data.setting_aside(one_armed)
        if not data.cell_counts.any():
            raise DataError(
                f"The instrument {data.roles['instrument']!r} never varies within the levels of "
                f"{' and '.join(map(repr, data.fixed_effects))} together, so nothing is left to compare. Leave one out."
            )


def _refuse_absorbed(data: Data, chosen: dict[Any, Codes]) -> None:
    weight, names = np.ones(len(data)) if data.weights is None else data.weights, " and ".join(map(repr, chosen))
    effects = FixedEffects(np.column_stack(list(chosen.values())), weight)

    def is_absorbed(values: NDArray[Any]) -> bool:
        centred = values - data.mean(values)
        return data.mean((centred - effects.fitted(centred)) ** 2) <= 1e-12 * data.mean(centred**2)

    if all(map(is_absorbed, [data.z] if data.z_values is None else data.z_values.T)):
        raise DataError(
            f"The instrument {data.roles['instrument']!r} never varies within the levels of {names} together, so "
            "nothing is left to compare. Leave one of them out."
        )
    for name, placebo in () if data.placebos is None else data.placebos.items():
        if is_absorbed(placebo.to_numpy()):
            raise DataError(
                f"The placebo {name!r} never varies within the levels of {names}, so it can test nothing. Leave it out."
            )


def fixed_codes(data: Data) -> Codes | None:
    """Rows by fixed effects, the one with the most levels first."""
    columns = sorted((level_codes(data, name)[0] for name in data.fixed_effects), key=lambda codes: -codes.max())
    return np.column_stack(columns) if columns else None


@dataclass(frozen=True, eq=False)
class Strata:
    """The combinations of levels that occur, with one level of each fixed effect."""

    levels: Codes  # strata by fixed effects
    of_row: Codes

    @classmethod
    def of(cls, codes: Codes) -> "Strata":
        """`codes` is rows by fixed effects."""
        of_row = np.zeros(len(codes), dtype=np.intp)
        for column in codes.T:
            of_row = pd.factorize(of_row * (column.max() + 1) + column)[0]
        levels = np.empty((of_row.max() + 1, codes.shape[1]), dtype=np.intp)
        levels[of_row] = codes
        return cls(levels, of_row)


def clustered_levels(data: Data) -> tuple[str, ...]:
    """In a result of version 0.2.0, the fixed effects by whose small levels errors were clustered unasked."""
    added = [codes for codes in data.groupings or () if not any(is_nested(codes, each) for each in _clusterings(data))]
    levels = {str(name): level_codes(data, name)[0] for name in data.fixed_effects} if added else {}
    found = []
    for codes in added:
        # The finest of the fixed effects that hold it.
        if sizes := {name: int(each.max()) for name, each in levels.items() if is_nested(codes, each)}:
            found.append(max(sizes, key=sizes.__getitem__))
    return tuple(found)


def whole_in_folds(data: Data, codes: Codes | None) -> Codes | None:
    """The clusters that folds keep whole: not those that hold whole levels, whose effects only their own rows tell.

    Of two crossed ways, it is the one along which the instrument is the more clustered.
    """
    levels = [] if codes is None else list(codes.T)
    ways = [c for c in _clusterings(data) if not any(_lies_in_clusters(data, each, c) for each in levels)]
    return max(coarsest(ways), key=lambda way: _share_between(data.z.astype(float), way), default=None)


def _share_between(values: NDArray[np.float64], groups: Codes) -> float:
    """The share of the variance that lies between groups, beyond what chance puts there."""
    sizes = np.bincount(groups)
    within = np.square(values - (np.bincount(groups, values) / sizes)[groups]).sum() / max(len(values) - len(sizes), 1)
    return float(1 - within / values.var()) if values.var() else 0.0


def learners_features(data: Data, may_reshape: bool) -> pd.DataFrame:
    """The covariates as the learners get them: the small levels of fixed effects are joined into one.

    If `may_reshape`, a column that this leaves constant goes, and the levels' means of the numeric covariates come
    in, so that a level's effect on uptake or on the instrument does not pass for a covariate's.
    """
    frame = data.covariates.reset_index(drop=True)
    numeric = [name for name in frame if name not in data.fixed_effects and _is_quantity(frame[name])]
    for name in data.fixed_effects:
        codes, _ = level_codes(data, name)
        sizes = cells_by_level(data, codes).sum(axis=(1, 2))
        largest = np.argsort(-sizes, kind="stable")[:_VISIBLE_LEVELS]
        hidden = ~np.isin(codes, largest[sizes[largest] >= _FEWEST_VISIBLE_ROWS])
        if may_reshape and hidden.all():
            frame = frame.drop(columns=[name])
        elif hidden.any():
            frame[name] = frame[name].where(~hidden, frame[name].iloc[int(hidden.argmax())])
        # A level that is set aside in a sample of the rows may count in the whole, and needs its means.
        weight = np.ones(len(data)) if data.given_weights is None else data.given_weights
        for other in numeric if may_reshape else ():
            for label, values in _filled(other, data.covariates[other], weight).items():
                if _NEGLIGIBLE_SHARE < _share_between(values, codes) < 1 - 1e-9:
                    means = _level_means(values, codes, weight)
                    frame.insert(frame.shape[1], f"{label} by {name}", means[codes], allow_duplicates=True)
    return frame


def _level_means(values: NDArray[np.float64], codes: Codes, weight: NDArray[np.float64]) -> NDArray[np.float64]:
    """A level with no weight has the mean of all."""
    totals = np.bincount(codes, weight)
    means = np.full(len(totals), np.average(values, weights=weight))
    return np.divide(np.bincount(codes, weight * values), totals, out=means, where=totals > 0)


def _is_quantity(column: pd.Series) -> bool:
    return is_number(column) or column.dtype.kind in "mM"


def _filled(name: Any, column: pd.Series, weight: NDArray[np.float64]) -> dict[Any, NDArray[np.float64]]:
    """A quantity as the learners read it: filled where it is missing, and with a flag for that."""
    if column.dtype.kind in "mM":
        column = (column - column.min()) / pd.Timedelta(days=1)
    values = column.to_numpy(dtype=float, na_value=np.nan)
    if not (missing := np.isnan(values)).any():
        return {name: values}
    typical = np.nansum(weight * values) / max(weight[~missing].sum(), 1e-300)
    return {name: np.where(missing, typical, values), f"{name} missing": missing.astype(float)}

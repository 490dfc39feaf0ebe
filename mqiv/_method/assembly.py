"""From the engine's pooled fits to the nuisances of every row: fold by fold, then over several draws of the folds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mqiv._inputs.data import Data
from mqiv._method.bounds import PROBABILITIES, Bounds
from mqiv._method.fit import Adjustments
from mqiv._method.level_effects import Codes, FoldLevels, LevelMeans, with_level_terms
from mqiv._method.level_slopes import LevelSlopes
from mqiv._method.scores import Vector
from mqiv._method.stabilize import FirstStage, Groups, OutcomeMeans
from superlearner import CrossFit, FixedEffects

Columns = dict[str, Vector]


@dataclass(frozen=True, eq=False)
class Nuisances:
    """For one outcome, a value for each cell or row. The effects of levels on the outcome are still apart."""

    values: Columns
    every: LevelMeans | None = None
    treated: LevelMeans | None = None

    def columns(self, data: Data) -> Columns:
        return self.values if self.every is None else with_level_terms(self.values, self.every, self.treated, data)


@dataclass(eq=False)
class _Tally:
    """What was done to the folds' predictions."""

    clipped: dict[str, int] = field(default_factory=lambda: dict.fromkeys(PROBABILITIES, 0))
    floored: int = 0
    floors: list[float] = field(default_factory=list)
    kept: list[dict[str, float]] = field(default_factory=list)
    level_spread: float = 0.0
    effect_unmeasured: float = 0.0

    def adjustments(self) -> Adjustments:
        shares = {name: float(np.mean([each[name] for each in self.kept])) for name in self.kept[0]}
        floor = float(np.mean(self.floors))
        return Adjustments(self.clipped, self.floored, floor, shares, 1, self.level_spread, self.effect_unmeasured)


class Assembly:
    """One draw of the folds.

    `uptake` holds the fits of pi, p0 and p1. Each of `outcomes` is an outcome's values with the pooled fit behind each
    of its nuisances. `codes` has each row's levels of the fixed effects.
    """

    def __init__(
        self,
        uptake: Mapping[str, CrossFit],
        outcomes: Sequence[tuple[Vector, Mapping[str, CrossFit]]],
        known_pi: Vector | None,
        codes: Codes | None,
        data: Data,
        bounds: Bounds,
    ) -> None:
        self._uptake, self._outcomes, self._bounds = uptake, [fits for _, fits in outcomes], bounds
        cells = self._cells = uptake["p0"].arm(0).cells
        scored_of_row = cells.scored_of_row()
        self._groups = [Groups.of(replace(data, y=y), scored_of_row) for y, _ in outcomes]
        self._rows_in_cell, self._tally = np.bincount(cells.of_row).astype(np.int32), _Tally()
        # A row of each scored cell, and of each cell.
        self._row_of_scored, self._row_of_cell = (
            np.empty(scored_of_row.max() + 2, np.int32),
            np.empty(len(cells), np.int32),
        )
        self._row_of_scored[scored_of_row] = self._row_of_cell[cells.of_row] = np.arange(len(data))
        self._known_pi, self._codes = known_pi, codes

    def nuisances(self) -> tuple[list[Nuisances], Adjustments]:
        """For each outcome, its nuisances in every row; and what was done to the first's."""
        folds = [self._fold(number) for number in range(self._cells.plan.n_folds)]
        return [self._by_row(each) for each in zip(*folds, strict=True)], self._tally.adjustments()

    def _fold(self, number: int) -> list[Nuisances]:
        cells, training = self._cells, self._cells.scored_for(number)
        trains, tail = [groups.within(training) for groups in self._groups], slice(int(training.sum()), None)
        rows = np.concatenate([self._row_of_scored[:-1][training], self._row_of_cell[cells.held_out(number)]])
        train, levels, absorbed, treated = trains[0], None, None, None
        if self._codes is not None:
            codes = self._codes[rows]
            absorbed, treated = (FixedEffects(codes[train.cell], train.weight * each) for each in (1, train.a))
            part = np.searchsorted(cells.starts, cells.of_row[rows], side="right") - 1
            levels = FoldLevels(codes, part, train, tail.start)

        uptake = _predicted(self._uptake, number, train)
        pi = uptake["pi"][0] if self._known_pi is None else self._known_pi[rows]
        p0, p1 = uptake["p0"][0], uptake["p1"][1]
        del uptake
        first = FirstStage(pi, p0, p1, replace(train, absorbed=absorbed), self._bounds)
        pi, p0, p1, floored = first.pi, first.p0, first.p1, first.floored
        if levels is not None:
            pi = levels.instrument(pi, self._bounds) if self._known_pi is None else pi
            slopes = levels.first_stages(first)
            p0, p1, floored_in_level = levels.uptake(pi, first, slopes)
            spread = np.linalg.norm([each.unexplained for each in slopes]) / train.mean(np.abs(first.p1 - first.p0))
            self._tally.level_spread += float(spread) / cells.plan.n_folds
            floored = floored | floored_in_level

        found: list[Nuisances] = []
        kept, unmeasured = [], []
        for fits, own in zip(self._outcomes, trains, strict=True):
            values, gap = _means_and_gap(_predicted(fits, number, train), first)
            both = "e10" in values and "e11" in values
            groups = replace(own, absorbed=absorbed), own.treated(treated) if both else None
            means = OutcomeMeans(values, first, *groups, gap)
            values = {"pi": pi, "p0": p0, "p1": p1, **means.at_uptake(p0, p1)}
            if levels is not None:
                effects = LevelSlopes(levels, first, *groups)
                values = effects.added_to(values)
                unmeasured.append(effects.unmeasured)
            by_level = () if levels is None else _level_means(levels, values, own, both)
            found.append(Nuisances({name: column[tail].copy() for name, column in values.items()}, *by_level))
            kept.append(means.kept)
        tally, counts = self._tally, self._rows_in_cell[cells.held_out(number)]
        for name, flags in first.clipped.items():
            tally.clipped[name] += int(counts[flags[tail]].sum())
        tally.floored += int(counts[floored[tail]].sum())
        tally.floors.append(first.floor)
        tally.effect_unmeasured += sum(unmeasured[:1]) / cells.plan.n_folds
        tally.kept.append({"first_stage": first.kept, **kept[0]})
        return found

    def _by_row(self, folds: Sequence[Nuisances]) -> Nuisances:
        def joined(pieces: Sequence[Columns]) -> Columns:
            return {
                name: np.concatenate([each.pop(name) for each in pieces])[self._cells.of_row]
                for name in list(pieces[0])
            }

        def levels(given: Sequence[LevelMeans | None]) -> LevelMeans | None:
            if not (pieces := [each for each in given if each is not None]):
                return None
            known = np.concatenate([each.known for each in pieces])[self._cells.of_row]
            return LevelMeans(known, joined([each.means for each in pieces]))

        values = joined([each.values for each in folds])
        return Nuisances(values, levels([each.every for each in folds]), levels([each.treated for each in folds]))


def _predicted(fits: Mapping[str, CrossFit], fold: int, train: Groups) -> dict[str, list[Vector]]:
    """For each nuisance, its fit's predictions in every arm: of the fold's training cells, then of its own."""

    def by_arm(fit: CrossFit) -> list[Vector]:
        pieces = fit.inner_ensemble(fold), fit.cell_predictions[fit.cells.held_out(fold)]
        arms = zip(*(each.reshape(-1, 1 << fit.cells.n_factors).T for each in pieces), strict=True)
        # A linear learner extrapolates without limit, so one wild covariate value could carry the estimate.
        return [np.clip(np.append(inner, own), inner[train.cell].min(), inner[train.cell].max()) for inner, own in arms]

    found = {fit: by_arm(fit) for fit in dict.fromkeys(fits.values())}
    return {name: found[fit] for name, fit in fits.items()}


def _means_and_gap(arms: Mapping[str, list[Vector]], first: FirstStage) -> tuple[Columns, Vector]:
    """The outcome's nuisances, from its means in the arms 2A + Z; and the treated's mean less the untreated's."""
    values = {name: each[2 + int(name[-1])] for name, each in arms.items()}
    gap, share = np.zeros(len(first.pi)), first.share_of_treated()
    for z, p in enumerate(first.unbounded):
        treated, untreated = values[f"e{z}"], arms[f"e{z}"][z]
        gap += (share if z else 1 - share) * (treated - untreated)
        values[f"e{z}"] = p * treated + (1 - p) * untreated
    return values, gap


def _level_means(levels: FoldLevels, v: Columns, train: Groups, treated_too: bool) -> tuple[LevelMeans, ...]:
    z = train.z.astype(float)
    residuals = {"outcome": train.y - train.own(v["e0"], v["e1"]), "uptake": train.a - train.own(v["p0"], v["p1"])}
    every = levels.means(residuals | {"instrument": z}, among_treated=False)
    if not treated_too:
        return (every,)
    return every, levels.means(
        {"outcome": train.y - train.own(v["e10"], v["e11"]), "instrument": z}, among_treated=True
    )


def averaged(draws: Sequence[Nuisances]) -> Nuisances:
    """Each row's mean over the draws of the folds, none of which saw its outcome.

    Only draws that agree with most on the sign of the row's first stage count, since the others would cancel it.
    """
    if len(draws) == 1:
        return draws[0]
    signs = np.array([np.sign(each.values["p1"] - each.values["p0"]) for each in draws])
    agrees = signs == np.sign(signs.sum(axis=0) + signs[0] / 2)

    def mean(columns: Sequence[Columns], counted: Vector) -> Columns:
        shares = counted / np.maximum(counted.sum(axis=0), 1)
        # About the first draw, so that a value which all share stays exact.
        return {
            name: first + sum(share * (each[name] - first) for share, each in zip(shares, columns, strict=True))
            for name, first in columns[0].items()
        }

    def levels(given: Sequence[LevelMeans | None]) -> LevelMeans | None:
        if not (pieces := [each for each in given if each is not None]):
            return None
        counted = agrees * np.array([each.known for each in pieces])
        known = counted.any(axis=0).astype(float)
        return LevelMeans(known, {k: v * known for k, v in mean([each.means for each in pieces], counted).items()})

    values = mean([each.values for each in draws], agrees.astype(float))
    return Nuisances(values, levels([each.every for each in draws]), levels([each.treated for each in draws]))


def mean_adjustments(draws: Sequence[Adjustments]) -> Adjustments:
    def mean(values: Sequence[float]) -> float:
        return float(np.mean(values))

    return Adjustments(
        {name: int(np.ceil(mean([each.clipped[name] for each in draws]))) for name in PROBABILITIES},
        int(np.ceil(mean([each.floored for each in draws]))),
        mean([each.floor for each in draws]),
        {name: mean([each.variation_kept[name] for each in draws]) for name in draws[0].variation_kept},
        len(draws),
        mean([each.level_spread for each in draws]),
        mean([each.effect_unmeasured for each in draws]),
    )

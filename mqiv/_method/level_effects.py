"""The effects of the levels of fixed effects in one fold, from its training rows alone.

A shrunken level effect errs in the same direction in the outcome as in the instrument, and the product of the two
errors is a bias. So each residual in the scores is taken about its unshrunk mean in the training rows of its levels,
whose error has mean 0. Shrunken effects go only into π, p₀ and p₁, where they improve the weights.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

from mqiv._errors import DataError
from mqiv._inputs.data import Data
from mqiv._method.bounds import Bounds
from mqiv._method.scores import Vector
from mqiv._method.stabilize import CLEAR_T, FirstStage, Groups
from superlearner import FixedEffects

Codes = NDArray[np.intp]
_LEAST_SHARE_OF_FIRST_STAGE = 0.5
# Added to a level's sum of squared regressors, to which a row gives about a quarter.
_RIDGE, _LEAST_UNSHRUNK = 0.5, 0.4


@dataclass(frozen=True)
class LevelMeans:
    """For each held-out cell or row, means over the training rows of its levels; 0 where `known` is."""

    known: Vector  # 1 if those rows determine the levels' effects, and otherwise 0
    means: dict[str, Vector]


@dataclass(frozen=True)
class Slopes:
    """How far a slope within a level is from the common one."""

    own: Vector  # for each cell, from the training rows of its level; all but unshrunk
    expected: Vector  # for each training group, given only the other parts of its level
    unexplained: float  # the standard deviation of the true slopes about those
    unshrunk: float  # the share of a slope that the ridge leaves, on average; `own` makes up for it


class FoldLevels:
    """The fixed effects of one fold. `codes` and `part` are by cell, the held-out cells from `first_held_out` on."""

    def __init__(self, codes: Codes, part: Codes, train: Groups, first_held_out: int) -> None:
        self.codes, self.held_out = codes, slice(first_held_out, None)
        # Short-stacking counts the held-out fold among the training cells.
        self._every_part = part[train.cell]
        self._kept = ~np.isin(self._every_part, part[self.held_out])
        self.train = train.take(self._kept)
        self._part = part[self.train.cell]
        labels, unfitted = (
            np.vstack([codes[self.train.cell], codes[self.held_out]]),
            np.zeros(len(codes) - first_held_out),
        )
        self._effects = {
            among_treated: FixedEffects(
                labels, np.append(self.train.weight * (self.train.a if among_treated else 1), unfitted)
            )
            for among_treated in (False, True)
        }

    def means(self, values: dict[str, Vector], among_treated: bool) -> LevelMeans:
        """The unshrunk effects, for the held-out cells, of values given for each of the fold's groups."""
        effects, n_train = self._effects[among_treated], len(self._part)
        known = effects.estimable()[n_train:].astype(float)
        columns = np.zeros((n_train + len(known), len(values)))
        columns[:n_train] = np.column_stack(list(values.values()))[self._kept]
        return LevelMeans(known, dict(zip(values, effects.fitted(columns)[n_train:].T * known, strict=True)))

    def slopes(self, codes: Codes, train: Groups, x: Vector, response: Vector) -> Slopes | None:
        """The levels' slopes of a response on x, both given for each of the fold's groups; if they clearly differ."""
        level, part = codes[train.cell], self._every_part
        shape = int(codes.max()) + 1, int(part.max()) + 1
        key, weight = level * shape[1] + part, train.weight * self._kept
        residual = train.centred(response - train.slope(response, x)[0] * x)

        def sums(values: Vector | float) -> Vector:
            """Levels by the part that is left out; in the last column, none is."""
            by_part = np.bincount(key, weight * values, shape[0] * shape[1]).reshape(shape)
            return np.asarray(by_part.sum(axis=1, keepdims=True) - np.pad(by_part, ((0, 0), (0, 1))))

        total = sums(x)
        mean = total / np.maximum(sums(1.0), 1e-9)
        information, ridge = sums(x * x) - mean * total, _RIDGE * train.design_effect
        slopes = (sums(x * residual) - mean * sums(residual)) / (information + ridge)
        reliability, std_error = train.slope(residual, x * slopes[level, part], 1.0)
        if reliability <= CLEAR_T * std_error:
            return None
        unshrunk = max(np.average((information / (information + ridge))[level, -1], weights=weight), _LEAST_UNSHRUNK)
        variance = np.average(slopes[level, part] ** 2, weights=weight) * reliability * (1 / unshrunk - reliability)
        return Slopes(
            slopes[codes, -1] / unshrunk, reliability * slopes[level, part], max(variance, 0.0) ** 0.5, float(unshrunk)
        )

    def first_stages(self, first: FirstStage) -> list[Slopes]:
        """Those of each fixed effect whose levels clearly differ in it."""
        train = replace(first.train, scatter=np.zeros(len(first.a_residual)))
        rest = first.a_residual - first.z_residual * (first.p1 - first.p0)[train.cell]
        return [found for codes in self.codes.T if (found := self.slopes(codes, train, first.z_residual, rest))]

    def instrument(self, pi: Vector, bounds: Bounds) -> Vector:
        """π with the levels' shrunken effects."""
        link, train = logit(pi), self.train
        for codes in self.codes.T:
            link = link + self._shrunken(codes[train.cell], codes.max() + 1, train.z, link[train.cell])[codes]
        return bounds.clip("pi", expit(link))

    def uptake(self, pi: Vector, first: FirstStage, slopes: list[Slopes]) -> tuple[Vector, Vector, NDArray[np.bool_]]:
        """p₀ and p₁ with shrunken effects of the levels, in both arms and in each; and where that needed a floor."""
        links, train, bounds = logit(np.clip([first.p0, first.p1], 1e-12, 1 - 1e-12)), self.train, first.bounds
        for codes in self.codes.T:
            links += self._shrunken(codes[train.cell], codes.max() + 1, train.a, train.own(*links))[codes]
        for codes in self.codes.T:
            by_arm = self._shrunken(2 * codes[train.cell] + train.z, 2 * codes.max() + 2, train.a, train.own(*links))
            links += by_arm.reshape(-1, 2)[codes].T
        p0, p1 = expit(links)
        rarer = np.minimum(1, (pi * p1 + (1 - pi) * p0) / (pi * first.p1 + (1 - pi) * first.p0))
        least = _LEAST_SHARE_OF_FIRST_STAGE * rarer * (first.p1 - first.p0)
        if any(_differ_in_sign(first, each) for each in slopes):
            least = np.copysign(least, p1 - p0)
        floored = np.sign(least) * (p1 - p0) < np.abs(least)
        return *bounds.uptake(*bounds.pivot(pi, p0, p1), np.where(floored, least, p1 - p0)), floored

    def _shrunken(self, level: Codes, n_levels: int, flags: Vector | NDArray[np.bool_], link: Vector) -> Vector:
        """Empirical-Bayes effects on the logit scale, given each group's level, 0/1 value and logit so far.

        Their variance is the covariance of a level's residuals across parts. Rows that depend on one another in any
        other way share a cluster, and so a part.
        """
        weight, n_parts = self.train.weight, int(self._part.max()) + 1
        key, p = level * n_parts + self._part, expit(link)
        totals, information = (
            np.bincount(key, weight * each, n_levels * n_parts).reshape(n_levels, n_parts)
            for each in (flags - p, p * (1 - p))
        )
        across, pairs = (each.sum(axis=1) ** 2 - (each**2).sum(axis=1) for each in (totals, information))
        effects = np.zeros(n_levels)
        if pairs.sum() <= 0:
            return effects
        variance = across.sum() / pairs.sum()
        if variance <= np.linalg.norm(across - variance * pairs) / pairs.sum():
            return effects
        dispersion = max(((totals**2).sum() - variance * (information**2).sum()) / information.sum(), 0.5)
        penalty = dispersion / variance
        for _ in range(8):
            p = expit(link + effects[level])
            score = np.bincount(level, weight * (flags - p), n_levels) - penalty * effects
            effects += np.clip(score / (np.bincount(level, weight * p * (1 - p), n_levels) + penalty), -1, 1)
        return effects


def _differ_in_sign(first: FirstStage, slopes: Slopes) -> bool:
    """Whether the rows whose first stage is reversed by the other parts of their level clearly show that sign."""
    g = (first.p1 - first.p0)[first.train.cell]
    reversed_sign = np.where(g * (g + slopes.expected) < 0, -np.sign(g), 0.0)
    slope, std_error = first.train.slope(first.a_residual, first.z_residual * reversed_sign)
    return slope > CLEAR_T * std_error


def with_level_terms(
    values: dict[str, Vector], every: LevelMeans, treated: LevelMeans | None, data: Data
) -> dict[str, Vector]:
    """The nuisances of every row, with its levels' means in them and the scales of its residuals.

    Comparing a row with its own level loses part of the instrument's variation, and all of it where the level is not
    known. The scales make that up, so that an error in a contrast of the arms still cancels from the scores.
    """
    h = 1 / (values["pi"] - ~data.z)
    done = values | {
        name: values[name] + every.means["outcome"] for name in ("e0", "e1", "e10", "e11") if name in values
    }
    done["uptake_level"] = every.means["uptake"]
    done["scale"] = _scale(every, h, data)
    if treated is not None:
        for name in ("e10", "e11"):
            done[name] = np.where(treated.known > 0, values[name] + treated.means["outcome"], done[name])
        done["treated_scale"] = _scale(treated, h * data.a / np.where(data.z, values["p1"], values["p0"]), data)
    return done


def _scale(levels: LevelMeans, weight: Vector, data: Data) -> Vector:
    sensitivity = data.mean(weight * levels.known * (data.z - levels.means["instrument"]))
    if sensitivity < 1e-6:
        raise DataError(
            "Within the levels of the fixed effects, no held-out row can be compared with training rows of the other "
            "arm. Use coarser fixed effects, or folds that split each level; or, if only the treated lack a "
            'comparison, ask for estimands=["wald"] alone (--estimands wald).'
        )
    return levels.known / sensitivity

"""The effects of the levels of fixed effects in one fold, from its training rows alone.

A shrunken level effect errs in the same direction in the outcome as in the instrument, and the product of the two
errors is a bias. So each residual in the scores is taken about its unshrunk mean in the training rows of its levels,
whose error has mean 0. Shrunken effects go only into π, p₀ and p₁, where they improve the weights.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from mqiv._errors import DataError
from mqiv._inputs.data import Data
from mqiv._method.bounds import safe_logit
from mqiv._method.scores import Columns, Vector
from mqiv._method.stabilizing.groups import Codes, Flags, Groups, LevelEffects, Slope, james_stein
from mqiv._method.variance import share

# A stratum, and the inner fold that must not count toward its effects. Held-out rows have the last, which is none.
Place = tuple[Codes, Codes | int]

# Residuals that vary less than this share of a binomial's do so by chance.
_LEAST_DISPERSION = 0.5


@dataclass(frozen=True)
class TrainingLevels:
    """Where a fold's training groups lie among the fixed effects."""

    levels: Codes  # strata by fixed effects
    stratum: Codes  # this and the rest are by group
    inner_fold: Codes
    is_counted: Flags  # short stacking has the held-out fold among the groups, and it must not give its own effects

    @property
    def n_inner_folds(self) -> int:
        return int(self.inner_fold.max()) + 1

    def effects(self, weight: Vector) -> LevelEffects:
        return LevelEffects(self.levels, self.stratum, weight)

    def by_inner_fold(self, level: Codes, n_levels: int, values: Vector) -> Vector:
        """Sums of values by group: levels by inner folds."""
        n_folds = self.n_inner_folds
        sums = np.bincount(level * n_folds + self.inner_fold, values * self.is_counted, n_levels * n_folds)
        return np.asarray(sums, dtype=float).reshape(n_levels, n_folds)


@dataclass(frozen=True)
class LogitEffects:
    """Empirical-Bayes effects of some levels on the logit of a 0/1 value."""

    level: Codes  # by group
    n_levels: int
    flags: Flags
    penalty: float  # the noise's dispersion over the effects' variance; infinite if the levels are alike

    @classmethod
    def of(
        cls, levels: TrainingLevels, level: Codes, n_levels: int, flags: Flags, link: Vector, weight: Vector
    ) -> "LogitEffects":
        """The effects' variance is the covariance of a level's residuals across inner folds.

        Rows that depend on one another in any other way share a cluster, and so a fold.
        """
        p = expit(link)
        totals = levels.by_inner_fold(level, n_levels, weight * (flags - p))
        information = levels.by_inner_fold(level, n_levels, weight * p * (1 - p))
        across, pairs = (each.sum(axis=1) ** 2 - (each**2).sum(axis=1) for each in (totals, information))
        variance = float(share(across.sum(), pairs.sum()))
        if variance <= 0 or not (
            kept := james_stein(Slope(variance, float(np.linalg.norm(across - variance * pairs) / pairs.sum())))
        ):
            return cls(level, n_levels, flags, np.inf)
        dispersion = ((totals**2).sum() - variance * (information**2).sum()) / information.sum()
        return cls(level, n_levels, flags, max(dispersion, _LEAST_DISPERSION) / (kept * variance))

    def fitted(self, link: Vector, weight: Vector) -> Vector:
        """Each level's effect: its share moves toward the one seen, as a beta prior with that penalty would have it."""
        if self.penalty == np.inf:
            return np.zeros(self.n_levels)
        p = expit(link)
        total, seen, expected, information = (
            np.bincount(self.level, weight * each, self.n_levels) for each in (1.0, self.flags, p, p * (1 - p))
        )
        before = share(expected, total)
        after = before + information / (information + self.penalty) * share(seen - expected, total)
        return safe_logit(after) - safe_logit(before)


@dataclass(frozen=True)
class LevelUptake:
    """What each `Place` adds to the logits of π, p₀ and p₁."""

    pi: Vector  # strata by inner folds left out
    arms: Vector  # the same for each arm
    differs: bool  # whether the levels differ in uptake at all

    @classmethod
    def fit(cls, levels: TrainingLevels, probabilities: Columns, train: Groups, knows_pi: bool) -> "LevelUptake":
        """Each fixed effect in turn on π, then on both arms' uptake, then on each arm's."""
        n_strata, arm = len(levels.levels), train.z.astype(np.intp)
        pi, arms = np.zeros((n_strata, levels.n_inner_folds + 1)), np.zeros((2, n_strata, levels.n_inner_folds + 1))
        pi_link = safe_logit(probabilities["pi"])[train.cell]
        uptake_link = safe_logit(train.own(probabilities["p0"], probabilities["p1"]))
        counted = train.weight * levels.is_counted
        weights = [*(counted * (levels.inner_fold != fold) for fold in range(levels.n_inner_folds)), counted]

        def effects(level: Codes, n_levels: int, flags: Flags, link: Vector, so_far: Vector) -> Vector:
            """Levels by the inner fold left out. `so_far` has the earlier effects, groups by the same."""
            model = LogitEffects.of(levels, level, n_levels, flags, link + so_far[:, -1], train.weight)
            return np.column_stack([model.fitted(link + so_far[:, j], weight) for j, weight in enumerate(weights)])

        for codes in levels.levels.T:
            level, n_levels = codes[levels.stratum], int(codes.max()) + 1
            if not knows_pi:
                pi += effects(level, n_levels, train.z, pi_link, pi[levels.stratum])[codes]
            arms += effects(level, n_levels, train.a, uptake_link, arms[arm, levels.stratum])[codes]
        for codes in levels.levels.T:
            level, n_levels = 2 * codes[levels.stratum] + arm, 2 * int(codes.max()) + 2
            by_arm = effects(level, n_levels, train.a, uptake_link, arms[arm, levels.stratum])
            arms += np.array([by_arm[2 * codes], by_arm[2 * codes + 1]])
        return cls(pi, arms, bool(arms.any()))

    def apply(self, probabilities: Columns, place: Place) -> Columns:
        moved = {"pi": self.pi[place], "p0": self.arms[0][place], "p1": self.arms[1][place]}
        # A probability of exactly 0 or 1, or one that is known, stays as it is.
        return {
            name: np.where(by == 0, probabilities[name], expit(logit(probabilities[name]) + by))
            for name, by in moved.items()
        }


def level_means(levels: TrainingLevels, nuisances: Columns, train: Groups, treated_too: bool) -> Columns:
    """For each stratum, the unshrunk means of the residuals and of Z: in all training rows, and among the treated.

    "known" is 1 where those rows determine the means. Elsewhere it and they are 0.
    """
    v, z = nuisances, train.z.astype(float)
    wanted = {
        "level": {
            "outcome": train.y - train.own(v["e0"], v["e1"]),
            "uptake": train.a - train.own(v["p0"], v["p1"]),
            "instrument": z,
        }
    }
    if treated_too:
        wanted["treated"] = {"outcome": train.y - train.own(v["e10"], v["e11"]), "instrument": z}
    means = {}
    for among, columns in wanted.items():
        effects = levels.effects(train.weight * levels.is_counted * (train.a if among == "treated" else 1))
        known = means[f"{among} known"] = effects.known().astype(float)
        means |= {f"{among} {name}": effects.fitted(values) * known for name, values in columns.items()}
    return means


def comparison_sums(values: Columns, data: Data) -> Vector:
    """Σw, and Σw times the part of the instrument's variation that is left within levels: in all rows, and treated."""
    weight = np.ones(len(data)) if data.weights is None else data.weights
    h = np.where(data.z, 1 / values["pi"], -1 / (1 - values["pi"]))
    sums = [weight.sum(), weight @ (h * values["level known"] * (data.z - values["level instrument"]))]
    if "treated known" in values:
        h = h * data.a / np.where(data.z, values["p1"], values["p0"])
        sums.append(weight @ (h * values["treated known"] * (data.z - values["treated instrument"])))
    return np.array(sums)


def shares_left(sums: Vector) -> Vector:
    """The shares of the instrument's variation, from the `comparison_sums` of all rows."""
    shares = sums[1:] / sums[0]
    if shares.min() < 1e-6:
        raise DataError(
            "Within the levels of the fixed effects, no held-out row can be compared with training rows of the other "
            "arm. Use coarser fixed effects, or folds that split each level; or, if only the treated lack a "
            'comparison, ask for estimands=["wald"] alone (--estimands wald).'
        )
    return shares


def with_level_terms(values: Columns, shares: Vector) -> Columns:
    """The nuisances of some rows, with their levels' means in them and the scales of their residuals.

    Comparing a row with its own level loses part of the instrument's variation, and all of it where the level is not
    known. The scales make that up, so that an error in a contrast of the arms still cancels from the scores.
    """
    done = {name: values[name] for name in ("pi", "p0", "p1")}
    done |= {name: values[name] + values["level outcome"] for name in ("e0", "e1", "e10", "e11") if name in values}
    done["uptake_level"] = values["level uptake"]
    done["scale"] = values["level known"] / shares[0]
    if "treated known" in values:
        for name in ("e10", "e11"):
            done[name] = np.where(values["treated known"] > 0, values[name] + values["treated outcome"], done[name])
        done["treated_scale"] = values["treated known"] / shares[1]
    return done

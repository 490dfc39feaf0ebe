"""The effects of the levels of fixed effects in one fold, from its training rows alone.

A shrunken level effect errs in the same direction in the outcome as in the instrument, and the product of the two
errors is a bias. So each residual in the scores is taken about its unshrunk mean in the training rows of its levels,
whose error has mean 0. Shrunken effects go only into π, p₀ and p₁, where they improve the weights.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from mqiv._errors import DataError
from mqiv._inputs.data import Data
from mqiv._method.bounds import Bounds
from mqiv._method.scores import Columns, Vector
from mqiv._method.stabilizing.first_stage import Uptake, UptakeResiduals, safe_logit
from mqiv._method.stabilizing.groups import Codes, Flags, Groups, LevelEffects

_LEAST_SHARE_OF_FIRST_STAGE = 0.5
# Added to a level's sum of squared regressors, to which a row gives about a quarter.
_RIDGE, _LEAST_UNSHRUNK = 0.5, 0.4


@dataclass(frozen=True)
class LevelSlopes:
    """How far a slope within a level is from the common one."""

    own: Vector  # for each stratum, from the training rows of its level; all but unshrunk
    expected: Vector  # for each training group, given only the other inner folds of its level
    unexplained: float  # the standard deviation of the true slopes about those
    unshrunk: float  # the share of a slope that the ridge leaves, on average; `own` makes up for it


@dataclass(frozen=True)
class TrainingLevels:
    """Where a fold's training groups lie among the fixed effects."""

    levels: Codes  # strata by fixed effects
    stratum: Codes  # this and the rest are by group
    inner_fold: Codes
    is_counted: Flags  # short stacking has the held-out fold among the groups, and it must not give its own effects

    def effects(self, weight: Vector) -> LevelEffects:
        return LevelEffects(self.levels, self.stratum, weight)

    def _by_level_and_fold(self, level: Codes, n_levels: int, values: Vector) -> Vector:
        n_folds = int(self.inner_fold.max()) + 1
        sums = np.bincount(level * n_folds + self.inner_fold, values * self.is_counted, n_levels * n_folds)
        return np.asarray(sums, dtype=float).reshape(n_levels, n_folds)

    def slopes(self, codes: Codes, train: Groups, x: Vector, response: Vector) -> LevelSlopes | None:
        """The slopes of a response on x in the levels of one fixed effect, if they clearly differ."""
        level, weight = codes[self.stratum], train.weight * self.is_counted
        residual = train.centred(response - train.slope(response, x).estimate * x)

        def sums(values: Vector | float) -> Vector:
            """Levels by the inner fold that is left out; in the last column, none is."""
            by_fold = self._by_level_and_fold(level, int(codes.max()) + 1, weight * values)
            return np.asarray(by_fold.sum(axis=1, keepdims=True) - np.pad(by_fold, ((0, 0), (0, 1))))

        total = sums(x)
        mean = total / np.maximum(sums(1.0), 1e-9)
        information, ridge = sums(x * x) - mean * total, _RIDGE * train.design_effect
        slopes = (sums(x * residual) - mean * sums(residual)) / (information + ridge)
        out_of_fold = slopes[level, self.inner_fold]
        calibration = train.slope(residual, x * out_of_fold, 1.0)
        if not calibration.is_clear:
            return None
        reliability = calibration.estimate
        unshrunk = max(np.average((information / (information + ridge))[level, -1], weights=weight), _LEAST_UNSHRUNK)
        variance = np.average(out_of_fold**2, weights=weight) * reliability * (1 / unshrunk - reliability)
        return LevelSlopes(
            slopes[codes, -1] / unshrunk, reliability * out_of_fold, max(variance, 0.0) ** 0.5, float(unshrunk)
        )

    def shrunken_logits(self, level: Codes, n_levels: int, flags: Flags, link: Vector, weight: Vector) -> Vector:
        """Empirical-Bayes effects on the logit scale, given each group's level, 0/1 value and logit so far.

        Their variance is the covariance of a level's residuals across inner folds. Rows that depend on one another in
        any other way share a cluster, and so a fold.
        """
        p, weight = expit(link), weight * self.is_counted
        totals = self._by_level_and_fold(level, n_levels, weight * (flags - p))
        information = self._by_level_and_fold(level, n_levels, weight * p * (1 - p))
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


@dataclass(frozen=True)
class LevelUptake:
    """What each stratum adds to the logits of π, p₀ and p₁."""

    bounds: Bounds
    pi: Vector | None  # None if π is known
    arms: Vector  # arms by strata
    signs_differ: bool
    unexplained: float  # the spread of the levels' first stages that their rows do not show, over the mean one

    @classmethod
    def fit(
        cls, levels: TrainingLevels, uptake: Uptake, residuals: UptakeResiduals, bounds: Bounds, knows_pi: bool
    ) -> "LevelUptake":
        train, n_strata = residuals.train, len(levels.levels)
        pi, arms, arm = np.zeros(n_strata), np.zeros((2, n_strata)), train.z.astype(np.intp)
        pi_link, link = logit(uptake.pi)[train.cell], safe_logit(train.own(uptake.p0, uptake.p1))
        for codes in levels.levels.T:
            level, n_levels = codes[levels.stratum], codes.max() + 1
            if not knows_pi:
                pi += levels.shrunken_logits(level, n_levels, train.z, pi_link + pi[levels.stratum], train.weight)[
                    codes
                ]
            so_far = link + arms[arm, levels.stratum]
            arms += levels.shrunken_logits(level, n_levels, train.a, so_far, train.weight)[codes]
        for codes in levels.levels.T:
            level_and_arm, so_far = 2 * codes[levels.stratum] + arm, link + arms[arm, levels.stratum]
            by_arm = levels.shrunken_logits(level_and_arm, 2 * codes.max() + 2, train.a, so_far, train.weight)
            arms += by_arm.reshape(-1, 2)[codes].T

        g = (uptake.p1 - uptake.p0)[train.cell]
        of_uptake = replace(train, scatter=np.zeros(len(g)))
        signs_differ, variance = False, 0.0
        for codes in levels.levels.T:
            if slopes := levels.slopes(codes, of_uptake, residuals.z, residuals.a - residuals.z * g):
                # Do the rows whose first stage is reversed by the other folds of their level clearly show that sign?
                reversed_sign = np.where(g * (g + slopes.expected) < 0, -np.sign(g), 0.0)
                signs_differ |= train.slope(residuals.a, residuals.z * reversed_sign).is_clear
                variance += slopes.unexplained**2
        unexplained = variance**0.5 / np.average(np.abs(g), weights=train.weight)
        return cls(bounds, None if knows_pi else pi, arms, signs_differ, float(unexplained))

    def apply(self, uptake: Uptake, stratum: Codes) -> tuple[Columns, Flags]:
        """π, p₀ and p₁, and where those needed a floor."""
        bounds, pi = self.bounds, uptake.pi
        if self.pi is not None:
            pi = bounds.clip("pi", expit(logit(pi) + self.pi[stratum]))
        p0, p1 = expit(safe_logit(np.array([uptake.p0, uptake.p1])) + self.arms[:, stratum])
        rarer = np.minimum(1, (pi * p1 + (1 - pi) * p0) / (pi * uptake.p1 + (1 - pi) * uptake.p0))
        least = _LEAST_SHARE_OF_FIRST_STAGE * rarer * (uptake.p1 - uptake.p0)
        if self.signs_differ:
            least = np.copysign(least, p1 - p0)
        floored = np.sign(least) * (p1 - p0) < np.abs(least)
        p0, p1 = bounds.uptake(*bounds.pivot(pi, p0, p1), np.where(floored, least, p1 - p0))
        return {"pi": pi, "p0": p0, "p1": p1}, floored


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

"""Effects of the treatment, and direct effects, that differ between the levels of a fixed effect.

If neither the first stage nor the effect follows the levels, the estimate leans toward those in which the instrument
moves uptake most. A small level shows little of its first stage, but much of the gap between its treated and untreated.
That gap is confounded, so it counts only as far as the instrument bears it out. It is then hardly shrunk, since what is
shrunk away would come back as bias, while its noise costs little.
"""

from dataclasses import dataclass, replace

import numpy as np

from mqiv._method.scores import Columns, Vector
from mqiv._method.stabilizing.first_stage import Uptake, UptakeResiduals
from mqiv._method.stabilizing.groups import Codes, Groups, Slope, james_stein, kept_share
from mqiv._method.stabilizing.levels import TrainingLevels

# Added to a level's sum of squared regressors, to which a row gives about a quarter, so that no slope is wild.
_RIDGE = 0.5
# The slopes are scaled up again for that ridge, but by no more than one over this.
_LEAST_UNSHRUNK = 0.4


@dataclass(frozen=True)
class LevelSlopes:
    """How far a slope within a level is from the common one."""

    own: Vector  # for each stratum, from the training rows of its level; all but unshrunk
    expected: Vector  # for each training group, given only the other inner folds of its level
    unexplained: float  # the standard deviation of the true slopes about those
    unshrunk: float  # the share of a slope that the ridge leaves, on average; `own` makes up for it

    @classmethod
    def of(
        cls, levels: TrainingLevels, codes: Codes, train: Groups, x: Vector, response: Vector
    ) -> "LevelSlopes | None":
        """The slopes of a response on x in the levels of one fixed effect, if they clearly differ."""
        level, weight = codes[levels.stratum], train.weight * levels.is_counted
        residual = train.centred(response - train.slope(response, x).estimate * x)

        def sums(values: Vector | float) -> Vector:
            """Levels by the inner fold that is left out; in the last column, none is."""
            by_fold = levels.by_inner_fold(level, int(codes.max()) + 1, weight * values)
            return np.asarray(by_fold.sum(axis=1, keepdims=True) - np.pad(by_fold, ((0, 0), (0, 1))))

        total = sums(x)
        mean = total / np.maximum(sums(1.0), 1e-9)
        information, ridge = sums(x * x) - mean * total, _RIDGE * train.design_effect
        slopes = (sums(x * residual) - mean * sums(residual)) / (information + ridge)
        out_of_fold = slopes[level, levels.inner_fold]
        calibration = train.slope(residual, x * out_of_fold, 1.0)
        if not calibration.is_clear:
            return None
        reliability = calibration.estimate
        unshrunk = max(np.average((information / (information + ridge))[level, -1], weights=weight), _LEAST_UNSHRUNK)
        variance = np.average(out_of_fold**2, weights=weight) * reliability * (1 / unshrunk - reliability)
        return cls(slopes[codes, -1] / unshrunk, reliability * out_of_fold, max(variance, 0.0) ** 0.5, float(unshrunk))


def first_stage_spread(levels: TrainingLevels, uptake: Uptake, residuals: UptakeResiduals) -> float:
    """The standard deviation of the levels' first stages that their rows do not show, over the mean first stage."""
    train = replace(residuals.train, scatter=np.zeros(len(residuals.a)))
    found = [LevelSlopes.of(levels, codes, train, residuals.z, residuals.a) for codes in levels.levels.T]
    return float(
        np.linalg.norm([each.unexplained for each in found if each]) / train.mean(np.abs(uptake.p1 - uptake.p0))
    )


@dataclass(frozen=True)
class OwnEffects:
    """What each stratum adds to the effect of treatment and to the direct effect."""

    effect: Vector
    direct: Vector
    unmeasured: float = 0.0  # the share of the effect's variation over levels that their rows are too few to show

    @property
    def direct_effects_differ(self) -> bool:
        return bool(np.ptp(self.direct))

    def apply(self, nuisances: Columns, stratum: Codes) -> Columns:
        v, effect, direct = nuisances, self.effect[stratum], self.direct[stratum]
        added = {"e0": effect * v["p0"], "e1": effect * v["p1"] + direct, "e10": effect, "e11": effect + direct}
        return v | {name: v[name] + each for name, each in added.items() if name in v}


@dataclass(frozen=True)
class OwnEffectsFitter:
    """One fold's training groups for one outcome. `treated` is None if they are too few to tell the direct effect."""

    levels: TrainingLevels
    stratum_of_cell: Codes
    uptake: Uptake
    residuals: UptakeResiduals
    train: Groups
    treated: Groups | None

    def fit(self, nuisances: Columns) -> OwnEffects:
        none = np.zeros(len(self.levels.levels))
        found = OwnEffects(none, none)

        def so_far() -> Columns:
            return found.apply(nuisances, self.stratum_of_cell)

        for codes in self.levels.levels.T:
            effect, unmeasured = self._effects(so_far(), codes)
            found = OwnEffects(found.effect + effect, found.direct, max(found.unmeasured, unmeasured))
            found = replace(found, direct=found.direct + self._direct_effects(so_far(), codes))
        # The levels' terms are about means of their own, so the common effects are fitted again beside them.
        if not (found.effect.any() or found.direct.any()):
            return found
        if self.treated is not None:
            v, regressor = so_far(), self.train.z - self.uptake.arm1_share[self.train.cell]
            common = self.treated.slope(self.train.y - self.train.own(v["e10"], v["e11"]), regressor).estimate
            found = replace(found, direct=found.direct + common)
        instrument = self.residuals.z * self.uptake.g[self.train.cell]
        common = self.train.instrumented(self._net_residual(so_far())[0], self.residuals.a, instrument).estimate
        return replace(found, effect=found.effect + common)

    def _effects(self, v: Columns, codes: Codes) -> tuple[Vector | float, float]:
        uptake, residuals, train = self.uptake, self.residuals, self.train
        gaps = LevelSlopes.of(self.levels, codes, train, train.a - train.own(uptake.p0, uptake.p1), self._residual(v))
        if gaps is None:
            return 0.0, 0.0
        # The common effect is an average weighted by the first stage, so the gaps are taken about theirs.
        common = residuals.z * uptake.g[train.cell]
        variation = gaps.expected - train.instrumented(residuals.a * gaps.expected, residuals.a, common).estimate
        # By instrumental variables, since the levels that differ most may have a smaller first stage than it seems.
        response, y_factor = self._net_residual(v)
        borne_out = train.instrumented(response, residuals.a * variation, common * variation, y_factor)
        # Confounding may also hide part of the effect, so the share may pass 1.
        excess = Slope(max(borne_out.estimate - 1, 0.0), borne_out.std_error)
        share = kept_share(borne_out) + excess.estimate * james_stein(excess)
        return share * gaps.own, share * (1 - gaps.unshrunk)

    def _direct_effects(self, v: Columns, codes: Codes) -> Vector | float:
        train, treated = self.train, self.treated
        if treated is None:
            return 0.0
        if (contrasts := LevelSlopes.of(self.levels, codes, train, self.residuals.z, self._residual(v))) is None:
            return 0.0
        regressor = (train.z - self.uptake.arm1_share[train.cell]) * contrasts.expected
        return contrasts.own * kept_share(treated.slope(train.y - train.own(v["e10"], v["e11"]), regressor, 1.0))

    def _residual(self, v: Columns) -> Vector:
        """Y − e_Z − (A − p_Z)δ*, or with δ where there is no direct effect to take out."""
        train, direct = self.train, 0.0 if self.treated is None else v["e11"] - v["e10"]
        effect = ((v["e1"] - v["e0"] - direct) / (v["p1"] - v["p0"]))[train.cell]
        return train.y - train.own(v["e0"], v["e1"]) - (train.a - train.own(v["p0"], v["p1"])) * effect

    def _net_residual(self, v: Columns) -> tuple[Vector, Vector]:
        """That less (A/p_Z)(Y − e₁Z), so that no direct effect shows in it; and the factor of Y in it."""
        train = self.train
        if self.treated is None:
            return self._residual(v), np.ones(len(train.y))
        factor = train.a / train.own(self.uptake.p0, self.uptake.p1)
        return self._residual(v) - factor * self.treated.centred(train.y - train.own(v["e10"], v["e11"])), 1 - factor

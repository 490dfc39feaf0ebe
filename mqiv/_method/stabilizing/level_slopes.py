"""Effects of the treatment, and direct effects, that differ between the levels of a fixed effect.

If neither the first stage nor the effect follows the levels, the estimate leans toward those in which the instrument
moves uptake most. A small level shows little of its first stage, but much of the gap between its treated and untreated.
That gap is confounded, so it counts only as far as the instrument bears it out. It is then hardly shrunk, since what is
shrunk away would come back as bias, while its noise costs little.
"""

from dataclasses import dataclass

import numpy as np

from mqiv._method.scores import Columns, Vector
from mqiv._method.stabilizing.first_stage import Uptake, UptakeResiduals
from mqiv._method.stabilizing.groups import Codes, Groups, Slope, shrinkage_factor
from mqiv._method.stabilizing.levels import TrainingLevels

# The squared t statistic that the instrument must show. It is low, since the levels are by then known to differ.
_LEAST_T2 = 1.0
_LEAST_STRENGTH, _USUAL_EXCESS = 0.25, 0.25


def _borne_out(slope: Slope) -> float:
    """The multiple of the levels' gaps to take for effect: above 1 where confounding hides part of the effect."""
    excess = max(slope.estimate - 1, 0.0) / (1 + (slope.std_error / _USUAL_EXCESS) ** 2)
    return shrinkage_factor(slope, _LEAST_T2) * (1 + excess)


@dataclass(frozen=True)
class OwnEffects:
    """What each stratum adds to the effect of treatment and to the direct effect."""

    effect: Vector
    direct: Vector
    unmeasured: float  # the share of the effect's variation over levels that their rows are too few to show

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
        found = OwnEffects(none, none, 0.0)
        for codes in self.levels.levels.T:
            effect, unmeasured = self._effects(found.apply(nuisances, self.stratum_of_cell), codes)
            found = OwnEffects(found.effect + effect, found.direct, max(found.unmeasured, unmeasured))
            direct = self._direct_effects(found.apply(nuisances, self.stratum_of_cell), codes)
            found = OwnEffects(found.effect, found.direct + direct, found.unmeasured)
        return found

    def _effects(self, v: Columns, codes: Codes) -> tuple[Vector | float, float]:
        uptake, residuals, train = self.uptake, self.residuals, self.train
        gaps = self.levels.slopes(codes, train, train.a - train.own(uptake.p0, uptake.p1), self._residual(v))
        if gaps is None:
            return 0.0, 0.0
        # The common effect is an average weighted by the first stage, so the gaps are taken about theirs.
        common = residuals.z * uptake.g[train.cell]
        variation = gaps.expected - train.slope(residuals.a * gaps.expected, common).estimate
        regressor = residuals.z * (v["p1"] - v["p0"])[train.cell] * variation
        # By instrumental variables, since the levels that differ most may have a smaller first stage than it seems.
        strength = max(train.slope(residuals.a * variation, regressor).estimate, _LEAST_STRENGTH)
        response, y_factor = self._net_residual(v)
        slope, std_error = train.slope(response, regressor, y_factor)
        if not (share := _borne_out(Slope(slope / strength, std_error / strength))):
            return 0.0, 0.0
        v = OwnEffects(share * gaps.own, np.zeros(len(codes)), 0.0).apply(v, self.stratum_of_cell)
        constant = train.slope(self._net_residual(v)[0], common).estimate
        return share * gaps.own + constant, share * (1 - gaps.unshrunk)

    def _direct_effects(self, v: Columns, codes: Codes) -> Vector | float:
        train, treated = self.train, self.treated
        if treated is None or not (contrasts := self.levels.slopes(codes, train, self.residuals.z, self._residual(v))):
            return 0.0
        regressor = (train.z - self.uptake.arm1_share[train.cell]) * contrasts.expected
        calibration = treated.slope(train.y - train.own(v["e10"], v["e11"]), regressor, 1.0)
        return contrasts.own * shrinkage_factor(calibration, _LEAST_T2)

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

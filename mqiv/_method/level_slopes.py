"""Effects of the treatment, and direct effects, that differ between the levels of a fixed effect.

If neither the first stage nor the effect follows the levels, the estimate leans toward those in which the instrument
moves uptake most. A small level shows little of its first stage, but much of the gap between its treated and untreated.
That gap is confounded, so it counts only as far as the instrument bears it out. It is then hardly shrunk, since what is
shrunk away would come back as bias, while its noise costs little.
"""

from dataclasses import dataclass

import numpy as np

from mqiv._method.level_effects import Codes, FoldLevels
from mqiv._method.scores import Vector
from mqiv._method.stabilize import FirstStage, Groups, believed_share

Columns = dict[str, Vector]
# The squared t statistic that the instrument must show. It is low, since the levels are by then known to differ.
_HURDLE = 1.0
_LEAST_STRENGTH, _USUAL_EXCESS = 0.25, 0.25


def borne_out(slope: float, std_error: float) -> float:
    """The multiple of the levels' gaps to take for effect: above 1 where confounding hides part of the effect."""
    excess = max(slope - 1, 0.0) / (1 + (std_error / _USUAL_EXCESS) ** 2)
    return believed_share(slope, std_error, _HURDLE) * (1 + excess)


@dataclass(eq=False)
class LevelSlopes:
    """One fold's slopes of one outcome. `treated` is None if the treated are too few to tell the direct effect."""

    levels: FoldLevels
    first: FirstStage
    train: Groups
    treated: Groups | None
    unmeasured: float = 0.0  # the share of the effect's variation over levels that their rows are too few to show

    def added_to(self, values: Columns) -> Columns:
        """The nuisances of the fold's cells, with what each level adds to the two effects."""
        for codes in self.levels.codes.T:
            values = self._with_direct_effects(self._with_effects(values, codes), codes)
        return values

    def _with_effects(self, v: Columns, codes: Codes) -> Columns:
        first, train = self.first, self.train
        gaps = self.levels.slopes(codes, train, train.a - train.own(first.p0, first.p1), self._residual(v))
        if gaps is None:
            return v
        # The common effect is an average weighted by the first stage, so the gaps are taken about theirs.
        common = first.z_residual * first.g[train.cell]
        centre, _ = train.slope(first.a_residual * gaps.expected, common)
        lever = first.z_residual * (v["p1"] - v["p0"])[train.cell] * (gaps.expected - centre)
        # By instrumental variables, since the levels that differ most may have a smaller first stage than it seems.
        strength = max(train.slope(first.a_residual * (gaps.expected - centre), lever)[0], _LEAST_STRENGTH)
        response, y_factor = self._net_residual(v)
        slope, std_error = train.slope(response, lever, y_factor)
        if not (share := borne_out(slope / strength, std_error / strength)):
            return v
        v, self.unmeasured = _with_effect(v, share * gaps.own), max(self.unmeasured, share * (1 - gaps.unshrunk))
        return _with_effect(v, train.slope(self._net_residual(v)[0], common)[0])

    def _with_direct_effects(self, v: Columns, codes: Codes) -> Columns:
        first, train, treated = self.first, self.train, self.treated
        if treated is None or not (contrasts := self.levels.slopes(codes, train, first.z_residual, self._residual(v))):
            return v
        lever = (train.z - first.share_of_treated()[train.cell]) * contrasts.expected
        calibration = treated.slope(train.y - train.own(v["e10"], v["e11"]), lever, 1.0)
        direct = contrasts.own * believed_share(*calibration, _HURDLE)
        return v | {"e1": v["e1"] + direct, "e11": v["e11"] + direct}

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
        factor = train.a / train.own(self.first.p0, self.first.p1)
        return self._residual(v) - factor * self.treated.centred(train.y - train.own(v["e10"], v["e11"])), 1 - factor


def _with_effect(v: Columns, effect: Vector | float) -> Columns:
    added = {"e0": effect * v["p0"], "e1": effect * v["p1"], "e10": effect, "e11": effect}
    return v | {name: v[name] + each for name, each in added.items() if name in v}

"""The outcome's means, rebuilt so that each conditional effect is shrunk toward a simple model."""

from dataclasses import dataclass

import numpy as np

from mqiv._method.bounds import NUMERICALLY_ZERO
from mqiv._method.scores import Columns, Vector
from mqiv._method.stabilizing.first_stage import Uptake, UptakeResiduals
from mqiv._method.stabilizing.groups import Groups, james_stein, kept_share


def arm_mean(predicted: Columns, z: int, p: Vector) -> Vector:
    """e_z, from the outcome's means among the treated and the untreated of an arm with uptake p."""
    return p * predicted[f"treated{z}"] + (1 - p) * predicted[f"untreated{z}"]


def _means_and_gap(predicted: Columns, uptake: Uptake) -> tuple[Columns, Vector]:
    """The outcome's nuisances, from its means in each (A, Z) cell; and the treated's mean less the untreated's."""
    means: Columns = {name: predicted[name] for name in ("e10", "e11") if name in predicted}
    gaps = []
    for z, p in enumerate(uptake.unbounded):
        means[f"e{z}"] = arm_mean(predicted, z, p)
        gaps.append(predicted[f"treated{z}"] - predicted[f"untreated{z}"])
    return means, (1 - uptake.arm1_share) * gaps[0] + uptake.arm1_share * gaps[1]


@dataclass(frozen=True)
class _Effect:
    """A conditional effect, contrast/g, as a constant plus a share of each of two directions.

    The first is the gap between the treated and the untreated. It is confounded, but far less noisy than the fitted
    effect, so it can show variation which that hides. The second is the rest of the fitted effect.
    """

    constant: float
    mean_gap: float
    gap_share: float
    kept: float

    @classmethod
    def fit(
        cls,
        contrast: Vector,
        gap: Vector,
        residual: Vector,
        y_factor: Vector | float,
        uptake: Uptake,
        residuals: UptakeResiduals,
        train: Groups,
    ) -> "_Effect":
        """Nothing is divided by g: the response below has mean (Z − π)·g·effect, given Z and X."""
        gap, contrast, g = gap[train.cell], contrast[train.cell], uptake.g[train.cell]
        response, instrument = residual + residuals.z * contrast, residuals.z * g
        constant = train.slope(response, instrument).estimate
        mean_gap = gap_share = 0.0
        if np.ptp(gap) > NUMERICALLY_ZERO * np.abs(gap).max():
            mean_gap = train.slope(instrument * gap, instrument).estimate
            along_gap = train.slope(response - constant * residuals.a, instrument * (gap - mean_gap), y_factor)
            gap_share = kept_share(along_gap)
        simple = constant + gap_share * (gap - mean_gap)
        along_rest = train.slope(response - simple * residuals.a, residuals.z * (contrast - simple * g), y_factor)
        return cls(constant, mean_gap, gap_share, kept_share(along_rest))

    def apply(self, contrast: Vector, gap: Vector, uptake: Uptake) -> tuple[Vector, Vector]:
        """The shrunken contrast; and the effect without the second direction, which needs no division by g."""
        simple = self.constant + self.gap_share * (gap - self.mean_gap)
        return self.kept * contrast + (1 - self.kept) * simple * uptake.g, simple


def _with_contrast(means: Columns, arm0: str, arm1: str, contrast: Vector, arm1_share: Vector) -> Columns:
    """Two arms' means, moved about their own mean until they differ by `contrast`."""
    change = contrast - (means[arm1] - means[arm0])
    return means | {arm0: means[arm0] - arm1_share * change, arm1: means[arm1] + (1 - arm1_share) * change}


def _with_wald(means: Columns, gap: Vector, uptake: Uptake, direct: float, wald: _Effect) -> tuple[Columns, Vector]:
    contrast, effect = wald.apply(means["e1"] - means["e0"] - direct, gap, uptake)
    return _with_contrast(means, "e0", "e1", contrast + direct, uptake.pi), effect


def net_contrast(means: Columns) -> Vector:
    """e₁ − e₀ − φ."""
    return means["e1"] - means["e0"] - means["e11"] + means["e10"]


@dataclass(frozen=True)
class OutcomeMeans:
    """One fold's rule for e₀ and e₁, and for e₁₀ and e₁₁ if both were fitted.

    First e₁ − e₀ is shrunk toward a constant direct effect plus a multiple of g. Then δ* = (e₁ − e₀ − φ)/g is shrunk by
    moving e₁₀ and e₁₁, which rest on the fewest rows.
    """

    direct: float
    wald: _Effect
    att: _Effect | None

    @property
    def kept(self) -> dict[str, float]:
        """The share of each effect's fitted variation."""
        return {"wald": self.wald.kept} if self.att is None else {"wald": self.wald.kept, "att": self.att.kept}

    @classmethod
    def fit(
        cls, predicted: Columns, uptake: Uptake, residuals: UptakeResiduals, train: Groups, treated: Groups | None
    ) -> "OutcomeMeans":
        """`treated` is None if the treated are too few in an arm to tell the direct effect."""
        means, gap = _means_and_gap(predicted, uptake)
        direct = 0.0
        if treated is not None:
            treated_residual = treated.centred(train.y - train.own(means["e10"], means["e11"]))
            regressor = treated.z - uptake.arm1_share[treated.cell]
            response = treated_residual + regressor * (means["e11"] - means["e10"])[treated.cell]
            constant = treated.slope(response, regressor, 1.0)
            direct = constant.estimate * james_stein(constant)

        residual = train.y - train.own(means["e0"], means["e1"])
        wald = _Effect.fit(means["e1"] - means["e0"] - direct, gap, residual, 1.0, uptake, residuals, train)
        if treated is None:
            return cls(direct, wald, None)

        means, _ = _with_wald(means, gap, uptake, direct, wald)
        factor = train.a / train.own(uptake.p0, uptake.p1)
        residual = train.y - train.own(means["e0"], means["e1"]) - factor * treated_residual
        att = _Effect.fit(net_contrast(means), gap, residual, 1 - factor, uptake, residuals, train)
        return cls(direct, wald, att)

    def apply(self, predicted: Columns, uptake: Uptake) -> Columns:
        """All the nuisances. Uptake that a floor adds must add its effect, or it would pass for a direct one."""
        means, gap = _means_and_gap(predicted, uptake)
        means, effect = _with_wald(means, gap, uptake, self.direct, self.wald)
        if self.att is not None:
            contrast, effect = self.att.apply(net_contrast(means), gap, uptake)
            means = _with_contrast(means, "e10", "e11", means["e1"] - means["e0"] - contrast, uptake.arm1_share)
        before0, before1 = uptake.unbounded
        e0, e1 = means["e0"] + effect * (uptake.p0 - before0), means["e1"] + effect * (uptake.p1 - before1)
        return {"pi": uptake.pi, "p0": uptake.p0, "p1": uptake.p1} | means | {"e0": e0, "e1": e1}

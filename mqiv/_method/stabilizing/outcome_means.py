"""The outcome's means, rebuilt so that each conditional effect is shrunk toward a simple model."""

from dataclasses import dataclass

import numpy as np

from mqiv._method.scores import Columns, Vector
from mqiv._method.stabilizing.first_stage import Uptake, UptakeResiduals
from mqiv._method.stabilizing.groups import Groups, shrinkage_factor

_LEAST_T2, _LEAST_T2_OF_GAP = 2.0, 4.0


def _means_and_gap(predicted: Columns, uptake: Uptake) -> tuple[Columns, Vector]:
    """The outcome's nuisances, from its means in each (A, Z) cell; and the treated's mean less the untreated's."""
    means: Columns = {name: predicted[name] for name in ("e10", "e11") if name in predicted}
    gaps = []
    for z, p in enumerate(uptake.unbounded):
        treated, untreated = predicted[f"treated{z}"], predicted[f"untreated{z}"]
        means[f"e{z}"] = p * treated + (1 - p) * untreated
        gaps.append(treated - untreated)
    return means, (1 - uptake.arm1_share) * gaps[0] + uptake.arm1_share * gaps[1]


@dataclass(frozen=True)
class _Effect:
    """The effect, shrunk toward a constant plus a multiple of the gap. Fields are for strong, then weak g."""

    constant: Vector
    mean_gap: Vector
    gap_share: Vector
    kept: Vector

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
        response, g = residual + residuals.z * contrast[train.cell], uptake.g[train.cell]
        found = np.zeros((4, 2))
        for stratum in (0, 1) if uptake.is_weak.any() else (0,):
            instrument = residuals.z * (uptake.is_weak[train.cell] == stratum)
            constant = train.slope(response, instrument * g).estimate
            mean_gap = gap_share = 0.0
            if np.ptp(gap) > 1e-9 * np.abs(gap).max():
                # The gap is confounded, but far less noisy than the fitted effect, so it can show what that hides.
                mean_gap = train.slope(instrument * g * gap[train.cell], instrument * g).estimate
                along = train.slope(
                    response - constant * residuals.a, instrument * g * (gap - mean_gap)[train.cell], y_factor
                )
                gap_share = shrinkage_factor(along, _LEAST_T2_OF_GAP)
            simple = (constant + gap_share * (gap - mean_gap))[train.cell]
            variation = contrast[train.cell] - simple * g
            calibration = train.slope(response - simple * residuals.a, instrument * variation, y_factor)
            found[:, stratum] = constant, mean_gap, gap_share, shrinkage_factor(calibration, _LEAST_T2)
        return cls(*found)

    def apply(self, contrast: Vector, gap: Vector, uptake: Uptake) -> tuple[Vector, Vector]:
        """The shrunken contrast, and the simple model's effect."""
        stratum = uptake.is_weak.astype(np.intp)
        simple = self.constant[stratum] + self.gap_share[stratum] * (gap - self.mean_gap[stratum])
        return self.kept[stratum] * contrast + (1 - self.kept[stratum]) * simple * uptake.g, simple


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
    kept: dict[str, float]  # of each effect's fitted variation, on average

    @classmethod
    def fit(
        cls, predicted: Columns, uptake: Uptake, residuals: UptakeResiduals, train: Groups, treated: Groups | None
    ) -> "OutcomeMeans":
        """`treated` is None if the treated are too few in an arm to tell the direct effect."""
        means, gap = _means_and_gap(predicted, uptake)
        direct, stratum = 0.0, uptake.is_weak.astype(np.intp)
        if treated is not None:
            treated_residual = treated.centred(train.y - train.own(means["e10"], means["e11"]))
            regressor = treated.z - uptake.arm1_share[treated.cell]
            response = treated_residual + regressor * (means["e11"] - means["e10"])[treated.cell]
            slope, std_error = treated.slope(response, regressor, 1.0)
            if slope**2 > _LEAST_T2 * std_error**2:
                direct = slope * (1 - _LEAST_T2 * (std_error / slope) ** 2)

        residual = train.y - train.own(means["e0"], means["e1"])
        wald = _Effect.fit(means["e1"] - means["e0"] - direct, gap, residual, 1.0, uptake, residuals, train)
        kept = {"wald": train.mean(wald.kept[stratum])}
        if treated is None:
            return cls(direct, wald, None, kept)

        means, _ = _with_wald(means, gap, uptake, direct, wald)
        factor = train.a / train.own(uptake.p0, uptake.p1)
        residual = train.y - train.own(means["e0"], means["e1"]) - factor * treated_residual
        att = _Effect.fit(net_contrast(means), gap, residual, 1 - factor, uptake, residuals, train)
        return cls(direct, wald, att, kept | {"att": train.mean(att.kept[stratum])})

    def apply(self, predicted: Columns, uptake: Uptake, p0: Vector, p1: Vector) -> Columns:
        """The means at p₀ and p₁. Uptake that a floor adds must add its effect, or it would pass for a direct one."""
        means, gap = _means_and_gap(predicted, uptake)
        means, effect = _with_wald(means, gap, uptake, self.direct, self.wald)
        if self.att is not None:
            contrast, effect = self.att.apply(net_contrast(means), gap, uptake)
            means = _with_contrast(means, "e10", "e11", means["e1"] - means["e0"] - contrast, uptake.arm1_share)
        before0, before1 = uptake.unbounded
        return means | {"e0": means["e0"] + effect * (p0 - before0), "e1": means["e1"] + effect * (p1 - before1)}

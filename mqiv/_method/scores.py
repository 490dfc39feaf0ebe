"""The scores, as pure functions in the paper's notation.

Every array has one value a row. An estimand with score γ is estimated by Σγ / ΣA. `many_values.rows` has the
forms that the scores take for an instrument that is not binary.

References
----------
Liu, Park, Richardson and Tchetgen Tchetgen, "The Multiplicative Quasi-Instrumental Variable Model". Its estimators IF1,
IF2 and IF3 are `effect_score` of `NET_OUTCOME`, `OUTCOME` and `UNTREATED_OUTCOME`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, singledispatch

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Columns = dict[str, Vector]
# A mean given Z and X, as a function of that arm's p_z, e_z and e₁z.
ArmMean = Callable[[Vector, Vector, Vector], Vector]

NUISANCES = ("pi", "p0", "p1", "e0", "e1", "e10", "e11")
# With fixed effects the nuisances have these columns too.
LEVEL_TERMS = ("uptake_level", "scale", "treated_scale")


@dataclass(frozen=True)
class Rows:
    """Observations with their nuisance values. A nuisance that was not fitted is NaN."""

    y: Vector
    a: Vector
    z: NDArray[np.bool_]
    pi: Vector  # P(Z=1 | X)
    p0: Vector  # P(A=1 | Z=z, X)
    p1: Vector
    e0: Vector  # E(Y | Z=z, X)
    e1: Vector
    e10: Vector  # E(Y | A=1, Z=z, X)
    e11: Vector
    uptake_level: Vector | float = 0.0  # the mean of A − p_Z in the other rows of the row's levels
    scale: Vector | float = 1.0  # of the residuals; 0 where no other row gives the levels' effects
    treated_scale: Vector | float = 1.0  # the same for the residual among the treated

    @classmethod
    def of(cls, y: Vector, a: NDArray[np.bool_], z: NDArray[np.bool_], nuisances: Mapping[str, Vector]) -> "Rows":
        absent = np.broadcast_to(np.nan, len(y))
        fitted = {name: nuisances.get(name, absent) for name in NUISANCES}
        # An arm that treats no one has no e₁z. The other arm's stands in, and then cancels from the scores.
        fitted["e10"] = nuisances.get("e10", fitted["e11"])
        fitted["e11"] = nuisances.get("e11", fitted["e10"])
        level_terms = {name: nuisances[name] for name in LEVEL_TERMS if name in nuisances}
        return cls(y, a.astype(float), z, **fitted, **level_terms)

    def own(self, arm0: Vector, arm1: Vector) -> Vector:
        """The value in each row's own instrument arm."""
        return np.where(self.z, arm1, arm0)

    @cached_property
    def p(self) -> Vector:
        """p_Z."""
        return self.own(self.p0, self.p1)

    @cached_property
    def treated_mean(self) -> Vector:
        """e₁Z."""
        return self.own(self.e10, self.e11)

    @property
    def untreated_mean(self) -> Vector:
        """μ₀ = E(Y | A=0, Z, X), from e_Z = p_Z·e₁Z + (1 − p_Z)·μ₀. Where everyone is treated, e₁Z stands in."""
        excess = self.treated_mean - self.own(self.e0, self.e1)
        return self.treated_mean - np.divide(excess, 1 - self.p, out=np.zeros(len(excess)), where=self.p != 1)

    @cached_property
    def g(self) -> Vector:
        """The first stage, p₁ − p₀."""
        return self.p1 - self.p0

    @cached_property
    def rho(self) -> Vector:
        """ρ = P(A=1 | X)."""
        return self.pi * self.p1 + (1 - self.pi) * self.p0

    @property
    def phi(self) -> Vector:
        """The direct effect of the instrument, φ = e₁₁ − e₁₀."""
        return self.e11 - self.e10

    @cached_property
    def h(self) -> Vector:
        """Z/π − (1−Z)/(1−π)."""
        return np.where(self.z, 1 / self.pi, -1 / (1 - self.pi))

    @cached_property
    def weight(self) -> Vector:
        """r = ρ·(p_Z − ρ) / Var(p_Z | X), which for a binary instrument is ρh/g."""
        return self.rho / self.g * self.h

    def slope(self, mean: ArmMean) -> Vector:
        """Cov(p_Z, mean | X) / Var(p_Z | X), which for a binary instrument is a ratio of two differences."""
        return (mean(self.p1, self.e1, self.e11) - mean(self.p0, self.e0, self.e10)) / self.g

    @cached_property
    def uptake_residual(self) -> Vector:
        """A − p_Z."""
        return self.scale * (self.a - self.p - self.uptake_level)

    @cached_property
    def outcome_residual(self) -> Vector:
        """Y − e_Z."""
        return self.scale * (self.y - self.own(self.e0, self.e1))

    @cached_property
    def treated_residual(self) -> Vector:
        """(A/p_Z)(Y − e₁Z), and 0 in an arm that treats no one."""
        residual = self.treated_scale * self.a * (self.y - self.treated_mean)
        return np.divide(residual, self.p, out=np.zeros(len(residual)), where=self.p != 0)


Score = Callable[[Rows], Vector]


@dataclass(frozen=True)
class PseudoOutcome:
    """A variable Ỹ for which Z is an ordinary instrument: E(Ỹ | Z, X) = p_Z·δ(X) + w(X)."""

    name: str  # of the estimand that it serves
    mean: ArmMean  # E(Ỹ | Z, X)
    residual: Score  # Ỹ less that mean
    removed: Score | None = None  # the part of the treated's outcome that Ỹ leaves out, to add to the score


def _untreated_residual(r: Rows) -> Vector:
    """Y(1 − A) − m_Z, in terms of the three residuals, so that fixed effects scale it as they do those."""
    return r.outcome_residual - r.p * r.treated_residual - r.treated_mean * r.uptake_residual


def _treated_outcome(r: Rows) -> Vector:
    """AY, likewise."""
    return r.p * r.treated_residual + r.a * r.treated_mean


# Y − e₁Z − (A/p_Z)(Y − e₁Z): the outcome less what the treated show of the direct effect.
NET_OUTCOME = PseudoOutcome(
    "att",
    mean=lambda p, e, treated_mean: e - treated_mean,
    residual=lambda r: r.outcome_residual - r.treated_residual,
)
# Y.
OUTCOME = PseudoOutcome("wald", mean=lambda p, e, treated_mean: e, residual=lambda r: r.outcome_residual)
# Y(1 − A).
UNTREATED_OUTCOME = PseudoOutcome(
    "single_arm",
    mean=lambda p, e, treated_mean: e - p * treated_mean,
    residual=_untreated_residual,
    removed=_treated_outcome,
)


@singledispatch
def effect_score(r: Rows, outcome: PseudoOutcome) -> Vector:
    """γ = Aδ + r·[Ỹ − Aδ − w]. The bracket is Ỹ's residual less δ times that of A."""
    delta = r.slope(outcome.mean)
    score = r.a * delta + r.weight * (outcome.residual(r) - r.uptake_residual * delta)
    return score if outcome.removed is None else score + outcome.removed(r)


@singledispatch
def plug_in_score(r: Rows, outcome: PseudoOutcome) -> Vector:
    """Aδ, with no correction: the paper's W1, W2 and W3."""
    score = r.a * r.slope(outcome.mean)
    return score if outcome.removed is None else score + treated_outcome(r)


def att(r: Rows) -> Vector:
    """Aδ* + (ρ/g)·h·[Y − e_Z − (A − p_Z)δ* − (A/p_Z)(Y − e₁Z)], with δ* = (e₁ − e₀ − φ)/g."""
    return effect_score(r, NET_OUTCOME)


def wald(r: Rows) -> Vector:
    """Aδ + (ρ/g)·h·[Y − e_Z − (A − p_Z)δ], with δ = (e₁ − e₀)/g."""
    return effect_score(r, OUTCOME)


def single_arm(r: Rows) -> Vector:
    """A(Y + q) + (ρ/g)·h·[Y(1−A) − m_Z − (A − p_Z)q], with q = (m₁ − m₀)/g."""
    return effect_score(r, UNTREATED_OUTCOME)


@singledispatch
def direct_effect(r: Rows) -> Vector:
    """Aφ + ρ·h·(A/p_Z)(Y − e₁Z)."""
    return r.a * r.phi + r.rho * r.h * r.treated_residual


def att_minus_wald(r: Rows) -> Vector:
    """Its ratio to ΣA is 0 where the instrument has no direct effect."""
    return att(r) - wald(r)


def kappa(r: Rows) -> Vector:
    """A/g − (ρ/g²)·h·(A − p_Z), whose ratio to ΣA estimates κ, the mean of 1/g among the treated."""
    return (r.a - r.weight * r.uptake_residual) / r.g


def treated_outcome(r: Rows) -> Vector:
    """AY, whose ratio to ΣA is the mean outcome of the treated."""
    return r.a * r.y


@singledispatch
def first_stage(r: Rows) -> Vector:
    """g + h(A − p_Z), whose plain mean estimates E(g)."""
    return r.g + r.h * r.uptake_residual


def first_stage_strength(r: Rows) -> Vector:
    """The first stage's score in the direction of ĝ, so that groups with opposite signs do not cancel."""
    return np.sign(r.g) * first_stage(r)


def first_stage_shortfall(r: Rows) -> Vector:
    """−(ρ/g)·h·(A − p_Z), whose ratio to ΣA estimates the mean of 1 − (true g)/(fitted g) among the treated."""
    return -r.weight * r.uptake_residual


def instrument_excess(r: Rows) -> Vector:
    """Z − π, whose plain mean is 0 if π is right."""
    return r.z - r.pi


@singledispatch
def reduced_form(r: Rows) -> Vector:
    """e₁ − e₀ + h(Y − e_Z), whose plain mean estimates E(gδ)."""
    return r.e1 - r.e0 + r.h * r.outcome_residual


@singledispatch
def net_reduced_form(r: Rows) -> Vector:
    """e₁ − e₀ − φ + h·[Y − e_Z − (A/p_Z)(Y − e₁Z)], whose plain mean estimates E(gδ*)."""
    return reduced_form(r) - r.phi - r.h * r.treated_residual

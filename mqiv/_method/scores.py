"""The estimands' scores, as pure functions in the paper's notation.

Every array has one value a row. An estimand with score γ is estimated by Σγ / ΣA.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]

NUISANCES = ("pi", "p0", "p1", "e0", "e1", "e10", "e11")
# With fixed effects the nuisances have these columns too. Without them each has the value here.
LEVEL_TERMS = {"uptake_level": 0.0, "scale": 1.0, "treated_scale": 1.0}


@dataclass(frozen=True)
class Rows:
    """Observations with their nuisance values. A nuisance that was not fitted is NaN."""

    y: Vector
    a: Vector
    z: NDArray[np.bool_]
    pi: Vector
    p0: Vector
    p1: Vector
    e0: Vector
    e1: Vector
    e10: Vector
    e11: Vector
    uptake_level: Vector | float = 0.0  # the mean of A − p_Z in the other rows of the row's levels
    scale: Vector | float = 1.0  # of the residuals; 0 where no other row gives the levels' effects
    treated_scale: Vector | float = 1.0  # the same for the residual among the treated

    def own(self, arm0: Vector, arm1: Vector) -> Vector:
        """The value in each row's own instrument arm."""
        return np.where(self.z, arm1, arm0)

    @property
    def g(self) -> Vector:
        """The first stage, p₁ − p₀."""
        return self.p1 - self.p0

    @property
    def rho(self) -> Vector:
        """ρ = P(A=1 | X)."""
        return self.pi * self.p1 + (1 - self.pi) * self.p0

    @property
    def phi(self) -> Vector:
        """The direct effect of the instrument, φ = e₁₁ − e₁₀."""
        return self.e11 - self.e10

    @property
    def h(self) -> Vector:
        """Z/π − (1−Z)/(1−π)."""
        return 1 / (self.pi - ~self.z)

    @property
    def uptake_residual(self) -> Vector:
        """A − p_Z."""
        return self.scale * (self.a - self.own(self.p0, self.p1) - self.uptake_level)

    @property
    def outcome_residual(self) -> Vector:
        """Y − e_Z."""
        return self.scale * (self.y - self.own(self.e0, self.e1))

    @property
    def treated_residual(self) -> Vector:
        """(A/p_Z)(Y − e₁Z)."""
        return self.treated_scale * self.a / self.own(self.p0, self.p1) * (self.y - self.own(self.e10, self.e11))


Score = Callable[[Rows], Vector]


def conditional_att(r: Rows) -> Vector:
    """δ* = (e₁ − e₀ − φ)/g."""
    return (r.e1 - r.e0 - r.phi) / r.g


def conditional_wald(r: Rows) -> Vector:
    """δ = (e₁ − e₀)/g."""
    return (r.e1 - r.e0) / r.g


def _untreated_means(r: Rows) -> tuple[Vector, Vector]:
    """m_z = e_z − p_z·e₁z. An arm that treats no one has p_z = 0 and no e₁z."""
    return r.e0 - np.where(r.p0 == 0, 0, r.p0 * r.e10), r.e1 - np.where(r.p1 == 0, 0, r.p1 * r.e11)


def conditional_single_arm(r: Rows) -> Vector:
    """Y + q, with q = (m₁ − m₀)/g."""
    m0, m1 = _untreated_means(r)
    return r.y + (m1 - m0) / r.g


def att(r: Rows) -> Vector:
    """Aδ* + (ρ/g)·h·[Y − e_Z − (A − p_Z)δ* − (A/p_Z)(Y − e₁Z)]."""
    delta = conditional_att(r)
    return r.a * delta + r.rho / r.g * r.h * (r.outcome_residual - r.uptake_residual * delta - r.treated_residual)


def wald(r: Rows) -> Vector:
    """Aδ + (ρ/g)·h·[Y − e_Z − (A − p_Z)δ]."""
    delta = conditional_wald(r)
    return r.a * delta + r.rho / r.g * r.h * (r.outcome_residual - r.uptake_residual * delta)


def single_arm(r: Rows) -> Vector:
    """A(Y + q) + (ρ/g)·h·[Y(1−A) − m_Z − (A − p_Z)q], written as `wald` less a term in the direct effect.

    That term is (p₀p₁/g)·h·(A/p_Z)(Y − e₁Z) + (p₁₋Z·φ/g)·[A − (ρ/g)·h·(A − p_Z)], and 0 if an arm treats no one.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        direct = r.p0 * r.p1 * r.h * r.treated_residual
    direct += r.own(r.p1, r.p0) * r.phi * (r.a - r.rho / r.g * r.h * r.uptake_residual)
    return wald(r) - np.where(r.p0 * r.p1 == 0, 0, direct / r.g)


def direct_effect(r: Rows) -> Vector:
    """Aφ + ρ·h·(A/p_Z)(Y − e₁Z)."""
    return r.a * r.phi + r.rho * r.h * r.treated_residual


def first_stage(r: Rows) -> Vector:
    """g + h(A − p_Z), whose plain mean estimates E(g)."""
    return r.g + r.h * r.uptake_residual


def first_stage_strength(r: Rows) -> Vector:
    """The first stage's score in the direction of ĝ, so that groups with opposite signs do not cancel."""
    return np.sign(r.g) * first_stage(r)


def first_stage_shortfall(r: Rows) -> Vector:
    """−(ρ/g)·h·(A − p_Z), whose ratio to ΣA estimates the mean of 1 − (true g)/(fitted g) among the treated."""
    return -r.rho / r.g * r.h * r.uptake_residual


@dataclass(frozen=True)
class Estimand:
    score: Score
    needs: tuple[str, ...]
    conditional: Score | None  # its mean among the treated is the plug-in estimate
    needs_treated_in_both_arms: bool


ESTIMANDS = {
    "att": Estimand(att, NUISANCES, conditional_att, True),
    "wald": Estimand(wald, ("pi", "p0", "p1", "e0", "e1"), conditional_wald, False),
    "single_arm": Estimand(single_arm, NUISANCES, conditional_single_arm, False),
    "direct_effect": Estimand(direct_effect, ("pi", "p0", "p1", "e10", "e11"), None, True),
}


def att_minus_wald(r: Rows) -> Vector:
    """Its ratio to ΣA is 0 where the instrument has no direct effect."""
    return att(r) - wald(r)


def kappa(r: Rows) -> Vector:
    """A/g − (ρ/g²)·h·(A − p_Z), whose ratio to ΣA estimates κ, the mean of 1/g among the treated."""
    return r.a / r.g - r.rho / r.g**2 * r.h * r.uptake_residual


def instrument_excess(r: Rows) -> Vector:
    """Z − π, whose plain mean is 0 if π is right."""
    return r.z - r.pi


def reduced_form(r: Rows) -> Vector:
    """e₁ − e₀ + h(Y − e_Z), whose plain mean estimates E(gδ)."""
    return r.e1 - r.e0 + r.h * r.outcome_residual


def net_reduced_form(r: Rows) -> Vector:
    """e₁ − e₀ − φ + h·[Y − e_Z − (A/p_Z)(Y − e₁Z)], whose plain mean estimates E(gδ*)."""
    return reduced_form(r) - r.phi - r.h * r.treated_residual

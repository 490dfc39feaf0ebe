"""The scores that only the analyses need, as pure functions in the paper's notation."""

from mqiv._scores import Rows, Vector, att, wald


def att_minus_wald(r: Rows) -> Vector:
    """Its ratio to ΣA is 0 where the instrument has no direct effect."""
    return att(r) - wald(r)


def kappa(r: Rows) -> Vector:
    """A/g − (ρ/g²)·h·(A − p_Z), whose ratio to ΣA estimates κ, the mean of 1/g among the treated."""
    return r.a / r.g - r.rho / r.g**2 * r.h * r.uptake_residual


def reduced_form(r: Rows) -> Vector:
    """e₁ − e₀ + h(Y − e_Z), whose plain mean estimates E(gδ)."""
    return r.e1 - r.e0 + r.h * r.outcome_residual


def net_reduced_form(r: Rows) -> Vector:
    """e₁ − e₀ − φ + h·[Y − e_Z − (A/p_Z)(Y − e₁Z)], whose plain mean estimates E(gδ*)."""
    return reduced_form(r) - r.phi - r.h * r.treated_residual

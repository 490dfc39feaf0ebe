"""The scores of an instrument with many values.

Where a binary instrument compares two arms, this one compares values of Z whose uptake lies one standard deviation
above and below its mean. So the first stage is g = 2·sd(p_Z | X), and h = r·g/ρ takes the difference between those two
points from a line through all values. With two arms of equal size these are the g and h of a binary instrument.

Arms whose treated are too few tell nothing of the direct effect. So the ATT and the direct effect compare the other
arms alone, while `wald` and `single_arm` compare all. The nuisances of the first comparison end in "_net".
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mqiv._method import scores
from mqiv._method.scores import NUISANCES, Columns, PseudoOutcome, Rows, Vector

COMPARISONS = ("", "_net")
# Each with its comparison. "direct" is what the ATT's leaves out of Y.
PSEUDO_OUTCOMES = {"att": "_net", "wald": "", "single_arm": "", "direct": "_net"}


def pseudo_outcomes(y: Vector, a: Vector, p: Vector, e1: Vector, m1: Vector) -> Columns:
    """Each Ỹ, from p_Z, e₁Z and m₁ = E(Y | A=1, X).

    That of `single_arm` is Y(1 − A) with Y taken about m₁. The score is the same, but δ is then the effect and holds
    nothing of the outcome's level.
    """
    direct = e1 + a / p * (y - e1)
    return {"att": y - direct, "wald": y, "single_arm": (y - m1) * (1 - a), "direct": direct}


@dataclass(frozen=True)
class Comparison:
    """The nuisances of Z and A, among the arms that are compared."""

    a: Vector
    rho: Vector
    r: Vector
    g: Vector
    uptake: Vector  # E(A | X) in those arms, with the unshrunk effects of any levels

    @cached_property
    def h(self) -> Vector:
        return self.r * self.g / self.rho

    @property
    def shift(self) -> Vector:
        """p_Z − ρ."""
        return self.h * self.g / 4

    @property
    def first_stage(self) -> Vector:
        """h·(A − ρ), whose plain mean estimates E(g); or less, as far as the fitted p_Z is noise."""
        return self.h * (self.a - self.uptake)


@dataclass(frozen=True)
class ManyValuedRows(Rows):
    """Observations with their nuisance values. Those of a binary instrument are NaN."""

    nuisances: Mapping[str, Vector] = field(default_factory=dict)

    @classmethod
    def of(cls, y: Vector, a: NDArray[np.bool_], z: NDArray[np.bool_], nuisances: Mapping[str, Vector]) -> "Rows":
        absent = dict.fromkeys(NUISANCES, np.broadcast_to(np.nan, len(y)))
        return cls(y, a.astype(float), z, **absent, nuisances=nuisances)

    def compared(self, name: str) -> Comparison:
        """The comparison of a pseudo-outcome."""
        r, g, uptake = (self.nuisances[each + PSEUDO_OUTCOMES[name]] for each in ("r", "g", "uptake"))
        return Comparison(self.a, self.rho, r, g, uptake)

    @cached_property
    def main(self) -> Comparison:
        """The ATT's comparison, if the result has it."""
        return self.compared("att" if "r_net" in self.nuisances else "wald")

    @cached_property
    def p(self) -> Vector:
        return self.nuisances["p"]

    @cached_property
    def treated_mean(self) -> Vector:
        return self.nuisances["e1"]

    @property
    def untreated_mean(self) -> Vector:
        return self.nuisances["e0"]

    @cached_property
    def rho(self) -> Vector:
        return self.nuisances["rho"]

    @cached_property
    def g(self) -> Vector:
        return self.main.g

    @cached_property
    def h(self) -> Vector:
        return self.main.h

    @cached_property
    def weight(self) -> Vector:
        return self.main.r

    @cached_property
    def uptake_residual(self) -> Vector:
        return self.a - self.main.uptake - self.main.shift

    @cached_property
    def pseudo_outcomes(self) -> Columns:
        return pseudo_outcomes(self.y, self.a, self.p, self.treated_mean, self.nuisances["m1"])

    def residual(self, name: str) -> Vector:
        """Ỹ − Aδ − w."""
        return self.pseudo_outcomes[name] - self.a * self.nuisances[f"delta_{name}"] - self.nuisances[f"w_{name}"]

    def reduced_form(self, name: str) -> Vector:
        """h·[Ỹ − E(Ỹ | X)], whose plain mean estimates E(gδ)."""
        arms = self.compared(name)
        return arms.h * (self.residual(name) + (self.a - arms.uptake) * self.nuisances[f"delta_{name}"])


@scores.plug_in_score.register
def _plug_in_score(r: ManyValuedRows, outcome: PseudoOutcome) -> Vector:
    score = r.a * r.nuisances[f"delta_{outcome.name}"]
    if outcome.removed is None:
        return score
    # What Ỹ leaves out. In a level that compares no arms nothing would correct it, so there δ stands alone.
    return score + r.nuisances["usable"] * r.a * (r.y - r.nuisances["m1"])


@scores.effect_score.register
def _effect_score(r: ManyValuedRows, outcome: PseudoOutcome) -> Vector:
    """γ = Aδ + r·[Ỹ − Aδ − w]."""
    return _plug_in_score(r, outcome) + r.compared(outcome.name).r * r.residual(outcome.name)


@scores.direct_effect.register
def _direct_effect(r: ManyValuedRows) -> Vector:
    """Aφ + ρ·h·[D − E(D | X) − (p_Z − ρ)·φ/g], with D = e₁Z + (A/p_Z)(Y − e₁Z), and φ/g its slope in p_Z."""
    slope, arms = r.nuisances["delta_direct"], r.compared("direct")
    return r.a * slope * arms.g + r.rho * (r.reduced_form("direct") - arms.h * arms.shift * slope)


@scores.first_stage.register
def _first_stage(r: ManyValuedRows) -> Vector:
    return r.main.first_stage


@scores.reduced_form.register
def _reduced_form(r: ManyValuedRows) -> Vector:
    return r.reduced_form("wald")


@scores.net_reduced_form.register
def _net_reduced_form(r: ManyValuedRows) -> Vector:
    return r.reduced_form("att")


def first_stage_of_all_arms(r: Rows) -> Vector:
    """That of `wald`, where `scores.first_stage` is the ATT's."""
    return r.compared("wald").first_stage if isinstance(r, ManyValuedRows) else scores.first_stage(r)

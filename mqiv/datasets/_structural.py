"""A family of designs that satisfy the MQIV model by construction.

The confounder U is uniform on (0, 1) and independent of X and Z, and

    P(A=1 | Z, X, U) = p_Z(X) · (U + 1/2)
    Y(a, z) = baseline(X) + c·(U − 1/2) + a·[effect(X) + c·(U − 7/12)] + z·direct(X) + noise.

Selection is a product of a term in (Z, X) and a term in U, and the direct effect depends on X alone. The treated have
the density u + 1/2, with mean 7/12, in either arm, so that effect(X) is the conditional ATT.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mqiv._method.scores import Vector
from mqiv.datasets._design import Columns, Grid

_TREATED_MEAN_OF_U = 7 / 12
_BLOCK_ROWS = 262_144  # keeps the temporaries small; changing it changes the draws


@dataclass(frozen=True)
class Law:
    """A design's functions of X, each one number or one a row. p0 and p1 must stay below 2/3."""

    pi: Any
    p0: Any
    p1: Any
    baseline: Any
    effect: Any
    direct: Any


@dataclass(frozen=True)
class Units:
    """Sampled rows with all their potential treatments and outcomes."""

    x: Columns
    law: Law
    u: Vector
    encouragement: Vector  # uniform draws that decide Z
    resistance: Vector  # uniform draws that decide A
    untreated: Vector  # Y(0, 0)
    gain: Vector  # Y(1, z) − Y(0, z)
    sampling: Columns = field(default_factory=dict)

    @property
    def z(self) -> NDArray[np.bool_]:
        return self.encouragement < self.law.pi

    def treatment(self, z: Any) -> NDArray[np.bool_]:
        return self.resistance < np.where(z, self.law.p1, self.law.p0) * (self.u + 0.5)

    def outcome(self, a: Any, z: Any, exclusion: bool) -> Vector:
        return self.untreated + a * self.gain + (0 if exclusion else z * self.law.direct)


class Structural(ABC):
    covariates: tuple[str, ...]
    sampling_roles: tuple[str, ...] = ()
    confounding = 1.0  # c
    noise = 0.5  # its standard deviation

    @abstractmethod
    def law(self, x: Columns) -> Law: ...

    @abstractmethod
    def grid(self) -> Grid: ...

    def draw_covariates(self, n: int, rng: np.random.Generator) -> Columns:
        """Rows of the grid, which is the covariates' exact law if they are all discrete."""
        x, mass = self.grid()
        cells = rng.choice(len(mass), n, p=mass)
        return {name: values[cells] for name, values in x.items()}

    def units(self, n: int, rng: np.random.Generator) -> Units:
        return self.units_at(self.draw_covariates(n, rng), n, rng)

    def units_at(self, x: Columns, n: int, rng: np.random.Generator) -> Units:
        law = self.law(x)
        u, encouragement, resistance = rng.random((3, n))
        untreated = law.baseline + self.confounding * (u - 0.5) + rng.normal(0, self.noise, n)
        gain = law.effect + self.confounding * (u - _TREATED_MEAN_OF_U)
        return Units(x, law, u, encouragement, resistance, untreated, gain)

    def draw(self, n: int, exclusion: bool, rng: np.random.Generator) -> Columns:
        columns: dict[str, NDArray[Any]] = {}
        for start in range(0, n, _BLOCK_ROWS):
            units = self.units(min(_BLOCK_ROWS, n - start), rng)
            z = units.z.astype(np.int8)
            a = units.treatment(z).astype(np.int8)
            block: dict[str, Any] = {"y": units.outcome(a, z, exclusion), "a": a, "z": z, **units.x, **units.sampling}
            if "cluster" in block:
                block["cluster"] = block["cluster"] + start
            columns = columns or {name: np.empty(n, values.dtype) for name, values in block.items()}
            for name, values in block.items():
                columns[name][start : start + _BLOCK_ROWS] = values
        return columns

    def nuisances(self, x: Columns, exclusion: bool) -> Columns:
        law = self.law(x)
        base0 = law.baseline
        base1 = base0 + (0 if exclusion else law.direct)
        treated = self.confounding * (_TREATED_MEAN_OF_U - 0.5) + law.effect
        values = {
            "pi": law.pi,
            "p0": law.p0,
            "p1": law.p1,
            "e0": base0 + law.p0 * law.effect,
            "e1": base1 + law.p1 * law.effect,
            "e10": base0 + treated,
            "e11": base1 + treated,
        }
        n = len(x[self.covariates[0]])
        return {name: np.full(n, value) if np.ndim(value) == 0 else value for name, value in values.items()}

"""The simulation design of Liu, Park, Richardson and Tchetgen Tchetgen."""

from typing import Any

import numpy as np

from mqiv._method.scores import Vector
from mqiv.datasets._design import Columns, Grid, product_grid, uniform_rule


def _instrument_probability(x1: Vector, x2: Vector) -> Vector:
    return 1 / (1 + np.exp(1 - x1 - x2))


def _uptake(z: Any, x1: Vector, x2: Vector, u: Any) -> Vector:
    return np.exp((z - 1) * (x1 + x2 + 1) / 2 - u)


def _direct_effect(x1: Vector, x2: Vector, exclusion: bool) -> Vector:
    return np.zeros_like(x1) if exclusion else x1 + x2 + x1 * x2


class Paper:
    covariates = ("x1", "x2")
    sampling_roles = ()

    def draw(self, n: int, exclusion: bool, rng: np.random.Generator) -> Columns:
        x1, x2, u = (rng.random(n) for _ in range(3))
        z = (rng.random(n) < _instrument_probability(x1, x2)).astype(np.int64)
        a = (rng.random(n) < _uptake(z, x1, x2, u)).astype(np.int64)
        y = a * u * (x1 + x2 + u) + 2 * x1 + x2**2 + u + z * _direct_effect(x1, x2, exclusion) + rng.normal(0, 0.5, n)
        return {"y": y, "a": a, "z": z, "x1": x1, "x2": x2}

    def nuisances(self, x: Columns, exclusion: bool) -> Columns:
        x1, x2 = x["x1"], x["x2"]
        # Among the treated, U has density exp(-u) / mass on (0, 1) in either arm.
        mass = 1 - np.exp(-1)
        u_mean, u_square = (1 - 2 * np.exp(-1)) / mass, (2 - 5 * np.exp(-1)) / mass
        effect = u_mean * (x1 + x2) + u_square
        p0, p1 = (mass * _uptake(z, x1, x2, 0) for z in (0, 1))
        base0 = 2 * x1 + x2**2
        base1 = base0 + _direct_effect(x1, x2, exclusion)
        return {
            "pi": _instrument_probability(x1, x2),
            "p0": p0,
            "p1": p1,
            "e0": base0 + 0.5 + p0 * effect,
            "e1": base1 + 0.5 + p1 * effect,
            "e10": base0 + u_mean + effect,
            "e11": base1 + u_mean + effect,
        }

    def grid(self) -> Grid:
        return product_grid(x1=uniform_rule(), x2=uniform_rule())

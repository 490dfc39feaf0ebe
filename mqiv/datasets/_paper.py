"""The simulation design of Liu, Park, Richardson and Tchetgen Tchetgen."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from mqiv._scores import Vector


def _instrument_probability(x1: Vector, x2: Vector) -> Vector:
    return 1 / (1 + np.exp(1 - x1 - x2))


def _uptake(z: Any, x1: Vector, x2: Vector, u: Any) -> Vector:
    return np.exp((z - 1) * (x1 + x2 + 1) / 2 - u)


def _direct_effect(x1: Vector, x2: Vector, exclusion: bool) -> Vector:
    return np.zeros_like(x1) if exclusion else x1 + x2 + x1 * x2


def simulate(n: int, exclusion: bool = False, random_state: Any = 0) -> pd.DataFrame:
    """Draw `n` rows (y, a, z, x1, x2) of the paper's design. `attrs["true_values"]` holds the truth.

    With `exclusion=False` the instrument also affects the outcome directly. One seed gives both regimes the same
    a, z, x1 and x2.
    """
    if not isinstance(n, int | np.integer) or n < 1:
        raise ValueError(f"n must be a positive whole number of rows, not {n!r}.")
    rng = np.random.default_rng(random_state)
    x1, x2, u = (rng.random(n) for _ in range(3))
    z = (rng.random(n) < _instrument_probability(x1, x2)).astype(np.int64)
    a = (rng.random(n) < _uptake(z, x1, x2, u)).astype(np.int64)
    y = a * u * (x1 + x2 + u) + 2 * x1 + x2**2 + u + z * _direct_effect(x1, x2, exclusion) + rng.normal(0, 0.5, n)
    data = pd.DataFrame({"y": y, "a": a, "z": z, "x1": x1, "x2": x2}, copy=False)
    data.attrs["true_values"] = true_values(exclusion)
    return data


def true_nuisances(data: Any, exclusion: bool = False) -> pd.DataFrame:
    """The true pi, p0, p1, e0, e1, e10 and e11 at the x1 and x2 of simulated `data`."""
    x1, x2 = np.asarray(data["x1"]), np.asarray(data["x2"])
    # Among the treated, U has density exp(-u) / mass on (0, 1) in either arm.
    mass = 1 - np.exp(-1)
    u_mean, u_square = (1 - 2 * np.exp(-1)) / mass, (2 - 5 * np.exp(-1)) / mass
    effect = u_mean * (x1 + x2) + u_square
    p0, p1 = (mass * _uptake(z, x1, x2, 0) for z in (0, 1))
    base0 = 2 * x1 + x2**2
    base1 = base0 + _direct_effect(x1, x2, exclusion)
    columns = {
        "pi": _instrument_probability(x1, x2),
        "p0": p0,
        "p1": p1,
        "e0": base0 + 0.5 + p0 * effect,
        "e1": base1 + 0.5 + p1 * effect,
        "e10": base0 + u_mean + effect,
        "e11": base1 + u_mean + effect,
    }
    return pd.DataFrame(columns, index=getattr(data, "index", None))


def true_values(exclusion: bool = False) -> dict[str, float]:
    """What each estimand converges to in the paper's design, by quadrature."""
    return dict(_integrate(bool(exclusion)))


@cache
def _integrate(exclusion: bool) -> dict[str, float]:
    nodes, weights = np.polynomial.legendre.leggauss(24)
    x1, x2 = (axis.ravel() for axis in np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2))
    mass = np.outer(weights, weights).ravel()
    pi, p0, p1, e0, e1, e10, e11 = true_nuisances({"x1": x1, "x2": x2}, exclusion).to_numpy().T
    g, phi, treated = p1 - p0, e11 - e10, mass * (pi * p1 + (1 - pi) * p0)
    effect = (e1 - e0 - phi) / g
    treated_outcome = (pi * p1 * e11 + (1 - pi) * p0 * e10) / (pi * p1 + (1 - pi) * p0)
    among_treated = {
        "att": effect,
        "wald": (e1 - e0) / g,
        "single_arm": treated_outcome + (e1 - p1 * e11 - e0 + p0 * e10) / g,
        "direct_effect": phi,
        "kappa": 1 / g,
    }
    values = {name: float(np.average(value, weights=treated)) for name, value in among_treated.items()}
    return values | {"compliance_weighted": float(np.average(effect, weights=mass * g))}

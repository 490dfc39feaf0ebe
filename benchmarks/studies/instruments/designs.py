"""Designs with a known ATT.

U is uniform on (−½, ½), P(A=1) = p_Z·(1 + 0.8U), and Y = base + 2U + A·(effect + U) + direct + standard normal noise.
The ATT is then the mean effect of the treated plus 0.8/12. Each design gives the law of Z given X as a table of
chances, so that the true nuisances are sums over it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

SELECTION = 0.8
MEAN_U_OF_TREATED = SELECTION / 12
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(21)


@dataclass(frozen=True)
class Law:
    """An instrument for some rows."""

    columns: dict[str, Any]  # its own, and any other that the analysis needs
    p: np.ndarray  # at each row's own Z
    direct: np.ndarray
    possible_p: np.ndarray  # rows by the values that Z could have had
    chances: np.ndarray  # of those, given X
    base: Any = 0.0  # what levels add to the outcome
    effect: Any = 0.0  # and to the effect


@dataclass(frozen=True)
class Design:
    law: Callable[[np.random.Generator, np.ndarray], Law]
    varies: bool = False  # whether the effect depends on X, and the outcome on it in a curve
    arguments: dict[str, Any] = field(default_factory=dict)  # of `mqiv.estimate`, beyond the usual
    rows: int = 20_000
    threshold: bool = False  # selection by a threshold on U, which breaks the model
    direct_for_treated: float = 0.0  # how much larger a share of the direct effect they get, which breaks it too


def _drawn(rng: np.random.Generator, chances: np.ndarray) -> np.ndarray:
    return (chances.cumsum(axis=1)[:, :-1] < rng.random((len(chances), 1))).sum(axis=1)


def _of_arms(arm: np.ndarray, chances: np.ndarray, p: np.ndarray, direct: np.ndarray, **more: Any) -> Law:
    p = np.broadcast_to(p, chances.shape)
    return Law({"z": pd.Categorical(arm)}, p[np.arange(len(arm)), arm], direct, p, chances, **more)


def _leaning(x: np.ndarray, n_arms: int, lean: float) -> np.ndarray:
    """Chances that favour the later arms where x is high, and every other arm where it is far from 0."""
    return softmax(lean * (np.outer(x, np.linspace(-1, 1, n_arms)) + np.outer(np.abs(x), np.arange(n_arms) % 2) / 2), 1)


def _strength(x: np.ndarray, lean: float) -> np.ndarray:
    """A factor on uptake, so that the first stage too depends on X."""
    return 1 - lean * expit(-2 * x)


def arms(rng: np.random.Generator, x: np.ndarray, lean: float = 0.0, uptake: Any = (0.15, 0.30, 0.45, 0.65)) -> Law:
    chances = _leaning(x, len(uptake), lean)
    arm = _drawn(rng, chances)
    direct = np.array([0, 0.6, 0.2, 0.9, 0.4])[arm] * (1 + lean * np.tanh(x))
    return _of_arms(arm, chances, np.outer(_strength(x, lean), uptake), direct)


def score(rng: np.random.Generator, x: np.ndarray, lean: float = 0.0) -> Law:
    centre, spread = lean * (x + np.abs(x) / 2), 1 + lean * np.tanh(x) / 2
    z = centre + spread * rng.normal(size=len(x))
    own, possible = (0.1 + 0.55 * expit(1.5 * each) for each in (z, centre[:, None] + np.outer(spread, _NODES)))
    strength, chances = _strength(x, lean), np.broadcast_to(_NODE_WEIGHTS / _NODE_WEIGHTS.sum(), possible.shape)
    return Law({"z": z}, strength * own, 0.5 * z, strength[:, None] * possible, chances)


def _panel(n_judges: int, spread: float) -> tuple[np.ndarray, np.ndarray]:
    """The judges' uptake in order, and their direct effects. They are the same in every sample."""
    rng = np.random.default_rng(n_judges)
    uptake = 0.4 + spread * np.sort(rng.uniform(-1, 1, n_judges))
    return uptake, uptake + rng.normal(0, 0.3, n_judges)


def judges(rng: np.random.Generator, x: np.ndarray, lean: float = 0.0, count: int = 100, spread: float = 0.25) -> Law:
    (uptake, direct), chances = _panel(count, spread), _leaning(x, count, lean)
    arm = _drawn(rng, chances)
    return _of_arms(arm, chances, np.outer(_strength(x, lean), uptake), direct[arm])


def courts(rng: np.random.Generator, x: np.ndarray) -> Law:
    """25 courts of 8 judges. The courts differ in uptake, in how far their judges differ, and in outcome and effect."""
    fixed = np.random.default_rng(25)
    level = np.linspace(-1, 1, 25)
    leniency = fixed.permuted(np.tile(np.linspace(-1, 1, 8), (25, 1)), axis=1)
    uptake = 0.38 + 0.08 * level[:, None] + (0.2 + 0.05 * level[:, None]) * leniency
    direct = uptake + fixed.normal(0, 0.3, uptake.shape)
    court, seat = _drawn(rng, _leaning(x, 25, 0.5)), rng.integers(8, size=len(x))
    columns = {"z": pd.Categorical(8 * court + seat), "court": court}
    chances, own = np.full((len(x), 8), 1 / 8), level[court]
    return Law(columns, uptake[court, seat], direct[court, seat], uptake[court], chances, 3 * own, 0.5 * own)


def several(rng: np.random.Generator, x: np.ndarray) -> Law:
    """An offer whose chance depends on X, and a distance."""
    chance = expit(0.5 * x)
    offer, distance = rng.random(len(x)) < chance, rng.normal(size=len(x))

    def uptake(offer: Any, distance: np.ndarray) -> np.ndarray:
        return 0.1 + 0.25 * offer + 0.3 * expit(-1.5 * distance)

    chances = np.hstack([np.outer(each, _NODE_WEIGHTS / _NODE_WEIGHTS.sum()) for each in (1 - chance, chance)])
    possible = np.broadcast_to(np.concatenate([uptake(0, _NODES), uptake(1, _NODES)]), chances.shape)
    columns = {"offer": offer, "distance": distance}
    return Law(columns, uptake(offer, distance), 0.5 * offer + 0.2 * distance, possible, chances)


DESIGNS = {
    "arms": Design(arms),
    "score": Design(score),
    "judges": Design(judges),
    "arms_with_x": Design(partial(arms, lean=0.5), varies=True),
    "score_with_x": Design(partial(score, lean=0.5), varies=True),
    "judges_with_x": Design(partial(judges, lean=0.5), varies=True),
    "courts": Design(courts, varies=True, arguments={"fixed_effects": ["court"]}),
    "several": Design(several, varies=True, arguments={"instrument": ["offer", "distance"]}),
    "untreated_arm": Design(partial(arms, uptake=(0.0, 0.2, 0.4, 0.65))),
    "weak_judges": Design(partial(judges, count=400, spread=0.1)),
}
# The model fails in these.
VIOLATIONS = {
    "direct_for_treated": Design(arms, direct_for_treated=0.5),
    "judges_direct_for_treated": Design(judges, direct_for_treated=0.5),
    "threshold": Design(arms, threshold=True),
}


def sample(design: Design, seed: int, rows: int | None = None) -> pd.DataFrame:
    """The observed columns; then each row's effect, and the ATT's score with the true nuisances."""
    rng, n = np.random.default_rng([seed, 19]), rows or design.rows
    x, u = rng.normal(size=n), rng.uniform(-0.5, 0.5, n)
    law = design.law(rng, x)
    a = u + 0.5 > 1 - law.p if design.threshold else rng.random(n) < law.p * (1 + SELECTION * u)
    base = law.base + (x + np.sin(2 * x) if design.varies else x)
    effect = law.effect + (1 + 0.5 * x if design.varies else np.ones(n))
    y = base + 2 * u + a * (effect + u) + law.direct * (1 + design.direct_for_treated * a) + rng.normal(size=n)

    # The ATT compares the values of Z at which someone is treated.
    chances = law.chances * (law.possible_p > 0)
    rho = (law.chances * law.possible_p).sum(axis=1)
    centre = rho / chances.sum(axis=1)
    variance = (chances * (law.possible_p - centre[:, None]) ** 2).sum(axis=1)
    r = np.where(law.p > 0, rho * (law.p - centre) / variance, 0)
    delta, residual = effect + MEAN_U_OF_TREATED, y - (base + effect + 3 * MEAN_U_OF_TREATED + law.direct)
    net_outcome, w = residual * (1 - a / np.maximum(law.p, 1e-9)), -effect - 3 * MEAN_U_OF_TREATED
    hidden = {"effect": delta, "rho": rho, "score": a * delta + r * (net_outcome - a * delta - w)}
    return pd.DataFrame({"y": y, "a": a, "x": x, **law.columns, **hidden})


def roles(design: Design) -> dict[str, Any]:
    return {"outcome": "y", "treatment": "a", "instrument": "z", "covariates": ["x"]} | design.arguments


@cache
def true_att(name: str) -> float:
    """By simulation, with an error below 0.001."""
    design = (DESIGNS | VIOLATIONS)[name]
    if not design.varies:
        return 1 + MEAN_U_OF_TREATED
    rows = pd.concat([sample(design, 10**6 + seed, 25_000)[["effect", "rho"]] for seed in range(20)])
    return float(np.average(rows["effect"], weights=rows["rho"]))

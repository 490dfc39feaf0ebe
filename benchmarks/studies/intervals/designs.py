"""Simulated designs that satisfy the model, each with its true nuisances.

U is uniform on (−½, ½), P(A=1) = p_Z·(1 + selection·U), and Y = base + confounding·U + A·(effect + gain·U) + direct·Z
plus normal noise.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

ROLES = {"outcome": "y", "treatment": "a", "instrument": "z"}


@dataclass(frozen=True)
class Sample:
    data: pd.DataFrame
    nuisances: pd.DataFrame
    roles: dict[str, Any]

    def truth(self, weights: Any = 1.0) -> dict[str, float]:
        """What each estimand estimates, given this sample's covariates and levels."""
        pi, p0, p1, e0, e1, e10, e11 = self.nuisances.to_numpy().T
        g, rho = p1 - p0, pi * p1 + (1 - pi) * p0
        values = {
            "att": (e1 - e0 - e11 + e10) / g,
            "wald": (e1 - e0) / g,
            "single_arm": (pi * p1 * e11 + (1 - pi) * p0 * e10) / rho + (e1 - p1 * e11 - e0 + p0 * e10) / g,
            "direct_effect": e11 - e10,
        }
        return {name: float(np.average(each, weights=rho * weights)) for name, each in values.items()}


@dataclass(frozen=True)
class Law:
    pi: Any
    p0: Any
    p1: Any
    base: Any
    effect: Any = 1.0
    direct: Any = 0.0
    selection: float = 0.8
    confounding: float = 2.0
    gain: float = 1.0
    noise: float = 1.0

    def draw(self, rng: Generator, columns: dict[str, Any], z: Any = None, shock: Any = 0.0, **roles: Any) -> Sample:
        """`z` is the instrument, unless it is drawn row by row. `shock` is noise that rows may share."""
        n = len(next(iter(columns.values())))
        u = rng.random(n) - 0.5
        z = rng.random(n) < self.pi if z is None else z
        a = rng.random(n) < np.where(z, self.p1, self.p0) * (1 + self.selection * u)
        y = self.base + self.confounding * u + a * (self.effect + self.gain * u) + self.direct * z
        y += shock + rng.normal(0, self.noise, n)
        att = self.effect + self.gain * self.selection / 12
        treated = self.base + att + self.confounding * self.selection / 12
        means = self.base + self.p0 * att, self.base + self.p1 * att + self.direct, treated, treated + self.direct
        values = np.broadcast_arrays(self.pi, self.p0, self.p1, *means, u)[:-1]
        return Sample(
            pd.DataFrame({"y": y, "a": a, "z": z, **columns}),
            pd.DataFrame(dict(zip(("pi", "p0", "p1", "e0", "e1", "e10", "e11"), values, strict=True))),
            ROLES | {"covariates": [name for name in columns if name != "cluster"]} | roles,
        )


def sites(rng: Generator) -> Sample:
    """6,000 rows in 300 sites, whose level moves the instrument and the outcome; a direct effect."""
    site, x = rng.integers(300, size=6000), rng.normal(size=6000)
    level = rng.normal(size=300)[site]
    law = Law(0.15 + 0.7 * expit(1.5 * level), 0.25, 0.6, 2 * level + x, direct=0.5)
    return law.draw(rng, {"site": pd.Categorical(site), "x": x})


def equal_sites(n_sites: int, size: int, **roles: Any) -> Callable[[Generator], Sample]:
    def draw(rng: Generator) -> Sample:
        site = np.repeat(np.arange(n_sites), size)
        level = rng.uniform(-1, 1, n_sites)[site]
        law = Law(0.5 + 0.3 * level, 0.225, 0.675, 2 * level, selection=2 / 3, confounding=1, gain=0, noise=0.5)
        return law.draw(rng, {"site": pd.Categorical(site)}, **roles)

    draw.__doc__ = f"{n_sites:,} sites of {size} rows{', which are also the clusters' if roles else ''}."
    return draw


def unequal_sites(rng: Generator) -> Sample:
    """5,000 rows in up to 300 sites of log-normal sizes, each with its own effect and uptake, tied to its level."""
    sizes = np.exp(rng.normal(size=300))
    site = rng.choice(300, 5000, p=sizes / sizes.sum())
    level, own = rng.normal(size=(2, 300))[:, site]
    x, p0 = level / 2 + rng.normal(size=5000), 0.15 + 0.15 * expit(level)
    law = Law(0.15 + 0.7 * expit(1.5 * level), p0, 2.3 * p0, 2 * level + x, effect=1 + 0.3 * level + 0.4 * own)
    return law.draw(rng, {"site": pd.Categorical(site), "x": x})


def crossed(rng: Generator) -> Sample:
    """6,000 rows in 200 courts crossed with 100 weeks, which both move the instrument and the outcome."""
    court, week, x = rng.integers(200, size=6000), rng.integers(100, size=6000), rng.normal(size=6000)
    first, second = rng.normal(size=200)[court], rng.normal(size=100)[week]
    law = Law(0.15 + 0.7 * expit(first + second), 0.25, 0.6, 2 * first + 1.5 * second + np.sin(2 * x))
    return law.draw(rng, {"court": pd.Categorical(court), "week": pd.Categorical(week), "x": x})


def classes_in_schools(rng: Generator) -> Sample:
    """400 classes of 12 rows in 40 schools, the clusters, each with its own effect and slope."""
    room, x = np.repeat(np.arange(400), 12), rng.normal(size=4800)
    shift, slope, own = rng.normal(size=(3, 40))[:, room // 10]
    level = shift + rng.normal(size=400)[room]
    law = Law(0.15 + 0.7 * expit(level), 0.25, 0.6, level + (1 + slope / 2) * x)
    sample = law.draw(rng, {"class": pd.Categorical(room), "x": x, "cluster": room // 10}, cluster="cluster")
    # The schools' effects have mean 0 over schools, so the truth is that of the law.
    sample.data["y"] += 0.5 * own * sample.data["a"]
    return sample


def paired_villages(rng: Generator) -> Sample:
    """100 pairs of villages of 20 rows, the clusters; one village of each pair gets the instrument."""
    village, x = np.repeat(np.arange(200), 20), rng.normal(size=4000)
    z = (village + rng.integers(2, size=100)[village // 2]) % 2 == 1
    law = Law(0.5, 0.25, 0.6, 2 * rng.normal(size=100)[village // 2] + x)
    columns = {"pair": pd.Categorical(village // 2), "x": x, "cluster": village}
    return law.draw(rng, columns, z, rng.normal(0, 0.5, 200)[village], cluster="cluster")


def lopsided_sites(rng: Generator) -> Sample:
    """800 sites of 6 rows, in two thirds of which the instrument all but never varies."""
    site, x = np.repeat(np.arange(800), 6), rng.normal(size=4800)
    pi = rng.choice([0.02, 0.5, 0.98], 800)[site]
    law = Law(pi, 0.25, 0.6, 4 * pi + rng.normal(size=800)[site] + x)
    return law.draw(rng, {"site": pd.Categorical(site), "x": x})


def uneven_sites(rng: Generator) -> Sample:
    """200 sites of 30 rows; in half, the effect is 3 and the first stage 0.16, against 1 and 0.38."""
    site, x = np.arange(6000) // 30, rng.normal(size=6000)
    odd, level = site % 2, rng.normal(size=200)[site]
    law = Law(0.5, 0.3, 0.68 - 0.22 * odd, 1.5 * level + x, effect=1 + 2 * odd, gain=0, noise=0.5)
    return law.draw(rng, {"site": pd.Categorical(site), "x": x})


def sites_with_direct_effects(rng: Generator, n_rows: int = 6000) -> Sample:
    """150 sites of 40 rows, of which a quarter have a direct effect and 40% of the others' uptake."""
    site, x = np.arange(n_rows) // 40, rng.normal(size=n_rows)
    few, level = site % 4 == 0, rng.normal(size=n_rows // 40)[site]
    p0 = np.where(few, 0.11, 0.275)
    law = Law(0.5, p0, 2.4 * p0, 1.5 * level + x, direct=1.5 * few, gain=0, noise=0.5)
    return law.draw(rng, {"site": pd.Categorical(site), "x": x})


def confounded(rng: Generator) -> Sample:
    """3,000 rows whose four confounders are seen only through Kang and Schafer's transformations; a direct effect."""
    s1, s2, s3, s4 = rng.normal(size=(4, 3000))
    seen = np.exp(s1 / 2), s2 / (1 + np.exp(s1)) + 10, (s1 * s3 / 25 + 0.6) ** 3, (s2 + s4 + 20) ** 2
    pi, p0 = 0.1 + 0.8 * expit(-s1 + s2 / 2 - s3 / 4 - s4 / 10), 0.15 + 0.15 * expit(s2)
    law = Law(pi, p0, 2.2 * p0, 2.74 * s1 + 1.37 * (s2 + s3 + s4), effect=1 + s3 / 2, direct=0.5)
    return law.draw(rng, {f"x{j}": each for j, each in enumerate(seen, 1)})


def thin_arm(rng: Generator) -> Sample:
    """7,000 rows, with about 1% treated in one arm and twelve times that in the other; a direct effect."""
    x = rng.normal(size=(4, 7000))
    p1 = 0.6 * expit(-1.4 + 0.9 * x[0] + 0.4 * x[1])
    law = Law(0.15 + 0.4 * expit(x[1]), p1 / 12, p1, x[0], direct=0.5)
    return law.draw(rng, {f"x{j}": each for j, each in enumerate(x, 1)})


def fading_first_stage(rng: Generator) -> Sample:
    """12,000 rows whose first stage falls from 0.30 to 0.05 along one covariate."""
    x = rng.random(12_000)
    return Law(0.5, 0.25, 0.55 - 0.25 * x, x, effect=1 + x / 2).draw(rng, {"x": x})


def with_placebo(rng: Generator, is_threshold: bool) -> tuple[pd.DataFrame, dict[str, Any]]:
    """4,000 rows with w, a noisy copy of the untreated outcome. Selection by a threshold breaks the model."""
    x, u, z = rng.normal(size=4000), rng.random(4000), rng.random(4000) < 0.5
    by_threshold = u + 0.3 * rng.normal(size=4000) > 0.8 - 0.4 * z
    a = by_threshold if is_threshold else rng.random(4000) < (0.3 + 0.35 * z) * (0.5 + u)
    y, w = x + 2 * u + rng.normal(size=(2, 4000))
    data = pd.DataFrame({"y": y + a, "a": a, "z": z, "x": x, "w": w})
    return data, ROLES | {"covariates": ["x"], "placebos": ["w"]}


DESIGNS: dict[str, Callable[[Generator], Sample]] = {
    "sites": sites,
    "sites_60x80": equal_sites(60, 80),
    "sites_400x12": equal_sites(400, 12),
    "sites_1000x4": equal_sites(1000, 4),
    "clustered_60x80": equal_sites(60, 80, cluster="site"),
    "clustered_1000x4": equal_sites(1000, 4, cluster="site"),
    "unequal_sites": unequal_sites,
    "crossed": crossed,
    "classes_in_schools": classes_in_schools,
    "paired_villages": paired_villages,
    "lopsided_sites": lopsided_sites,
    "uneven_sites": uneven_sites,
    "sites_with_direct_effects": sites_with_direct_effects,
    "confounded": confounded,
    "thin_arm": thin_arm,
    "fading_first_stage": fading_first_stage,
}

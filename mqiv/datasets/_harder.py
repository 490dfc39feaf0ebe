"""Designs that each stress one part of the estimator."""

from dataclasses import replace

import numpy as np

from mqiv.datasets._design import Columns, Grid, binary_rule, product_grid, uniform_rule
from mqiv.datasets._structural import Law, Structural, Units


class FertilityLike(Structural):
    """Sixty covariate cells, the rarest with one row in 125,000; a first stage near 0.06; outcome noise of 18."""

    covariates = ("yob", "black", "hisp", "other")
    confounding = -6.0
    noise = 18.0

    def grid(self) -> Grid:
        years = np.arange(44, 59, dtype=np.int8)
        density = np.exp(-(((years - 47.5) / 3) ** 2) / 2)
        x, mass = product_grid(
            yob=(years, density / density.sum()), group=(np.arange(4), np.array([0.875, 0.07, 0.025, 0.03]))
        )
        groups = {name: (x["group"] == code).astype(np.int8) for code, name in enumerate(self.covariates[1:], 1)}
        return {"yob": x["yob"], **groups}, mass

    def law(self, x: Columns) -> Law:
        year, black, hisp, other = x["yob"] - 48.0, x["black"], x["hisp"], x["other"]
        p0 = 0.3 * np.exp(-0.06 * year + 0.15 * black + 0.3 * hisp + 0.05 * other)
        return Law(
            pi=0.505,
            p0=p0,
            p1=p0 * (1.2 + 0.005 * year - 0.05 * black),
            baseline=18 - 0.2 * year + 0.02 * year**2 + 9 * black + hisp + 4 * other,
            effect=-5 + 0.2 * year - 2 * black,
            direct=0.15 + 0.02 * year,
        )


class OppositeSigns(Structural):
    """The instrument lowers uptake by about 0.3 in 45% of rows and raises it as much in the rest."""

    covariates = ("group", "x1", "x2")
    _share = 0.45

    def grid(self) -> Grid:
        return product_grid(group=binary_rule(self._share), x1=uniform_rule(), x2=uniform_rule())

    def draw_covariates(self, n: int, rng: np.random.Generator) -> Columns:
        return {"group": (rng.random(n) < self._share).astype(np.int8), "x1": rng.random(n), "x2": rng.random(n)}

    def law(self, x: Columns) -> Law:
        group, x1, x2 = x["group"], x["x1"], x["x2"]
        low, high = 0.2 + 0.1 * x1, 0.5 + 0.1 * x2
        return Law(
            pi=0.4 + 0.2 * x1,
            p0=np.where(group, high, low),
            p1=np.where(group, low, high),
            baseline=x1 + x2**2 + 0.5 * group,
            effect=0.5 + 0.5 * x1 + group,
            direct=0.5 + 0.5 * x2,
        )


class Clustered(Structural):
    """Clusters of 4 to 20 rows that share x1, the instrument and a shock to the effect, with sampling weights.

    The shock is in the effect because one in the outcome's level would cancel from the ATT's score. A hidden stratum
    with a larger effect is a fifth of the population but half of the sample. Both have mean 0 in the population and
    are independent of all else, so the weighted data follow the family's law.
    """

    covariates = ("x1", "x2")
    sampling_roles = ("weights", "cluster")

    def grid(self) -> Grid:
        return product_grid(x1=uniform_rule(), x2=uniform_rule())

    def law(self, x: Columns) -> Law:
        x1, x2 = x["x1"], x["x2"]
        return Law(
            pi=0.4 + 0.2 * x1,
            p0=0.2 + 0.1 * x2,
            p1=0.55 + 0.1 * x1,
            baseline=x1 + x2**2,
            effect=1 + 0.5 * x2,
            direct=0.5 + 0.5 * x1,
        )

    def units(self, n: int, rng: np.random.Generator) -> Units:
        sizes = rng.integers(4, 21, n // 4 + 1)
        cluster = np.repeat(np.arange(len(sizes)), sizes)[:n]
        x1, encouragement, shock = rng.random((3, len(sizes)))[:, cluster]
        units = self.units_at({"x1": x1, "x2": rng.random(n)}, n, rng)
        population_share, sample_share = 0.2, 0.5
        stratum = rng.random(n) < sample_share
        weights = np.where(stratum, population_share / sample_share, (1 - population_share) / (1 - sample_share))
        return replace(
            units,
            encouragement=encouragement,
            gain=units.gain + 4 * (shock - 0.5) + 2 * (stratum - population_share),
            sampling={"weights": weights, "cluster": cluster},
        )


class SmallFirstStage(Structural):
    """In 40% of rows the first stage is 0.04, against 0.4 elsewhere, and the effect is larger by 2."""

    covariates = ("group", "x1")

    def grid(self) -> Grid:
        return product_grid(group=binary_rule(0.4), x1=(np.linspace(0, 1, 5), np.full(5, 0.2)))

    def law(self, x: Columns) -> Law:
        group, x1 = x["group"], x["x1"]
        p0 = 0.2 + 0.05 * x1 + 0.1 * group
        return Law(
            pi=0.4 + 0.2 * x1,
            p0=p0,
            p1=p0 + np.where(group, 0.04, 0.4),
            baseline=x1 + 0.5 * group,
            effect=1 + 0.5 * x1 + 2 * group,
            direct=0.5 + 0.5 * x1,
        )


class Interactions(Structural):
    """Steps and interactions in every nuisance, which no additive model can fit."""

    covariates = ("x1", "x2", "x3", "x4")

    def grid(self) -> Grid:
        # Every step of the law is at a multiple of 1/4.
        return product_grid(**dict.fromkeys(self.covariates, uniform_rule(n_nodes=4, n_pieces=4)))

    def draw_covariates(self, n: int, rng: np.random.Generator) -> Columns:
        return {name: rng.random(n) for name in self.covariates}

    def law(self, x: Columns) -> Law:
        x1, x2, x3, x4 = (x[name] for name in self.covariates)
        checker, corner = (x1 > 0.5) ^ (x2 > 0.5), (x3 > 0.25) & (x4 < 0.75)
        p0 = 0.15 + 0.1 * checker
        return Law(
            pi=0.35 + 0.3 * checker,
            p0=p0,
            p1=p0 + 0.3 + 0.1 * corner,
            baseline=2 * checker + 1.5 * corner + 2 * x1 * x3,
            effect=0.5 + corner * (0.5 + x2),
            direct=0.5 + (x1 > 0.75) * x4,
        )

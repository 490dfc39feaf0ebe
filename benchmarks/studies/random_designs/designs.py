"""Random designs that satisfy the model, each with its true nuisances.

The covariates are resampled from a real table. π, uptake, the base outcome, the effect and the direct effect are random
sums of linear, smooth, product and step terms, which lean on one shared sum by a random amount. One design in five has
fixed effects, one clusters, one weights, one a 0/1 outcome and one a skewed outcome, and these may come together.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

from benchmarks.kit.real_tables import TABLES
from benchmarks.studies.intervals.designs import Law, Sample
from superlearner._types import Floats

SOURCES = ("diamonds", "CPS1988", "Computers", "mlc_churn", "credit_data", "rwm5yr")
_MOST_COLUMNS, _MOST_LEVELS = 12, 10
_FEWEST_ROWS, _MOST_ROWS = 1500, 10_000
# The population is this many draws of the covariates and sites, from which a sample is taken with replacement.
_POPULATION = 100_000
_CHANCE_OF_A_FEATURE = 0.2


@dataclass(frozen=True)
class RandomDesign:
    sample: Sample
    truth: dict[str, float]  # in the population
    features: list[str]


@cache
def _table(name: str) -> pd.DataFrame:
    covariates = TABLES[name].split(name, 0).X
    return covariates.loc[
        :, [each.dtype != "category" or each.nunique() <= _MOST_LEVELS for _, each in covariates.items()]
    ]


def _standard(values: Any) -> Floats:
    return np.asarray((values - values.mean()) / (values.std() or 1.0), dtype=float)


def _as_number(rng: Generator, column: pd.Series) -> Floats:
    if column.dtype == "category":
        return _standard(rng.normal(size=len(column.cat.categories))[column.cat.codes])
    return _standard(np.clip(_standard(column.to_numpy(dtype=float)), -3, 3))


def _term(rng: Generator, columns: list[Floats], kinds: list[str]) -> Floats:
    x, other = (columns[place] for place in rng.choice(len(columns), 2, replace=False))
    match rng.choice(kinds):
        case "smooth":
            return _standard(np.sin(rng.uniform(0.7, 2) * x + rng.uniform(0, 2 * np.pi)))
        case "product":
            return _standard(np.clip(_standard(x * other), -4, 4))
        case "step":
            return _standard(x > np.quantile(x, rng.uniform(0.2, 0.8)))
    return x


def _sum_of_terms(rng: Generator, columns: list[Floats], kinds: list[str]) -> Floats:
    return _standard(sum(rng.normal() * _term(rng, columns, kinds) for _ in range(rng.integers(4, 9))))


def draw(number: int) -> RandomDesign:
    """The design of that number, and one sample from it."""
    rng = np.random.default_rng([3, number])
    n_rows = int(np.exp(rng.uniform(np.log(_FEWEST_ROWS), np.log(_MOST_ROWS))))
    features = [name for name in ("fixed effects", "clusters", "weights") if rng.random() < _CHANCE_OF_A_FEATURE]
    features += [name] if (name := rng.choice(["0/1", "skewed", ""], p=[0.2, 0.2, 0.6]).item()) else []
    kinds = ["linear", "smooth", "step"]
    if rng.random() < 2 / 3:
        kinds.append("product")
        features.append("products")

    table = _table(rng.choice(SOURCES).item())
    table = table.iloc[rng.integers(len(table), size=_POPULATION), rng.permutation(table.shape[1])[:_MOST_COLUMNS]]
    columns = [_as_number(rng, column) for _, column in table.items()]
    shared, lean = _sum_of_terms(rng, columns, kinds), rng.uniform()
    pi, uptake, ratio, base, effect, direct = (
        _standard(lean * rng.choice([-1, 1]) * shared + (1 - lean) * _sum_of_terms(rng, columns, kinds))
        for _ in range(6)
    )
    pi, roles = rng.uniform(0, 1.5) * pi, dict[str, Any]()
    if "fixed effects" in features:
        n_sites = n_rows // int(np.exp(rng.uniform(np.log(15), np.log(200))))
        site = rng.integers(n_sites, size=_POPULATION)
        level = rng.normal(size=n_sites)[site]
        table, roles["fixed_effects"] = table.assign(site=site), ["site"]
        pi, uptake, base, effect = pi + level / 2, uptake + level / 2, base + level, effect + level / 2
    p1 = 0.25 + 0.4 * expit(rng.normal(0.5, 0.5) + rng.uniform(0, 1) * uptake)
    law = Law(
        pi=0.1 + 0.8 * expit(rng.normal(0, 0.4) + pi),
        p0=p1 * (0.2 + 0.45 * expit(rng.normal(0, 0.7) + rng.uniform(0, 0.7) * ratio)),
        p1=p1,
        base=rng.uniform(1, 3) * (np.exp(base.clip(-3, 3) / 2) if "skewed" in features else base),
        effect=1 + rng.uniform(0, 0.8) * effect,
        direct=rng.uniform(0, 0.6) + rng.uniform(0, 0.3) * direct,
    )
    if "0/1" in features:
        chances = {"base": 0.2 + 0.3 * expit(law.base), "effect": 0.1 * np.tanh(law.effect)}
        law = replace(law, **chances, direct=0.08 * np.tanh(law.direct), confounding=0.2, gain=0.05, noise=0.0)
    weights = np.ones(_POPULATION)
    if "weights" in features:
        weights, roles["weights"] = np.exp(0.3 * shared.clip(-3, 3) + rng.normal(0, 0.4, _POPULATION)), "weight"
    population = law.draw(rng, {"row": np.arange(_POPULATION)})

    rows = rng.integers(_POPULATION, size=n_rows)
    law = replace(law, **{name: values[rows] for name, values in vars(law).items() if np.ndim(values)})
    sample = _sample(rng, law, table.iloc[rows], weights[rows], features, roles)
    if "fixed effects" in features:  # the estimate is for the sites in which both arms occur
        n_arms = sample.data.groupby("site")["z"].nunique()
        weights = weights * table["site"].isin(n_arms.index[n_arms == 2]).to_numpy()
    return RandomDesign(sample, population.truth(weights), features)


def _sample(
    rng: Generator, law: Law, table: pd.DataFrame, weights: Floats, features: list[str], roles: dict[str, Any]
) -> Sample:
    n_rows, shock = len(table), np.zeros(len(table))
    covariates = {f"x_{name}" if name != "site" else name: column.array for name, column in table.items()}
    cluster = rng.integers(n_rows // rng.integers(5, 30), size=n_rows)
    if "clusters" in features:
        roles = roles | {"cluster": "cluster"}
        shock = rng.uniform(-1, 1, n_rows)[cluster] * (0.05 if "0/1" in features else 1.0)
    if "skewed" in features:
        law, shock = replace(law, noise=0.0), shock + rng.lognormal(0, 0.75, n_rows) - np.exp(0.75**2 / 2)
    sample = law.draw(rng, covariates, shock=shock, **roles)
    if "0/1" in features:
        sample.data["y"] = 1.0 * (rng.random(n_rows) < sample.data["y"])
    return replace(sample, data=sample.data.assign(weight=weights, cluster=cluster))

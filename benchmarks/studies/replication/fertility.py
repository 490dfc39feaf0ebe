"""The paper's application: its description of the sample, and the estimates over seeds."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression

import mqiv
import superlearner
from benchmarks.kit.record import environment

COVARIATES = ["yob", "black", "hisp", "other"]
ROLES: dict[str, Any] = {"outcome": "hours", "treatment": "morekids", "instrument": "samesex", "covariates": COVARIATES}


def describe(data: pd.DataFrame) -> dict[str, list[str]]:
    """The paper's Table 2: all mothers, then each (A, Z) cell."""
    parts = [data, *(part for _, part in data.groupby(["morekids", "samesex"]))]
    table = {"Mothers": [f"{len(part):,}" for part in parts]}
    for label, column in (("Weekly hours", "hours"), ("Year of birth", "yob")):
        table[label] = [f"{part[column].mean():.2f} ({part[column].std():.2f})" for part in parts]
    for label, column in (("Black", "black"), ("Hispanic", "hisp"), ("Other", "other")):
        table[label] = [f"{part[column].mean():.1%}" for part in parts]
    return table | {"White": [f"{(part[COVARIATES[1:]] == 0).all(axis=1).mean():.1%}" for part in parts]}


def linear_reference(data: pd.DataFrame) -> dict[str, Any]:
    """The scores with linear and logistic fits to the whole sample, in which nothing is random."""
    x = (data[COVARIATES] - data[COVARIATES].mean()).to_numpy()
    y, a, z = data["hours"].to_numpy(), data["morekids"].to_numpy() == 1, data["samesex"].to_numpy() == 1
    logistic, linear = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-10), LinearRegression()
    nuisances = {"pi": logistic.fit(x, z).predict_proba(x)[:, 1]}
    for arm, rows in enumerate((~z, z)):
        nuisances[f"p{arm}"] = logistic.fit(x[rows], a[rows]).predict_proba(x)[:, 1]
        nuisances[f"e{arm}"] = linear.fit(x[rows], y[rows]).predict(x)
        nuisances[f"e1{arm}"] = linear.fit(x[rows & a], y[rows & a]).predict(x)
    return _estimates(mqiv.estimate_from_predictions(data, nuisances, **ROLES))


def _estimates(result: "mqiv.Result") -> dict[str, Any]:
    return dict(result.tidy().drop(columns="p_value").to_dict(orient="index"))


def _one_seed(data: pd.DataFrame, seed: int, raw: Path, n_jobs: int) -> dict[str, Any]:
    path, versions = raw / f"fertility_{seed}.json", environment()["versions"]
    if not path.exists() or json.loads(path.read_bytes())["versions"] != versions:
        # Stabilising changes no learner's fit, so the two estimates share them all.
        options: dict[str, Any] = dict(ROLES, random_state=seed, n_jobs=n_jobs, checkpoint=superlearner.Checkpoint())
        estimates = {
            "stabilized": _estimates(mqiv.estimate(data, **options)),
            "unstabilized": _estimates(mqiv.estimate(data, **options, stabilize=False)),
        }
        with superlearner.atomic_write(path) as file:
            file.write(json.dumps({"versions": versions, "estimates": estimates}).encode())
    return dict(json.loads(path.read_bytes())["estimates"])


def run(raw: Path, n_seeds: int, n_jobs: int) -> dict[str, Any]:
    data = mqiv.datasets.load_fertility()
    seeds = []
    for seed in range(n_seeds):
        seeds.append(_one_seed(data, seed, raw, n_jobs))
        shown = (f"{name} {e['att']['estimate']:.3f} ({e['att']['std_error']:.3f})" for name, e in seeds[-1].items())
        print(f"seed {seed}, att: {', '.join(shown)}", flush=True)
    return {"description": describe(data), "reference": linear_reference(data), "seeds": seeds}

"""The study's summary and its tables."""

from collections import Counter

import numpy as np
import pandas as pd
from scipy.stats import norm

from benchmarks.kit.tables import Results, provenance, table

_MEASURES = {
    "coverage": ("coverage", ".3f"),
    "ideal_coverage": ("coverage with the true nuisances", ".3f"),
    "distance": ("distance, in standard errors", ".2f"),
    "rmse_ratio": ("RMSE ratio", ".2f"),
}


def summary(outcomes: list[Results]) -> Results:
    features = sorted({feature for each in outcomes for feature in each["features"]})
    groups = {"all": outcomes} | {name: [each for each in outcomes if name in each["features"]] for name in features}
    warned = Counter(topic for each in outcomes for topic in set(each["warnings"]))
    return {"groups": {name: _measures(group) for name, group in groups.items()}, "warnings": dict(warned)}


def _measures(outcomes: list[Results]) -> Results:
    """Errors are in the standard errors of the estimate with true nuisances, so that all designs count alike."""
    found = {}
    for name in outcomes[0]["estimands"]:
        runs = pd.DataFrame([each["estimands"][name] for each in outcomes])
        error, ideal_error = ((runs[each] - runs["truth"]) / runs["ideal_std_error"] for each in ("estimate", "ideal"))
        found[name] = {
            "coverage": float(runs["covers"].mean()),
            "ideal_coverage": float(np.mean(np.abs(ideal_error) < norm.isf(0.025))),
            "distance": float(np.sqrt(np.mean((error - ideal_error) ** 2))),
            "rmse_ratio": float(np.sqrt(np.mean(error**2) / np.mean(ideal_error**2))),
        }
    return {"designs": len(outcomes), "estimands": found}


def headline(results: Results) -> str:
    run = results["groups"]["all"]
    rows = [
        [title, *(format(each[measure], form) for each in run["estimands"].values())]
        for measure, (title, form) in _MEASURES.items()
    ]
    return table([f"{run['designs']} designs", *(f"`{name}`" for name in run["estimands"])], rows)


def by_feature(results: Results) -> str:
    groups, parts = results["groups"], []
    for measure, (title, form) in _MEASURES.items():
        rows = [
            [name, str(run["designs"]), *(format(each[measure], form) for each in run["estimands"].values())]
            for name, run in groups.items()
        ]
        parts.append(table([title, "designs", *groups["all"]["estimands"]], rows))
    shares = [[topic, f"{count / groups['all']['designs']:.1%}"] for topic, count in results["warnings"].items()]
    return "\n\n".join([*parts, table(["warning", "share of the designs"], shares), provenance(results)])

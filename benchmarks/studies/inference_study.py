"""Coverage, size and power of the analyses, by simulation. A full run rewrites the table in grids/analyses.md."""

import time
import warnings
from argparse import ArgumentParser
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import mqiv
from benchmarks.kit.record import ROOT, environment, replace_section, write_results
from benchmarks.kit.tables import Results, table

LEARNERS = ["mean", "elastic_net", "gam"]
N_ROWS, CLUSTER_ROWS, REPLICATIONS = 2_400, 8, 300
N_DRAWS, BIAS, ALPHA = 2_000, 0.5, 0.05


@dataclass(frozen=True)
class Scenario:
    """A design that satisfies the model: P(A=1 | Z, X, U) = p_Z(X)·(U + 1/2), with U uniform and in the outcome.

    With `survey`, clusters share x, the instrument and a shock to the effect, and a hidden stratum with a larger
    effect is oversampled. Ignoring the clusters or the weights then spoils the intervals.
    """

    strength: float = 1.0  # scales the first stage, which is about 0.33 at 1
    slope: float = 0.0  # the conditional ATT is 1 + slope·(x + group)
    direct: float = 0.0
    survey: bool = False

    def effect(self, x: Any, group: Any) -> Any:
        return 1 + self.slope * (x + group)

    def nuisances(self, x: Any, group: Any) -> pd.DataFrame:
        p0 = 0.2 + 0.08 * x
        p1 = p0 + self.strength * (0.3 + 0.06 * group)
        base, effect = x**2 + 0.5 * group, self.effect(x, group)
        # The treated have a mean U of 7/12 in either arm, and all rows 1/2.
        treated = base + effect + 1 / 12
        means = {"e0": base + p0 * effect, "e1": base + self.direct + p1 * effect}
        return pd.DataFrame(
            {"pi": 0.4 + 0.2 * x, "p0": p0, "p1": p1, **means, "e10": treated, "e11": treated + self.direct}
        )

    def draw(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        cluster = np.arange(n) // (CLUSTER_ROWS if self.survey else 1)
        x, encouragement, shock = rng.random((3, cluster[-1] + 1))[:, cluster]
        group, u, stratum = rng.integers(0, 2, n), rng.random(n), rng.random(n) < 0.5
        law = self.nuisances(x, group)
        z = encouragement < law["pi"].to_numpy()
        a = rng.random(n) < np.where(z, law["p1"], law["p0"]) * (u + 0.5)
        gain = self.effect(x, group) + u - 7 / 12 + self.survey * (3 * (shock - 0.5) + stratum - 0.25)
        y = x**2 + 0.5 * group + u - 0.5 + a * gain + z * self.direct + rng.normal(0, 0.4, n)
        weights = np.where(stratum, 1.0, 3.0)
        return pd.DataFrame({"y": y, "a": a, "z": z, "x": x, "group": group, "cluster": cluster, "weights": weights})

    @property
    def roles(self) -> dict[str, Any]:
        sampling = {"weights": "weights", "cluster": "cluster"} if self.survey else {}
        return {"outcome": "y", "treatment": "a", "instrument": "z", "covariates": ["x", "group"], **sampling}

    def truth(self) -> dict[str, Any]:
        """By the midpoint rule. The subgroups are group by x > 1/2, in that order."""
        x, group = np.tile((np.arange(1000) + 0.5) / 1000, 2), np.repeat([0, 1], 1000)
        law, effect = self.nuisances(x, group), self.effect(x, group)
        g = (law["p1"] - law["p0"]).to_numpy()
        rho = law["p0"].to_numpy() + law["pi"].to_numpy() * g
        return {
            "att": np.average(effect, weights=rho),
            "kappa": np.average(1 / g, weights=rho),
            "compliance_weighted": np.average(effect, weights=g),
            "subgroups": np.average(effect.reshape(4, -1), axis=1, weights=rho.reshape(4, -1)),
            "projection": np.array([1, self.slope, self.slope]),
        }


SCENARIOS = {
    "null": Scenario(),
    "null, survey": Scenario(survey=True),
    "alternative": Scenario(slope=1.5, direct=0.3),
    "alternative, survey": Scenario(slope=1.5, direct=0.3, survey=True),
    "weak": Scenario(strength=0.01, slope=1.5, direct=0.3),
    "weak, survey": Scenario(strength=0.01, slope=1.5, direct=0.3, survey=True),
}
Estimator = Callable[[Scenario, pd.DataFrame, int], mqiv.Result]


def fitted(scenario: Scenario, data: pd.DataFrame, seed: int) -> mqiv.Result:
    return mqiv.estimate(data, **scenario.roles, learners=LEARNERS, n_jobs=1, random_state=seed, progress=False)


def oracle(scenario: Scenario, data: pd.DataFrame, seed: int) -> mqiv.Result:
    nuisances = scenario.nuisances(data["x"].to_numpy(), data["group"].to_numpy())
    return mqiv.estimate_from_predictions(data, nuisances, **scenario.roles)


def _holds(interval: Any, value: Any) -> Any:
    return (interval[0] <= value) & (value <= interval[1])


def robust_outcomes(result: mqiv.Result, truth: dict[str, Any]) -> dict[str, float]:
    robust = result.robust_set()
    return {
        "robust set covers": truth["compliance_weighted"] in robust,
        "robust set excludes 0": 0 not in robust,
        "robust set is unbounded": not robust.confidence_set.is_bounded,
    }


def other_outcomes(result: mqiv.Result, truth: dict[str, Any], seed: int) -> dict[str, float]:
    """What needs a strong instrument. Pointwise coverage is the mean over the rows of a table."""
    found = {}
    by = ["group", result.data.covariates["x"] > 0.5]
    for name, effects in (
        ("subgroups", result.subgroups(by, n_draws=N_DRAWS, random_state=seed)),
        ("projection", result.projection(["x", "group"], n_draws=N_DRAWS, random_state=seed)),
    ):
        rows = effects.tidy()
        pointwise, joint = (rows[[f"{kind}_lower", f"{kind}_upper"]].to_numpy().T for kind in ("ci", "joint"))
        found[f"{name}: pointwise interval covers"] = _holds(pointwise, truth[name]).mean()
        found[f"{name}: simultaneous intervals cover"] = _holds(joint, truth[name]).all()
        found[f"{name}: heterogeneity test rejects"] = effects.to_dict()["heterogeneity"]["p_value"] < ALPHA
    for name, p_value in result.exclusion_test().tidy()["p_value"].items():
        found[f"exclusion test: {name} rejects"] = p_value < ALPHA
    curve, att, kappa = result.sensitivity(BIAS), truth["att"], truth["kappa"]
    return found | {
        "sensitivity: interval at bias 0 covers": _holds(curve.at(0).interval(), att),
        f"sensitivity: interval at bias {BIAS} covers": _holds(curve.at(BIAS).interval(), att + BIAS * kappa),
        "sensitivity: interval of kappa covers": _holds(curve.kappa.interval(), kappa),
        "sensitivity: null_biases covers": -att / kappa in curve.null_biases,
    }


def rates(scenario: Scenario, estimator: Estimator, replications: int, seed: int = 0) -> dict[str, float]:
    """The share of replications with each outcome."""
    truth, trials = scenario.truth(), []
    for number in range(replications):
        data = scenario.draw(N_ROWS, np.random.default_rng([seed, number]))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mqiv.WeakFirstStageWarning)
            warnings.simplefilter("ignore", mqiv.OverlapWarning)
            result = estimator(scenario, data, number)
        others = other_outcomes(result, truth, number) if scenario.strength == 1 else {}
        trials.append(others | robust_outcomes(result, truth))
    return {name: float(np.mean([trial[name] for trial in trials])) for name in trials[0]}


def tables(results: Results) -> str:
    found, count = results["rates"], results["replications"]
    rows = [
        [name, *(f"{each[name]:.3f}" if name in each else "-" for each in found.values())] for name in found["null"]
    ]
    hardware, version = results["environment"]["hardware"], results["environment"]["versions"]["mqiv"]
    return (
        f"{table(['share of replications in which', *found], rows)}\n\n"
        f"{count:,} replications a column, of {results['n_rows']:,} rows each. The Monte Carlo standard error of a "
        f"rate of 0.95 or 0.05 is {np.sqrt(ALPHA * (1 - ALPHA) / count):.3f}. The run took {results['seconds']:.0f} s "
        f"on one core ({hardware['processor']}) with mqiv {version}."
    )


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two replications, printed but not stored")
    parser.add_argument("--replications", type=int, default=REPLICATIONS, help="a scenario (default: %(default)s)")
    args = parser.parse_args()
    if args.replications < 1:
        parser.error("--replications must be at least 1.")
    count, start = 2 if args.quick else args.replications, time.perf_counter()
    with threadpool_limits(1):
        found = {name: rates(each, fitted, count, seed) for seed, (name, each) in enumerate(SCENARIOS.items())}
    results = {
        "environment": environment(),
        "learners": LEARNERS,
        "n_rows": N_ROWS,
        "replications": count,
        "seconds": time.perf_counter() - start,
        "rates": found,
    }
    print(tables(results))
    if not args.quick:
        write_results("inference_study", results)
        replace_section(ROOT / "benchmarks" / "grids" / "analyses.md", "inference-study", tables(results))


if __name__ == "__main__":
    main()

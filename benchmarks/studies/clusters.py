"""Coverage with few, unequal and two-way clusters, by simulation. A full run rewrites grids/clusters.md's tables."""

import time
import warnings
from argparse import ArgumentParser
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

import mqiv
from benchmarks.kit.record import ROOT, environment, replace_section, write_results
from benchmarks.kit.tables import Results, table

LEARNERS = ["mean", "linear"]
N_ROWS, REPLICATIONS, N_DRAWS = 2_000, 1_000, 2_000
TRUTH = {"att": 1.0, "wald": 1.0, "single_arm": 1.0, "direct_effect": 0.0}
ANALYSES = ("subgroups", "equal effects", "projection", "zero slopes", "att_minus_wald", "robust set")


def equal(count: int) -> tuple[float, ...]:
    return (1.0,) * count


def unequal(count: int) -> tuple[float, ...]:
    """The largest is 30 times the smallest."""
    return tuple(np.geomspace(1, 30, count))


@dataclass(frozen=True)
class Design:
    """The model holds, with an effect of 1 at every x and no direct effect, so every estimand is valid.

    In each way of clustering, a cluster shares a shock to the outcome and one to the effect. The first way's clusters
    also share the hidden confounder in half of their rows.
    """

    sizes: tuple[float, ...] = ()  # relative; none for independent rows
    second: int = 0  # clusters in a second way, crossed at random with the first
    encouraged: int = 0  # if not 0, the instrument is given to so many whole clusters
    shock: float = 0.5  # its standard deviation; the noise has 1
    weighted: bool = False
    n_rows: int = N_ROWS
    n_groups: int = 3  # of the subgroup analysis

    def nuisances(self, x: Any) -> pd.DataFrame:
        p0, p1 = 0.2 + 0.1 * x, 0.55 + 0.1 * x
        pi = self.encouraged / len(self.sizes) if self.encouraged else 0.4 + 0.2 * x
        # The treated have a mean U of 1/12 in either arm, and all rows 0.
        treated = x + 1 + 1 / 12
        return pd.DataFrame({"pi": pi, "p0": p0, "p1": p1, "e0": x + p0, "e1": x + p1, "e10": treated, "e11": treated})

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        n, count = self.n_rows, len(self.sizes) or self.n_rows
        ends = np.cumsum(self.sizes or equal(n))
        first = np.searchsorted(ends / ends[-1], (np.arange(n) + 0.5) / n)
        second = rng.integers(0, self.second or 1, n)
        x, u = rng.random(n), np.where(rng.random(n) < 0.5, rng.random(count)[first], rng.random(n)) - 0.5
        law = self.nuisances(x)
        z = rng.permutation(count)[first] < self.encouraged if self.encouraged else rng.random(n) < law["pi"].to_numpy()
        a = rng.random(n) < np.where(z, law["p1"], law["p0"]) * (1 + u)
        shocks = rng.normal(0, self.shock, (2, count))[:, first]
        if self.second:
            shocks += rng.normal(0, self.shock, (2, self.second))[:, second]
        y = x + u + shocks[0] + a * (1 + shocks[1]) + rng.normal(size=n)
        weights = rng.lognormal(0, 0.5, count)[first] * rng.lognormal(0, 0.5, n)
        return pd.DataFrame({"y": y, "a": a, "z": z, "x": x, "first": first, "second": second, "weights": weights})

    @property
    def roles(self) -> dict[str, Any]:
        cluster = ["first", "second"] if self.second else "first" if self.sizes else None
        sampling = {"cluster": cluster, "weights": "weights" if self.weighted else None}
        return {"outcome": "y", "treatment": "a", "instrument": "z", "covariates": ["x"], **sampling}


DESIGNS = {
    "10 equal": Design(equal(10)),
    "20 equal": Design(equal(20)),
    "50 equal": Design(equal(50)),
    "10 unequal": Design(unequal(10)),
    "20 unequal": Design(unequal(20)),
    "50 unequal": Design(unequal(50)),
    "20 unequal, no shocks": Design(unequal(20), shock=0),
    "20 unequal, weights": Design(unequal(20), weighted=True),
    "20, one with half the rows": Design((19, *equal(19))),
    "30, three with 80% of the rows": Design((36, 36, 36, *equal(27))),
    "12 equal, Z to 6": Design(equal(12), encouraged=6),
    "20 equal, Z to 10": Design(equal(20), encouraged=10),
    "30 unequal, Z to 15": Design(unequal(30), encouraged=15),
    "40 equal, Z to 6": Design(equal(40), encouraged=6),
    "two-way, 10 × 10": Design(equal(10), second=10),
    "two-way, 30 unequal × 15": Design(unequal(30), second=15),
    "two-way, 50 × 10, no shocks": Design(equal(50), second=10, shock=0),
    "two-way, 20 × 20, Z to 10": Design(equal(20), second=20, encouraged=10),
    "no clusters, 4 subgroups": Design(n_groups=4),
    "no clusters, 12 subgroups of 50 rows": Design(n_rows=600, n_groups=12),
}


def estimate(design: Design, data: pd.DataFrame, is_fitted: bool, seed: int) -> mqiv.Result:
    if is_fitted:
        return mqiv.estimate(data, **design.roles, learners=LEARNERS, n_jobs=1, random_state=seed, progress=False)
    return mqiv.estimate_from_predictions(data, design.nuisances(data["x"].to_numpy()), **design.roles)


def _analyses(design: Design, result: mqiv.Result, seed: int) -> dict[str, float]:
    """Whether each covers, or does not reject. One that is refused is left out."""
    gap = result.exclusion_test().att_minus_wald
    assert gap is not None
    found: dict[str, float] = {"att_minus_wald": gap.p_value > 0.05, "robust set": 1 in result.robust_set()}
    x = result.data.covariates["x"].to_numpy()
    groups, powers = (x * design.n_groups).astype(int), {"x": x, "square": (x - 0.5) ** 2}
    for name, test, by, truth in (
        ("subgroups", "equal effects", groups, 1),
        ("projection", "zero slopes", powers, [1, 0, 0]),
    ):
        try:
            effects = getattr(result, name)(by, n_draws=N_DRAWS, random_state=seed)
        except mqiv.DataError:
            continue
        found[name] = all(
            abs(effects.joint.values - truth) <= effects.critical_value * np.sqrt(np.diag(effects.joint.covariance))
        )
        if effects.heterogeneity:
            found[test] = effects.heterogeneity.p_value > 0.05
    return found


def trial(design: Design, is_fitted: bool, number: int, seed: int, with_analyses: bool) -> dict[str, float]:
    """One replication, which is empty if the estimate is refused."""
    data = design.draw(np.random.default_rng([seed, number]))
    with warnings.catch_warnings():
        for category in (mqiv.FewClustersWarning, mqiv.OverlapWarning, mqiv.WeakFirstStageWarning):
            warnings.simplefilter("ignore", category)
        try:
            result = estimate(design, data, is_fitted, number)
        except mqiv.DataError:
            return {}
    estimates = result.estimates
    found = {name: float(each.interval()[0] <= TRUTH[name] <= each.interval()[1]) for name, each in estimates.items()}
    found |= {"df": estimates["att"].df} if design.sizes else {}
    return found | (_analyses(design, result, number) if with_analyses else {})


def rates(
    design: Design, is_fitted: bool, replications: int, seed: int = 0, jobs: int = 1, with_analyses: bool = True
) -> dict[str, dict[str, float]]:
    """For each outcome, its mean, the Monte Carlo standard error, and the replications that had it."""
    tasks = (delayed(trial)(design, is_fitted, number, seed, with_analyses) for number in range(replications))
    trials = pd.DataFrame(Parallel(jobs)(tasks), dtype=float)
    return {
        str(name): {"mean": each.mean(), "mcse": each.std(ddof=0) / np.sqrt(each.count()), "count": int(each.count())}
        for name, each in trials.items()
    }


def tables(results: Results) -> str:
    def cell(found: Results, name: str) -> str:
        if name not in found:
            return "-"
        return f"{found[name]['mean']:.1f}" if name == "df" else "{mean:.3f} ({mcse:.3f})".format(**found[name])

    parts = []
    for subject, columns in (("The estimates", [*TRUTH, "df"]), ("The analyses", ANALYSES)):
        for kind, designs in results["rates"].items():
            rows = [[label, *(cell(found, name) for name in columns)] for label, found in designs.items()]
            heading = f"**{subject}, with {kind} nuisances** ({results['replications'][kind]:,} replications a row)"
            parts += [heading, table(["clusters", *columns], rows)]
    hardware, version = results["environment"]["hardware"], results["environment"]["versions"]["mqiv"]
    parts.append(
        f"Monte Carlo standard errors are in brackets. The run took {results['seconds']:.0f} s in {results['jobs']} "
        f"process(es) ({hardware['processor']}) with mqiv {version}."
    )
    return "\n\n".join(parts)


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two replications, printed but not stored")
    parser.add_argument("--replications", type=int, default=REPLICATIONS, help="a design (default: %(default)s)")
    parser.add_argument("--fitted-replications", type=int, help="with fitted nuisances (default: the same)")
    parser.add_argument("--jobs", type=int, default=1, help="processes (default: %(default)s)")
    args = parser.parse_args()
    fitted = args.replications if args.fitted_replications is None else args.fitted_replications
    if min(args.replications, fitted, args.jobs) < 1:
        parser.error("--replications, --fitted-replications and --jobs must be at least 1.")
    counts = {"true": 2, "fitted": 2} if args.quick else {"true": args.replications, "fitted": fitted}
    start = time.perf_counter()
    with threadpool_limits(1):
        found = {
            kind: {
                name: rates(design, kind == "fitted", count, seed, args.jobs)
                for seed, (name, design) in enumerate(DESIGNS.items())
            }
            for kind, count in counts.items()
        }
    results = {
        "environment": environment(),
        "learners": LEARNERS,
        "replications": counts,
        "jobs": args.jobs,
        "seconds": time.perf_counter() - start,
        "rates": found,
    }
    print(tables(results))
    if not args.quick:
        write_results("clusters", results)
        replace_section(ROOT / "benchmarks" / "grids" / "clusters.md", "clusters", tables(results))


if __name__ == "__main__":
    main()

"""Estimates on partitioned data: their memory and time, their agreement with those in memory, and their coverage."""

import time
import warnings
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import psutil

import mqiv
from benchmarks.kit.command import finish, parser
from benchmarks.kit.measure import _high_water_bytes, isolated
from benchmarks.kit.tables import Results, duration, provenance, table
from benchmarks.kit.trials import trials

N_WORKERS, PART_ROWS = 2, 500_000
ROLES: dict[str, Any] = {"outcome": "y", "treatment": "a", "instrument": "z", "covariates": ["x1", "x2"]}
SMALL_ROWS, SMALL_LIBRARY = 20_000, ["mean", "linear"]
DESIGNS = {
    "paper": "the paper's design, sorted by the instrument",
    "weak": "a first stage of 0.06, for a t of about 3 in the sample",
    "sites": "fixed effects of 20 sites, weights, and 2,000 clusters that span partitions",
}
# Designs with their samples. 4,000 is the share that the default takes of five million rows; 2,000 draws a warning.
CASES = (("paper", 4_000), ("paper", 2_000), ("weak", 2_000), ("sites", 2_000))


def _cost() -> tuple[float, float]:
    """Of this process so far: its CPU seconds and its peak memory in GB."""
    return time.process_time(), (_high_water_bytes() or psutil.Process().memory_info().rss) / 1e9


def on_workers(folder: Path, arguments: dict[str, Any]) -> Results:
    """The scheduler runs in the caller's process."""
    import distributed

    from mqiv.cli._partitioned import read_parts

    address = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        distributed.LocalCluster(N_WORKERS, threads_per_worker=1, memory_limit="2.5GB", **address) as cluster,
        distributed.Client(cluster) as client,
    ):
        before, start = [_cost(), *client.run(_cost).values()], time.perf_counter()
        result = mqiv.estimate(read_parts(folder), **ROLES, **arguments, client=client)
        seconds, after = time.perf_counter() - start, [_cost(), *client.run(_cost).values()]
    return {
        "seconds": seconds,
        "cpu_seconds": sum(each[0] for each in after) - sum(each[0] for each in before),
        "caller_gb": after[0][1],
        "worker_gb": max(each[1] for each in after[1:]),
        "sampled": result.to_dict()["sample"]["n_sampled"],
        "estimates": {name: each.to_dict() for name, each in result.estimates.items()},
    }


def in_memory(folder: Path, learners: Any) -> Results:
    result = mqiv.estimate(pd.read_parquet(folder), **ROLES, learners=learners, device="cpu")
    return {name: each.to_dict() for name, each in result.estimates.items()}


def at_size(n_rows: int, compared: bool, arguments: dict[str, Any]) -> Results:
    with TemporaryDirectory() as name:
        for number, start in enumerate(range(0, n_rows, PART_ROWS)):
            rows = mqiv.datasets.simulate(min(PART_ROWS, n_rows - start), random_state=number)
            rows.attrs = {}
            rows.to_parquet(Path(name, f"part{number:04}.parquet"), index=False)
        found = {"rows": n_rows} | isolated(on_workers, Path(name), arguments)
        return found | {"in_memory": isolated(in_memory, Path(name), arguments["learners"]) if compared else None}


def drawn(design: str, seed: int) -> tuple[pd.DataFrame, dict[str, Any], float]:
    """The rows, their further roles, and the true ATT."""
    if design == "paper":
        rows = mqiv.datasets.simulate(SMALL_ROWS, random_state=seed)
        return rows.sort_values("z", ignore_index=True), {}, rows.attrs["true_values"]["att"]
    rng, n = np.random.default_rng([seed, 1]), SMALL_ROWS
    x1, x2, cluster = rng.random(n), rng.random(n), rng.integers(2000, size=n)
    site, has_sites = cluster % 20, design == "sites"
    shift, shared = (has_sites * rng.normal(size=size)[codes] for size, codes in ((20, site), (2000, cluster)))
    z = rng.random(n) < 1 / (1 + np.exp(0.5 - x1 - 0.6 * shift - 0.5 * shared))
    # Those who take the treatment differ in a way that the covariates do not show, and the instrument scales uptake.
    hidden = rng.random(n)
    a = rng.random(n) < (0.1 + 0.4 * hidden) * (1 + z * (0.9 if has_sites else 0.2))
    noise = rng.normal(size=n) + a * rng.normal(size=2000)[cluster] * has_sites
    y = x1 + x2 + 2 * hidden + 2 * shift + a + 0.5 * z + noise
    rows = pd.DataFrame({"y": y, "a": a, "z": z, "x1": x1, "x2": x2, "site": site, "cluster": cluster, "w": 0.5 + x2})
    return rows, {"fixed_effects": ["site"], "cluster": "cluster", "weights": "w"} if has_sites else {}, 1.0


def replicate(design: str, sample: int, seed: int) -> list[float]:
    """The ATT's error, its standard error, and whether its interval holds the truth."""
    import dask
    import dask.dataframe

    rows, roles, truth = drawn(design, seed)
    limits: dict[str, Any] = {"learners": SMALL_LIBRARY, "sample_rows": sample, "n_jobs": 1, "random_state": seed}
    with dask.config.set(scheduler="synchronous"), warnings.catch_warnings(action="ignore"):
        result = mqiv.estimate(dask.dataframe.from_pandas(rows, npartitions=2), **ROLES, **roles, **limits)
    lower, upper = result.confint()
    return [result.coef - truth, result.se, float(lower <= truth <= upper)]


def _summarised(runs: list[list[float]]) -> Results:
    error, std_error, covered = np.array(runs).T
    figures = {"bias": error.mean(), "sd": error.std(ddof=1), "se": np.sqrt(np.mean(std_error**2))}
    return {"replications": len(runs), "coverage": covered.mean(), **figures}


def scaling(results: Results) -> str:
    rows = [
        [
            f"{run['rows']:,}",
            f"{run['sampled']:,}",
            ", ".join(run["learners"]),
            *(duration(run[name]) for name in ("seconds", "cpu_seconds")),
            *(f"{run[name]:.2f} GB" for name in ("caller_gb", "worker_gb")),
        ]
        for run in results["sizes"]
    ]
    header = [
        "rows",
        "sample",
        "learners",
        "wall time",
        "CPU time",
        "peak of the caller and scheduler",
        "peak of a worker",
    ]
    return f"{table(header, rows)}\n\n{provenance(results)}"


def agreement(results: Results) -> str:
    rows = []
    for run in results["sizes"]:
        for name, theirs in (run["in_memory"] or {}).items():
            ours = run["estimates"][name]
            cells = [f"{each['estimate']:.4f} ({each['std_error']:.4f})" for each in (ours, theirs)]
            gap = f"{(ours['estimate'] - theirs['estimate']) / theirs['std_error']:+.2f}"
            rows.append([f"{run['rows']:,}", name, *cells, gap, f"{ours['std_error'] / theirs['std_error'] - 1:+.1%}"])
    return table(["rows", "estimand", "partitioned", "in memory", "gap in standard errors", "standard error"], rows)


def coverage(results: Results) -> str:
    rows = []
    for each in results["coverage"]:
        share, count = each["coverage"], each["replications"]
        figures = f"{each['bias'] / each['sd']:+.2f}", f"{each['se'] / each['sd']:.2f}"
        covered = f"{share:.3f} ± {np.sqrt(share * (1 - share) / count):.3f}"
        rows.append([DESIGNS[each["design"]], f"{each['sample']:,}", str(count), covered, *figures])
    return table(["design", "sample", "replications", "coverage of the ATT", "bias / SD", "standard error / SD"], rows)


def tables(results: Results) -> str:
    return "\n\n".join(write(results) for write in (scaling, agreement, coverage))


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--rows", type=int, nargs="+", default=[5_000_000, 50_000_000], help="for time and memory")
    flags.add_argument("--learners", nargs="+", default=["default"], help="at those sizes")
    flags.add_argument("--compared-learners", nargs="+", default=["default"], help="beside the estimate in memory")
    counts = [1000] * len(CASES)
    flags.add_argument("--replications", type=int, nargs=len(CASES), default=counts, help="of each row of the coverage")
    flags.add_argument("--record", type=Path, metavar="FOLDER", help="keep finished runs here, and resume from them")
    args = flags.parse_args()
    if args.quick:
        args.rows, args.replications, args.record = [20_000], [2] * len(CASES), None
        args.learners = args.compared_learners = SMALL_LIBRARY

    def record(*words: Any) -> Path | None:
        return args.record and args.record / f"{'-'.join(map(str, words))}.jsonl"

    def sized(n_rows: int, compared: bool, learners: list[str]) -> Results:
        arguments = {"learners": learners[0] if len(learners) == 1 else learners, "device": args.device}
        arguments |= {"sample_rows": 5000} if args.quick else {}
        kept = record(n_rows, compared, args.device, *learners)
        return trials(lambda _: at_size(n_rows, compared, arguments), 1, kept)[0] | {"learners": learners}

    results: Results = {"sizes": [sized(each, False, args.learners) for each in args.rows]}
    results["sizes"].append(sized(min(args.rows), True, args.compared_learners))
    results["coverage"] = [
        {"design": name, "sample": sample}
        | _summarised(trials(partial(replicate, name, sample), count, record(name, sample)))
        for (name, sample), count in zip(CASES, args.replications, strict=True)
    ]
    finish("partitioned", results, args, tables)


if __name__ == "__main__":
    # By its own name, so that other processes can import the functions that they are sent.
    from benchmarks.studies import partitioned

    partitioned.main()

"""The same estimate on two local threads and on a Dask cluster of two one-thread processes."""

import numpy as np

from benchmarks.kit.command import finish, parser
from benchmarks.kit.measure import isolated
from benchmarks.kit.tables import Results, cost_cells, table
from benchmarks.kit.workloads import NOISE_COVARIATES, simulated

N_WORKERS = 2


def both_ways(n_rows: int, device: str) -> Results:
    from benchmarks.kit import ours

    study, _ = simulated("paper", n_rows, NOISE_COVARIATES)
    threads = isolated(ours.whole_estimate, study, n_jobs=N_WORKERS, device=device)
    dask = isolated(ours.on_dask, study, N_WORKERS, device=device)
    gap = np.max([np.abs(values - dask.predictions[name]).max() for name, values in threads.predictions.items()])
    return {"threads": threads.figures, "dask": dask.figures, "largest_difference": float(gap)}


def tables(results: Results) -> str:
    rows = []
    for run in results["runs"]:
        threads, dask = run["threads"], run["dask"]
        overhead = f"{dask['seconds'] - threads['seconds']:+.1f} s ({dask['seconds'] / threads['seconds'] - 1:+.0%})"
        costs = [", ".join(cost_cells(side)) for side in (threads, dask)]
        rows.append([f"{threads['rows']:,}", *costs, overhead, f"{run['largest_difference']:.1g}"])
    sides = [f"{N_WORKERS} threads", f"{N_WORKERS} Dask workers"]
    return table(["rows", *sides, "overhead", "largest difference in a nuisance"], rows)


def main() -> None:
    args = parser(__doc__).parse_args()
    sizes = [1_000] if args.quick else [2_000, 20_000]
    finish("dask_overhead", {"runs": [both_ways(size, args.device) for size in sizes]}, args, tables)


if __name__ == "__main__":
    main()

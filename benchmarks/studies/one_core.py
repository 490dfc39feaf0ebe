"""CPU seconds of the default estimate beside DoubleML's, on one thread, at the sizes that most studies have."""

import numpy as np

from benchmarks.kit.command import finish, parser
from benchmarks.kit.losses import errors_against
from benchmarks.kit.measure import preload
from benchmarks.kit.tables import Results, duration, table
from benchmarks.kit.workloads import simulated

ROWS = 1000, 3000, 10_000, 20_000, 50_000, 100_000
# The designs of `mqiv.datasets`, each with enough noise for ten covariates.
DESIGNS = {"the paper's design": ("paper", 8), "steps and interactions": ("interactions", 6)}


def time_ratio(run: Results) -> float:
    return run["ours"]["cpu_seconds"] / run["doubleml"]["cpu_seconds"]


def error_ratio(run: Results) -> float:
    """Our error against the truth over the rival's: the geometric mean over its five nuisances."""
    ratios = [run["ours"]["error"][name] / error for name, error in run["doubleml"]["error"].items()]
    return float(np.exp(np.mean(np.log(ratios))))


def tables(results: Results) -> str:
    rows = []
    for label, runs in results["designs"].items():
        for run in runs:
            times = [duration(run[side]["cpu_seconds"]) for side in ("ours", "doubleml")]
            ratios = f"**{time_ratio(run):.2f}**", f"{error_ratio(run):.2f}"
            rows.append([label, f"{run['rows']:,}", str(run["draws"]), *times, *ratios])
    header = ["design", "rows", "draws of the folds", "mqiv", "DoubleML", "ratio", "mqiv's error over DoubleML's"]
    return table(header, rows)


def main() -> None:
    from benchmarks.kit import ours
    from benchmarks.rivals import doubleml_iivm

    args = parser(__doc__).parse_args()
    preload()
    found: Results = {}
    for label, (design, noise) in DESIGNS.items():
        for n_rows in ROWS[:1] if args.quick else ROWS:
            study, truth = simulated(design, n_rows, noise)
            runs = {
                # Its own folds, as a user has it: on small data it draws them several times.
                "ours": ours.whole_estimate(study, folds=None, n_jobs=1, device=args.device),
                "doubleml": doubleml_iivm.run(study, n_jobs=1),
            }
            figures = {
                side: {"cpu_seconds": run.figures["cpu_seconds"], "error": errors_against(truth, run.predictions)}
                for side, run in runs.items()
            }
            found.setdefault(label, []).append({"rows": n_rows, "draws": runs["ours"].figures["draws"], **figures})
    finish("one_core", {"designs": found}, args, tables)


if __name__ == "__main__":
    main()

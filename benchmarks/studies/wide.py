"""The whole estimate with 200 covariates, and with a category that shifts the outcome; the engine as levels grow."""

import numpy as np
import pandas as pd

from benchmarks.kit.command import finish, parser
from benchmarks.kit.measure import isolated
from benchmarks.kit.tables import Results, duration, table
from benchmarks.kit.workloads import SEED, Study, simulated
from benchmarks.studies import contest


def with_category(n_rows: int, n_levels: int) -> tuple[Study, pd.DataFrame]:
    """The paper's design, with a standard normal shift of the outcome for each level of a text column."""
    study, truth = simulated("paper", n_rows)
    rng = np.random.default_rng([SEED, n_levels])
    level = rng.permutation(n_rows) % n_levels
    shift, outcome = rng.normal(size=n_levels)[level], study.roles["outcome"]
    data = study.data.assign(**{outcome: study.data[outcome] + shift}, site=[f"site {code}" for code in level])
    roles = study.roles | {"covariates": [*study.roles["covariates"], "site"]}
    shifted = {name: truth[name] + shift for name in ("e0", "e1", "e10", "e11")}
    return Study(data, roles, study.folds), truth.assign(**shifted)


def by_levels(n_rows: int, n_levels: int, device: str) -> Results:
    """The engine alone, on the outcome of `with_category`."""
    from benchmarks.kit import ours

    study, _ = with_category(n_rows, n_levels)
    y = study.data[study.roles["outcome"]].to_numpy()
    run = isolated(ours.engine, study.covariates, y, study.folds, device=device)
    return run.figures | {"rows": n_rows, "levels": n_levels, "loss": float(np.mean((run.predictions["y"] - y) ** 2))}


def tables(results: Results) -> str:
    runs = results["levels"]
    header = [f"levels, in {runs[0]['rows']:,} rows", *(f"{run['levels']:,}" for run in runs)]
    rows = [
        ["time", *(duration(run["seconds"]) for run in runs)],
        ["held-out loss", *(f"{run['loss']:.3f}" for run in runs)],
    ]
    whole = table(
        ["data", *contest.SOLO_HEADER], [[label, *contest.solo_cells(run)] for label, run in results["runs"].items()]
    )
    return f"{whole}\n\n{table(header, rows)}"


def main() -> None:
    args = parser(__doc__).parse_args()
    n_rows, n_covariates, n_levels = (2_000, 20, 100) if args.quick else (100_000, 200, 5_000)
    workloads = {
        f"{n_covariates} covariates": simulated("paper", n_rows, n_covariates - 2),
        f"a category with {n_levels:,} levels": with_category(n_rows, n_levels),
    }
    results: Results = {
        "runs": {label: contest.solo(*inputs, device=args.device) for label, inputs in workloads.items()}
    }
    counts = (16, 100) if args.quick else (16, 17, 64, 65, 250, 300, 1000)
    results["levels"] = [by_levels(1_000 if args.quick else 6_000, count, args.device) for count in counts]
    finish("wide", results, args, tables)


if __name__ == "__main__":
    main()

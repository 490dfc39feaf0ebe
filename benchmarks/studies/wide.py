"""The whole estimate with 200 covariates, and with a category of 5,000 levels that shifts the outcome."""

import numpy as np
import pandas as pd

from benchmarks.kit.command import finish, parser
from benchmarks.kit.tables import Results, table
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


def tables(results: Results) -> str:
    return table(
        ["data", *contest.SOLO_HEADER], [[label, *contest.solo_cells(run)] for label, run in results["runs"].items()]
    )


def main() -> None:
    args = parser(__doc__).parse_args()
    n_rows, n_covariates, n_levels = (2_000, 20, 100) if args.quick else (100_000, 200, 5_000)
    workloads = {
        f"{n_covariates} covariates": simulated("paper", n_rows, n_covariates - 2),
        f"a category with {n_levels:,} levels": with_category(n_rows, n_levels),
    }
    results = {"runs": {label: contest.solo(*inputs, device=args.device) for label, inputs in workloads.items()}}
    finish("wide", results, args, tables)


if __name__ == "__main__":
    main()

"""The whole estimate on the paper's design with ten continuous covariates, against the scikit-learn stack."""

from benchmarks import _contest
from benchmarks._command import finish, parser
from benchmarks._tables import Goal, Results, memory_goal
from benchmarks._workloads import FERTILITY_ROWS, NOISE_COVARIATES, simulated

tables = _contest.tables


def goals(results: Results) -> list[Goal]:
    return [
        _contest.speed_goal("continuous", results, "baseline", 20),
        memory_goal("continuous", results["ours"], 1.5),
        *_contest.accuracy_goals("continuous", results),
    ]


def main() -> None:
    args = parser(__doc__, baseline_folds=1).parse_args()
    study, truth = simulated("paper", 1_000 if args.quick else FERTILITY_ROWS, NOISE_COVARIATES)
    results = _contest.contest(study, truth, args)
    finish("continuous", results, args, tables, goals(results))


if __name__ == "__main__":
    main()

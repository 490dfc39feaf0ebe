"""The whole estimate on the paper's design with ten continuous covariates, against the scikit-learn stack."""

from benchmarks.kit.command import finish, parser
from benchmarks.kit.workloads import FERTILITY_ROWS, NOISE_COVARIATES, simulated
from benchmarks.studies import contest


def main() -> None:
    args = parser(__doc__, baseline_folds=1).parse_args()
    study, truth = simulated("paper", 1_000 if args.quick else FERTILITY_ROWS, NOISE_COVARIATES)
    results = contest.against_rivals(study, truth, args)
    finish("continuous", results, args, contest.tables)


if __name__ == "__main__":
    main()

"""The whole estimate on the fertility sample, against the scikit-learn stack and DoubleML."""

from benchmarks.kit.command import finish, parser
from benchmarks.kit.workloads import SEED, study_of
from benchmarks.studies import contest
from mqiv.datasets import load_fertility

ROLES = {
    "outcome": "hours",
    "treatment": "morekids",
    "instrument": "samesex",
    "covariates": ["yob", "black", "hisp", "other"],
}


def main() -> None:
    args = parser(__doc__, baseline_folds=1).parse_args()
    data = load_fertility()
    study = study_of(data.sample(2_000, random_state=SEED, ignore_index=True) if args.quick else data, ROLES)
    results = contest.against_rivals(study, None, args)
    results["distinct_rows"] = len(study.covariates.drop_duplicates())
    finish("fertility", results, args, contest.tables)


if __name__ == "__main__":
    main()

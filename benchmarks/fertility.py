"""The whole estimate on the fertility sample, against the scikit-learn stack and DoubleML."""

from benchmarks import _contest
from benchmarks._command import finish, parser
from benchmarks._tables import Goal, Results
from benchmarks._workloads import N_FOLDS, SEED, study_of
from mqiv.datasets import load_fertility

ROLES = {
    "outcome": "hours",
    "treatment": "morekids",
    "instrument": "samesex",
    "covariates": ["yob", "black", "hisp", "other"],
}
tables = _contest.tables


def goals(results: Results) -> list[Goal]:
    return [
        _contest.speed_goal("fertility", results, "baseline", 50),
        _contest.speed_goal("fertility", results, "doubleml", 2),
        *_contest.accuracy_goals("fertility", results),
    ]


def main() -> None:
    args = parser(__doc__, baseline_folds=N_FOLDS).parse_args()
    data = load_fertility()
    study = study_of(data.sample(2_000, random_state=SEED, ignore_index=True) if args.quick else data, ROLES)
    results = _contest.contest(study, None, args, with_doubleml=True)
    results["distinct_rows"] = len(study.covariates.drop_duplicates())
    finish("fertility", results, args, tables, goals(results))


if __name__ == "__main__":
    main()

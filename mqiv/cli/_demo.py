"""`mqiv demo`."""

import argparse

from mqiv.batch._options import GROUPS
from mqiv.batch._unused import warn_of_unused
from mqiv.cli._estimate import estimate
from mqiv.cli._shared import add_json, add_options, settings_of

_ROWS = 7_200
_SIMULATED = {"outcome": "y", "treatment": "a", "instrument": "z", "covariates": ["x1", "x2"]}
_FERTILITY = {
    "outcome": "hours",
    "treatment": "morekids",
    "instrument": "samesex",
    "covariates": ["yob", "black", "hisp", "other"],
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [--fertility | --rows N] [options]"
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--fertility", action="store_true", help="use the 209,133 mothers of the paper's application")
    source.add_argument("--rows", type=int, default=_ROWS, metavar="N", help=f"rows to simulate (default: {_ROWS})")
    add_json(parser)
    for title in ("estimation", "running", "analyses", "output"):
        add_options(parser, *GROUPS[title], title=title)


def run(args: argparse.Namespace) -> int:
    from mqiv import datasets

    settings = settings_of(args)
    warn_of_unused(settings)
    if args.fertility:
        estimate(datasets.load_fertility(), settings | _FERTILITY, args.json)
        return 0
    table = datasets.simulate(args.rows, random_state=settings.get("seed", 0))
    estimate(table, settings | _SIMULATED, args.json)
    if not args.json:
        truth = datasets.true_values()
        print(
            f"\nThese rows are simulated from the paper's design, where the true ATT is {truth['att']:.4f}.\n"
            f"The instrument also has a direct effect of {truth['direct_effect']:.4f}, so wald and single_arm,\n"
            f"which assume that it has none, tend to {truth['wald']:.4f} and {truth['single_arm']:.4f} instead."
        )
    return 0

"""`mqiv simulate`."""

import argparse
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from mqiv.batch import _values
from mqiv.batch._cluster import dask_client
from mqiv.batch._options import OPTIONS, given
from mqiv.cli._shared import add_json, add_options, print_json, settings_of
from superlearner import atomic_write

SOME_REPLICATION_FAILED = 1
_REGIMES = {"both": (False, True), "violated": (False,), "holds": (True,)}
_ESTIMATION = ("n_folds", "n_repeats", "meta", "stacking", "stabilize", "clip")
_PICTURES = (".png", ".pdf", ".svg")


def _typed(read: _values.Reader) -> Callable[[str], Any]:
    """argparse shows the message of an ArgumentTypeError only."""

    def convert(text: str) -> Any:
        try:
            return read(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from error

    return convert


def _sizes(text: str) -> list[int]:
    return [_values.whole(1)(each) for each in _values.names(text)]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [--design NAME] [--sizes N,N] [--replications N] [--record FILE] [options]"
    add = parser.add_argument_group("study").add_argument
    add(
        "--design",
        default="paper",
        metavar="NAME",
        help="paper (default), fertility_like, opposite_signs, clustered, small_first_stage or interactions",
    )
    add("--sizes", type=_typed(_sizes), default=[600], metavar="N,N", help="numbers of rows (default: 600)")
    add("--replications", type=_typed(_values.whole(1)), default=100, metavar="N", help="at each size (default: 100)")
    add("--exclusion", choices=_REGIMES, default="both", help="the exclusion restriction's regime (default: both)")
    add("--noise-covariates", type=_typed(_values.whole(0)), default=0, metavar="N", help="useless covariates to add")
    seed = replace(OPTIONS["seed"], help="fixes every replication, whatever the workers (default: 0)")
    add_options(parser, "learners", *_ESTIMATION, seed, title="estimation")
    n_jobs = replace(OPTIONS["n_jobs"], help="processes to use (default: -1, one a core)")
    scheduler = replace(OPTIONS["scheduler"], help="send the replications to this Dask scheduler")
    add_options(parser, "device", n_jobs, scheduler, "progress", title="running")
    add = parser.add_argument_group("output").add_argument
    add("--record", type=_values.path, metavar="FILE", help="keep each replication here, so that a rerun resumes")
    add("--plot", type=_values.path, metavar="FILE", help="draw the box plots, as .png, .pdf or .svg")
    add("--against", choices=("att", "limit"), default="att", help="measure from the ATT, or each estimator's limit")
    add_options(parser, "level")
    add_json(parser)


def _check_outputs(record: Path | None, plot: Path | None) -> None:
    from mqiv.batch._destinations import check_writable, refuse_clashes

    if plot and plot.suffix.lower() not in _PICTURES:
        raise ValueError(f"The plot cannot be written to {plot}. End the name with one of {', '.join(_PICTURES)}.")
    paths = [path for path in (record, plot) if path]
    refuse_clashes(paths, [])
    for path in paths:
        check_writable(path)


def run(args: argparse.Namespace) -> int:
    from mqiv import montecarlo
    from mqiv.batch._job import library_from

    _check_outputs(args.record, args.plot)
    settings = settings_of(args)
    with dask_client(settings.get("scheduler")) as client:
        study = montecarlo.run(
            args.design,
            args.sizes,
            args.replications,
            exclusion=_REGIMES[args.exclusion],
            noise_covariates=args.noise_covariates,
            random_state=settings.get("seed", 0),
            record=args.record,
            client=client,
            learners=library_from(settings.get("learners", ["default"]), settings),
            **given(settings, *_ESTIMATION, "device", "n_jobs", "progress"),
        )
    how = given(settings, "level") | {"against": args.against}
    if args.json:
        print_json(study.to_dict(**how))
    else:
        print(study.summary(**how))
    if args.plot:
        figure = montecarlo.box_plots(study.boxes())
        with atomic_write(args.plot) as file:
            figure.savefig(file, format=args.plot.suffix[1:].lower(), dpi=150)
    return SOME_REPLICATION_FAILED if len(study.failures) else 0

"""What the benchmarks' command lines share."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.kit.measure import dump, isolated, load
from benchmarks.kit.record import ROOT, environment, write_results
from benchmarks.kit.tables import Results
from benchmarks.kit.workloads import N_FOLDS, Run


def parser(description: str | None, baseline_folds: int | None = None, has_rivals: bool = False) -> ArgumentParser:
    """The common flags. A benchmark against the scikit-learn stack gives the default of --baseline-folds."""
    flags = ArgumentParser(description=description)
    flags.add_argument("--quick", action="store_true", help="a small trial, printed but not stored")
    flags.add_argument("--device", default="cpu", help="mqiv's device: cpu, auto, cuda or cuda:N (rivals use the CPU)")
    if baseline_folds is not None:
        flags.add_argument(
            "--baseline-folds",
            type=int,
            choices=range(N_FOLDS + 1),
            default=baseline_folds,
            help="outer folds in which the baseline is fitted, if any; the rest is extrapolated (default: %(default)s)",
        )
    if has_rivals or baseline_folds is not None:
        flags.add_argument(
            "--keep-rivals",
            type=Path,
            metavar="FOLDER",
            help="keep the rivals' runs here and reuse them; results that reuse one are printed but not stored",
        )
    flags.set_defaults(reused=False)
    return flags


def run_rival(args: Namespace, label: str, function: Callable[..., Run], *inputs: Any) -> Run:
    """A rival's run in its own process, or the one that --keep-rivals holds under `label`."""
    if args.keep_rivals is None:
        return isolated(function, *inputs)
    from joblib import hash as digest

    kept = args.keep_rivals / f"{label}-{digest(inputs)}.pickle"
    if kept.exists():
        args.reused = True
        return load(kept)
    args.keep_rivals.mkdir(parents=True, exist_ok=True)
    run = isolated(function, *inputs)
    dump(run, kept)
    return run


def finish(name: str, results: Results, args: Namespace, tables: Callable[[Results], str]) -> None:
    """Store the results of a full run, and print them."""
    results = {"device": args.device, "environment": environment()} | results
    if args.quick or args.reused:
        print("Not stored: a quick run, or one that reused a rival's.", file=sys.stderr)
    else:
        print(f"Stored in {write_results(name, results).relative_to(ROOT)}", file=sys.stderr)
    print(tables(results))

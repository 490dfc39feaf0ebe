"""`mqiv doctor`."""

import argparse
from dataclasses import asdict
from typing import Any

from mqiv.cli._shared import add_json, add_options, print_json

FAULTY = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--device",
        default="auto",
        help="cuda or cuda:N to test that GPU and fail without it, cpu to fit nothing (default: GPU 0, if usable)",
    )
    parser.add_argument("--rows", type=int, help="rows in the comparisons (default: 500,000)")
    parser.add_argument("--n-jobs", type=int, default=-1, metavar="N", help="threads of the CPU side (default: all)")
    add_options(parser, "learners")
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    from superlearner import examine_machine

    size = {} if args.rows is None else {"n_rows": args.rows}
    machine = examine_machine(args.device, n_jobs=args.n_jobs, **size)
    estimates = []
    if machine.device is not None:
        from mqiv.batch._job import library_from
        from mqiv.cli._trial import trials

        library = library_from(args.learners or ["default"], {})
        estimates = trials(machine.device, machine.rows, learners=library, n_jobs=args.n_jobs)
    agrees = machine.agrees and all(each.agrees for each in estimates)
    if args.json:
        records = [asdict(each) | {"agrees": each.agrees, "speed_up": each.speed_up} for each in estimates]
        print_json(machine.to_dict() | {"estimates": records})
    else:
        print("\n".join(_lines(machine) + (_comparison_lines(machine, estimates, agrees) if estimates else [])))
    return 0 if agrees and not machine.load_problems else FAULTY


def _lines(machine: Any) -> list[str]:
    lines = ["Versions", f"  {'system':<18}{machine.system}"]
    lines += [f"  {name:<18}{found or 'not installed'}" for name, found in machine.versions.items()]
    lines += [f"  Note: {note}" for note in machine.notes]
    lines += [f"  Problem: {problem}" for problem in machine.load_problems]
    lines += ["", "Threads", f"  {'cores':<18}{machine.cores}", f"  {'fits at once':<18}{machine.threads}"]
    lines += [f"  {'pools':<18}{', '.join(machine.thread_pools)}; each fit is held to one thread"]
    lines += ["", "Devices", "  cpu", *(f"  {gpu}" for gpu in machine.gpus)]
    if machine.gpu_problem:
        return [*lines, f"  No usable GPU: {machine.gpu_problem}"]
    return [*lines, f'  Beside these cores, device="auto" gives GPU 0 the fits of {machine.auto_rows:,} rows or more.']


def _row(what: str, kind: str, each: Any) -> str:
    figures = (
        f"{each.device_seconds:>10.2f}{each.speed_up:>9.1f}x{each.gap:>10.1e}{each.loss_ratio:>12.4f}  "
        f"{'agrees' if each.agrees else 'DIFFERS'}"
    )
    outcome = figures if each.failure is None else f"  FAILED: {each.failure}"
    return f"  {what:<15}{kind:<12}{each.cpu_seconds:>8.2f}{outcome}"


def _comparison_lines(machine: Any, estimates: list[Any], agrees: bool) -> list[str]:
    figures = f"{'CPU s':>8}{'device s':>10}{'speed-up':>10}{'gap':>10}{'loss ratio':>12}"
    return [
        "",
        f"The CPU against {machine.device}, on {machine.rows:,} rows",
        f"  {'learner':<15}{'target':<12}{figures}",
        *(_row(each.learner, each.target, each) for each in machine.comparisons),
        "  gap: the root mean square difference of the predictions, in target standard deviations",
        "",
        f"  {'':<15}{'columns':<12}{figures}",
        *(_row("whole estimate", each.columns, each) for each in estimates),
        "  gap: the difference of the ATT, in standard errors; loss ratio: the held-out one furthest from 1",
        "Every learner agrees." if agrees else 'Do not rely on this GPU: set device="cpu" (--device cpu).',
    ]

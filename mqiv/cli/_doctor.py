"""`mqiv doctor`."""

import argparse
from typing import Any

from mqiv.cli._shared import add_json, print_json

DISAGREES = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--device",
        default="auto",
        help="cuda or cuda:N to test that GPU and fail without it, cpu to fit nothing (default: GPU 0, if usable)",
    )
    parser.add_argument("--rows", type=int, help='rows in the comparison (default: where device "auto" takes the GPU)')
    parser.add_argument("--n-jobs", type=int, default=-1, metavar="N", help="threads of the CPU side (default: all)")
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    from superlearner import examine_machine

    size = {} if args.rows is None else {"n_rows": args.rows}
    machine = examine_machine(args.device, n_jobs=args.n_jobs, **size)
    if args.json:
        print_json(machine.to_dict())
    else:
        print("\n".join(_lines(machine)))
    return 0 if machine.agrees else DISAGREES


def _lines(machine: Any) -> list[str]:
    lines = ["Versions", *(f"  {name:<18}{found or 'not installed'}" for name, found in machine.versions.items())]
    lines += [f"  Note: {note}" for note in machine.notes]
    lines += ["", "Threads", f"  {'fits at once':<18}{machine.threads}"]
    lines += [f"  {'pools':<18}{', '.join(machine.thread_pools)}; each fit is held to one thread"]
    lines += ["", "Devices", "  cpu", *(f"  {gpu}" for gpu in machine.gpus)]
    if machine.gpu_problem:
        lines.append(f"  No usable GPU: {machine.gpu_problem}")
    return lines + (_comparison_lines(machine) if machine.comparisons else [])


def _comparison_lines(machine: Any) -> list[str]:
    lines = [
        "",
        f"The CPU against {machine.device}, on {machine.rows:,} rows",
        f"  {'learner':<15}{'target':<12}{'CPU s':>8}{'device s':>10}{'speed-up':>10}{'gap':>10}{'loss ratio':>12}",
    ]
    for each in machine.comparisons:
        figures = (
            f"{each.device_seconds:>10.2f}{each.speed_up:>9.1f}x{each.gap:>10.1e}{each.loss_ratio:>12.4f}  "
            f"{'agrees' if each.agrees else 'DIFFERS'}"
        )
        outcome = figures if each.failure is None else f"  FAILED: {each.failure}"
        lines.append(f"  {each.learner:<15}{each.target:<12}{each.cpu_seconds:>8.2f}{outcome}")
    verdict = "Every learner agrees." if machine.agrees else 'Do not rely on this GPU: set device="cpu" (--device cpu).'
    return [*lines, "  gap: the root mean square difference of the predictions, in target standard deviations", verdict]

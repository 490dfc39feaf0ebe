"""How long `import mqiv` and `mqiv --help` take, the interpreter's own start included. No device is used."""

import subprocess
import sys
import time
from statistics import median

from benchmarks._command import finish, parser
from benchmarks._tables import Goal, Results, duration, table

COMMANDS = {"import mqiv": ["-c", "import mqiv"], "mqiv --help": ["-m", "mqiv", "--help"]}


def _time(arguments: list[str]) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - start


def tables(results: Results) -> str:
    rows = [
        [f"`{command}`", str(len(times)), duration(median(times)), duration(max(times))]
        for command, times in results["seconds"].items()
    ]
    return table(["command", "runs", "median", "slowest"], rows)


def goals(results: Results) -> list[Goal]:
    medians = {command: median(times) for command, times in results["seconds"].items()}
    return [Goal(f"`{command}`", duration(seconds), "under 1 s", seconds < 1) for command, seconds in medians.items()]


def main() -> None:
    args = parser(__doc__).parse_args()
    repeats = 1 if args.quick else 7
    results = {"seconds": {name: [_time(arguments) for _ in range(repeats)] for name, arguments in COMMANDS.items()}}
    finish("startup", results, args, tables, goals(results))


if __name__ == "__main__":
    main()

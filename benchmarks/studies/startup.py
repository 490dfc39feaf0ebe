"""How long `import mqiv` and `mqiv --help` take, the interpreter's own start included. No device is used."""

import subprocess
import sys
import time
from statistics import median

from benchmarks.kit.command import finish, parser
from benchmarks.kit.tables import Results, duration, table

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


def main() -> None:
    args = parser(__doc__).parse_args()
    repeats = 1 if args.quick else 7
    results = {"seconds": {name: [_time(arguments) for _ in range(repeats)] for name, arguments in COMMANDS.items()}}
    finish("startup", results, args, tables)


if __name__ == "__main__":
    main()

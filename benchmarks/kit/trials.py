"""Numbered trials whose outcomes are kept as they finish, so that a study resumes where it stopped."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed


def trials(trial: Callable[[int], Any], count: int, record: Path | None, jobs: int = 1) -> list[Any]:
    """`trial(0)` to `trial(count - 1)`, which must be plain JSON values."""
    lines = record.read_text().split("\n")[:-1] if record and record.exists() else []  # less a line that was cut off
    if record:
        record.parent.mkdir(parents=True, exist_ok=True)
        record.write_text("".join(f"{line}\n" for line in lines))
    for outcome in Parallel(jobs, return_as="generator")(delayed(trial)(n) for n in range(len(lines), count)):
        lines.append(json.dumps(outcome))
        if record:
            with record.open("a") as file:
                file.write(f"{lines[-1]}\n")
    return [json.loads(line) for line in lines[:count]]

"""From the times of a run on one core: the simulated speed-up on more, and the work that would go to a GPU."""

import heapq
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any
from unittest.mock import patch

from benchmarks.kit.command import finish, parser
from benchmarks.kit.measure import isolated
from benchmarks.kit.record import read_results
from benchmarks.kit.tables import Results, duration, table
from benchmarks.kit.workloads import FERTILITY_ROWS, NOISE_COVARIATES, Study, simulated

CORES = (1, 2, 8, 16, 64)


def makespan(durations: Iterable[float], cores: int) -> float:
    """Each piece of work, in turn, goes to the core that is free first."""
    ends = [0.0] * cores
    for each in durations:
        heapq.heapreplace(ends, ends[0] + each)
    return max(ends)


@dataclass
class TimedTask:
    learner: str
    on_gpu: list[int] = field(default_factory=list)  # the numbers of cores beside which device="auto" sends it there
    seconds: float = 0.0
    passes: list[list[float]] = field(default_factory=list)  # the pieces of each, which idle threads may take

    def spread(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        results: list[Any] = []
        self.passes.append([])
        for item in items:
            start = time.process_time()
            results.append(function(item))
            self.passes[-1].append(time.process_time() - start)
        return results

    def on(self, cores: int) -> float:
        return self.seconds - sum(sum(pieces) - makespan(pieces, cores) for pieces in self.passes)


def round_seconds(tasks: Sequence[TimedTask], cores: int) -> float:
    """The cores that a round has to spare are split evenly among its tasks that can use them."""
    able = sum(any(len(pieces) > 1 for pieces in task.passes) for task in tasks)
    spare = max(cores - len(tasks), 0) // max(able, 1)
    return makespan((task.on(1 + spare) for task in tasks), cores)


def timed(study: Study) -> Results:
    from benchmarks.kit import ours
    from superlearner._devices.cuda import CudaDevice
    from superlearner._execution import resources, threads

    rounds: list[list[TimedTask]] = []

    def on_gpu(n_rows: int, task: Any, data: Any) -> list[int]:
        gpu, beside = CudaDevice("cuda:0"), []
        for cores in CORES:
            with (
                patch.multiple(resources, thread_count=lambda _, n=cores: n, gpu_problem=lambda _: None),
                patch.object(CudaDevice, "float64_cores", lambda _: float("inf")),  # there is no card to ask
            ):
                if resources.choose_placement("auto", n_rows).of(task.learner, task.fits, data) == gpu:
                    beside.append(cores)
        return beside

    def run(self: threads.Threads, jobs: Any) -> Any:
        rounds.append([TimedTask(task.learner.name, on_gpu(len(self.design), task, data)) for task, data in jobs])
        for position, (task, data) in enumerate(jobs):
            timer, start = rounds[-1][position], time.process_time()
            result = threads.run_single_threaded(task, self.design, data, None, timer.spread)
            timer.seconds = time.process_time() - start
            yield position, result

    start = time.process_time()
    with patch.object(threads.Threads, "run", run):
        figures = ours.whole_estimate(study, n_jobs=1, device="cpu").figures
    tasks = [task for each in rounds for task in each]
    outside = time.process_time() - start - sum(task.seconds for task in tasks)
    profile = {
        name: sum(t.seconds for t in tasks if t.learner == name) for name in dict.fromkeys(t.learner for t in tasks)
    }
    seconds = {str(cores): outside + sum(round_seconds(each, cores) for each in rounds) for cores in CORES}
    fits, sent = sum(profile.values()), {str(n): sum(t.seconds for t in tasks if n in t.on_gpu) for n in CORES}
    return {
        "rows": len(study.data),
        "seconds": seconds,
        "peak_gb": figures["peak_gb"],
        "profile": profile | {"outside the fits": outside},
        "gpu_share": {
            "of the fits": {cores: each / fits for cores, each in sent.items()},
            "of the whole estimate": {cores: each / (fits + outside) for cores, each in sent.items()},
        },
    }


def tables(results: Results) -> str:
    return "\n\n".join(_table(run) for run in sorted(results["runs"].values(), key=lambda run: run["rows"]))


def _table(results: Results) -> str:
    seconds = results["seconds"]
    times = [f"{duration(each)} ({seconds['1'] / each:.1f}×)" for each in seconds.values()]
    shares = ", ".join(f"{name} {each / seconds['1']:.0%}" for name, each in results["profile"].items())
    rows = [[f"{results['rows']:,} rows", *times]]
    rows += [
        [f"CPU seconds {whole} that would go to a GPU", *(f"{share:.0%}" for share in by_cores.values())]
        for whole, by_cores in results["gpu_share"].items()
    ]
    return f"{table(['cores', *seconds], rows)}\n\nOn one core, with a peak of {results['peak_gb']:.2f} GB: {shares}."


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument(
        "--rows", type=int, help=f"by default {10 * FERTILITY_ROWS:,}, or 1,000 with --quick; other sizes are kept"
    )
    args = flags.parse_args()
    study, _ = simulated("paper", args.rows or (1_000 if args.quick else 10 * FERTILITY_ROWS), NOISE_COVARIATES)
    runs = {} if args.quick else (read_results("cores") or {}).get("runs", {})
    finish("cores", {"runs": runs | {str(len(study.data)): isolated(timed, study)}}, args, tables)


if __name__ == "__main__":
    # By the module's own name, under which the measuring process can find `timed`.
    import_module("benchmarks.studies.cores").main()

"""The few rows of each grid that the README and the manual quote."""

from collections.abc import Iterable
from math import hypot

from benchmarks.kit.tables import Results, duration, excess, table
from benchmarks.studies import one_core, presets, scaling, ten_tables
from benchmarks.studies.replication import published


def _span(values: Iterable[float], form: str = ".2f") -> str:
    """The least and the greatest of `values`, or one figure if they print alike."""
    ordered = sorted(values)
    low, high = format(ordered[0], form), format(ordered[-1], form)
    return low if low == high else f"{low} to {high}"


def _contests(stored: dict[str, Results]) -> dict[str, Results]:
    """Every whole estimate that was timed against DoubleML, by workload."""
    contests = dict(stored.get("continuous", {}).get("workloads", {}))
    if "accuracy" in stored:
        contests["steps and interactions, 4 covariates"] = stored["accuracy"]["interactions"]
    if "fertility" in stored:
        contests["the fertility sample"] = stored["fertility"]
    return contests


def _time_ratio(contest: Results) -> float:
    return contest["ours"]["seconds"] / contest["doubleml"]["seconds"]


def _overall(results: Results, side: str) -> tuple[float, float]:
    """One side's loss and time on the ten tables, each over CatBoost's."""
    loss = ten_tables.geometric_mean(list(ten_tables.loss_ratios(results, side).values()))
    time, catboost_time = (sum(ten_tables.seconds(results, each).values()) for each in (side, "catboost"))
    return loss, time / catboost_time


def _sides(results: Results) -> list[str]:
    first_split = next(iter(results["tables"].values()))[0]
    return [side for side in ten_tables.NAMES if side in first_split]


def _tables_lost(results: Results, rival: str, measure: str) -> int:
    """On how many tables our "loss" or "seconds" is above the rival's, in the splits that both ran."""
    count = 0
    for splits in results["tables"].values():
        ratios = [split["ours"][measure] / split[rival][measure] for split in splits if rival in split]
        count += ten_tables.geometric_mean(ratios) > 1
    return count


def _on_one_core(stored: dict[str, Results]) -> list[str]:
    lines = []
    if results := stored.get("one_core"):
        runs = [run for each in results["designs"].values() for run in each]
        rows, times = [run["rows"] for run in runs], list(map(one_core.time_ratio, runs))
        slowest = runs[times.index(max(times))]
        lines.append(
            f"- On {_span(rows, ',')} rows with ten covariates, mqiv takes **{_span(times, '.1f')} times the CPU "
            f"time** of DoubleML with LightGBM, the most at {slowest['rows']:,} rows. Its nuisances have "
            f"{_span(map(one_core.error_ratio, runs))} of that rival's error."
        )
    if results := stored.get("presets"):
        loss, time = presets.overall(results, "default")
        lines.append(
            f"- On one split of ten public tables, the Super Learner has **{loss:.3f} of CatBoost's test loss** in "
            f"{time:.2f} of its CPU time."
        )
    return lines


def readme(stored: dict[str, Results]) -> str:
    """Where mqiv wins and where it loses, against the strongest rivals."""
    lines = _on_one_core(stored)
    if results := stored.get("continuous"):
        lines += ["", f"In wall time on two cores, with version {results['environment']['versions']['mqiv']}:", ""]
    contests = _contests({name: results for name, results in stored.items() if name == "continuous"})
    if won := [each for each in contests.values() if _time_ratio(each) <= 1]:
        lines.append(
            f"- **Faster** than DoubleML with LightGBM on {len(won)} large or wide workloads: "
            f"{_span(map(_time_ratio, won))} of its time."
        )
    if results := stored.get("fertility"):
        lines.append(
            f"- On the fertility sample, whose {results['ours']['rows']:,} rows have only {results['distinct_rows']} "
            f"distinct covariate rows, mqiv takes {_time_ratio(results):.2f} of that rival's time."
        )
    for label, each in contests.items():
        if _time_ratio(each) > 1:
            lines.append(
                f"- **Slower** on {each['ours']['rows']:,} rows ({label}): {duration(each['ours']['seconds'])} against "
                f"{duration(each['doubleml']['seconds'])}, or {_time_ratio(each):.1f} times as long."
            )
    if results := stored.get("ten_tables"):
        loss, time = _overall(results, "ours")
        lines.append(
            f"- On three splits of the ten tables, it has {loss:.3f} of CatBoost's test loss in {time:.2f} of "
            f"its total time. CatBoost is more accurate on {_tables_lost(results, 'catboost', 'loss')} of them, and "
            f"faster on {_tables_lost(results, 'catboost', 'seconds')}."
        )
        if "autogluon" in _sides(results):
            loss, time = _overall(results, "autogluon")
            lines.append(
                f"- AutoGluon has {loss:.3f} of CatBoost's loss in {time:.1f} times its time, and is more accurate "
                f"than mqiv on {_tables_lost(results, 'autogluon', 'loss')} of the ten."
            )
    if results := stored.get("accuracy"):
        lost = sum(excess(each["loss"]) > 0 for each in results["real"].values())
        lines.append(
            f"- A much slower scikit-learn stack is more accurate on {lost} of {len(results['real'])} small data sets."
        )
    return "\n".join(lines)


def against_doubleml(stored: dict[str, Results]) -> str:
    rows = []
    for label, each in _contests(stored).items():
        times = [duration(each[side]["seconds"]) for side in ("ours", "doubleml")]
        losses = _span(map(excess, each["doubleml"]["loss"].values()), "+.1%")
        rows.append([label, f"{each['ours']['rows']:,}", *times, f"**{_time_ratio(each):.2f}**", losses])
    return table(["work", "rows", "mqiv", "DoubleML", "ratio", "mqiv's loss against DoubleML's"], rows)


def engine(results: Results) -> str:
    rows = []
    for side in _sides(results):
        by_table = "" if side == "catboost" else _span(ten_tables.loss_ratios(results, side).values())
        time = duration(sum(ten_tables.seconds(results, side).values()))
        rows.append([ten_tables.NAMES[side], f"{_overall(results, side)[0]:.3f}", by_table, time])
    return table(["", "loss over CatBoost's", "by table", "total time"], rows)


def sizes(*studies: Results) -> str:
    """Time and memory against rows, and with many covariates or levels."""
    runs: list[tuple[str, Results]] = []
    for results in studies:
        if "cases" in results:
            runs += [(case.label, run) for case, series in scaling.series(results) for run in series]
        else:
            runs += results["runs"].items()
    rows = [[label, f"{run['rows']:,}", duration(run["seconds"]), f"{run['peak_gb']:.2f} GB"] for label, run in runs]
    return table(["data", "rows", "time", "peak memory"], rows)


def partitioned(results: Results) -> str:
    run = max(results["sizes"], key=lambda each: each["rows"])
    return (
        f"In partitions, {run['rows']:,} rows take {duration(run['seconds'])} on two one-thread workers, with peaks of "
        f"{run['caller_gb']:.2f} GB in the caller and {run['worker_gb']:.2f} GB in a worker."
    )


def cores(results: Results) -> str:
    run = min(results["runs"].values(), key=lambda each: each["rows"])
    speed_up = {count: run["seconds"]["1"] / seconds for count, seconds in run["seconds"].items()}
    return (
        f"On {run['rows']:,} rows, 16 cores would be {speed_up['16']:.1f} times as fast as one, and 64 cores "
        f"{speed_up['64']:.1f} times. Beside 16 cores, a GPU would be given "
        f"{run['gpu_share']['of the whole estimate']['16']:.0%} of the CPU seconds."
    )


def paper(results: Results) -> str:
    """The ATT in the paper's Table 1, where exclusion is violated."""
    rows = []
    for row in results["table"]:
        if row["estimator"] == "att" and not row["exclusion"]:
            bias, spread, covered = published.ATT[False, row["n"]]
            figures = row["rmse"], hypot(bias, spread), row["coverage"], covered
            rows.append([f"{row['n']:,}", f"{row['replications']:,}", *(f"{each:.3f}" for each in figures)])
    return table(["rows", "samples", "RMSE", "paper's RMSE", "coverage", "paper's coverage"], rows)


def hardest(results: Results) -> str:
    """The two stress designs on which some estimand covers poorly, with the libraries that users run."""
    rows = []
    for label, run in results["coverage"].items():
        if not label.endswith("linear"):
            cells = ["{coverage[0]:.2f} ({silent_misses[0]:.2f})".format(**each) for each in run["estimands"].values()]
            rows.append([label, *cells])
    names = next(iter(results["coverage"].values()))["estimands"]
    return table(["design, library", *(f"`{name}`" for name in names)], rows)


def bias_warnings(results: Results) -> str:
    share = (
        results["warnings"].get("Confounding that the learners do not follow", 0) / results["groups"]["all"]["designs"]
    )
    return f"Of the random designs, {share:.1%} draw the warning of confounding that the learners do not follow."


def thin_cells(results: Results) -> str:
    rates = [rate[0] for run in results["thin_cells"].values() for rate in run["rates"].values()]
    return (
        "With 3 to 100 treated rows in one arm and a 0/1 outcome, `att`, `direct_effect` and the robust set reject a "
        f"true null at a rate of {_span(rates, '.3f')}."
    )


def analyses(results: Results) -> str:
    covered, rejected = [], []
    for scenario, rates in results["rates"].items():
        covered += [rate for name, rate in rates.items() if "cover" in name]
        if scenario.startswith("null"):
            rejected += [rate for name, rate in rates.items() if name.endswith("rejects")]
    return (
        f"Over {results['replications']:,} samples a design, the intervals of subgroups, projections, the sensitivity "
        f"curve and the robust set cover {_span(covered)} of the time. Their tests, and the exclusion test, reject a "
        f"true null at a rate of {_span(rejected, '.3f')}."
    )


def placebos(results: Results) -> str:
    rates = {label.split(", ")[0]: run["rates"]["joint"][0] for label, run in results["placebos"].items()}
    return (
        f"The joint placebo test rejects at a rate of {rates['multiplicative']:.3f} where the model holds, and "
        f"{rates['threshold']:.2f} under selection by a threshold."
    )


def seeds(results: Results) -> str:
    spreads = [run["spread"][0] for run in results["seeds"].values()]
    return f"On {len(spreads)} samples, the standard deviation of `att` over seeds is {_span(spreads)} standard errors."

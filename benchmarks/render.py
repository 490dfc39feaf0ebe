"""Rewrite the manual's tables and plots from benchmarks/results/. Nothing is measured."""

from argparse import ArgumentParser
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks.kit.record import ROOT, read_results, replace_section
from benchmarks.kit.tables import Results, duration, table
from benchmarks.studies import (
    accuracy,
    card,
    clusters,
    contest,
    continuous,
    cores,
    dask_overhead,
    inference_study,
    options,
    partitioned,
    scaling,
    startup,
    ten_tables,
    wide,
)
from benchmarks.studies.intervals import tables as intervals
from benchmarks.studies.replication import tables as replication
from benchmarks.studies.replication.simulations import PLANS
from mqiv.montecarlo import box_plots

TIMED = (
    "ten_tables",
    "fertility",
    "continuous",
    "scaling",
    "cores",
    "wide",
    "startup",
    "accuracy",
    "options",
    "dask_overhead",
)


class Section(NamedTuple):
    """What stands between `<!-- marker -->` and `<!-- /marker -->` in a page."""

    page: str
    marker: str
    results: Sequence[str]  # files of benchmarks/results/, without .json
    write: Callable[..., str]  # takes those of them that exist, in order


def _stored(names: Sequence[str]) -> dict[str, Results]:
    return {name: results for name in names if (results := read_results(name))}


def machines(stored: dict[str, Results]) -> str:
    """One row for each combination of hardware, device and versions that a stored figure comes from."""
    users: dict[tuple[str, str, str], list[str]] = {}
    for name, results in stored.items():
        parts = {f"{name} ({case})": each for case, each in results.get("cases", {}).items()} or {name: results}
        for label, part in parts.items():
            hardware = "{processor}, {cores} cores, {memory_gb:.0f} GB, {system}".format(
                **part["environment"]["hardware"]
            )
            versions = ", ".join(" ".join(pair) for pair in part["environment"]["versions"].items())
            users.setdefault((hardware, part["device"], versions), []).append(label)
    rows = [["all" if len(users) == 1 else ", ".join(labels), *key] for key, labels in users.items()]
    return table(["benchmarks", "hardware", "device", "versions"], rows)


def headline(stored: dict[str, Results]) -> str:
    """The README's ratios against the strongest rivals."""
    lines = []
    if results := stored.get("ten_tables"):
        ran = [side for side in ten_tables.NAMES if side in next(iter(results["tables"].values()))[0]]
        loss = {side: ten_tables.geometric_mean(list(ten_tables.loss_ratios(results, side).values())) for side in ran}
        time = {side: sum(ten_tables.seconds(results, side).values()) for side in ran}
        ours, *others = (
            f"{loss[side]:.3f}× CatBoost's test loss in {time[side] / time['catboost']:.2f}× its time"
            for side in ran
            if side != "catboost"
        )
        lines.append(f"- On ten public tables the Super Learner has **{ours}**.")
        lines[-1] += "".join(f" AutoGluon has {each}." for each in others)
    if results := stored.get("continuous"):
        ratios = [1 / contest.speed_up(each) for each in results["workloads"].values()]
        lines.append(
            f"- On four workloads with continuous covariates, a whole estimate takes **{min(ratios):.2f}× to "
            f"{max(ratios):.2f}× the time** of DoubleML with one LightGBM a nuisance."
        )
    if results := stored.get("fertility"):
        ours, cores = results["ours"], results["environment"]["hardware"]["cores"]
        lines.append(
            f"- On the fertility sample ({ours['rows']:,} rows, but only {results['distinct_rows']} distinct covariate "
            f"rows) it takes {duration(ours['seconds'])} on {cores} cores, **{contest.speed_up(results):.1f}× faster** "
            "than that rival."
        )
    return "\n".join(lines)


def _simulations(*sections: str) -> list[str]:
    return [f"replication_{name}" for name, plan in PLANS.items() if plan.section in sections]


SECTIONS = [
    Section("README.md", "headline", ["ten_tables", "fertility", "continuous"], lambda *_: headline(_stored(TIMED))),
    Section("docs/performance.md", "hardware", TIMED, lambda *_: machines(_stored(TIMED))),
    Section("docs/performance.md", "fertility", ["fertility"], contest.tables),
    Section("docs/performance.md", "continuous", ["continuous"], continuous.tables),
    Section("docs/performance.md", "ten-tables", ["ten_tables"], ten_tables.tables),
    Section("docs/performance.md", "cores", ["cores"], cores.tables),
    Section("docs/performance.md", "scaling", ["scaling"], scaling.tables),
    Section("docs/performance.md", "wide", ["wide"], wide.tables),
    Section("docs/performance.md", "accuracy", ["accuracy"], accuracy.tables),
    Section("docs/performance.md", "options", ["options"], options.tables),
    Section("docs/performance.md", "startup", ["startup"], startup.tables),
    Section("docs/gpu.md", "dask-overhead", ["dask_overhead"], dask_overhead.tables),
    *(
        Section("docs/partitioned.md", f"partitioned-{write.__name__}", ["partitioned"], write)
        for write in (partitioned.scaling, partitioned.agreement, partitioned.coverage)
    ),
    Section("docs/card.md", "card-estimates", ["card"], card.estimates),
    Section("docs/card.md", "card-variants", ["card"], card.variants),
    Section("docs/clusters.md", "clusters", ["clusters"], clusters.tables),
    *(
        Section("docs/intervals.md", write.__name__, ["intervals"], write)
        for write in (intervals.designs, intervals.coverage, intervals.seeds, intervals.placebos)
    ),
    Section("docs/inference.md", "inference-study", ["inference_study"], inference_study.tables),
    *(
        Section("docs/replication.md", section, _simulations(section), replication.att)
        for section in dict.fromkeys(plan.section for plan in PLANS.values())
    ),
    Section("docs/replication.md", "other-estimators", _simulations("table1", "harder"), replication.other_estimators),
    Section("docs/replication.md", "fertility-sample", ["replication_fertility"], replication.fertility_sample),
    Section("docs/replication.md", "fertility-estimates", ["replication_fertility"], replication.fertility_estimates),
    Section("docs/replication.md", "fertility-seeds", ["replication_fertility"], replication.fertility_seeds),
]


def write_tables(root: Path = ROOT) -> None:
    for section in SECTIONS:
        found = _stored(section.results).values()
        text = section.write(*found) if found else "This study has not been run."
        replace_section(root / section.page, section.marker, text)


def draw_plots(folder: Path = ROOT / "docs" / "img") -> None:
    folder.mkdir(parents=True, exist_ok=True)
    if timed := read_results("scaling"):
        scaling.draw(timed, folder / "scaling.png")
    if schooling := read_results("card"):
        card.draw(schooling, folder / "card.png")
    if table1 := read_results("replication_table1"):
        box_plots(table1["boxes"]).savefig(folder / "replication.png", dpi=110)


def main() -> None:
    ArgumentParser(description=__doc__).parse_args()
    write_tables()
    draw_plots()
    for name in dict.fromkeys(name for section in SECTIONS for name in section.results):
        print(f"{name}: {'rendered' if read_results(name) else 'no results yet'}")


if __name__ == "__main__":
    main()

"""Rewrite the tables and plots of the manual and of grids/ from benchmarks/results/. Nothing is measured."""

from argparse import ArgumentParser
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks import headlines
from benchmarks.kit.record import ROOT, read_results, replace_section
from benchmarks.kit.tables import Results, table
from benchmarks.studies import (
    accuracy,
    card,
    clusters,
    contest,
    continuous,
    cores,
    dask_overhead,
    inference_study,
    one_core,
    options,
    partitioned,
    presets,
    scaling,
    startup,
    ten_tables,
    wide,
)
from benchmarks.studies.instruments import tables as instruments
from benchmarks.studies.intervals import tables as intervals
from benchmarks.studies.outcomes import tables as outcomes
from benchmarks.studies.random_designs import tables as random_designs
from benchmarks.studies.replication import tables as replication
from benchmarks.studies.replication.simulations import PLANS
from mqiv.montecarlo import box_plots

TIMED = (
    "one_core",
    "presets",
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


def _simulations(*sections: str) -> list[str]:
    return [f"replication_{name}" for name, plan in PLANS.items() if plan.section in sections]


_GRIDS = "benchmarks/grids"
_RACED = ["fertility", "continuous", "accuracy"]

SECTIONS = [
    Section(
        "README.md",
        "headline",
        [*_RACED, "ten_tables", "one_core", "presets"],
        lambda *_: headlines.readme(_stored(TIMED)),
    ),
    Section("docs/tutorial.md", "card-estimates", ["card"], card.estimates),
    Section("docs/tutorial.md", "card-variants", ["card"], card.variants),
    Section("docs/performance.md", "one-core", ["one_core"], one_core.tables),
    Section("docs/performance.md", "presets", ["presets"], presets.summary),
    Section("docs/performance.md", "doubleml", _RACED, lambda *_: headlines.against_doubleml(_stored(_RACED))),
    Section("docs/performance.md", "engine", ["ten_tables"], headlines.engine),
    Section("docs/performance.md", "sizes", ["scaling", "wide"], headlines.sizes),
    Section("docs/performance.md", "partitioned", ["partitioned"], headlines.partitioned),
    Section("docs/performance.md", "cores", ["cores"], headlines.cores),
    Section("docs/validation.md", "paper", ["replication_table1"], headlines.paper),
    Section("docs/validation.md", "fertility-estimates", ["replication_fertility"], replication.fertility_estimates),
    Section("docs/validation.md", "coverage", ["random_designs"], random_designs.headline),
    Section("docs/validation.md", "hardest", ["intervals"], headlines.hardest),
    Section("docs/validation.md", "bias-warnings", ["random_designs"], headlines.bias_warnings),
    Section("docs/validation.md", "thin-cells", ["intervals"], headlines.thin_cells),
    Section(f"{_GRIDS}/random_designs.md", "by-feature", ["random_designs"], random_designs.by_feature),
    Section("docs/validation.md", "analyses", ["inference_study"], headlines.analyses),
    Section("docs/validation.md", "placebos", ["intervals"], headlines.placebos),
    Section("docs/validation.md", "outcomes", ["outcomes"], outcomes.headline),
    Section("docs/outcomes.md", "rotterdam", ["outcomes"], outcomes.rotterdam),
    *(
        Section(f"{_GRIDS}/outcomes.md", f"outcomes-{write.__name__}", ["outcomes"], write)
        for write in (outcomes.coverage, outcomes.family, outcomes.sharing)
    ),
    Section("docs/validation.md", "seeds", ["intervals"], headlines.seeds),
    Section("docs/instruments.md", "instruments-example", ["instruments"], instruments.example),
    Section("docs/instruments.md", "instruments-power", ["instruments"], instruments.power),
    Section("docs/instruments.md", "instruments-coverage", ["instruments"], instruments.headline),
    Section(f"{_GRIDS}/instruments.md", "instruments", ["instruments"], instruments.grid),
    Section(f"{_GRIDS}/instruments.md", "instruments-times", ["instruments"], instruments.times),
    Section(f"{_GRIDS}/performance.md", "hardware", TIMED, lambda *_: machines(_stored(TIMED))),
    Section(f"{_GRIDS}/performance.md", "presets", ["presets"], presets.tables),
    Section(f"{_GRIDS}/performance.md", "fertility", ["fertility"], contest.tables),
    Section(f"{_GRIDS}/performance.md", "continuous", ["continuous"], continuous.tables),
    Section(f"{_GRIDS}/performance.md", "ten-tables", ["ten_tables"], ten_tables.tables),
    Section(f"{_GRIDS}/performance.md", "cores", ["cores"], cores.tables),
    Section(f"{_GRIDS}/performance.md", "scaling", ["scaling"], scaling.tables),
    Section(f"{_GRIDS}/performance.md", "wide", ["wide"], wide.tables),
    Section(f"{_GRIDS}/performance.md", "accuracy", ["accuracy"], accuracy.tables),
    Section(f"{_GRIDS}/performance.md", "options", ["options"], options.tables),
    Section(f"{_GRIDS}/performance.md", "startup", ["startup"], startup.tables),
    Section(f"{_GRIDS}/performance.md", "dask-overhead", ["dask_overhead"], dask_overhead.tables),
    *(
        Section(f"{_GRIDS}/partitioned.md", f"partitioned-{write.__name__}", ["partitioned"], write)
        for write in (partitioned.scaling, partitioned.agreement, partitioned.coverage)
    ),
    Section(f"{_GRIDS}/clusters.md", "clusters", ["clusters"], clusters.tables),
    *(
        Section(f"{_GRIDS}/intervals.md", write.__name__, ["intervals"], write)
        for write in (
            intervals.designs,
            intervals.coverage,
            intervals.thin_cells,
            intervals.sources,
            intervals.seeds,
            intervals.placebos,
        )
    ),
    Section(f"{_GRIDS}/analyses.md", "inference-study", ["inference_study"], inference_study.tables),
    *(
        Section(f"{_GRIDS}/replication.md", section, _simulations(section), replication.att)
        for section in dict.fromkeys(plan.section for plan in PLANS.values())
    ),
    Section(
        f"{_GRIDS}/replication.md", "other-estimators", _simulations("table1", "harder"), replication.other_estimators
    ),
    Section(f"{_GRIDS}/replication.md", "fertility-sample", ["replication_fertility"], replication.fertility_sample),
    Section(f"{_GRIDS}/replication.md", "fertility-seeds", ["replication_fertility"], replication.fertility_seeds),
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

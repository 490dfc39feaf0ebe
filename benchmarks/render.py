"""Rewrite the docs' tables and the scaling plot from benchmarks/results/. Nothing is measured."""

from argparse import ArgumentParser
from importlib import import_module
from pathlib import Path

from benchmarks import _contest, dask_overhead, scaling
from benchmarks._record import ROOT, read_results, replace_section
from benchmarks._tables import Results, duration, goal_table, table

BENCHMARKS = ("fertility", "continuous", "scaling", "wide", "startup", "accuracy", "options", "dask_overhead")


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
    """The README's ratios against the scikit-learn stack."""
    lines = []
    for name in ("fertility", "continuous"):
        if results := stored.get(name):
            ours, baseline, rows = results["ours"], results["baseline"], f"{results['ours']['rows']:,} rows"
            work = (
                f"The fertility sample ({rows}, but only {results['distinct_rows']} distinct covariate rows)"
                if name == "fertility"
                else f"Ten continuous covariates ({rows})"
            )
            lines.append(
                f"- {work}: {duration(ours['seconds'])} on {results['environment']['hardware']['cores']} cores, "
                f"**{_contest.speed_up(results):.0f}× faster** than a scikit-learn stack "
                f"({duration(baseline['seconds'])}{', extrapolated' if baseline['extrapolated'] else ''})."
            )
    return "\n".join(lines)


def draw_scaling(stored: dict[str, Results], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    ax = figure.subplots()
    for case, runs in scaling.series(stored["scaling"]):
        ax.plot([run["rows"] for run in runs], [run["seconds"] for run in runs], "o-", label=f"mqiv: {case.label}")
    for name, marker in (("continuous", "^"), ("fertility", "s")):
        if results := stored.get(name):
            baseline = results["baseline"]
            label = f"scikit-learn stack: {name}" + (" (extrapolated)" if baseline["extrapolated"] else "")
            ax.plot(results["ours"]["rows"], baseline["seconds"], marker, color="0.25", label=label)
    ax.set(xscale="log", yscale="log", xlabel="rows", ylabel="seconds for one estimate")
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.yaxis.set_major_formatter("{x:,g}")
    ax.grid(color="0.9")
    figure.legend(fontsize="small", loc="outside lower center", ncols=2, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)


def _replace_if_marked(path: Path, marker: str, text: str) -> None:
    if text and path.exists() and f"<!-- {marker} -->" in path.read_text(encoding="utf-8"):
        replace_section(path, marker, text)


def render(stored: dict[str, Results], root: Path = ROOT) -> None:
    page, goals = root / "docs" / "performance.md", []
    for name, results in stored.items():
        benchmark = import_module(f"benchmarks.{name}")
        text = benchmark.tables(results)
        if name == "scaling":
            draw_scaling(stored, page.parent / "img" / "scaling.png")
            text = f"![Time against rows, on logarithmic axes](img/scaling.png)\n\n{text}"
        if benchmark is dask_overhead:
            _replace_if_marked(page.with_name("gpu.md"), "dask-overhead", text)
        else:
            replace_section(page, name, text)
            goals += benchmark.goals(results)
    if stored:
        replace_section(page, "targets", goal_table(goals))
        replace_section(page, "hardware", machines(stored))
    _replace_if_marked(root / "README.md", "headline", headline(stored))


def main() -> None:
    ArgumentParser(description=__doc__).parse_args()
    stored = {name: results for name in BENCHMARKS if (results := read_results(name))}
    render(stored)
    for name in BENCHMARKS:
        print(f"{name}: {'rendered' if name in stored else 'no results yet'}")


if __name__ == "__main__":
    main()

"""The tables of benchmarks/grids/intervals.md."""

from benchmarks.kit.tables import Results, provenance, table
from benchmarks.studies.intervals.designs import DESIGNS


def _cell(pair: list[float], form: str) -> str:
    return f"{pair[0]:{form}} ({pair[1]:{form.lstrip('+')}})"


def designs(results: Results) -> str:
    names = dict.fromkeys(label.split(", ")[0] for label in results["coverage"])
    return table(["design", "definition"], [[f"`{name}`", str(DESIGNS[name].__doc__)] for name in names])


def coverage(results: Results) -> str:
    runs, parts = results["coverage"], []
    names = list(next(iter(runs.values()))["estimands"])
    figures = {"coverage": "coverage", "silent_misses": "misses with no warning", "bias": "bias in standard errors"}
    for figure, title in figures.items():
        form = "+.2f" if figure == "bias" else ".3f"
        rows = []
        for label, run in runs.items():
            found = run["estimands"]
            last = str(run["replications"]) if figure != "bias" else _cell(found["att"]["rmse_ratio"], ".2f")
            rows.append([label, *(_cell(found[name][figure], form) for name in names), last])
        parts.append(table([title, *names, "samples" if figure != "bias" else "RMSE ratio of att"], rows))
    return "\n\n".join([*parts, provenance(results)])


def thin_cells(results: Results) -> str:
    runs = results["thin_cells"]
    rows = [
        [label, *(_cell(each, ".3f") for each in (*run["rates"].values(), run["silent"])), str(run["replications"])]
        for label, run in runs.items()
    ]
    tests = next(iter(runs.values()))["rates"]
    return table(["treated rows in one arm", *tests, "any of them, with no warning", "samples"], rows)


def sources(results: Results) -> str:
    (run,) = results["sources"].values()
    rows = [[name, _cell(error, "+.2f")] for name, error in run["errors"].items()]
    return table([f"{run['replications']} samples", "mean error of att, in standard errors"], rows)


def seeds(results: Results) -> str:
    rows = [
        [
            label,
            "{att:.3f} ({std_error:.3f})".format(**run),
            f"{run['draws']:.1f}",
            _cell(run["spread"], ".2f"),
            str(run["seeds"]),
        ]
        for label, run in results["seeds"].items()
    ]
    return table(["sample", "att (standard error)", "draws of the folds", "sd over seeds, in SE", "seeds"], rows)


def placebos(results: Results) -> str:
    tests = ("all", "treated", "joint")
    rows = [
        [label, *(_cell(run["rates"][test], ".3f") for test in tests), str(run["replications"])]
        for label, run in results["placebos"].items()
    ]
    return table(["selection", *tests, "samples"], rows)

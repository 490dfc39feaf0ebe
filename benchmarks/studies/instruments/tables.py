"""The study's tables, for the manual and for the full grid."""

from collections.abc import Iterable

from benchmarks.kit.tables import Results, duration, table
from benchmarks.studies.instruments.designs import DESIGNS, VIOLATIONS


def _cases(results: Results, names: Iterable[str], library: str) -> dict[str, Results]:
    found = results["coverage"]
    return {f"`{name}`": found[key] for name in names if (key := f"{name}, {library}") in found}


def _bias(case: Results) -> str:
    return f"{(case['mean'] - case['truth']) / case['std_error']:+.2f}"


def headline(results: Results) -> str:
    rows = [
        [name, str(c["samples"]), f"{c['coverage']:.3f}", _bias(c), f"{c['error_ratio']:.2f}", f"{c['rejected']:.3f}"]
        for name, c in _cases(results, DESIGNS, "smooth").items()
    ]
    return table(["design", "samples", "coverage", "bias / SE", "SE / SE with true nuisances", "test rejects"], rows)


def power(results: Results) -> str:
    rows = [
        [name, str(case["samples"]), f"{case['mean']:.2f}", f"{case['rejected']:.2f}"]
        for name, case in _cases(results, VIOLATIONS, "smooth").items()
    ]
    return table(["design", "samples", "mean estimate", "test rejects"], rows)


def grid(results: Results) -> str:
    figures = {
        "truth": "true ATT",
        "mean": "mean",
        "sd": "sd",
        "std_error": "mean SE",
        "coverage": "coverage",
        "oracle_coverage": "coverage with true nuisances",
        "error_ratio": "SE ratio",
        "distance": "distance",
        "rejected": "test rejects",
        "warned": "warned",
    }
    rows = [
        [name, library, str(case["samples"]), *(f"{case[key]:.3f}" for key in figures)]
        for library in ("smooth", "default")
        for name, case in _cases(results, DESIGNS, library).items()
    ]
    return table(["design", "library", "samples", *figures.values()], rows)


def times(results: Results) -> str:
    cases = {f"{name}, 20,000 rows": (each["seconds"], each["binary"]) for name, each in results["times"].items()}
    cases["the manual's example"] = tuple(results["example"][name]["seconds"] for name in ("sexes", "same"))
    rows = [[name, duration(own), duration(binary), f"{own / binary:.1f}"] for name, (own, binary) in cases.items()]
    return table(["instrument", "CPU time", "cut in two", "ratio"], rows)


def example(results: Results) -> str:
    found = results["example"]

    def cell(each: Results) -> str:
        return f"{each['estimate']:.2f} ({each['std_error']:.2f})"

    estimates = [
        [f"`{name}`", *(cell(found[instrument]["estimates"][name]) for instrument in ("sexes", "same"))]
        for name in ("att", "wald")
    ]
    arms = [
        [each["arm"], f"{each['n_treated'] / each['n_rows']:.3f}", cell(each) if each["std_error"] else "reference"]
        for each in found["direct_effects"]["estimates"]
    ]
    test = found["test"]
    return "\n\n".join(
        [
            table(["weeks worked (SE)", "four arms", "merged into same sex"], estimates),
            table(["arm", "share treated", "direct effect (SE)"], arms),
            f"The test gives χ²({test['df']}) = {test['statistic']:.2f}, p = {test['p_value']:.2f}.",
        ]
    )

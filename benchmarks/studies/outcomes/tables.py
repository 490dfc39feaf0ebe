"""The study's figures as Markdown."""

from benchmarks.kit.tables import Results, table
from benchmarks.studies.outcomes.measures import CASES

_HEADLINES = ("missing", "missing_dropped", "risk", "risk_dropped")


def coverage(stored: Results, names: tuple[str, ...] = tuple(CASES)) -> str:
    rows = []
    for name in names:
        each = stored["coverage"][name]
        figures = f"{each['coverage']:.3f}", f"{each['bias_in_se']:+.2f}", f"{each['sd_over_se']:.2f}"
        rows.append([CASES[name].label, f"{each['n_samples']:,}", *figures, f"{each['warned']:.0%}"])
    return table(["outcome", "samples", "coverage", "bias / SE", "sd / SE", "warned"], rows)


def family(stored: Results) -> str:
    rows = [[name, f"{share:.3f}"] for name, share in stored["family"]["rejected"].items()]
    return table(["procedure, at 5%", f"any false finding, in {stored['family']['n_samples']:,} samples"], rows)


def sharing(stored: Results) -> str:
    rows = [
        [library, f"{each['together']:.1f}", f"{each['apart']:.1f}", f"{each['together'] / each['apart']:.2f}"]
        for library, each in stored["sharing"].items()
    ]
    return table(["learners", "one call, CPU s", "eight calls, CPU s", "ratio"], rows)


def headline(stored: Results) -> str:
    error, times = stored["family"]["rejected"]["step-down p-values"], stored["sharing"]["default"]
    return (
        f"{coverage(stored, _HEADLINES)}\n\nOver eight correlated outcomes with no effect, the step-down p-values gave "
        f"a false finding in {error:.1%} of {stored['family']['n_samples']:,} samples. With the default library, eight "
        f"outcomes take {times['together'] / times['apart']:.0%} of the CPU time of eight calls."
    )


def rotterdam(stored: Results) -> str:
    example, rows = stored["rotterdam"], []
    for horizon, each in example["joint"]["att"]["estimates"].items():
        spans = (f"{100 * each[f'{kind}_lower']:.1f} to {100 * each[f'{kind}_upper']:.1f}" for kind in ("ci", "joint"))
        direct = example["joint"]["direct_effect"]["estimates"][horizon]
        year = f"{100 * direct['estimate']:.0f} ({100 * direct['std_error']:.0f})"
        rows.append([horizon, str(example["n_unseen"][horizon]), f"{100 * each['estimate']:.1f}", *spans, year])
    header = ["years", "censored before", "ATT", "95% interval", "simultaneous band", "direct effect (SE)"]
    return (
        f"{table(header, rows)}\n\nEffects are on the risk of death, in percentage points, among {example['n_rows']} "
        f"women. The test that every ATT is 0 has p = {example['joint']['att']['test']['p_value']:.2f}."
    )

"""A result as one self-contained HTML page."""

import os
import warnings
from base64 import b64encode
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from html import escape
from io import BytesIO
from typing import Any

from mqiv import plots
from mqiv._method.few_clusters import check_clusters
from mqiv._method.fit import devices
from mqiv._method.warnings import warn_of_weaknesses
from mqiv._output.storage import data_hash
from mqiv._output.summary import estimates_table, nuisance_table
from mqiv._output.tables import Table
from mqiv._result import Result
from mqiv.analysis import Diagnostics, EffectRatio, Effects, PlaceboTest, Sensitivity
from mqiv.analysis._base import Analysis
from superlearner import atomic_write

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 62rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; line-height: 1.25; }
h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #bbb; }
.mqiv, pre { overflow-x: auto; }
.mqiv p:last-child { color: #555; font-size: 0.9rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal; }
th, td { padding: 0.2rem 0.7rem; border-bottom: 1px solid #e2e2e2; }
thead th { border-bottom: 1px solid #777; }
tbody th { font-weight: normal; }
img { width: 30rem; max-width: 100%; vertical-align: top; margin: 0.5rem 0.5rem 0.5rem 0; }
dl { display: grid; grid-template-columns: max-content 1fr; gap: 0.15rem 1.2rem; }
dt { color: #555; }
dd { margin: 0; white-space: pre-line; }
.warning { border-left: 4px solid #d55e00; background: #fdf3ec; padding: 0.5rem 0.8rem; }
@media print { table, img { break-inside: avoid; } }
"""
_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>{style}</style>
</head>
<body>
<h1>{title}</h1>
{body}
</body>
</html>
"""


def write_report(
    result: Result,
    path: str | os.PathLike[str],
    *,
    analyses: Iterable[Analysis] = (),
    level: float = 0.95,
    title: str | None = None,
) -> None:
    """Write one HTML page with the estimates, diagnostics, plots and settings. It needs no other file and no network.

    Placebo tests, and the ATT as a ratio, are on the page wherever the result has them.

    Parameters
    ----------
    result : mqiv.Result
        The estimate to show.
    path : path
        The file to write or replace.
    analyses : iterable, optional
        Finished analyses to add, such as ``[result.subgroups("black"), result.sensitivity()]``.
    level : float, default 0.95
        The confidence level.
    title : str, optional
        The page's heading; by default, that of the table of estimates.

    Examples
    --------
    >>> import mqiv
    >>> data = mqiv.datasets.simulate(2000)
    >>> result = mqiv.estimate(data, **data.attrs["roles"], learners=["mean", "linear"])
    >>> mqiv.write_report(result, "report.html", analyses=[result.exclusion_test()])
    """
    if not isinstance(result, Result):
        raise ValueError(f"write_report takes the result of mqiv.estimate, not a {type(result).__name__}.")
    analyses = [analyses] if isinstance(analyses, Analysis | str) else list(analyses)
    for each in analyses:
        if not isinstance(each, Analysis):
            raise ValueError(f"analyses takes finished analyses, such as [result.sensitivity()], not {each!r}.")
    estimates = estimates_table(result, level)
    diagnostics = [each for each in analyses if isinstance(each, Diagnostics)] or [result.diagnostics()]
    findings = result._findings(level)
    ratio = findings["effect_ratio"]
    ratios = [each for each in analyses if isinstance(each, EffectRatio)]
    if ratio and all(each.estimand != ratio.estimand for each in ratios):
        ratios.insert(0, ratio)
    placebos = [each for each in analyses if isinstance(each, PlaceboTest)]
    if not placebos and findings["placebo_test"]:
        placebos = [findings["placebo_test"]]
    sections = {
        "Estimates": [
            *_cautions(result, placebos),
            Table("", estimates.table, estimates.notes).html(),
            _picture(partial(plots.estimates, result, level=level), "The estimates", len(result.estimands)),
            *(each._repr_html_() for each in ratios),
        ],
        "Placebo tests": [each._repr_html_() for each in placebos],
        "Analyses": [
            _analysis(each) for each in analyses if not isinstance(each, Diagnostics | EffectRatio | PlaceboTest)
        ],
        "Diagnostics": [
            _picture(partial(plots.first_stage, result), "The first stage over the rows"),
            _picture(partial(plots.overlap, result), "The instrument's probability in each arm"),
            *(each._repr_html_() for each in diagnostics),
        ],
        "Learners": _learners(result),
        "How this was made": [
            _provenance(result),
            f"<details><summary>The summary as text</summary><pre>{escape(result.summary(level))}</pre></details>",
        ],
    }
    body = "\n".join(f"<h2>{heading}</h2>\n" + "\n".join(parts) for heading, parts in sections.items() if parts)
    page = _PAGE.format(title=escape(title or estimates.title), style=_STYLE, body=body)
    with atomic_write(path) as file:
        file.write(page.encode(errors="backslashreplace"))


def _cautions(result: Result, placebos: list[PlaceboTest]) -> list[str]:
    """The estimate's own warnings, which a reader of the page would otherwise never see."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        if result.data.groupings is not None:  # else its intervals do not allow for few clusters, as the warning says
            check_clusters(result)
        warn_of_weaknesses(result)
    messages = [str(each.message) for each in caught or ()]
    messages += [each._verdict() for each in placebos if each.rejects]
    for split in result.splits:
        for nuisance, report in split.reports.items():
            messages += [f"{learner} was dropped from {nuisance}: {why}" for learner, why in report.failures.items()]
    return [f'<p class="warning">{escape(message)}</p>' for message in dict.fromkeys(messages)]


def _analysis(analysis: Analysis) -> str:
    table = analysis._repr_html_()
    if isinstance(analysis, Effects):
        return table + _picture(partial(plots.subgroups, analysis), analysis.title, len(analysis.labels) + 1)
    if isinstance(analysis, Sensitivity) and any(analysis.bias):
        return table + _picture(partial(plots.sensitivity, analysis), "The ATT against the bias")
    return table


def _learners(result: Result) -> list[str]:
    if not result.splits[0].reports:
        return []
    table = nuisance_table(result)
    return [
        Table("Held-out mean squared error of each nuisance, and the learners' weights", table).html(),
        _picture(partial(plots.learner_weights, result), "Learner weights", table.shape[1]),
        _picture(partial(plots.learner_risks, result), "Learner risks", table.shape[1]),
    ]


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        # Nuisances that have the same library share a line.
        keys: dict[str, list[str]] = {}
        for key, each in value.items():
            keys.setdefault(_text(each).replace("\n", "; "), []).append(key)
        return "\n".join(f"{', '.join(names)}: {text}" for text, names in keys.items())
    return ", ".join(map(_text, value)) if isinstance(value, list | tuple) else str(value)


def _provenance(result: Result) -> str:
    facts = {
        **result.data.roles,
        "covariates": list(result.data.covariates) or "none",
        "fixed effects": list(result.data.fixed_effects) or None,
        "placebos": None if result.data.placebos is None else list(result.data.placebos),
        **result.settings,
        "ran on": devices(result) or None,
        "versions": [f"{package} {version}" for package, version in result.versions.items()],
        "SHA-256 of the data": data_hash(result.data),
    }
    rows = (
        f"<dt>{escape(name)}</dt><dd>{escape(_text(fact))}</dd>" for name, fact in facts.items() if fact is not None
    )
    return f"<dl>{''.join(rows)}</dl>"


def _picture(draw: Callable[..., Any], description: str, rows: int = 7) -> str:
    """An embedded SVG image, drawn without pyplot so that it needs no display and leaves no figure open."""
    import matplotlib
    from matplotlib.figure import Figure

    picture = BytesIO()
    # Text stays text, so the browser's fonts supply the letters that matplotlib's lack.
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "mqiv", "text.usetex": False}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure = Figure(figsize=(6.4, 1.1 + 0.35 * rows), layout="constrained")
        draw(ax=figure.subplots())
        figure.savefig(picture, format="svg", metadata={"Date": None})
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{b64encode(picture.getvalue()).decode()}">'

"""A result as one self-contained HTML page."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from mqiv._outcomes.results import Results
from mqiv._report import detail, page, results, several
from mqiv._report.checks import run_checks
from mqiv._report.finding import assumptions, finding
from mqiv._report.sample import sample
from mqiv._report.study import Study
from mqiv._result import Result
from mqiv.analysis._base import Analysis
from superlearner import atomic_write


def write_report(
    result: Result | Results,
    path: str | os.PathLike[str],
    *,
    analyses: Iterable[Analysis] | Mapping[Any, Iterable[Analysis]] = (),
    level: float = 0.95,
    title: str | None = None,
) -> None:
    """Write one HTML page for a reader who does not know the model. It needs no other file and no network.

    It opens with the finding, the assumptions and the checks in plain words. Then come the sample and its balance,
    every estimate, any placebo tests and analyses, and last the diagnostics, learners and settings.

    Parameters
    ----------
    result : mqiv.Result or mqiv.Results
        The estimate to show. Partitions are read again for balance and diagnostics. If they cannot be, as for a saved
        result, the page says so and goes without.
    path : path
        The file to write or replace.
    analyses : iterable, optional
        Finished analyses to add, such as ``[result.subgroups("black"), result.sensitivity()]``; for `Results`,
        a dict of such lists by outcome or horizon.
    level : float, default 0.95
        The confidence level.
    title : str, optional
        The page's heading; by default, it names the treatment and the outcome.

    Examples
    --------
    >>> import mqiv
    >>> data = mqiv.datasets.simulate(2000)
    >>> result = mqiv.estimate(data, **data.attrs["roles"], learners=["mean", "linear"])
    >>> mqiv.write_report(result, "report.html", analyses=[result.exclusion_test()])
    """
    if isinstance(result, Results):
        by_outcome = analyses or {}
        if not isinstance(by_outcome, Mapping) or not set(by_outcome) <= set(result):
            raise ValueError(f"With several results, analyses takes a dict of lists, with keys among {list(result)}.")
        text = several.whole(result, {key: _listed(each) for key, each in by_outcome.items()}, level, title)
    elif isinstance(result, Result):
        text = _whole(result, _listed(analyses), level, title)
    else:
        raise ValueError(f"write_report takes the result of mqiv.estimate, not a {type(result).__name__}.")
    with atomic_write(path) as output:
        output.write(text.encode(errors="backslashreplace"))


def _listed(analyses: Any) -> list[Analysis]:
    listed: list[Any] = [analyses] if isinstance(analyses, Analysis | str) else list(analyses)
    for each in listed:
        if not isinstance(each, Analysis):
            raise ValueError(f"analyses takes finished analyses, such as [result.sensitivity()], not {each!r}.")
    return listed


def _whole(result: Result, analyses: list[Analysis], level: float, title: str | None) -> str:
    study = Study(result, analyses, level)
    checks = run_checks(study)
    sections = {
        "The finding": finding(study, checks),
        "What must be assumed": assumptions(study),
        "The checks": [check.html() for check in checks],
        "The sample": sample(study),
        "Estimates": results.estimates(study),
        "Placebo tests": results.placebos(study),
        "Further analyses": results.analyses(study),
        "Diagnostics": detail.diagnostics(study),
        "Learners": detail.learners(study),
        "How this was made": detail.provenance(study),
    }
    heading = f"The effect of {study.treatment} on {study.outcome}"
    if not study.is_effect:
        heading = f"{study.entry.label}: {study.outcome}, with the instrument {study.instrument}"
    subtitle = f"{study.facts.n_rows:,} rows"
    if study.facts.source.file:
        subtitle += f" of {study.facts.source.file}"
    if study.subset:
        subtitle += f", {study.where}"
    return page.whole(title or heading, subtitle, sections)

"""The page of several outcomes, or of one at several horizons."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from mqiv._outcomes.display import label
from mqiv._outcomes.results import Results
from mqiv._report import detail, page, results
from mqiv._report.checks import run_checks
from mqiv._report.finding import assumptions, finding
from mqiv._report.sample import sample
from mqiv._report.study import Study
from mqiv.analysis._base import Analysis


def whole(every: Results, analyses: Mapping[Any, list[Analysis]], level: float, title: str | None) -> str:
    """The joint inference, what all outcomes share, and then each one's finding, checks and analyses."""
    studies = {key: Study(result, analyses.get(key, []), level) for key, result in every.items()}
    # An outcome that is seen in part needs one more assumption.
    first = max(studies.values(), key=lambda study: study.facts.source.unseen is not None)
    family = every._family(level, first.estimand)
    show = page.Exhibits("Sample: as the notes below the first table say.")
    picture = (
        "The bars are the usual intervals. The band holds at all the horizons at once."
        if family.time
        else "Thick bars are the usual intervals, and thin ones hold for all outcomes at once."
    )
    sections = {
        "The findings together": [
            show.table(
                family.overview(),
                "Among several effects, one may stand out by chance. If you pick a row after seeing the table, use its "
                "adjusted p-value and its joint interval.",
            ),
            show.picture(
                "The estimates and their intervals",
                picture,
                partial(every.plot, level=level, estimand=first.estimand),
                7 if family.time else 2 + len(every),
            ),
            show.table(family.for_paper(3), "The usual estimates stand beside ours. Each rests on other assumptions."),
        ],
        "What must be assumed": assumptions(first),
        f"The sample of {first.outcome}": sample(first),
        "Placebo tests": results.placebos(first),
    }
    for key, study in studies.items():
        checks = run_checks(study)
        sections[f"At the horizon {label(key)}" if family.time else f"The outcome {key}"] = [
            *finding(study, checks),
            *(check.html() for check in checks),
            *results.estimates(study),
            *results.analyses(study),
        ]
    sections["How this was made"] = detail.provenance(first)
    return page.whole(title or family.title, f"{first.facts.n_read:,} rows read, {first.where}", sections)

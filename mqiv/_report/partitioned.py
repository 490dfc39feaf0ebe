"""The page of an estimate on partitioned data, which has what sums can tell."""

import json

from mqiv._output.summary import estimates_table, nuisance_table
from mqiv._output.tables import Table, figure, percent
from mqiv._partitioned.result import PartitionedResult
from mqiv._report import page
from mqiv.analysis._base import Analysis

_MEANINGS = {
    "att": "Among the treated, the effect of {treatment} on {outcome}",
    "wald": "If {instrument} has no direct effect, the effect of {treatment} on {outcome} among the treated",
    "single_arm": "If {instrument} has no direct effect, the effect of {treatment} on {outcome} among the treated",
    "direct_effect": "Among the treated, the direct effect of {instrument} on {outcome}",
}


def whole(result: PartitionedResult, analyses: list[Analysis], level: float, title: str | None) -> str:
    roles, rows = result.roles, f"{result.sample['n_rows']:,} rows"
    name = next(name for name in _MEANINGS if name in result.estimands)
    estimate, exhibits = result.estimates[name], page.Exhibits(rows)
    lower, upper = map(figure, estimate.interval(level))
    finding = (
        f"{_MEANINGS[name].format(**roles)} is estimated at {figure(estimate.estimate)} "
        f"({percent(level)} interval {lower} to {upper})."
    )
    details = json.dumps({"roles": roles, "settings": result.settings, "versions": result.versions}, indent=1)
    sections = {
        "The finding": [page.paragraph(finding, "finding")],
        "Warnings": [page.paragraph(each, "check doubt") for each in result.cautions],
        "Estimates": [
            exhibits.table(
                estimates_table(result, level), "They rest on the assumptions of the MQIV model, which no data prove."
            )
        ],
        "Further analyses": [exhibits.table(each._table(), "") for each in analyses],
        "Learners": [
            page.Exhibits(f"{result.sample['n_sampled']:,} rows").table(
                Table("Nuisances", nuisance_table(result)), "A lower loss is better."
            )
        ],
        "How this was made": [
            page.paragraph("The data stayed in partitions, so balance and the diagnostics of rows were not checked."),
            page.folded("Roles, settings and versions", details),
        ],
    }
    cause = roles["instrument" if name == "direct_effect" else "treatment"]
    return page.whole(title or f"The effect of {cause} on {roles['outcome']}", rows, sections)

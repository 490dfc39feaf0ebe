"""What is shown of a result."""

from collections.abc import Sequence
from dataclasses import asdict
from math import isfinite
from statistics import fmean
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._method.checks import WEAK_F
from mqiv._method.comparators import COMPARATORS
from mqiv._method.estimands import ESTIMANDS
from mqiv._method.facts import Facts
from mqiv._method.fit import Fit, NuisanceReport, devices, first_stage_f
from mqiv._method.inference import tidy_table
from mqiv._method.many_values.checks import thin_arms
from mqiv._method.plausibility import possible_effects, possible_intervals
from mqiv._output.names import Names, subset_of, with_chosen_level
from mqiv._output.tables import Table, Text, figure, percent, plain
from mqiv._wording import counted, decimals, percentage

_MOST_ARMS_LISTED = 12
_COMPARED_VALUES = (
    "The first stage and the direct effect compare values of it whose uptake is two standard deviations apart."
)


def learner_table(fit: Fit, field: str) -> pd.DataFrame:
    """The learners' "weights" or "risks" in each fitted nuisance, averaged over folds and splits."""
    rows = [(name, getattr(report, field)) for split in fit._rounds for name, report in split.reports.items()]
    table = pd.DataFrame([values for _, values in rows], index=[name for name, _ in rows], dtype=float)
    return table.groupby(level=0, sort=False).mean()


def stopped_shares(fit: Fit) -> pd.DataFrame:
    """By nuisance and learner, the share of all folds in which the learner was stopped early."""
    rows = [(name, report) for split in fit._rounds for name, report in split.reports.items()]
    shares = [dict.fromkeys(report.weights, 0.0) | report.stopped for _, report in rows]
    table = pd.DataFrame(shares, index=[name for name, _ in rows], dtype=float)
    return table.fillna(0).groupby(level=0, sort=False).mean()


def nuisance_table(fit: Fit) -> pd.DataFrame:
    """As text, each fitted nuisance's held-out loss and learner weights, averaged over folds and splits."""
    stopped = stopped_shares(fit)
    weights = learner_table(fit, "weights").reindex(columns=stopped.columns)
    table = weights.map("{:.2f}".format, na_action="ignore").astype(object).mask(weights.isna(), "-")
    table = table.mask(stopped > 1 - 1e-9, "stopped")
    losses = [fmean(split.reports[name].loss for split in fit._rounds if name in split.reports) for name in table.index]
    table.insert(0, "loss", list(map(figure, losses)), allow_duplicates=True)
    return table


def stopped_learners(fit: Fit) -> list[str]:
    """A sentence on the learners that were stopped early, if any were."""
    found = []
    for learner, shares in stopped_shares(fit).items():
        if shares.any():
            ends = dict.fromkeys(percentage(each) for each in (shares.min(), shares.max()))
            found.append(f"{learner} {' to '.join(ends)}")
    lead = "Stopped early, as adding too little or as beyond the effort (share of a nuisance's folds)"
    return [f"{lead}: {', '.join(found)}."] if found else []


def report_dict(report: NuisanceReport) -> dict[str, Any]:
    """In strict JSON values: a learner that was stopped may have no risk."""
    return asdict(report) | {"risks": plain(report.risks)}


def fixed_effect_counts(facts: Facts) -> list[dict[str, Any]]:
    """Each fixed effect's levels, and the levels and rows that lack an arm of the instrument or treated rows in one."""
    table, found = facts.uninformative_levels.reset_index(), []
    for name, n_levels in facts.fixed_effects.items():
        counts: dict[str, Any] = {"variable": str(name), "n_levels": n_levels}
        for lacks in ("instrument", "treated"):
            rows = table["n_rows"][(table["variable"] == str(name)) & (table["lacks"] == lacks)]
            counts[f"lacking_{lacks}"] = {"n_levels": len(rows), "n_rows": int(rows.sum())}
        found.append(counts)
    return found


def draws_of_folds(fit: Fit) -> int:
    return max(split.adjustments.draws_of_folds for split in fit._rounds)


def estimates_table(fit: Fit, level: float) -> Table:
    """The estimates as a table to publish."""
    notes = [f"{sample_note(fit)}; {percent(level)} intervals.", *design_notes(fit), f"{_first_stage(fit)}."]
    notes += [*meanings(fit.estimands), *possible_notes(fit, level), *warning_notes(fit)]
    names = Names(fit.facts)
    a, y, z = (
        with_chosen_level(names.role(role), role, fit.facts, fit.settings)
        for role in ("treatment", "outcome", "instrument")
    )
    caption = f"The effect of {a} on {y}, with quasi-instrument {z}"
    return Table(_title(fit), tidy_table(fit.estimates, level), tuple(notes), has_code_names=True, caption=caption)


def meanings(estimands: Sequence[str]) -> list[str]:
    entries = [ESTIMANDS.get(name) or COMPARATORS[name] for name in estimands]
    return [f"{each.label}: {each.meaning}." for each in entries]


def possible_notes(fit: Fit, level: float) -> list[str]:
    """A sentence on the intervals that reach beyond what a bounded outcome allows, if any do."""
    parts = []
    for name, part in possible_intervals(fit, level).items():
        if part != fit.estimates[name].interval(level):
            parts.append(f"{ESTIMANDS[name].label} {' to '.join(map(figure, part)) if part else 'none'}")
    if not parts or not (bounds := possible_effects(fit)):
        return []
    outcome, allowed = "is never negative", f"is at most {figure(bounds[1])}"
    if isfinite(bounds[0]):
        outcome, allowed = "lies between 0 and 1", f"lies between {figure(bounds[0])} and {figure(bounds[1])}"
    return [
        f"The outcome {outcome}, so given its mean among the treated their effect {allowed}. The possible part of the "
        f"interval: {'; '.join(parts)}."
    ]


def events_by_cell(facts: Facts) -> NDArray[np.intp] | None:
    """By A and Z, the rows in which a 0/1 outcome is 1."""
    return facts.outcome.n_ones if facts.outcome and facts.outcome.is_binary else None


def arms_table(facts: Facts, most_listed: int = _MOST_ARMS_LISTED) -> Table:
    """Of many arms, only the range."""
    rows: dict[str, Any] = {}
    for arms in facts.instruments:
        name, counts = arms.instrument.name, np.column_stack([arms.n_rows - arms.n_treated, arms.n_treated])
        if len(counts) <= most_listed:
            rows |= {f"{name} is {label}": each for label, each in zip(arms.instrument.arms, counts, strict=True)}
        else:
            rows |= {f"fewest in an arm of {name}": counts.min(axis=0), f"most in an arm of {name}": counts.max(axis=0)}
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["untreated", "treated"])
    return Table("Rows in each cell of instrument and treatment", table)


def _cells_table(facts: Facts) -> Table:
    if facts.instruments:
        return arms_table(facts)
    names, roles, events = Names(facts), facts.roles, events_by_cell(facts)
    table = pd.DataFrame(
        {"untreated": facts.cell_counts[0], "treated": facts.cell_counts[1]},
        index=[f"{roles['instrument']} is {names.level('instrument', z)}" for z in (0, 1)],
    )
    if events is None:
        return Table("Rows in each cell of instrument and treatment", table)
    table["events, untreated"], table["events, treated"] = events
    having = "seen to have" if facts.source.unseen else "with"
    return Table(f"Rows in each cell of instrument and treatment, and those {having} an outcome of 1", table)


def warning_notes(fit: Fit) -> list[str]:
    return [f"Warning: {each}" for each in fit.warnings]


def summary_text(fit: Fit, level: float, findings: Sequence[str] = ()) -> str:
    """`findings` are further sections, to follow the estimates."""
    table, notes = tidy_table(fit.estimates, level), tuple(possible_notes(fit, level))
    estimates = Table(f"Estimates, with {percent(level)} intervals", table, notes).text()
    sections = ["\n".join([_title(fit), sample_note(fit), *design_notes(fit)]), estimates]
    if fit.warnings:
        sections.append("\n".join(warning_notes(fit)))
    sections += [_cells_table(fit.facts).text(), *findings]
    if fit.plug_ins:
        values = ", ".join(f"{name} {figure(value)}" for name, value in fit.plug_ins.items())
        sections.append(f"Plug-in estimates (no standard errors): {values}")
    sections.append(_first_stage(fit))
    if fit._rounds[0].reports:
        text = "\n".join([nuisance_table(fit).to_string(), *stopped_learners(fit)])
        sections.append(f"Nuisances: held-out mean squared error, and learner weights\n{text}")
    sections.append(_adjustments(fit))
    return Text("\n\n".join(sections))


def _title(fit: Fit) -> str:
    roles = fit.facts.roles
    a, z = (with_chosen_level(str(roles[role]), role, fit.facts, fit.settings) for role in ("treatment", "instrument"))
    return f"MQIV: effect of {a} on {roles['outcome']}, with quasi-instrument {z}"


def sample_note(fit: Fit) -> str:
    sample, roles = fit.facts, fit.facts.roles
    facts = [f"{sample.n_rows:,} rows", counted(len(sample.covariates), "covariate")]
    if subset := subset_of(sample, fit.settings):
        facts[0] += f" where {subset}"
    if sample.n_partitions is not None:
        facts[0] += f" in {counted(sample.n_partitions, 'partition')}"
    if sample.n_dropped:
        facts.append(f"{counted(sample.n_dropped, 'row')} dropped for missing values")
    if "counts" in roles:
        facts.append(f"as counted by {roles['counts']}")
    if roles["weights"] is not None:
        facts.append(f"weighted by {roles['weights']}")
    if "second_cluster" in sample.clusters:
        second = f"{sample.n_clusters('second_cluster'):,} of {roles['second_cluster']}"
        facts.append(f"two-way clusters ({sample.n_clusters():,} of {roles['cluster']} and {second})")
    elif sample.clusters:
        facts.append(f"{sample.n_clusters():,} clusters of {roles['cluster']}")
    if "n_folds" in fit.settings:
        facts.append(f"{fit.settings['n_folds']} folds, seed {fit.settings['random_state']}")
    if (draws := draws_of_folds(fit)) > 1:
        facts.append(f"nuisances averaged over {draws} draws of the folds")
    if len(fit._rounds) > 1:
        facts.append(f"median of {len(fit._rounds)} splits")
    return ", ".join(facts)


def design_notes(fit: Fit) -> list[str]:
    """Sentences on the fixed effects, and on what the intervals rest on."""
    lines, effects, n_sampled = [], fixed_effect_counts(fit.facts), fit.facts.n_sampled
    if n_sampled is not None:
        seen = f"a random sample of {n_sampled:,}" if n_sampled < fit.facts.cell_counts.sum() else "all"
        lines.append(f"The learners saw {seen} rows. Every row was scored, by models that saw nothing of its fold.")
    if instruments := [arms.instrument for arms in fit.facts.instruments]:
        kinds = ", ".join(f"{each.name} ({each.description})" for each in instruments)
        lines += [f"Instrument: {kinds}. {_COMPARED_VALUES}", *thin_arms(fit)]
    if effects:
        named = (f"{each['variable']} ({counted(each['n_levels'], 'level')})" for each in effects)
        lines.append(f"Fixed effects: {', '.join(named)}.")
    one_arm = "Left out of the estimate" if fit.facts.n_set_aside else "No information"
    meanings = {
        "lacking_instrument": f"{one_arm}, as only one arm of the instrument occurs",
        "lacking_treated": "The treated of the two arms cannot be compared, as an arm has no treated row",
    }
    if fit.facts.instruments:
        meanings["lacking_treated"] = "No information on the direct effect, as at most one arm has treated rows"
    for key, meaning in meanings.items():
        if lacking := [
            f"{counted(each[key]['n_levels'], 'level')} of {each['variable']} ({counted(each[key]['n_rows'], 'row')})"
            for each in effects
            if each[key]["n_levels"]
        ]:
            lines.append(f"{meaning}: {', '.join(lacking)}.")
    if clustered := fit.facts.clustered_levels:
        lines.append(f"Standard errors allow for dependence within small levels of {', '.join(clustered)}.")
    elif effects:
        whose = "the levels in which both arms occur" if fit.facts.n_set_aside else "these levels"
        units = "clusters" if fit.facts.clusters else "rows within them"
        beyond = "" if fit.facts.clusters else " To generalise to other levels, cluster by them."
        lines.append(
            f"The effect is that on the treated of {whose}. Standard errors cover the sampling of {units}.{beyond}"
        )
    degrees = {name: f"{each.df:,.1f}" for name, each in fit.estimates.items() if isfinite(each.df)}
    if len(degrees) == len(fit.estimands) and len(set(degrees.values())) == 1:
        lines.append(f"Degrees of freedom of the t intervals: {degrees[fit.estimands[0]]}.")
    elif degrees:
        named_degrees = ", ".join(f"{ESTIMANDS[name].label} {text}" for name, text in degrees.items())
        lines.append(f"Degrees of freedom of the t intervals: {named_degrees}.")
    return lines


def _first_stage(fit: Fit) -> str:
    mean = fit.first_stage
    text = (
        f"First stage: bias-corrected mean {figure(mean.estimate)} (standard error {figure(mean.std_error)}), "
        f"F = {decimals(first_stage_f(fit), 1, beside=[WEAK_F])}"
    )
    if fitted := fit._totals[0].other.get("g"):
        text += f"; fitted values, before that correction, from {figure(fitted.low)} to {figure(fitted.high)}"
    return f"{text} in the first split" if len(fit._rounds) > 1 else text


def _adjustments(fit: Fit) -> str:
    every = [split.adjustments for split in fit._rounds]
    most = " (most in any split)" if len(every) > 1 else ""
    clipped = ", ".join(f"{name} {max(each.clipped[name] for each in every):,}" for name in every[0].clipped)
    floored = f"{max(each.floored for each in every):,}"
    if floor := max(each.floor for each in every):
        floored += f", at a first stage of {figure(floor)}"
    lines = [f"Rows clipped{most}: {clipped}", f"Rows floored{most}: {floored}"]
    if used := devices(fit):
        lines.append(f"Ran on: {', '.join(used)}")
    reports = [(name, report) for split in fit._rounds for name, report in split.reports.items()]
    dropped = {(learner, name): why for name, report in reports for learner, why in report.failures.items()}
    lines += [f"Dropped {learner} from {name}: {why}" for (learner, name), why in dropped.items()]
    return "\n".join(lines)

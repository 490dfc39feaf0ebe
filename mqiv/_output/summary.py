"""What is shown of a result."""

import warnings
from collections.abc import Sequence
from dataclasses import asdict
from math import isfinite
from statistics import fmean
from typing import Any

import pandas as pd

from mqiv._inputs.data import Data, is_nested
from mqiv._method.few_clusters import check_clusters
from mqiv._method.fit import Fit, NuisanceReport, devices, first_stage_f
from mqiv._method.inference import tidy_table
from mqiv._method.levels import level_codes, uninformative_levels
from mqiv._method.warnings import warn_of_weaknesses
from mqiv._output.names import subset_of, with_chosen_level
from mqiv._output.tables import Table, Text, figure, percent, plain


def cautions(fit: Fit) -> list[tuple[type[Warning], str]]:
    """The estimate's own warnings, which a reader of a table or page would otherwise never see."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        if fit.data.groupings is not None:  # else its intervals do not allow for few clusters, as the warning says
            check_clusters(fit)
        warn_of_weaknesses(fit)
    return [(each.category, str(each.message)) for each in caught or ()]


def learner_table(fit: Fit, field: str) -> pd.DataFrame:
    """The learners' "weights" or "risks" in each fitted nuisance, averaged over folds and splits."""
    rows = [(name, getattr(report, field)) for split in fit.splits for name, report in split.reports.items()]
    table = pd.DataFrame([values for _, values in rows], index=[name for name, _ in rows], dtype=float)
    return table.groupby(level=0, sort=False).mean()


def stopped_shares(fit: Fit) -> pd.DataFrame:
    """By nuisance and learner, the share of all folds in which the learner was stopped early."""
    rows = [(name, report) for split in fit.splits for name, report in split.reports.items()]
    shares = [dict.fromkeys(report.weights, 0.0) | report.stopped for _, report in rows]
    table = pd.DataFrame(shares, index=[name for name, _ in rows], dtype=float)
    return table.fillna(0).groupby(level=0, sort=False).mean()


def nuisance_table(fit: Fit) -> pd.DataFrame:
    """As text, each fitted nuisance's held-out loss and learner weights, averaged over folds and splits."""
    stopped = stopped_shares(fit)
    weights = learner_table(fit, "weights").reindex(columns=stopped.columns)
    table = weights.map("{:.2f}".format, na_action="ignore").astype(object).mask(weights.isna(), "-")
    table = table.mask(stopped > 1 - 1e-9, "stopped")
    losses = [fmean(split.reports[name].loss for split in fit.splits if name in split.reports) for name in table.index]
    table.insert(0, "loss", list(map(figure, losses)), allow_duplicates=True)
    return table


def stopped_learners(fit: Fit) -> list[str]:
    """A sentence on the learners that were stopped early, if any were."""
    found = []
    for learner, shares in stopped_shares(fit).items():
        if shares.any():
            ends = dict.fromkeys(f"{each:.0%}" for each in (shares.min(), shares.max()))
            found.append(f"{learner} {' to '.join(ends)}")
    lead = "Stopped early, as too far behind to gain weight (share of a nuisance's folds)"
    return [f"{lead}: {', '.join(found)}."] if found else []


def report_dict(report: NuisanceReport) -> dict[str, Any]:
    """In strict JSON values: a learner that was stopped may have no risk."""
    return asdict(report) | {"risks": plain(report.risks)}


def fixed_effect_counts(data: Data) -> list[dict[str, Any]]:
    """Each fixed effect's levels, and the levels and rows that lack an arm of the instrument or treated rows in one."""
    if not data.fixed_effects:
        return []
    table = uninformative_levels(data).reset_index()
    found = []
    for name in data.fixed_effects:
        counts: dict[str, Any] = {
            "variable": str(name),
            "n_levels": int(data.covariates[name][data.cells < 4].nunique()),
        }
        for lacks in ("instrument", "treated"):
            rows = table["n_rows"][(table["variable"] == str(name)) & (table["lacks"] == lacks)]
            counts[f"lacking_{lacks}"] = {"n_levels": len(rows), "n_rows": int(rows.sum())}
        found.append(counts)
    return found


def n_second_clusters(data: Data) -> int | None:
    return None if data.second_clusters is None else int(data.second_clusters.max()) + 1


def draws_of_folds(fit: Fit) -> int:
    return max(split.adjustments.draws_of_folds for split in fit.splits)


def estimates_table(fit: Fit, level: float) -> Table:
    """The estimates as a table to publish."""
    notes = (f"{_facts(fit)}; {percent(level)} intervals.", *design_notes(fit), f"{_first_stage(fit)}.")
    return Table(_title(fit), tidy_table(fit.estimates, level), notes)


def summary_text(fit: Fit, level: float, findings: Sequence[str] = ()) -> str:
    """`findings` are further sections, to follow the estimates."""
    estimates = Table(f"Estimates, with {percent(level)} intervals", tidy_table(fit.estimates, level)).text()
    sections = ["\n".join([_title(fit), _facts(fit), *design_notes(fit)]), estimates, *findings]
    if fit.plug_ins:
        values = ", ".join(f"{name} {figure(value)}" for name, value in fit.plug_ins.items())
        sections.append(f"Plug-in estimates (no standard errors): {values}")
    sections.append(_first_stage(fit))
    if fit.splits[0].reports:
        text = "\n".join([nuisance_table(fit).to_string(), *stopped_learners(fit)])
        sections.append(f"Nuisances: held-out mean squared error, and learner weights\n{text}")
    sections.append(_adjustments(fit))
    return Text("\n\n".join(sections))


def _title(fit: Fit) -> str:
    roles = fit.data.roles
    a, z = (with_chosen_level(str(roles[role]), role, fit.data, fit.settings) for role in ("treatment", "instrument"))
    return f"MQIV: effect of {a} on {roles['outcome']}, with quasi-instrument {z}"


def _facts(fit: Fit) -> str:
    data, roles = fit.data, fit.data.roles
    facts = [f"{len(data):,} rows", f"{data.covariates.shape[1]} covariates"]
    if subset := subset_of(data, fit.settings):
        facts[0] += f" where {subset}"
    if data.n_dropped:
        facts.append(f"{data.n_dropped:,} rows dropped for missing values")
    if data.weights is not None:
        facts.append(f"weighted by {roles['weights']}")
    if data.second_clusters is not None:
        second = f"{n_second_clusters(data):,} of {roles['second_cluster']}"
        facts.append(f"two-way clusters ({data.n_clusters:,} of {roles['cluster']} and {second})")
    elif data.clusters is not None:
        facts.append(f"{data.n_clusters:,} clusters of {roles['cluster']}")
    if "n_folds" in fit.settings:
        facts.append(f"{fit.settings['n_folds']} folds, seed {fit.settings['random_state']}")
    if (draws := draws_of_folds(fit)) > 1:
        facts.append(f"nuisances averaged over {draws} draws of the folds")
    if len(fit.splits) > 1:
        facts.append(f"median of {len(fit.splits)} splits")
    return ", ".join(facts)


def design_notes(fit: Fit) -> list[str]:
    """Sentences on the fixed effects, and on what the intervals rest on."""
    lines, effects = [], fixed_effect_counts(fit.data)
    if effects:
        named = (f"{each['variable']} ({_count(each['n_levels'], 'level')})" for each in effects)
        lines.append(f"Fixed effects: {', '.join(named)}.")
    meanings = {
        "lacking_instrument": "No information, as only one arm of the instrument occurs",
        "lacking_treated": "No information on the direct effect, as an arm has no treated row",
    }
    for key, meaning in meanings.items():
        if lacking := [
            f"{_count(each[key]['n_levels'], 'level')} of {each['variable']} ({_count(each[key]['n_rows'], 'row')})"
            for each in effects
            if each[key]["n_levels"]
        ]:
            lines.append(f"{meaning}: {', '.join(lacking)}.")
    if clustered := _clustered_levels(fit.data):
        lines.append(f"Standard errors allow for dependence within small levels of {', '.join(clustered)}.")
    degrees = {name: f"{each.df:,.1f}" for name, each in fit.estimates.items() if isfinite(each.df)}
    if len(degrees) == len(fit.estimands) and len(set(degrees.values())) == 1:
        lines.append(f"Degrees of freedom of the t intervals: {degrees[fit.estimands[0]]}.")
    elif degrees:
        lines.append(f"Degrees of freedom of the t intervals: {', '.join(map(' '.join, degrees.items()))}.")
    return lines


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _clustered_levels(data: Data) -> list[str]:
    """The fixed effects by which errors are clustered, though the user did not ask for that."""
    asked = [codes for codes in (data.clusters, data.second_clusters) if codes is not None]
    added = [codes for codes in data.groupings or () if not any(is_nested(codes, each) for each in asked)]
    levels = {str(name): level_codes(data, name)[0] for name in data.fixed_effects} if added else {}
    found = []
    for codes in added:
        # The finest of the fixed effects that hold it.
        if sizes := {name: int(each.max()) for name, each in levels.items() if is_nested(codes, each)}:
            found.append(max(sizes, key=sizes.__getitem__))
    return found


def _first_stage(fit: Fit) -> str:
    mean = fit.first_stage
    g = fit.splits[0].nuisances["p1"] - fit.splits[0].nuisances["p0"]
    return (
        f"First stage: bias-corrected mean {figure(mean.estimate)} (standard error {figure(mean.std_error)}), "
        f"F = {first_stage_f(fit):,.1f}; fitted values, before that correction, from {figure(g.min())} to "
        f"{figure(g.max())}{' in the first split' * (len(fit.splits) > 1)}"
    )


def _adjustments(fit: Fit) -> str:
    every = [split.adjustments for split in fit.splits]
    most = " (most in any split)" if len(every) > 1 else ""
    clipped = ", ".join(f"{name} {max(each.clipped[name] for each in every):,}" for name in every[0].clipped)
    floored = f"{max(each.floored for each in every):,}"
    if floor := max(each.floor for each in every):
        floored += f", at a first stage of {figure(floor)}"
    lines = [f"Rows clipped{most}: {clipped}", f"Rows floored{most}: {floored}"]
    if used := devices(fit):
        lines.append(f"Ran on: {', '.join(used)}")
    reports = [(name, report) for split in fit.splits for name, report in split.reports.items()]
    dropped = {(learner, name): why for name, report in reports for learner, why in report.failures.items()}
    lines += [f"Dropped {learner} from {name}: {why}" for (learner, name), why in dropped.items()]
    return "\n".join(lines)

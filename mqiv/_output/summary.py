"""What is shown of a result."""

from statistics import fmean

import pandas as pd

from mqiv._method.fit import Fit, devices, first_stage_f
from mqiv._method.inference import tidy_table
from mqiv._output.tables import Table, Text, figure, percent


def learner_table(fit: Fit, field: str) -> pd.DataFrame:
    """The learners' "weights" or "risks" in each fitted nuisance, averaged over folds and splits."""
    rows = [(name, getattr(report, field)) for split in fit.splits for name, report in split.reports.items()]
    table = pd.DataFrame([values for _, values in rows], index=[name for name, _ in rows], dtype=float)
    return table.groupby(level=0, sort=False).mean()


def nuisance_table(fit: Fit) -> pd.DataFrame:
    """Each fitted nuisance's held-out loss and learner weights, averaged over folds and splits."""
    table = learner_table(fit, "weights")
    losses = [fmean(split.reports[name].loss for split in fit.splits if name in split.reports) for name in table.index]
    table.insert(0, "loss", losses, allow_duplicates=True)
    return table


def estimates_table(fit: Fit, level: float) -> Table:
    """The estimates as a table to publish."""
    notes = (f"{_facts(fit)}; {percent(level)} intervals.", f"{_first_stage(fit)}.")
    return Table(_title(fit), tidy_table(fit.estimates, level), notes)


def summary_text(fit: Fit, level: float) -> str:
    estimates = Table(f"Estimates, with {percent(level)} intervals", tidy_table(fit.estimates, level)).text()
    sections = [f"{_title(fit)}\n{_facts(fit)}", estimates]
    if fit.plug_ins:
        values = ", ".join(f"{name} {figure(value)}" for name, value in fit.plug_ins.items())
        sections.append(f"Plug-in estimates (no standard errors): {values}")
    sections.append(_first_stage(fit))
    if fit.splits[0].reports:
        table = nuisance_table(fit)
        formats = [figure] + ["{:.2f}".format] * (table.shape[1] - 1)
        text = table.to_string(formatters=formats, na_rep="-")
        sections.append(f"Nuisances: held-out mean squared error, and learner weights\n{text}")
    sections.append(_adjustments(fit))
    return Text("\n\n".join(sections))


def _title(fit: Fit) -> str:
    roles = fit.data.roles
    return f"MQIV: effect of {roles['treatment']} on {roles['outcome']}, with quasi-instrument {roles['instrument']}"


def _facts(fit: Fit) -> str:
    data, roles = fit.data, fit.data.roles
    facts = [f"{len(data):,} rows", f"{data.covariates.shape[1]} covariates"]
    if data.n_dropped:
        facts.append(f"{data.n_dropped:,} rows dropped for missing values")
    if data.weights is not None:
        facts.append(f"weighted by {roles['weights']}")
    if data.clusters is not None:
        facts.append(f"{data.n_clusters:,} clusters of {roles['cluster']}")
    if "n_folds" in fit.settings:
        facts.append(f"{fit.settings['n_folds']} folds, seed {fit.settings['random_state']}")
    if len(fit.splits) > 1:
        facts.append(f"median of {len(fit.splits)} splits")
    return ", ".join(facts)


def _first_stage(fit: Fit) -> str:
    mean = fit.first_stage
    g = fit.splits[0].nuisances["p1"] - fit.splits[0].nuisances["p0"]
    return (
        f"First stage: mean {figure(mean.estimate)} (standard error {figure(mean.std_error)}), "
        f"F = {first_stage_f(fit):,.1f}, from {figure(g.min())} to {figure(g.max())} over the rows"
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

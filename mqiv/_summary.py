"""A result as plain text."""

import pandas as pd

from mqiv._inference import tidy_table
from mqiv._records import Fit


def nuisance_table(fit: Fit) -> pd.DataFrame:
    """Each fitted nuisance's held-out loss and learner weights, averaged over folds and splits."""
    rows = [(name, report) for split in fit.splits for name, report in split.reports.items()]
    table = pd.DataFrame([report.weights for _, report in rows], index=[name for name, _ in rows])
    table.insert(0, "loss", [report.loss for _, report in rows], allow_duplicates=True)
    return table.groupby(level=0, sort=False).mean()


def summary_text(fit: Fit, level: float) -> str:
    estimates = tidy_table(fit.estimates, level).to_string(float_format=_figure)
    sections = [_heading(fit), f"Estimates, with {100 * level:g}% intervals\n{estimates}"]
    if fit.plug_ins:
        values = ", ".join(f"{name} {_figure(value)}" for name, value in fit.plug_ins.items())
        sections.append(f"Plug-in estimates (no standard errors): {values}")
    sections.append(_first_stage(fit))
    if fit.splits[0].reports:
        table = nuisance_table(fit)
        formats = [_figure] + ["{:.2f}".format] * (table.shape[1] - 1)
        text = table.to_string(formatters=formats, na_rep="-")
        sections.append(f"Nuisances: held-out mean squared error, and learner weights\n{text}")
    sections.append(_adjustments(fit))
    return "\n\n".join(sections)


def _figure(value: float) -> str:
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e9 else f"{value:.2e}"


def _heading(fit: Fit) -> str:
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
    title = f"MQIV: effect of {roles['treatment']} on {roles['outcome']}, with quasi-instrument {roles['instrument']}"
    return f"{title}\n{', '.join(facts)}"


def _first_stage(fit: Fit) -> str:
    mean, strength = fit.first_stage, fit.first_stage_strength
    g = fit.splits[0].nuisances["p1"] - fit.splits[0].nuisances["p0"]
    return (
        f"First stage: mean {_figure(mean.estimate)} (standard error {_figure(mean.std_error)}), "
        f"F = {max(strength.statistic, 0) ** 2:,.1f}, from {_figure(g.min())} to {_figure(g.max())} over the rows"
    )


def _adjustments(fit: Fit) -> str:
    every = [split.adjustments for split in fit.splits]
    most = " (most in any split)" if len(every) > 1 else ""
    clipped = ", ".join(f"{name} {max(each.clipped[name] for each in every):,}" for name in every[0].clipped)
    floored = f"{max(each.floored for each in every):,}"
    if floor := max(each.floor for each in every):
        floored += f", at a first stage of {_figure(floor)}"
    lines = [f"Rows clipped{most}: {clipped}", f"Rows floored{most}: {floored}"]
    reports = [(name, report) for split in fit.splits for name, report in split.reports.items()]
    if devices := {device for _, report in reports for device in report.devices.values()}:
        lines.append(f"Ran on: {', '.join(sorted(devices))}")
    dropped = {(learner, name): why for name, report in reports for learner, why in report.failures.items()}
    lines += [f"Dropped {learner} from {name}: {why}" for (learner, name), why in dropped.items()]
    return "\n".join(lines)

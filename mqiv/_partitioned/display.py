"""What is shown of a `PartitionedResult`."""

from typing import Any

import numpy as np
import pandas as pd

from mqiv._output.tables import Table, figure, percent
from mqiv.analysis._effects import freedom_note


def _notes(result: Any) -> list[str]:
    facts, roles, first = result.sample, result.roles, result.first_stage
    counts = [f"{facts['n_rows']:,} rows in {facts['n_partitions']:,} partitions"]
    counts += [f"{len(roles['covariates'])} covariates"]
    counts += [f"{facts['n_dropped']:,} rows dropped for missing values"] * bool(facts["n_dropped"])
    counts += [f"weighted by {roles['weights']}"] * (roles["weights"] is not None)
    counts += [f"{facts['n_clusters']:,} clusters of {roles['cluster']}"] if facts["n_clusters"] else []
    counts += [f"fixed effects of {name} ({count:,} levels)" for name, count in facts["fixed_effects"].items()]
    seen = f"a random sample of {facts['n_sampled']:,}" if facts["n_sampled"] < np.sum(facts["cells"]) else "all"
    return [
        f"{', '.join(counts)}, {result.settings['n_folds']} folds, seed {result.settings['random_state']}.",
        f"The learners saw {seen} rows. Every row was scored, by models that saw nothing of its fold.",
        f"First stage: bias-corrected mean {figure(first.estimate)} (standard error {figure(first.std_error)}), "
        f"F = {max(result.first_stage_strength.statistic, 0) ** 2:,.1f}.",
        *freedom_note(list(result.estimates.values())),
    ]


def estimates_table(result: Any, level: float) -> Table:
    title = "MQIV: effect of {treatment} on {outcome}, with quasi-instrument {instrument}".format(**result.roles)
    return Table(title, result.tidy(level), (f"{percent(level)} intervals.", *_notes(result)))


def learners_table(result: Any) -> Table:
    table = pd.DataFrame.from_dict({k: {"loss": r.loss} | r.weights for k, r in result.reports.items()}, "index")
    notes = [f"Rows {name}: {count:,}." for name, count in result.sample["adjustments"].items() if "extr" not in name]
    dropped = [f"Dropped {k} from {name}: {why}" for name, r in result.reports.items() for k, why in r.failures.items()]
    title = "Nuisances: held-out mean squared error of each pooled fit in the sample, and learner weights"
    return Table(title, table, (" ".join(notes), *dropped))

"""The passes of an estimate on a Dask frame, in order."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from mqiv._errors import DataError
from mqiv._inputs.data import Data
from mqiv._inputs.roles import Roles
from mqiv._method.checks import refuse_impossible
from mqiv._method.cross_fitting import CrossFitting, Options, Resources
from mqiv._method.facts import Facts
from mqiv._method.fit import Adjustments, NuisanceReport, installed_versions
from mqiv._method.identification import choose_estimands
from mqiv._method.many_values.fitting import ManyValuedFitting
from mqiv._method.moments import Totals
from mqiv._method.named_moments import named_totals
from mqiv._method.stabilizing.levels import comparison_sums, shares_left
from mqiv._method.stabilizing.record import adjustments
from mqiv._partitioned.blocks import PartitionBlocks, Reading
from mqiv._partitioned.cells import Stabilized
from mqiv._partitioned.keys import Keys, label_keys
from mqiv._partitioned.learning import learn
from mqiv._partitioned.many_values import score_many_values
from mqiv._partitioned.result import PartitionedResult, refuse_options
from mqiv._partitioned.table import PartitionedTable

SAMPLE_ROWS = 1_000_000
_FEWEST_SAMPLE_ROWS = 500


def check_options(options: Options, resources: Resources, sample_rows: Any) -> None:
    refuse_options(
        {
            "n_repeats above 1": options.n_repeats > 1,
            "stabilize=False": not options.stabilize,
            "folds of your own": options.folds is not None,
            "an instrument_probability that is not one number": not isinstance(
                options.instrument_probability, Real | None
            ),
            "a checkpoint": resources.checkpoint is not None,
        }
    )
    if not isinstance(sample_rows, int | np.integer) or sample_rows < _FEWEST_SAMPLE_ROWS:
        raise ValueError(f"sample_rows must be a whole number from {_FEWEST_SAMPLE_ROWS}, not {sample_rows!r}.")
    choose_estimands(options.estimands)


@dataclass(frozen=True, eq=False)
class Sampled:
    """A Dask frame that has passed every check, with the sample for the learners."""

    table: PartitionedTable
    data: Data  # the sample as it was read
    keys: Keys
    cluster_keys: tuple[Keys, ...]
    fitting: CrossFitting
    sample_rows: int

    @classmethod
    def of(cls, frame: Any, roles: Roles, options: Options, resources: Resources, sample_rows: int | None) -> "Sampled":
        sample_rows = SAMPLE_ROWS if sample_rows is None else sample_rows
        check_options(options, resources, sample_rows)
        table = PartitionedTable.open(frame, roles, resources.client)
        sample, keys, cluster_keys = table.sample(options.random_state, sample_rows / table.cell_counts.sum())
        return cls(table, sample, keys, cluster_keys, _on_sample(sample, table, roles, options, resources), sample_rows)


def estimate_partitioned(sampled: Sampled) -> PartitionedResult:
    table, sample, fitting, sample_rows = sampled.table, sampled.data, sampled.fitting, sampled.sample_rows
    keys, cluster_keys = sampled.keys, sampled.cluster_keys
    blocks = PartitionBlocks(table, Reading(table.reader, fitting.data.fixed_effects, _coarsest_ways(sample)))
    blocks, facts = _without_one_armed_levels(blocks, fitting.data)
    facts = replace(
        facts,
        n_rows=table.n_rows,
        n_dropped=table.n_dropped,
        n_partitions=len(table.partitions),
        n_sampled=len(sample),
    )
    refuse_impossible(facts)

    if isinstance(fitting, ManyValuedFitting):
        blocks, totals, reports, adjusted = score_many_values(blocks, fitting, facts, keys, cluster_keys)
    else:
        blocks, totals, reports, adjusted = _score_binary(blocks, fitting, facts, keys, cluster_keys)
    return PartitionedResult._of(
        estimands=fitting.estimands,
        settings=fitting.settings
        | {"sample_rows": int(sample_rows), "fixed_effects": list(map(str, sample.fixed_effects))},
        versions=dict(installed_versions()),
        facts=facts,
        reports=reports,
        adjustments=adjusted,
        totals=totals,
        blocks=blocks,
    )


def _score_binary(
    blocks: PartitionBlocks, fitting: CrossFitting, facts: Facts, keys: Keys, cluster_keys: tuple[Keys, ...]
) -> tuple[PartitionBlocks, Totals, dict[str, NuisanceReport], Adjustments]:
    learned, predictions, reports = learn(fitting, keys, cluster_keys, int(facts.cell_counts.sum()))
    stabilized = Stabilized.fit(blocks, learned, predictions, facts, fitting.bounds)
    if facts.fixed_effects:
        sums = blocks.with_fitted(stabilized.fitted).reduce(lambda b: comparison_sums(b.fitted.nuisances, b.data))
        stabilized = replace(stabilized, shares_left=shares_left(sums))
    blocks = blocks.with_fitted(stabilized.fitted)

    among_treated = {"e10", "e11"} <= set(predictions.outcomes[0])
    totals = named_totals(blocks, fitting.estimands, facts, list(facts.placebos), among_treated)
    return (
        blocks,
        totals,
        reports,
        adjustments(stabilized.rules, learned.corrections, learned.interactions, totals.other["flagged"]),
    )


def _on_sample(
    sample: Data, table: PartitionedTable, roles: Roles, options: Options, resources: Resources
) -> CrossFitting:
    for (treated, arm), count in np.ndenumerate(table.cell_counts):
        if count and not sample.cell_counts[treated, arm]:
            raise DataError(
                f"The sample for the learners has none of the {count:,} rows with A={treated} and Z={arm}. Raise "
                "sample_rows (--sample-rows)."
            )
    try:
        fitting = CrossFitting.of(sample, None, roles, options, resources)
    except DataError as error:
        raise DataError(f"In the sample of {len(sample):,} rows for the learners (sample_rows): {error}") from error
    return fitting


def _without_one_armed_levels(blocks: PartitionBlocks, sample: Data) -> tuple[PartitionBlocks, Facts]:
    """As `fixed_effects.with_fixed_effects` sets them aside in memory. Each round is a pass that predicts nothing."""
    n_listed = 0
    while True:
        facts = Facts.of(blocks, like=sample)
        lacking = facts.uninformative_levels.query("lacks == 'instrument'").reset_index()
        if len(lacking) == n_listed:
            return blocks, facts
        one_armed = {
            name: label_keys(lacking["level"][lacking["variable"] == str(name)]) for name in sample.fixed_effects
        }
        blocks, n_listed = replace(blocks, reading=replace(blocks.reading, one_armed=one_armed)), len(lacking)


def _coarsest_ways(sample: Data) -> tuple[int, ...]:
    """Which of the first and second clusters the errors are clustered by: not one that the other holds."""
    given = (sample.clusters, sample.second_clusters)
    return tuple(way for way, codes in enumerate(given) if any(codes is each for each in sample.groupings or ()))

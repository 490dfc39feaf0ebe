"""The steps of an instrument with many values, as passes over the partitions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from mqiv._inputs.data import Data
from mqiv._method.blocks import Fitted, added
from mqiv._method.facts import Facts
from mqiv._method.fit import Adjustments, NuisanceReport
from mqiv._method.many_values.cells import Stage
from mqiv._method.many_values.fitting import ManyValuedFitting, adjustments, compares_treated, fitted_of, starting_stage
from mqiv._method.many_values.steps import Step
from mqiv._method.moments import Totals
from mqiv._method.named_moments import named_totals
from mqiv._partitioned.blocks import PartitionBlocks, Reading
from mqiv._partitioned.keys import Keys
from mqiv._partitioned.learning import Features, Folds


@dataclass(frozen=True, eq=False)
class _Steps:
    """All that a worker needs to take some rows through the steps so far."""

    folds: Folds
    features: Features
    steps: tuple[Step, ...] = ()

    def __call__(self, data: Data, keys: Keys) -> Stage:
        stage = starting_stage(data, self.features(data), self.folds.of(keys, (data.clusters, data.second_clusters)))
        for step in self.steps:
            stage = step(stage)
        return stage

    def sums(self, sums: Callable[[Stage], Any], reading: Reading, partition: pd.DataFrame, number: int) -> Any:
        return sums(self(*reading.read(partition, number)))

    def fitted(self, estimands: tuple[str, ...], placebos: list[str], data: Data, keys: Keys) -> Fitted:
        return fitted_of(estimands, placebos, self(data, keys))


@dataclass
class _OnPartitions:
    """Each total is a pass, in which every row goes through all the steps so far."""

    sample: Stage
    blocks: PartitionBlocks
    steps: _Steps

    def take(self, step: Step) -> None:
        self.sample, self.steps = step(self.sample), replace(self.steps, steps=(*self.steps.steps, step))

    def total(self, sums: Callable[[Stage], Any]) -> Any:
        return self.blocks.partitions.reduce(partial(self.steps.sums, sums, self.blocks.reading), added)


def score_many_values(
    blocks: PartitionBlocks, fitting: ManyValuedFitting, facts: Facts, keys: Keys, cluster_keys: tuple[Keys, ...]
) -> tuple[PartitionBlocks, Totals, dict[str, NuisanceReport], Adjustments]:
    """The blocks with their nuisances, the sums of their scores, how the learners did, and what was adjusted."""
    folds, features = Folds.for_sample(fitting, cluster_keys), fitting.features()
    sample = starting_stage(fitting.data, features, folds.of(keys, cluster_keys))
    rows = _OnPartitions(sample, blocks, _Steps(folds, Features.of(fitting.data, features)))
    reports, kept = fitting.take_steps(rows, folds.seed, int(facts.cell_counts.sum()))
    blocks = blocks.with_fitted(partial(rows.steps.fitted, fitting.estimands, fitting.placebos()))
    totals = named_totals(blocks, fitting.estimands, facts, fitting.placebos(), compares_treated(fitting.estimands))
    return blocks, totals, reports, adjustments(totals.other["flagged"], kept)

"""An outcome on partitions. If some of it is missing, the sample's models give each partition its Y* as it is read."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from mqiv._errors import DataError
from mqiv._inputs.data import Data
from mqiv._method.blocks import Block
from mqiv._method.fixed_effects import Codes
from mqiv._method.variance import N_CELLS
from mqiv._outcomes import attrition, missing
from mqiv._outcomes.estimation import MISSING_REMEDY, Call
from mqiv._outcomes.regressions import Predictors, Regressions
from mqiv._partitioned.blocks import PartitionBlocks, Reading
from mqiv._partitioned.estimation import Sampled, estimate_partitioned
from mqiv._partitioned.keys import Keys
from mqiv._partitioned.learning import Features, Folds
from mqiv._partitioned.reader import Reader
from mqiv._partitioned.result import PartitionedResult, refuse_options


@dataclass(frozen=True, eq=False)
class _StandInReader(Reader):
    """Gives the rows with Y* as their outcome, and with the markers of the unseen."""

    models: missing.Models
    features: Features
    folds: Folds
    fixed_effects: tuple[Any, ...]
    marked_cells: Codes
    clip: float

    def read(self, partition: pd.DataFrame, number: int) -> tuple[Data, Keys]:
        data, keys = super().read(partition, number)
        predictors = Predictors.of(data, self.features(data), self.fixed_effects)
        mean, probability = self.models.predict(predictors, self.folds.of(keys, (data.clusters, data.second_clusters)))
        y_star = missing.transform(data.y, mean, probability, self.clip)
        return attrition.with_stand_in(data, y_star, self.marked_cells), keys


def sampled(call: Call) -> Sampled:
    """Every check, up to the first fit."""
    refuse_options({"a censored outcome": bool(call.horizons)})
    return Sampled.of(call.table, call.roles, call.own_options, call.resources, call.sample_rows)


def result(call: Call) -> PartitionedResult:
    sample = sampled(call)
    n_unseen = np.zeros(N_CELLS, dtype=np.intp)
    if call.roles.missing_outcome:
        n_unseen = PartitionBlocks(sample.table, Reading(sample.table.reader, (), ())).reduce(_count_unseen)
    if not n_unseen.any():
        return estimate_partitioned(sample)

    fitting, data, cells = sample.fitting, sample.data, np.flatnonzero(n_unseen)
    try:
        attrition.refuse_unseen_cells(data, fitting.settings["n_folds"])
    except DataError as error:
        raise DataError(f"In the sample of {len(data):,} rows for the learners (sample_rows): {error}") from error
    folds = Folds.for_sample(fitting, sample.cluster_keys)
    rows = Regressions.of(fitting, folds.seed, folds.of(sample.keys, sample.cluster_keys))
    targets = (replace(each, keep_models=True) for each in call.models(fitting))
    models, mean, probability = missing.fit_models(data.y, rows, *targets)
    reader = _StandInReader(
        **{each.name: getattr(sample.table.reader, each.name) for each in fields(Reader)},
        models=models,
        features=Features.of(fitting.data, fitting.features()),
        folds=folds,
        fixed_effects=fitting.data.fixed_effects,
        marked_cells=cells,
        clip=call.options.clip,
    )
    y_star = missing.transform(data.y, mean, probability, call.options.clip)
    of_stand_in = call.fitting(attrition.with_stand_in(data, y_star, cells), None)
    of_stand_in = replace(of_stand_in, settings=call.settings(fitting, of_stand_in))
    whole = estimate_partitioned(replace(sample, table=replace(sample.table, reader=reader), fitting=of_stand_in))

    warnings = attrition.rarely_seen(fitting.data, probability, MISSING_REMEDY)
    source = replace(whole.facts.source, unseen=attrition.record(whole, data, "missing", warnings))
    placebos = attrition.without_markers(whole.facts.placebos)
    vars(whole)["facts"] = replace(whole.facts, source=source, placebos=placebos)  # as it is frozen
    return whole


def _count_unseen(block: Block) -> Codes:
    return attrition.count_unseen(block.data)

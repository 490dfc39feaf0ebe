"""The passes of an estimate on a Dask frame, in order."""

import warnings
from dataclasses import replace
from math import isfinite
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mqiv._errors import DataError, FewClustersWarning, OverlapWarning, WeakFirstStageWarning
from mqiv._inputs.roles import Roles
from mqiv._method import scores
from mqiv._method.cross_fitting import CrossFitting, Options, Resources
from mqiv._method.few_clusters import FEWEST_DF, FEWEST_IN_ARM, FEWEST_TREATED_IN_ARM
from mqiv._method.fit import installed_versions
from mqiv._method.identification import choose_estimands
from mqiv._method.warnings import (
    FEW_CLIPPED_SHARE,
    MOST_BORROWED_SHARE,
    contradicted_probability,
    uneven_in_levels,
    weak_overall,
)
from mqiv._partitioned.grouping import Rescoring
from mqiv._partitioned.learning import learn
from mqiv._partitioned.levels import LevelTerms, Offsets
from mqiv._partitioned.passes import Partitions
from mqiv._partitioned.pi_step import PiStep
from mqiv._partitioned.result import PartitionedResult
from mqiv._partitioned.rows import Layout
from mqiv._partitioned.sample import draw_sample, take_census
from mqiv._partitioned.stabilizing import Predict, Stabilizer
from mqiv._partitioned.totals import Ratio, Scoring, Totals, n_buckets, of_rows
from superlearner import resolve_seed

SAMPLE_ROWS = 1_000_000
_FEWEST_SAMPLE_ROWS = 500
# The learners' errors bias the estimate by some multiple of 1/sample, beside a standard error of 1/√rows.
_LEAST_SAMPLE_PER_ROOT_ROW = 20


def _refuse_unsupported(roles: Roles, options: Options, resources: Resources, sample_rows: Any) -> None:
    probability = options.instrument_probability
    asked = {
        "placebos": roles.placebos is not None,
        "n_repeats above 1": options.n_repeats > 1,
        "stabilize=False": not options.stabilize,
        "folds of your own": options.folds is not None,
        "an instrument_probability that is not one number": not isinstance(probability, Real | None),
        "a checkpoint": resources.checkpoint is not None,
    }
    if found := [name for name, is_asked in asked.items() if is_asked]:
        raise ValueError(
            f"An estimate on partitioned data cannot take {' or '.join(found)}. Leave that out, or estimate on rows "
            "that fit in memory."
        )
    if not isinstance(sample_rows, int | np.integer) or sample_rows < _FEWEST_SAMPLE_ROWS:
        raise ValueError(f"sample_rows must be a whole number from {_FEWEST_SAMPLE_ROWS}, not {sample_rows!r}.")


def _ratios(estimands: tuple[str, ...]) -> dict[str, Ratio]:
    """The estimands, and all that the analyses without groups need, so that those take no further pass."""
    found = {name: of_rows(scores.ESTIMANDS[name].score) for name in estimands}
    plain = [scores.first_stage, scores.first_stage_strength, scores.instrument_excess]
    plain += [scores.reduced_form] * ("wald" in estimands)
    if "att" in estimands:
        found |= {each.__name__: of_rows(each) for each in (scores.direct_effect, scores.att_minus_wald, scores.kappa)}
        plain.append(scores.net_reduced_form)
    found |= {each.__name__: of_rows(each, among_treated=False) for each in plain}
    return found | {"borrowed": (lambda r, rows: rows.values["floored"] * scores.first_stage_shortfall(r), True)}


def _then(predict: Predict, step: Any) -> Predict:
    return lambda partition, number: step.apply(predict(partition, number))


def _on_sample(
    sample: pd.DataFrame, roles: Roles, options: Options, resources: Resources, cells: list[list[int]]
) -> CrossFitting:
    """`roles` has the levels that count as 1, and `cells` the rows of all partitions by A and Z."""
    a, z = sample[roles.treatment] == roles.treatment_level, sample[roles.instrument] == roles.instrument_level
    for (treated, arm), count in np.ndenumerate(cells):
        if count and not ((a == treated) & (z == arm)).any():
            raise DataError(
                f"The sample for the learners has none of the {count:,} rows with A={treated} and Z={arm}. Raise "
                "sample_rows (--sample-rows)."
            )
    table = sample.reset_index(drop=True)
    table[roles.treatment], table[roles.instrument] = a.to_numpy(dtype=bool), z.to_numpy(dtype=bool)
    try:
        return CrossFitting.checked(
            table, replace(roles, treatment_level=None, instrument_level=None), options, resources
        )
    except DataError as error:
        raise DataError(f"In the sample of {len(sample):,} rows for the learners (sample_rows): {error}") from error


def estimate_partitioned(
    frame: Any, roles: Roles, options: Options, resources: Resources, sample_rows: int | None
) -> PartitionedResult:
    sample_rows = SAMPLE_ROWS if sample_rows is None else sample_rows
    _refuse_unsupported(roles, options, resources, sample_rows)
    estimands, layout = choose_estimands(options.estimands), Layout.of(frame, roles)
    options = replace(options, random_state=resolve_seed(options.random_state))
    partitions = Partitions(frame, layout.columns, resources.client)
    census = take_census(partitions, layout)
    n_rows, ones = census.n_counted, census.ones(layout, roles)
    cells = census.cell_counts(ones)

    sample = draw_sample(partitions, layout, options.random_state, sample_rows / n_rows)
    named: dict[str, Any] = {k: list(v) or None if isinstance(v, tuple) else v for k, v in vars(layout).items()}
    levelled = Roles(**named, treatment_level=ones[0], instrument_level=ones[1])
    fitting = _on_sample(sample, levelled, options, resources, cells)
    learned, predictions, reports = learn(fitting, sample.index, layout, ones, census.weight / n_rows)

    predict: Predict = learned.predict
    levels, spread = {}, 0.0
    if (name := learned.fixed_effect) is not None:
        offsets = Offsets.fit(partitions, predict, name, knows_pi=learned.known_pi is not None)
        predict, levels = _then(predict, offsets), {str(name): offsets.n_levels}
        spread = offsets.first_stage_spread
    # Where the instrument is set by cluster or level, a few regressors could fit a fold's exactly.
    refits_pi = len(sample) < n_rows and learned.known_pi is None and layout.cluster is None and not levels
    pi_step = PiStep.unfitted(predictions, learned.folds.n_folds) if refits_pi else None
    predict = _then(predict, Stabilizer.fit(partitions, predict, predictions, fitting.bounds, pi_step))
    if levels:
        predict = _then(predict, LevelTerms.fit(partitions, predict))
    ratios = _ratios(estimands)
    scoring = Scoring(predict, list(ratios.values()), layout.cluster, n_buckets(census.n_pieces))
    totals = scoring.run(partitions, n_rows)

    facts = {
        "n_rows": census.n_read - census.n_dropped,
        "n_dropped": census.n_dropped,
        "dropped_missing": {str(name): count for name, count in census.gaps.items()},
        "n_partitions": len(partitions),
        "n_sampled": len(sample),
        "cells": cells,
        "n_clusters": None if totals.clusters is None else int(totals.clusters[0, 0]),
        "fixed_effects": levels,
        "adjustments": totals.flags,
    }
    described = fitting.data.roles | {k: list(map(str, named[k] or ())) for k in ("covariates", "fixed_effects")}
    settings = fitting.settings | {"sample_rows": int(sample_rows)}
    for key in ("treatment_level", "instrument_level"):
        settings[key] = None if getattr(roles, key) is None else str(getattr(roles, key))
    result = PartitionedResult(
        estimands,
        described,
        facts,
        settings,
        dict(installed_versions()),
        reports,
        tuple(ratios),
        totals.joint,
        _rescoring=Rescoring(partitions, layout, scoring, n_rows),
    )
    cautions = _cautions(result, totals, spread)
    for category, message in cautions:
        warnings.warn(message, category, stacklevel=3)
    return replace(result, cautions=(*fitting.data.source.doubts, *(message for _, message in cautions)))


def _cautions(result: PartitionedResult, totals: Totals, level_spread: float) -> list[tuple[type[Warning], str]]:
    """The warnings that the result calls for, after refusing one that cannot stand."""
    for name, each in result.estimates.items():
        if not isfinite(each.estimate + each.std_error):
            raise DataError(
                f"The estimand {name} is undefined on these data, as its score is not finite in some rows. Check the "
                "outcome and the weights for extreme values, or leave it out of estimands (--estimands)."
            )
    found: list[tuple[type[Warning], str]] = []
    facts, flags, n_rows = result.sample, totals.flags, int(totals.rows.sum())
    (borrowed,) = result._joint_of("borrowed").estimates
    if message := weak_overall(result.first_stage_strength):
        found.append((WeakFirstStageWarning, message))
    elif min(flags["floored"] / n_rows, borrowed.estimate - borrowed.std_error) > MOST_BORROWED_SHARE:
        message = (
            f"Weak first stage in part of the data: it is near 0, and was floored, in {flags['floored']:,} of "
            f"{n_rows:,} rows. Their effect is largely taken from the other rows, and the intervals do not allow for "
            "that. Estimate without them, or report result.robust_set() (--robust-set on the command line)."
        )
        found.append((WeakFirstStageWarning, message))
    elif message := uneven_in_levels(level_spread, facts["fixed_effects"]):
        found.append((WeakFirstStageWarning, message))
    # An arm that treats no one, or everyone, is part of the design and no lack of overlap.
    few = {"pi": 0} | {f"p{z}": FEW_CLIPPED_SHARE * n_rows for z in (0, 1) if totals.rows[0, [z, 2 + z]].all()}
    causes = [f"{name} was clipped in {count:,}" for name in few if (count := flags[f"clipped {name}"]) > few[name]]
    if flags["extreme pi"] > 0.01 * n_rows:
        causes.append(f"pi is near 0 or 1 in {flags['extreme pi']:,}")
    if causes:
        message = (
            f"Poor overlap: of {n_rows:,} rows, {', and '.join(causes)}. Consider keeping only covariate values at "
            "which both arms and both treatments occur."
        )
        found.append((OverlapWarning, message))
    if totals.clusters is not None and (problem := _few_clusters(result, totals.clusters[0])):
        message = f"Few clusters: {problem}. The intervals allow for that, but they are rough and may be wide."
        found.append((FewClustersWarning, message))
    if facts["n_sampled"] < (least := _LEAST_SAMPLE_PER_ROOT_ROW * n_rows**0.5):
        message = (
            f"The learners saw {facts['n_sampled']:,} of {n_rows:,} rows, so their errors may bias the estimate by "
            f"more than its interval allows for. Raise sample_rows (--sample-rows) well above {least:,.0f}."
        )
        found.append((UserWarning, message))
    (excess,) = result._joint_of("instrument_excess").estimates
    if result.settings["known_instrument_probability"] and (message := contradicted_probability(excess)):
        found.append((UserWarning, message))
    if facts["n_dropped"] and result.settings["missing"] == "keep":
        message = f"{facts['n_dropped']:,} rows were dropped: only covariates and fixed effects may be missing."
        found.append((UserWarning, message))
    return found


def _few_clusters(result: PartitionedResult, counts: Any) -> str | None:
    in_arm, treated = int(counts[2:4].min()), int(counts[4:].min())
    if in_arm < 2:
        raise DataError(
            "An arm of the instrument lies in one cluster, so there is no standard error. It needs several."
        )
    if in_arm < FEWEST_IN_ARM:
        return f"an arm of the instrument occurs in only {in_arm} clusters"
    if treated < FEWEST_TREATED_IN_ARM and {"att", "direct_effect"} & set(result.estimands):
        return f"the treated of one arm occur in only {treated} cluster(s)"
    if (df := min(each.df for each in result.estimates.values())) < FEWEST_DF:
        return f"a few clusters hold so much of the data that an estimate has {df:.1f} degrees of freedom"
    return None

"""The prepared data and the means to fit on it."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from superlearner._data.checks import (
    are_counts,
    as_row_counts,
    checked_weights,
    label_codes,
    one_per_row,
    refuse_misaligned,
)
from superlearner._data.copies import warn_of_copies
from superlearner._data.design import build_design, frame_of_units
from superlearner._data.encoding import SPARSE, as_table, container_of
from superlearner._data.fixed_effects import numbered_levels
from superlearner._devices.base import CPU, DeviceMemoryError, out_of_memory
from superlearner._execution.checkpoint import Checkpoint
from superlearner._execution.placement import Placement
from superlearner._execution.resources import (
    ResourceFallbackWarning,
    check_resources,
    choose_placement,
    return_freed_memory,
)
from superlearner._execution.runner import Runner, each_warning_once
from superlearner._execution.threads import single_threaded, thread_count
from superlearner._stacking.cells import SCORED_CELLS, Cells
from superlearner._stacking.ensemble import Ensemble, LearnerFailedWarning, SplitContext, fit_ensembles
from superlearner._stacking.plan import Plan
from superlearner._stacking.race import RacedEnsemble
from superlearner._stacking.targets import ClassTarget, Target, resolve_library
from superlearner._types import Floats, Ints
from superlearner.learners._base import Learner
from superlearner.learners._library import Library, reads_numbers
from superlearner.learners._poisson import Poisson
from superlearner.learners._pooling import BY_ARM, pooled_library

T = TypeVar("T")
_MOST_FACTORS = 3
# A target whose standard deviation is less than this share of its mean is as linear as its logarithm.
_LEAST_SPREAD_FOR_A_LOG = 0.2
# A sparse X of more values than this is made dense only if a learner needs that.
_MOST_EAGER_VALUES = 1 << 22


def _with_log_link(library: dict[str, Learner]) -> dict[str, Learner]:
    """It comes before the other learners that are raced, so that it is always tried."""
    unraced = {name: learner for name, learner in library.items() if not learner.is_costly}
    return unraced | {Poisson.name: Poisson()} | library


class Engine:
    """Prepares X once, for any number of targets and splits."""

    _calibrated_ensemble: type[Ensemble] | None = None  # cross-fitting leaves calibration to what uses it

    def __init__(
        self,
        X: Any,
        *,
        sample_weight: Any = None,
        groups: Any = None,
        device: str = "auto",
        n_jobs: int | None = -1,
        client: Any = None,
        checkpoint: Any = None,
        collapse: bool | str = "auto",
        progress: bool | None = None,
        fixed_effects: Any = None,
        weight_kind: str = "auto",
    ) -> None:
        check_resources(device, n_jobs, client)
        refuse_misaligned(X=X, sample_weight=sample_weight, groups=groups, fixed_effects=fixed_effects)
        self._given, self._frame = X, as_table(X)
        self._n_rows, n_columns = self._frame.shape
        self._is_dense = container_of(self._frame) != SPARSE or self._n_rows * n_columns <= _MOST_EAGER_VALUES
        if not self._n_rows:
            raise ValueError("X has no rows.")
        self._weight = checked_weights(sample_weight, self._n_rows)
        self._are_counts = are_counts(self._weight, weight_kind)
        counts = as_row_counts(self._weight, self._are_counts)
        self._used = None if counts is None or counts.all() else counts > 0
        self._groups = None if groups is None else label_codes(groups, self._n_rows, "groups")
        fixed = None if fixed_effects is None else numbered_levels(fixed_effects)
        if fixed is not None:
            one_per_row(fixed[:, 0], self._n_rows, "fixed_effects")
        self._design, self._unit_of_row = build_design(
            self._frame, counts, collapse=collapse, fixed=fixed, dense=self._is_dense
        )
        self._placement = choose_placement(device, len(self._design), client)
        self._may_leave_gpu, self._is_remote = device == "auto", client is not None
        if checkpoint is not None and not isinstance(checkpoint, Checkpoint):
            checkpoint = Checkpoint(checkpoint)
        self._n_threads = thread_count(n_jobs)
        self._runner = Runner(self._design, self._n_threads, client, checkpoint, progress)
        self._warned: set[Any] = set()

    def _run(
        self, targets: Mapping[str, Target], plan: Plan, folds: Ints, seed: int, collect: Callable[[Ensemble], T]
    ) -> dict[str, T]:
        """Fit the ensembles of all targets, and `collect` what is wanted of each while it is on the device."""
        cells = Cells(plan, folds, self._unit_of_row, self._groups, self._used, seed)
        try:
            found = self._run_on_device(targets, cells, seed, collect)
            if len(cells) > SCORED_CELLS:
                return_freed_memory()
            return found
        except DeviceMemoryError as error:
            if not self._may_leave_gpu:
                raise
            warnings.warn(f"Moving to the CPU. {error}", ResourceFallbackWarning, stacklevel=3)
        self._design.clear_cache()
        if not self._is_remote:
            self._placement.device.release()
        self._placement = Placement()
        return self._run_on_device(targets, cells, seed, collect)

    def _run_on_device(
        self, targets: Mapping[str, Target], cells: Cells, seed: int, collect: Callable[[Ensemble], T]
    ) -> dict[str, T]:
        stack_device = CPU if self._is_remote else self._placement.device
        context = SplitContext(self._design, cells, seed, self._placement, stack_device, self._n_threads)
        ensembles = {name: self._ensemble(name, target, context) for name, target in targets.items()}
        try:
            with each_warning_once(self._warned), single_threaded(), context.stack_device.active():
                fit_ensembles(list(ensembles.values()), self._runner)
                self._runner.forget(but=self._design)
                self._warn_of_failures(ensembles)
                return {name: collect(ensembles.pop(name)) for name in targets}
        except Exception as error:
            if not isinstance(error, DeviceMemoryError) and context.stack_device.is_out_of_memory(error):
                raise out_of_memory(context.stack_device, error) from error
            raise

    def _warn_of_copies(self, target: Target, folds: Ints) -> None:
        if self._groups is None:
            y, rows, _ = self._training_rows("y", target)
            trained = np.full(len(y), np.nan)
            trained[rows] = y[rows]
            warn_of_copies(self._design, self._unit_of_row, trained, folds)

    def _warn_of_failures(self, ensembles: Mapping[str, Ensemble]) -> None:
        for learner in dict.fromkeys(name for ensemble in ensembles.values() for name in ensemble.failures):
            reasons = {name: each.failures[learner] for name, each in ensembles.items() if learner in each.failures}
            if (key := ("failed", learner.removesuffix(BY_ARM))) not in self._warned:
                self._warned.add(key)
                warnings.warn(
                    f"The learner {learner!r} failed on {', '.join(reasons)} and gets no weight there: "
                    f"{next(iter(reasons.values()))}",
                    LearnerFailedWarning,
                    stacklevel=2,
                )

    def _ensemble(self, name: str, target: Target, context: SplitContext) -> Ensemble:
        y, rows, binary = self._training_rows(name, target)
        library = resolve_library(target.learners, binary=binary, weighted=self._weight is not None, meta=target.meta)
        settings = Library.of(target.learners)
        nonnegative = self._is_nonnegative(name, target, y[rows]) and not binary
        effort = settings.effort
        if nonnegative and settings.log_link and y[rows].std() > _LEAST_SPREAD_FOR_A_LOG * y[rows].mean():
            library = _with_log_link(library)
            effort += Poisson.relative_cost
        if self._design.frame is None and any(learner.needs_frame for learner in library.values()):
            self._design.frame = frame_of_units(self._frame, self._unit_of_row)
            self._runner.forget()
        is_pooled = target.pool_over is not None or self._design.fixed is not None
        if not self._is_dense and (is_pooled or any(map(reads_numbers, library.values()))):
            dense, _ = build_design(self._frame, self._design.weight, collapse=False)
            self._design.encoder, self._design.numbers, self._is_dense = dense.encoder, dense.numbers, True
            self._runner.forget()
        if is_pooled:
            factors = [] if target.pool_over is None else list(target.pool_over)
            context = replace(context, cells=context.cells.in_every_arm(self._arms(factors), len(factors)))
            library = pooled_library(library, self._design, len(factors))
        cells = context.cells
        weight = as_row_counts(self._weight, self._are_counts, rows)
        sample, cell_of_entry = cells.collapsed_sample(rows, y, weight, binary)
        is_share = nonnegative and bool(y[rows].max() <= 1)
        sample = replace(sample, nonnegative=nonnegative, is_share=is_share)
        if any(sample.moments(parts).weight == 0 for parts in cells.plan.inner_fits()):
            raise ValueError(
                f"The {len(rows):,} training row(s) of {name} lie in too few of the {cells.plan.n_folds} folds, "
                "so some fits would have no data. Stratify the folds on the subset, or add data."
            )
        plain = None
        if any(learner.needs_rows for learner in library.values()):
            plain = cells.sample(rows, y, weight, binary, self._weight, self._groups)
            plain = replace(plain, nonnegative=nonnegative, is_share=is_share)
            if isinstance(target, ClassTarget):
                plain = replace(plain, label=target.labels[rows], own_class=target.own_class)
        kind = Ensemble
        if cells.plan.is_k_fold and not (target.fit_all or self._design.is_featureless):
            if settings.calibrate and self._calibrated_ensemble is not None:
                kind = self._calibrated_ensemble
            elif np.isfinite(effort):
                kind = RacedEnsemble
        ensemble = kind(library, target.meta, target.fit_all, sample, cell_of_entry, plain, context)
        ensemble.keeps_models, ensemble.effort = target.keep_models, effort
        return ensemble

    def _is_nonnegative(self, name: str, target: Target, y: Floats) -> bool:
        if target.nonnegative not in (None, True, False):
            raise ValueError(f"nonnegative must be True, False or None, not {target.nonnegative!r}.")
        # Within fixed effects, what is predicted is a difference from the level.
        may_be = self._design.fixed is None and len(y) > 0 and y.min() >= 0
        if target.nonnegative and not may_be:
            raise ValueError(f"{name} has negative values, or is fitted within fixed effects. Set nonnegative=False.")
        return bool(may_be and (target.nonnegative is None or target.nonnegative))

    def _arms(self, factors: list[Any]) -> Ints:
        """Each row's arm: its factors as binary digits, the first the highest."""
        if len(factors) > _MOST_FACTORS:
            raise ValueError(f"pool_over takes a list of up to {_MOST_FACTORS} columns, not {len(factors):,}.")
        arms = np.zeros(self._n_rows, dtype=np.int8)
        for factor in factors:
            refuse_misaligned(X=self._given, pool_over=factor)
            values = one_per_row(factor, self._n_rows, "pool_over")
            if values.dtype != bool and not np.isin(values, (0, 1)).all():
                raise ValueError("Each column of pool_over must hold only 0 and 1. Recode it.")
            arms = 2 * arms + values.astype(np.int8)
        return arms

    def _training_rows(self, name: str, target: Target) -> tuple[Floats, Ints, bool]:
        refuse_misaligned(X=self._given, **{name: target.y}, subset=target.subset)
        y = one_per_row(target.y, self._n_rows, name, float)
        trains = np.ones(self._n_rows, dtype=bool) if self._used is None else self._used
        if target.subset is not None:
            subset = one_per_row(target.subset, self._n_rows, "subset")
            if subset.dtype != bool and not np.isin(subset, (0, 1)).all():
                raise ValueError("subset must be a mask: True for each row to train on, and False for the others.")
            trains = trains & subset.astype(bool)
        if count := np.count_nonzero(trains & ~np.isfinite(y)):
            raise ValueError(f"{name} has {count:,} missing (NaN) or infinite values. Impute them or drop those rows.")
        is_zero_or_one = target.binary is not False and not (trains & (y != 0) & (y != 1)).any()
        if target.binary and not is_zero_or_one:
            raise ValueError(f"{name} must hold only 0 and 1 to be a binary target. Recode it, or set binary=False.")
        return y, np.flatnonzero(trains), is_zero_or_one

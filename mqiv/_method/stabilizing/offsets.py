"""Two corrections of the learners, each a number for a row that is added to all its means of the outcome.

**Extrapolation.** A linear learner extrapolates without limit, so one wild covariate value could carry the estimate.
Predictions are therefore held to the range of the training rows'. But a skewed covariate has true values far beyond
that range, and there the outcome says which is right.

**Balancing.** The estimate's bias is the mean of a product, the error in π times that in the outcome's mean. Learners
shrink both in the same places. So, as with the levels of fixed effects, the training rows' residuals are regressed with
no penalty on smooth functions of X, and the fit is added. What is then left of the error is unrelated to any smooth
error in π. That costs variance, so it is done only as far as the arms of the instrument differ in the fit.

References
----------
Robins, Li, Tchetgen Tchetgen and van der Vaart (2008), "Higher order influence functions and minimax estimation of
nonlinear functionals". The balancing fit gives their second-order term.
Liu, Mukherjee and Robins (2020), "On nearly assumption-free tests of nominal confidence interval coverage for causal
parameters estimated by machine learning", for that term as a test of bias.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from mqiv._inputs.data import Data
from mqiv._method.bounds import Bounds
from mqiv._method.fixed_effects import Strata
from mqiv._method.scores import Columns, Vector
from mqiv._method.stabilizing.fold import Predictions
from mqiv._method.stabilizing.groups import Codes, Flags, LevelEffects, Slope, james_stein
from mqiv._method.stabilizing.kernel_features import KernelFeatures

# The corrections are chosen on at most so many rows, and so many values of their covariates. A bias of one standard
# error in 20 times as many rows still shows clearly in these.
_MOST_ROWS, _MOST_VALUES = 100_000, 5_000_000
# The balancing fit is noisy, and a good library leaves it little to mend, so it must show two standard errors.
_LEAST_T2_OF_IMBALANCE = 4.0
# Residuals beyond these quantiles are the learners' accidents, and are held to them.
_TAILS = (0.001, 0.999)


@dataclass(frozen=True)
class Ranges:
    """The least and the greatest of each prediction in a fold's training rows."""

    low: list[dict[str, float]]  # those of uptake, and then those of each outcome
    high: list[dict[str, float]]

    @classmethod
    def of(cls, predicted: Predictions, counted: Codes | Flags, knows_pi: bool) -> "Ranges":
        low, high = [], []
        for table in (predicted.uptake, *predicted.outcomes):
            low.append({name: float(values[counted].min()) for name, values in table.items()})
            high.append({name: float(values[counted].max()) for name, values in table.items()})
        if knows_pi:
            low[0]["pi"], high[0]["pi"] = 0.0, 1.0
        return cls(low, high)

    def held(self, predicted: Predictions) -> Predictions:
        uptake, *outcomes = (
            {name: np.clip(values, low[name], high[name]) for name, values in table.items()}
            for table, low, high in zip([predicted.uptake, *predicted.outcomes], self.low, self.high, strict=True)
        )
        return replace(predicted, uptake=uptake, outcomes=outcomes)


def own_mean(means: Columns, cell: Codes) -> Vector:
    """The prediction of the outcome at each row's own A and Z, from its cell 2A + Z."""
    return np.asarray(np.choose(cell, [means["untreated0"], means["untreated1"], means["treated0"], means["treated1"]]))


@dataclass(frozen=True, eq=False)
class RowSample:
    """The rows on which all folds choose their offsets, with their features."""

    rows: Codes  # their positions in the data
    n_all_rows: int  # of the estimate
    data: Data
    strata: Strata | None
    features: KernelFeatures | None
    values: NDArray[np.float32]  # of the features, by distinct point
    point: Codes  # each row's

    @classmethod
    def of(cls, data: Data, strata: Strata | None, predicted: Flags, n_all_rows: int) -> "RowSample":
        """`predicted` has the rows that get predictions as training rows, which on large data not all do."""
        names = [name for name in data.covariates if name not in data.fixed_effects]
        rows = np.flatnonzero(predicted & (data.cells < 4))
        if len(rows) > (most := min(_MOST_ROWS, _MOST_VALUES // max(len(names), 1))):
            rows = np.sort(np.random.default_rng(0).choice(rows, most, replace=False))
        weights = np.ones(len(rows)) if data.weights is None else data.weights[rows]
        found = KernelFeatures.fit(data.covariates[names].iloc[rows], weights)
        return cls(rows, n_all_rows, data, strata, *(found or (None, np.empty((0, 0), np.float32), rows[:0])))


@dataclass(frozen=True)
class Offsets:
    """One fold's corrections of one outcome."""

    typical_residual: float  # not 0 with fixed effects, which the learners leave out
    reach: float  # half the range of the residuals
    coefficients: Vector | None  # of the balancing features, times the share kept; None if that is 0
    imbalance: float = 0.0  # the bias that the fit shows, in standard errors of an estimate on all rows
    imbalance_t: float = 0.0

    @classmethod
    def fit(
        cls, sample: RowSample, places: Codes, y: Vector, means: Columns, pi: Vector, inner_fold: Codes
    ) -> "Offsets":
        """From the training rows at `places` in the sample, with their out-of-fold predictions. `y` has all rows."""
        rows, data = sample.rows[places], sample.data
        weight = np.ones(len(rows)) if data.weights is None else data.weights[rows]
        residual = y[rows] - own_mean(means, 2 * data.a[rows] + data.z[rows])
        low, typical, high = np.quantile(residual, [_TAILS[0], 0.5, _TAILS[1]])
        found = cls(float(typical), float(high - low) / 2, None)
        if sample.features is None:
            return found
        instrument = data.z[rows] - pi
        if sample.strata is None:
            residual = np.clip(residual, low, high) - typical
            residual -= np.average(residual, weights=weight)
        else:
            levels = LevelEffects(sample.strata.levels, sample.strata.of_row[rows], weight)
            # The tails are cut within levels, so that a level's own effect moves nothing.
            residual -= levels.fitted(residual)[levels.stratum]
            residual = np.clip(residual, *np.quantile(residual, _TAILS))
            residual, instrument = (each - levels.fitted(each)[levels.stratum] for each in (residual, instrument))
        h = instrument / (pi * (1 - pi))
        if not residual.any():
            return found
        # The features are in single precision, so the residuals go in without their units.
        unit = float(np.abs(residual).max())
        coefficients, imbalance = _balancing(sample, places, weight, residual / unit, h, inner_fold)
        if not imbalance.std_error:
            return found
        kept, std_error = james_stein(imbalance, _LEAST_T2_OF_IMBALANCE), np.linalg.norm(weight * h * residual / unit)
        return replace(
            found,
            coefficients=kept * unit * coefficients if kept else None,
            imbalance=float(imbalance.estimate / std_error * np.sqrt(sample.n_all_rows / len(rows))),
            imbalance_t=imbalance.estimate / imbalance.std_error,
        )

    def extrapolation(self, y: Vector, cell: Codes, means: Columns, held: Columns) -> Vector:
        """What holding the predictions to their range took away, where the outcome bears it out.

        That must be more than any usual residual, so that no row's noise decides its own prediction.
        """
        within = own_mean(held, cell)
        beyond, residual = own_mean(means, cell) - within, y - within - self.typical_residual
        return np.where((np.abs(beyond) > self.reach) & (np.abs(residual - beyond) < np.abs(residual)), beyond, 0.0)


@dataclass(frozen=True, eq=False)
class Corrections:
    """One fold's corrections of the learners. It holds no rows."""

    ranges: Ranges
    features: KernelFeatures | None
    outcomes: list[Offsets]

    @classmethod
    def fit(
        cls,
        ranges: Ranges,
        sample: RowSample,
        places: Codes,
        outcomes: Sequence[Vector],
        predicted: Predictions,
        inner_fold: Codes,
        bounds: Bounds,
    ) -> "Corrections":
        """From the training rows at `places` in the sample, with their out-of-fold predictions."""
        pi = bounds.clip("pi", predicted.uptake["pi"])
        pairs = zip(outcomes, predicted.outcomes, strict=True)
        offsets = [Offsets.fit(sample, places, y, means, pi, inner_fold) for y, means in pairs]
        return cls(ranges, sample.features if any(each.coefficients is not None for each in offsets) else None, offsets)

    def offsets(self, predicted: Predictions, outcomes: Sequence[Vector], data: Data, rows: Codes) -> list[Vector]:
        """For each outcome, what to add to its means in these rows of the data, once they are held to their ranges."""
        found, cell, held = [], 2 * data.a[rows] + data.z[rows], self.ranges.held(predicted)
        for number, (own, y) in enumerate(zip(self.outcomes, outcomes, strict=True)):
            offset = own.extrapolation(y[rows], cell, predicted.outcomes[number], held.outcomes[number])
            if self.features is not None and own.coefficients is not None:
                offset += self.features.combined(data.covariates.iloc[rows], own.coefficients)
            found.append(offset)
        return found


def _balancing(
    sample: RowSample, places: Codes, weight: Vector, residual: Vector, h: Vector, inner_fold: Codes
) -> tuple[Vector, Slope]:
    """The residuals' coefficients, and how far their out-of-fold fit differs between the arms: Σw·h·fit.

    The features are orthonormal over the whole sample. So a coefficient is a sum over the training rows, scaled up for
    the rows that are held out, and the fit without any inner fold costs no more.
    """
    point, n_points, n_folds = sample.point[places], len(sample.values), int(inner_fold.max()) + 1
    whole = len(sample.rows) if sample.data.weights is None else sample.data.weights[sample.rows].sum()

    def by_inner_fold(values: Vector) -> NDArray[np.float32]:
        totals = np.bincount(point * n_folds + inner_fold, weight * values, n_points * n_folds)
        return sample.values.T @ totals.reshape(-1, n_folds).astype(np.float32)

    # Σh × (the fit of the residuals) is also Σresidual × (the fit of h), whose terms show its noise.
    sums = by_inner_fold(h)
    terms = weight * residual * (sample.values @ (sums.sum(axis=1, keepdims=True) - sums))[point, inner_fold]
    imbalance = Slope(float(terms.sum()), float(np.linalg.norm(terms)))
    return np.asarray(whole / weight.sum() * by_inner_fold(residual).sum(axis=1), dtype=float), imbalance


def with_offset(means: Columns, offset: Vector) -> Columns:
    """The outcome's means, as predictions or as nuisances, each moved by the offset."""
    names = ("untreated0", "untreated1", "treated0", "treated1", "e0", "e1", "e10", "e11")
    return means | {name: means[name] + offset for name in names if name in means}

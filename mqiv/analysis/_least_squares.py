"""Ordinary and two-stage least squares, from sums over blocks of rows, with the conventional standard errors.

Write Ỹ, Ã and Z̃ for the residuals of the outcome, the treatment and the instruments on the covariates and fixed
effects. By the theorem of Frisch, Waugh and Lovell, the treatment's coefficient is

    θ = Σw·D·Ỹ / Σw·D·Ã,

where D is Ã for OLS, and for 2SLS the fit of Ã on Z̃. A row's influence on θ is w·D·(Ỹ − θÃ) / Σw·D·Ã.

Readers will check these figures in other software, so the standard errors are fixest's and not the jackknife of the
other estimates: HC1 for independent rows, and CR1 for one or two ways of clustering.

References
----------
Cameron, Gelbach and Miller (2011), "Robust inference with multiway clustering".
Correia (2015), "Singletons, cluster-robust standard errors and fixed effects: a bad mix".
"""

from functools import partial
from math import sqrt
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mqiv._method.blocks import Block, Blocks, Pieces
from mqiv._method.inference import Estimate
from mqiv._method.scores import Vector
from mqiv._method.variance import Matrix
from mqiv.analysis._linear_design import Design, TooLarge, clusterings, keys_of

NAMES = ("ols", "2sls")
# Shares of a sum of squares that are only rounding error. The fixed effects are taken from each row's values, which
# keeps about twice the digits that the normal equations keep.
_ABSORBED, _COLLINEAR = 1e-18, 1e-11
_TREATMENT, _OUTCOME = -2, -1


class LeastSquares(NamedTuple):
    estimates: dict[str, Estimate]
    omitted: dict[str, str]  # why the others have none
    # The robust t² of the fitted first stage, for each instrument. With one instrument, or equal variances, it is the
    # usual F.
    first_stage_f: float | None = None

    @classmethod
    def none(cls, reason: str) -> "LeastSquares":
        return cls({}, dict.fromkeys(NAMES, reason))


def least_squares(blocks: Blocks, fixed_effects: tuple[Any, ...], is_clustered: bool) -> LeastSquares:
    """The treatment's coefficient by OLS and by 2SLS, in four passes over the rows."""
    try:
        design = Design.of(blocks, fixed_effects)
    except TooLarge as reason:
        return LeastSquares.none(str(reason))
    gram = blocks.reduce(partial(_gram, design))
    partialled = _Partialled.of(design, gram)
    treatment, outcome, instruments = partialled.treatment, partialled.outcome, partialled.instruments
    n_parameters = design.n_effects + partialled.n_covariates + 1
    if design.n_rows <= n_parameters:
        return LeastSquares.none("the regression has no more rows than coefficients")
    if not treatment.any():
        return LeastSquares.none("the covariates and fixed effects determine the treatment")

    # For each slope, its D and what is regressed on Ã.
    slopes, omitted = {"ols": (treatment, outcome)}, {}
    fitted = instruments @ (instruments.T @ gram @ treatment)
    if fitted @ gram @ fitted > _ABSORBED * (treatment @ gram @ treatment):
        slopes["2sls"] = fitted, outcome
        slopes["first stage"] = fitted, fitted  # it is 1, and its residual is the first stage's
    else:
        omitted["2sls"] = "the linear first stage is 0, given the covariates and fixed effects"
    regressors, responses = (np.column_stack(each) for each in zip(*slopes.values(), strict=True))
    regressors = regressors / (regressors.T @ gram @ treatment)
    theta = np.diag(regressors.T @ gram @ responses)
    influence = _Influence(design, regressors, responses - np.outer(treatment, theta))
    variances, df = (_cr1 if is_clustered else _hc1)(blocks, influence, n_parameters)
    if df < 1:
        return LeastSquares.none("the rows that can be compared are all in one cluster")

    estimates = {name: Estimate(float(theta[j]), sqrt(variances[j]), df) for j, name in enumerate(slopes)}
    if first_stage := estimates.pop("first stage", None):
        return LeastSquares(estimates, omitted, first_stage.statistic**2 / instruments.shape[1])
    return LeastSquares(estimates, omitted)


class _Partialled(NamedTuple):
    """Ã, Ỹ and Z̃, each as the coefficients that make it from the design's columns."""

    treatment: Vector  # 0 if nothing is left of it
    outcome: Vector
    instruments: Matrix  # orthonormal, and none redundant
    n_covariates: int  # the rank of their columns

    @classmethod
    def of(cls, design: Design, gram: Matrix) -> "_Partialled":
        squares, n_columns = np.diag(gram), design.coding.n_covariate_columns
        varies = squares > _ABSORBED * (squares + design.explained)
        columns = np.eye(len(gram))
        standardised = columns / np.sqrt(np.where(varies, squares, np.inf))
        covariates = _orthonormal(standardised[:, :n_columns], gram)

        def residuals(variables: Matrix) -> Matrix:
            return np.asarray(variables - covariates @ (covariates.T @ (gram @ variables)))

        treatment, outcome = residuals(columns[:, [_TREATMENT, _OUTCOME]]).T
        if not varies[_TREATMENT] or treatment @ gram @ treatment <= _COLLINEAR * squares[_TREATMENT]:
            treatment = np.zeros(len(gram))
        if not varies[_OUTCOME]:  # rounding error must not be tested
            outcome = np.zeros(len(gram))
        instruments = _orthonormal(residuals(standardised[:, n_columns:_TREATMENT]), gram)
        return cls(treatment, outcome, instruments, covariates.shape[1])


def _gram(design: Design, block: Block) -> Matrix:
    gram = np.zeros((design.coding.width, design.coding.width))
    for chunk in design.chunks(block):
        scaled = chunk.values * np.sqrt(chunk.weights)[:, None]
        gram += scaled.T @ scaled
    return gram


def _orthonormal(variables: Matrix, gram: Matrix) -> Matrix:
    """Orthonormal variables with the same span as some whose sums of squares are at most 1."""
    spectrum, axes = np.linalg.eigh(variables.T @ gram @ variables)
    kept = spectrum > _COLLINEAR
    return np.asarray(variables @ axes[:, kept] / np.sqrt(spectrum[kept]))


class _Influence(NamedTuple):
    """Each row's influence on each estimate. The matrices are the design's columns by estimates."""

    design: Design
    regressor: Matrix  # D / Σw·D·Ã
    residual: Matrix  # Ỹ − θÃ

    def of(self, block: Block) -> tuple[Matrix, Vector]:
        """Rows by estimates; and for each row 1 if it takes part, or else 0."""
        values, takes_part = np.zeros((len(block.data), self.residual.shape[1])), np.zeros(len(block.data))
        for rows, weights, _, columns in self.design.chunks(block):
            values[rows] = weights[:, None] * (columns @ self.regressor) * (columns @ self.residual)
            takes_part[rows] = 1
        return values, takes_part


def _hc1(blocks: Blocks, influence: _Influence, n_parameters: int) -> tuple[Vector, float]:
    """The variances n/(n − k)·Σ influence², and n − k degrees of freedom."""
    squares = blocks.reduce(lambda block: np.square(influence.of(block)[0]).sum(axis=0))
    n_rows = influence.design.n_rows
    return squares * n_rows / (n_rows - n_parameters), float(n_rows - n_parameters)


def _cr1(blocks: Blocks, influence: _Influence, n_parameters: int) -> tuple[Vector, float]:
    """The variances G/(G − 1)·(n − 1)/(n − k)·Σ (a cluster's influence)², and G − 1 degrees of freedom.

    With two ways the sum is that of each less that of their intersections, and G is the smaller number of clusters.
    """

    def by_cluster(block: Block) -> tuple[None, list[Pieces]]:
        values, takes_part = influence.of(block)
        ways = clusterings(block.data)
        if len(ways) == 2:
            ways.append(keys_of(pd.DataFrame(dict(enumerate(ways)))).view(np.int64))
        one_group = np.zeros(len(values), dtype=np.intp)
        return None, [Pieces.of(way, one_group, [takes_part, *values.T]) for way in ways]

    def count_and_square(_: None, ways: list[Pieces]) -> Matrix:
        return np.array([[np.count_nonzero(way.sums[0]), *np.square(way.sums[1:]).sum(axis=1)] for way in ways])

    _, sums = blocks.reduce_by_cluster(by_cluster, count_and_square)
    n_clusters, squares = float(sums[:2, 0].min()), sums[0, 1:]
    if len(sums) > 1:
        first, second, both = sums[:, 1:]
        # By chance the difference may not be positive. The larger one-way variance then stands in for it.
        squares = np.where(first + second > both, first + second - both, np.maximum(first, second))
    n_rows = influence.design.n_rows
    return squares * n_clusters / max(n_clusters - 1, 1) * (n_rows - 1) / (n_rows - n_parameters), n_clusters - 1

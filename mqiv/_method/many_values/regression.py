"""δ, w and the scale of r, from an instrumental-variable regression on the rows of the other folds.

The estimate's bias holds the product of the error in δ(X) and that of E(r·A | X) about ρ. So r is scaled until the
second is 0 on average, and δ follows the few functions of X along which it may still be off.
"""

from dataclasses import dataclass

import numpy as np

from mqiv._method.many_values.cells import Stage
from mqiv._method.many_values.rows import COMPARISONS, PSEUDO_OUTCOMES, pseudo_outcomes
from mqiv._method.scores import Columns, Vector

# The squared t statistic from which δ follows a function of X, as for the gap with a binary instrument.
_LEAST_T_SQUARED = 4.0
# The columns of the design: the controls, the first `_N_DIRECTIONS` of which δ may follow; A and r times those; and Ỹ.
_N_DIRECTIONS, _N_CONTROLS = 4, 7
_CONTROLS = np.arange(_N_CONTROLS)
_TREATMENTS = _N_CONTROLS + np.arange(_N_DIRECTIONS)
_INSTRUMENTS = _TREATMENTS + _N_DIRECTIONS
_RESPONSE = -1
# A function of X whose spread is a smaller share of its size than this is constant but for rounding.
_ROUNDING = 1e-7
# This share of its variance is added to each control's. One fold's learners may find a function that the others all but
# miss, and a slope on what little those found must not be carried over to it.
_RIDGE = 0.05


def controls(values: Columns, outcome: Columns, suffix: str) -> Vector:
    """Rows by the functions of X that the regression adjusts for.

    The gap between the treated and the untreated is confounded, but far less noisy than any estimate of δ(X). A direct
    effect that is the same for all enters `wald` as 1/g.
    """
    rho, gap = values["rho"], outcome["gap"]
    directions = [np.ones(len(rho)), gap, rho, 1 / values[f"g{suffix}"]]
    return np.column_stack([*directions, values[f"index_mean{suffix}"], rho * gap, outcome["learnt_base"]])


@dataclass(frozen=True, eq=False)
class _Coefficients:
    """On the controls, each with a row for every fold."""

    mean: Vector  # of what is left of Ỹ
    uptake: Vector  # of what is left of A
    delta: Vector


@dataclass(frozen=True, eq=False)
class Standardised:
    """The controls about their means in the learners' sample, and in units of their spread there."""

    centres: dict[tuple[int, str], Vector]  # by outcome and comparison
    scales: dict[tuple[int, str], Vector]

    @classmethod
    def of(cls, sample: Stage) -> "Standardised":
        centres, scales = {}, {}
        for number, outcome in enumerate(sample.outcomes):
            for suffix in COMPARISONS:
                columns = controls(sample.values, outcome, suffix)
                # By fold, since a function that only tells the folds apart has learnt nothing of X.
                centre = np.array([columns[sample.fold == k].mean(axis=0) for k in range(sample.fold.max() + 1)])
                spread = (columns - centre[sample.fold]).std(axis=0)
                scale = np.where(spread > _ROUNDING * np.abs(columns).mean(axis=0), spread, np.inf)
                centre[:, 0], scale[0] = 0, 1
                centres[number, suffix], scales[number, suffix] = centre, scale
        return cls(centres, scales)

    def controls(self, stage: Stage, number: int, suffix: str) -> Vector:
        columns = controls(stage.values, stage.outcomes[number], suffix)
        return (columns - self.centres[number, suffix][stage.fold]) / self.scales[number, suffix]

    def sums(self, n_folds: int, stage: Stage) -> dict[object, Vector]:
        """By fold: the products of the design for each outcome and pseudo-outcome, and the sums that scale r."""
        v = stage.values
        found: dict[object, Vector] = {}
        folds = [np.flatnonzero(stage.fold == fold) for fold in range(n_folds)]
        for suffix in COMPARISONS:
            strength = stage.weight * v[f"r{suffix}"] * (stage.a - v[f"uptake{suffix}"])
            columns = stage.weight * stage.a, strength, strength**2
            found[suffix] = np.array([np.bincount(stage.fold, each, n_folds) for each in columns], dtype=float).T
        for number, outcome in enumerate(stage.outcomes):
            centre = outcome["base"] + outcome["gap"]
            responses = pseudo_outcomes(outcome["y"], stage.a, v["p"], outcome["treated_mean"], centre)
            for suffix in COMPARISONS:
                names = [name for name, own in PSEUDO_OUTCOMES.items() if own == suffix]
                x, weight = self.controls(stage, number, suffix), stage.weight * v[f"usable{suffix}"]
                treatments = x[:, :_N_DIRECTIONS] * (stage.a - v[f"uptake{suffix}"])[:, None]
                instruments = x[:, :_N_DIRECTIONS] * v[f"r{suffix}"][:, None]
                left = [responses[name] - outcome[f"mean_{name}"] for name in names]
                design = np.column_stack([x, treatments, instruments, *left])
                products = np.array([_products(design[rows], weight[rows]) for rows in folds])
                for place, name in enumerate(names, design.shape[1] - len(names)):
                    own = [*_CONTROLS, *_TREATMENTS, *_INSTRUMENTS, place]
                    found[number, name] = products[..., own, :][..., own]
        return found


@dataclass(frozen=True, eq=False)
class Regression:
    """The step that gives each row its δ and w, and r its scale."""

    standardised: Standardised
    strength: dict[str, Vector]  # for each comparison and fold, the true first stage over the fitted one
    coefficients: dict[tuple[int, str], _Coefficients]

    @classmethod
    def fit(cls, standardised: Standardised, sums: dict[object, Vector], n_outcomes: int) -> "Regression":
        outside = {key: each.sum(axis=0) - each for key, each in sums.items()}
        strength, least = {}, {}
        for suffix in COMPARISONS:
            treated, moved, squares = outside[suffix].T
            # A first stage within a standard error of 0 is noise, and dividing by it would only scatter the folds.
            least[suffix] = np.maximum(np.sqrt(squares.clip(0)), np.finfo(float).eps)
            strength[suffix] = np.maximum(moved, least[suffix]) / treated
        coefficients = {}
        for number in range(n_outcomes):
            for name, suffix in PSEUDO_OUTCOMES.items():
                products, squared = outside[number, name].swapaxes(0, 1)
                folds = map(_solved, products, squared, least[suffix])
                coefficients[number, name] = _Coefficients(*map(np.array, zip(*folds, strict=True)))
        return cls(standardised, strength, coefficients)

    def __call__(self, stage: Stage) -> Stage:
        v, outcomes = stage.values, []
        values: Columns = {}
        for suffix, by_fold in self.strength.items():
            strength = by_fold[stage.fold]
            values |= {f"r{suffix}": v[f"r{suffix}"] / strength, f"g{suffix}": v[f"g{suffix}"] * strength}
        for number, outcome in enumerate(stage.outcomes):
            found: Columns = {}
            by_comparison = {suffix: self.standardised.controls(stage, number, suffix) for suffix in COMPARISONS}
            for name, suffix in PSEUDO_OUTCOMES.items():
                x, fitted = by_comparison[suffix], self.coefficients[number, name]
                mean, uptake, delta = (np.einsum("ij,ij->i", x, each[stage.fold]) for each in vars(fitted).values())
                uptake += v[f"uptake{suffix}"]
                found |= {f"delta_{name}": delta, f"w_{name}": outcome[f"mean_{name}"] + mean - uptake * delta}
            outcomes.append(found)
        return stage.adding(values, outcomes)


def _products(design: Vector, weight: Vector) -> list[Vector]:
    """With the weights; and with their squares, which give the variances of those sums."""
    weighted = design * weight[:, None]
    return [weighted.T @ design, weighted.T @ weighted]


def _solved(products: Vector, squared: Vector, least_strength: float) -> tuple[Vector, Vector, Vector]:
    """One fold's `_Coefficients`, from the products of the design with the weights and with their squares."""
    ridge = np.diag(np.where(_CONTROLS > 0, _RIDGE * products[0, 0], 0))
    on_controls = np.linalg.lstsq(products[np.ix_(_CONTROLS, _CONTROLS)] + ridge, products[_CONTROLS])[0]
    # Each column of `net` gives a column of the design less its fit on the controls.
    net = np.eye(len(products))
    net[_CONTROLS] -= on_controls
    treatment, instrument, residual = net[:, _TREATMENTS], net[:, _INSTRUMENTS], net[:, _RESPONSE]

    first = instrument[:, 0] @ products
    strength = max(float(first @ treatment[:, 0]), least_strength)
    delta = np.zeros(_N_CONTROLS)
    delta[0] = first @ residual / strength
    residual = residual - delta[0] * treatment[:, 0]
    for number in range(1, _N_DIRECTIONS):
        # The direction is taken about its mean where the instrument acts, so that following it moves no average.
        centre = first @ treatment[:, number] / strength
        x, z = (each[:, number] - centre * each[:, 0] for each in (treatment, instrument))
        moved, covariance = z @ products @ x, z @ products @ residual
        spread = z @ squared @ z / max(products[0, 0], 1.0)
        noise = spread * (residual @ products @ residual)
        is_measured = moved > np.sqrt(_LEAST_T_SQUARED * abs(spread * (x @ products @ x)))
        if is_measured and covariance**2 > _LEAST_T_SQUARED * noise > 0:
            # The shrinkage fades fast, since what it leaves of a real slope is a bias.
            slope = (
                covariance
                / max(float(moved), _RIDGE * strength)
                * (1 - (_LEAST_T_SQUARED * noise / covariance**2) ** 2)
            )
            delta[[0, number]] += slope * np.array([-centre, 1])
            residual = residual - slope * x
    return on_controls[:, _RESPONSE], on_controls[:, _TREATMENTS[0]], delta

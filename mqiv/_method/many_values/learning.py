"""The steps that the learners take. They see a sample, and keep their models to predict any row of a fold."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from mqiv._method.blocks import BLOCK_ROWS
from mqiv._method.bounds import first_stage_floor
from mqiv._method.many_values.arm_effects import logistic_slope
from mqiv._method.many_values.cells import Codes, Stage, quotient
from mqiv._method.many_values.rows import COMPARISONS
from mqiv._method.scores import Columns, Vector
from mqiv._method.stabilizing.groups import Slope, kept_share
from superlearner import CrossFit, Target

# Cross-fits some targets on these features of the sample, within the levels of these labels if there are any.
Learn = Callable[[pd.DataFrame, Mapping[str, Target], Codes | None], dict[str, CrossFit]]
Models = tuple[Any, ...]  # by fold

_TYPICAL_QUANTILES = (1 / 2, 1 / 6, 5 / 6)  # the middles of three equal parts, the central one first
# The ATT's comparison gets fits of its own if the arms that it sets aside hold more than this share of the rows.
_MOST_SHARE_ASIDE = 0.05
# Of a preset, only these fit how the first stage varies with X. The data seldom show more, and it saves most of a fit.
_PRESETS, _ADDITIVE = ("default", "fast", "best", "paper"), ("mean", "elastic_net", "gam")
# The slope of A on its fitted shift is 1 if all is well, and is not divided by when it is below this.
_LEAST_SLOPE = 0.25


def _predicted(models: Models, features: pd.DataFrame, fold: Codes) -> Vector:
    """Rows by the arms of a pooled fit, each row from its own fold's model."""
    found = np.empty((len(fold), 1 << models[0].n_factors))
    for number, model in enumerate(models):
        own = np.flatnonzero(fold == number)
        for start in range(0, len(own), BLOCK_ROWS):
            rows = own[start : start + BLOCK_ROWS]
            found[rows] = model.predict(features.iloc[rows])
    return found


def _features(covariates: pd.DataFrame, instruments: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([covariates, instruments], axis=1) if instruments.shape[1] else covariates


def _typical_values(instruments: pd.DataFrame) -> pd.DataFrame:
    """A few values of the instruments: the largest arms of a category, and quantiles of a number."""
    found = {}
    for name, column in instruments.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            largest = column.value_counts().index
            found[name] = largest[np.arange(len(_TYPICAL_QUANTILES)) % len(largest)]
        else:
            found[name] = column.quantile(_TYPICAL_QUANTILES).to_numpy()
    return pd.DataFrame(found)


@dataclass(frozen=True, eq=False)
class Means:
    """The learners' means of A and Y at a row's own Z, and at typical values of it, which are functions of X alone."""

    uptake: Models
    outcomes: list[Models]
    typical: pd.DataFrame
    offsets: list[float]  # of each outcome, which a fit within levels leaves out of its predictions

    @classmethod
    def fit(
        cls, sample: Stage, targets: Mapping[str, Target], absorbed: Codes | None, learn: Learn
    ) -> tuple["Means", list[CrossFit]]:
        """`targets` has the treatment's, and then each outcome's."""
        fits = list(learn(_features(sample.covariates, sample.instruments), targets, absorbed).values())
        uptake, *outcomes = (fit.models for fit in fits)
        residuals = (each["y"] - fit.predictions for each, fit in zip(sample.outcomes, fits[1:], strict=True))
        offsets = [float(np.average(each, weights=sample.weight)) for each in residuals]
        return cls(uptake, outcomes, _typical_values(sample.instruments), offsets), fits

    def __call__(self, stage: Stage) -> Stage:
        own = _features(stage.covariates, stage.instruments)
        typical = [
            _features(stage.covariates, self.typical.iloc[np.full(len(own), row)].set_axis(own.index))
            for row in range(len(self.typical))
        ]
        uptake = [_predicted(self.uptake, each, stage.fold)[:, 0] for each in (own, *typical)]
        values = {"learnt_uptake": uptake[0], "typical_uptake": np.mean(uptake[1:] or uptake, axis=0)}
        outcomes = []
        for models, offset in zip(self.outcomes, self.offsets, strict=True):
            at_own = offset + _predicted(models, own, stage.fold)
            base, treated = (offset + _predicted(models, typical[0], stage.fold) if typical else at_own).T
            at_own_z = {"untreated_mean": at_own[:, 0], "treated_mean": at_own[:, 1]}
            outcomes.append(at_own_z | {"base": base, "learnt_base": base, "gap": treated - base})
        return stage.adding(values, outcomes)


@dataclass(frozen=True, eq=False)
class _OfCovariates:
    """For each comparison, the learners' mean of something given X."""

    models: dict[str, Models]
    limits: tuple[float, float]  # a linear learner extrapolates without limit

    @classmethod
    def fit(
        cls, sample: Stage, name: str, targets: dict[str, Target], absorbed: Codes | None, learn: Learn
    ) -> tuple["_OfCovariates", CrossFit]:
        usable, usable_net = (sample.weight @ sample.values[f"usable{suffix}"] for suffix in COMPARISONS)
        if not 0 < usable_net < (1 - _MOST_SHARE_ASIDE) * usable:
            targets = {"": targets[""]}
        fits = learn(sample.covariates, {name + suffix: each for suffix, each in targets.items()}, absorbed)
        models = {suffix: fits.get(name + suffix, fits[name]).models for suffix in COMPARISONS}
        predicted = np.concatenate([fit.predictions for fit in fits.values()])
        return cls(models, (predicted.min(), predicted.max())), fits[name]

    def __call__(self, stage: Stage) -> Columns:
        distinct = {each: _predicted(each, stage.covariates, stage.fold)[:, 0] for each in set(self.models.values())}
        return {suffix: np.clip(distinct[each], *self.limits) for suffix, each in self.models.items()}


@dataclass(frozen=True, eq=False)
class IndexMean:
    """The step that gives each row E(s | X), and with it ρ and p_Z."""

    mean: _OfCovariates
    counted_twice: Vector  # by fold
    limits: tuple[float, float]  # of a probability

    @classmethod
    def fit(
        cls, sample: Stage, template: Target, absorbed: Codes | None, limits: tuple[float, float], learn: Learn
    ) -> tuple["IndexMean", CrossFit]:
        v = sample.values
        targets = {
            suffix: replace(template, y=v["index"], subset=v[f"usable{suffix}"] > 0, nonnegative=False)
            for suffix in COMPARISONS
        }
        mean, fit = _OfCovariates.fit(sample, "the instrument's mean", targets, absorbed, learn)
        # Learners that do not see the arms credit X with the uptake of the arms that go with it, and so do those arms.
        shift = logistic_slope(v["typical_uptake"]) * (fit.predictions - fit.predictions.mean())
        excess = sample.outside(shift * (expit(v["log_odds"]) - sample.a))
        counted_twice = np.clip(quotient(excess, sample.outside(shift**2)), 0, 1)
        return cls(mean, counted_twice, limits), fit

    def __call__(self, stage: Stage) -> Stage:
        v, means = stage.values, self.mean(stage)
        twice = self.counted_twice[stage.fold] * means[""]
        rho = v["typical_uptake"] + logistic_slope(v["typical_uptake"]) * (means[""] - twice)
        p = expit(v["log_odds"] - twice)
        values = {"p": np.clip(p, *self.limits), "rho": np.clip(rho, *self.limits)}
        values["clipped"] = v["usable_net"] * (p < self.limits[0])  # only a small p_Z does harm
        return stage.adding(values | {f"index_mean{suffix}": each for suffix, each in means.items()})


@dataclass(frozen=True, eq=False)
class IndexVariance:
    """The step that gives each row the first stage g = 2·sd(p_Z | X), and the weight r, both but for a factor.

    The fitted p_Z need not show how the first stage varies with X: the learners do not see a judge, and an additive one
    gives Z the same effect everywhere. So they also regress the slope of A on the index, as the R-learner does (Nie and
    Wager, 2021). That is far noisier than the index's variance, and is kept as far as the other folds bear it out.
    """

    variance: _OfCovariates  # over that of the row's levels
    floors: dict[str, Vector]  # of sd(s | X) times the slope, for each comparison and fold
    slope: _OfCovariates  # less its mean, and over it
    slope_means: Vector  # by fold, as predicted
    slope_shares: Vector  # by fold

    @classmethod
    def fit(cls, sample: Stage, template: Target, n_rows: int, learn: Learn) -> tuple["IndexVariance", CrossFit]:
        v, targets, floors = sample.values, {}, {}
        scale, counted = logistic_slope(v["typical_uptake"]), v["usable"] > 0

        def mean_outside(values: Vector) -> Vector:
            return quotient(sample.outside(counted * values), sample.outside(counted.astype(float)))

        noise = np.sqrt(np.average((sample.a - v["rho"]) ** 2, weights=sample.weight) / n_rows) / scale.mean()
        for suffix in COMPARISONS:
            squares = v[f"centred{suffix}"] ** 2
            targets[suffix] = replace(template, y=quotient(squares, v[f"level_variance{suffix}"]), subset=counted)
            floors[suffix] = np.array([first_stage_floor(size, noise) for size in np.sqrt(mean_outside(squares))])
        variance, fit = _OfCovariates.fit(sample, "the instrument's variance", targets, None, learn)

        shift, residual = scale * v["centred"], sample.a - v["uptake"]
        overall = max(float(quotient(sample.weight @ (shift * residual), sample.weight @ shift**2)), _LEAST_SLOPE)
        residual = residual - overall * shift
        expected = overall * scale**2 * np.maximum(fit.predictions * v["level_variance"], floors[""][sample.fold] ** 2)
        learners = _ADDITIVE if template.learners in _PRESETS else template.learners
        target = replace(template, y=shift * residual / expected, subset=counted, learners=learners, nonnegative=False)
        slope, slope_fit = _OfCovariates.fit(sample, "the first stage", {"": target}, None, learn)

        means = quotient(*(np.bincount(sample.fold, sample.weight * each) for each in (slope_fit.predictions, 1.0)))
        regressor = overall * shift * (slope_fit.predictions - means[sample.fold])
        information = sample.outside(regressor**2)
        slopes = quotient(sample.outside(regressor * residual), information)
        errors = quotient(np.sqrt(sample.outside(sample.weight * (regressor * residual) ** 2)), information)
        shares = np.array([kept_share(each) for each in map(Slope, slopes, errors)])
        return cls(variance, floors, slope, means, shares), fit

    def __call__(self, stage: Stage) -> Stage:
        v, fold = stage.values, stage.fold
        values: Columns = {}
        scale = logistic_slope(v["typical_uptake"])
        slope = 1 + self.slope_shares[fold] * (self.slope(stage)[""] - self.slope_means[fold])
        for suffix, relative in self.variance(stage).items():
            floor = self.floors[suffix][fold]
            fitted = np.sqrt(np.maximum(relative, 0) * v[f"level_variance{suffix}"])
            spread = np.maximum(fitted, floor)
            strength = np.maximum(slope * spread, floor)
            values |= {
                f"g{suffix}": 2 * scale * strength,
                f"r{suffix}": v["rho"] * v[f"centred{suffix}"] / (scale * spread * strength),
                f"floored{suffix}": (np.minimum(fitted, slope * spread) < floor).astype(float),
            }
        return stage.adding(values)

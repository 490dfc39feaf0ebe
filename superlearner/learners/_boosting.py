"""Gradient boosting, stopped early on a slice of the training rows, and its XGBoost form."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, cast

import numpy as np

from superlearner._data.design import Design
from superlearner._data.sample import Moments, Sample
from superlearner._devices.base import Device
from superlearner._types import Array, Floats, Ints
from superlearner.learners._base import Constant, Learner, Model, Problem, TrainingSet
from superlearner.learners._bins import FEWEST_ROWS, Features, TreeRows, merged, training_rows
from superlearner.learners._gam import additive_model
from superlearner.learners._glm import LinearModel, expit
from superlearner.learners._xgboost import column_sampling, finished, new_booster, quantile_matrix

# A fit that only helps to choose the weights trains on a random sample of at most this many entries.
MOST_INNER_ENTRIES = 250_000
_FEWEST_BAGGED_ENTRIES = _FEWEST_ENTRIES_FOR_DEPTH = 50_000
# It also takes steps this many times longer, up to this rate, to find the right amount of boosting sooner.
_INNER_RATE_FACTOR, _FASTEST_INNER_RATE = 4, 0.2
_RATES_BY_ROWS = 0.1, 0.3
# The one fit on all rows, which makes every later prediction, can afford steps this many times shorter.
_LAST_FIT_CARE = 2
_CHECK_EVERY = 5
_PATIENCE = 2.0  # rounds without gain, times the learning rate
_ROUNDS_WITHOUT_VALIDATION = 50


@dataclass(frozen=True)
class Run:
    """A booster in training."""

    grow: Callable[[int], Any]  # add the round with this number
    validation_loss: Callable[[], float]
    model: Callable[[int], Model]  # of the first so many rounds


@dataclass(eq=False)
class _Started(Model):
    """A linear model, and the trees that were grown on what it leaves, if any."""

    start: LinearModel
    trees: Model | None

    def predict(self, design: Design, units: Ints, device: Device) -> Array:
        (link,) = self.start.links([self.start], design, units, device)
        if self.trees is not None:
            link = link + self.trees.predict(design, units, device)
        return expit(link, device.xp) if self.start.binary else link


def _link(problem: Problem, units: Ints) -> Floats:
    return problem.device.get(problem.start.links([problem.start], problem.design, units, problem.device)[0])


def most_entries(sample: Sample, training: TrainingSet, count: int) -> int:
    """Of a training set's `count` entries, the most that are boosted on."""
    if training.is_bagged and sample.scatter is None:
        return max(_FEWEST_BAGGED_ENTRIES, count // 2)
    return MOST_INNER_ENTRIES if training.only_for_weights else count


@dataclass(frozen=True)
class Boosting(Learner, ABC):
    learning_rate: float | None = 0.06
    max_rounds: int = 1000
    min_leaf_rows: float = 20
    l1: float | None = None
    l2: float = 5.0
    feature_fraction: float = 1.0
    early_stopping: bool = True
    row_fraction: float = field(default=1.0, kw_only=True)
    from_additive: bool | None = field(default=None, kw_only=True)

    is_averaged = True
    _continuous_l1: ClassVar[float] = 1.5

    @property
    def uses_pilot(self) -> bool:  # type: ignore[override]
        """Whether it starts from the additive model in every fit."""
        return bool(self.from_additive)

    @property
    def relative_cost(self) -> float:  # type: ignore[override]
        """Trees that start from the additive model have less to learn, and stop sooner."""
        return 0.8 if self.from_additive else 1.0

    def check(self, *, binary: bool, weighted: bool) -> None:
        self._check_ranges(
            row_fraction=(1e-6, 1.0),
            learning_rate=(1e-6, 1.0),
            max_rounds=(1, np.inf),
            min_leaf_rows=(1e-6, np.inf),
            l1=(0.0, np.inf),
            l2=(0.0, np.inf),
            feature_fraction=(1e-6, 1.0),
        )

    def search_space(self) -> dict[str, Any]:
        return {
            "learning_rate": (0.03, 0.3, "log"),
            "min_leaf_rows": (2.0, 200.0, "log"),
            "l1": (0.0, 10.0),
            "l2": (0.1, 100.0, "log"),
            "feature_fraction": (0.5, 1.0),
        }

    @abstractmethod
    def _start(
        self, problem: Problem, features: Features, rows: Sequence[TreeRows], moments: Moments, rng: np.random.Generator
    ) -> Run:
        """Set up training on rows[0], with rows[1], if given, for validation."""

    def _least_hessian(self, moments: Moments, binary: bool) -> float:
        """Leaf sizes are set in summed weight, which counts rows also when they are collapsed."""
        rows = min(self.min_leaf_rows, max(moments.weight / 10, 1))
        # A row's logistic curvature is p(1 − p), and falls as the fit sharpens; hence the allowance.
        hessian = rows * moments.mean * (1 - moments.mean) / 4 if binary else rows
        return hessian * (1 - 1e-4)  # so that rounding does not decide on a leaf of exactly that many rows

    def _row_share(self, problem: Problem) -> float:
        """The libraries would drop collapsed rows whole, so those are never sampled."""
        return self.row_fraction if problem.sample.scatter is None else 1.0

    def _l1_penalty(self, moments: Moments, binary: bool) -> float:
        """In standard deviations of the target; a continuous one is standardised already."""
        if self.l1 is None:  # a binary target's signal is too faint to spare any
            return 0.0 if binary else self._continuous_l1
        return self.l1 * moments.scale if binary else self.l1

    def fit_one(self, problem: Problem, training: TrainingSet) -> Model:
        if self.from_additive and problem.start is None:
            problem = replace(problem, start=additive_model(problem, training))
        model = self._trees(problem, training)
        if problem.start is None:
            return model
        trees = model if model.parameters.get("rounds") else None
        return _Started(problem.start, trees, parameters=model.parameters)

    def _trees(self, problem: Problem, training: TrainingSet) -> Model:
        rate = self.learning_rate or float(np.clip(np.sqrt(len(problem.sample) / 1.5e6), *_RATES_BY_ROWS))
        if self.learning_rate is None and training.hints and len(training.parts) == problem.sample.n_parts:
            rate /= _LAST_FIT_CARE
        inner_rate = min(_INNER_RATE_FACTOR * rate, _FASTEST_INNER_RATE)
        if training.only_for_weights and self.early_stopping and inner_rate > rate:
            rounds = math.ceil(self.max_rounds * rate / inner_rate)
            return replace(self, learning_rate=inner_rate, max_rounds=rounds)._fit(problem, training)
        return replace(self, learning_rate=rate)._fit(problem, training)

    @property
    def _rate(self) -> float:
        """The learning rate, once `_trees` has settled it."""
        return cast(float, self.learning_rate)

    def _fit(self, problem: Problem, training: TrainingSet) -> Model:
        whole, rng = problem.sample, problem.rng(training.parts)
        if whole.moments().weight < FEWEST_ROWS:
            return Constant(whole.moments(training.parts).mean, parameters={"rounds": 0})
        chosen = whole.in_parts(training.parts)
        count = int(np.count_nonzero(chosen))
        if count > (most := most_entries(whole, training, count)):
            chosen &= rng.random(len(chosen), dtype=np.float32) < most / count
        rounds = self._known_rounds(training, whole.moments(training.parts).weight)
        if rounds == 0:
            return Constant(0.0, parameters={"rounds": 0})
        whole = whole.take(np.flatnonzero(chosen))
        if problem.start is not None and not whole.binary:
            whole = replace(whole, y=whole.y - _link(problem, whole.unit))
        validates = (whole.slice == 0) & (rounds is None)
        sample = whole.take(np.flatnonzero(~validates))
        if rounds is None and (not validates.any() or not len(sample) or sample.moments().is_constant):
            rounds, sample = min(_ROUNDS_WITHOUT_VALIDATION, self.max_rounds), whole
        moments = sample.moments()
        if moments.is_constant:
            return Constant(moments.mean)
        features, fitted = training_rows(problem, sample)
        rows = [fitted]
        if rounds is None:
            units, y, weight = merged(whole.take(np.flatnonzero(validates)))
            rows.append(TreeRows(features.matrix(problem.design, units, problem.device), y, weight, units))
        if not whole.binary:
            rows = [replace(each, y=(each.y - moments.mean) / moments.scale) for each in rows]
        elif problem.start is not None:
            rows = [replace(each, margin=_link(problem, each.units)) for each in rows]
        run = self._start(problem, features, rows, moments, rng)
        del rows, fitted, sample, whole
        rounds = self._grow(run, rounds, problem)
        model = run.model(rounds) if rounds else Constant(0.0)
        model.parameters = {"rounds": rounds, "learning_rate": float(self._rate), "rows": round(moments.weight)}
        return model

    def _known_rounds(self, training: TrainingSet, rows: float) -> int | None:
        """A final fit takes its rounds from the inner fits, and so need hold nothing out. More rows bear a few more."""
        if not self.early_stopping:
            return self.max_rounds
        lengths = [
            hint["rounds"] * hint["learning_rate"] * (rows / max(hint["rows"], 1)) ** 0.2
            for hint in training.hints
            if "rows" in hint
        ]
        return min(math.ceil(np.mean(lengths) / self._rate), self.max_rounds) if lengths else None

    def _grow(self, run: Run, rounds: int | None, problem: Problem) -> int:
        most = rounds or self.max_rounds
        best_loss, best = np.inf, most
        if rounds is None and problem.start is not None:  # the start may leave nothing to learn
            best_loss, best = run.validation_loss(), 0
        patience = np.clip(_PATIENCE / self._rate, 10, 50)
        for done in range(1, most + 1):
            problem.check_stop()
            run.grow(done - 1)
            if rounds is None and done % _CHECK_EVERY == 0:
                if (loss := run.validation_loss()) < best_loss - 1e-6:
                    best_loss, best = loss, done
                elif done - best >= patience:
                    break
        return best


def _depth(sample: Sample) -> int:
    """A binary target's signal is too faint for deep trees."""
    return 7 if len(sample) >= _FEWEST_ENTRIES_FOR_DEPTH and not sample.binary else 5


@dataclass(frozen=True)
class XGBoost(Boosting):
    """XGBoost's histogram boosting, on the CPU or a GPU.

    Parameters
    ----------
    learning_rate : float or None, default 0.06
        The shrinkage of each round's tree. None is 0.1 on small data, rising to 0.3 on large.
    max_rounds : int, default 1000
        The most rounds; with ``early_stopping=False``, exactly so many.
    min_leaf_rows : float, default 20
        The least weight in a leaf, in rows.
    l1 : float, optional
        The lasso penalty on leaf values, in standard deviations of the target. By default it applies to a continuous
        target only.
    l2 : float, default 5.0
        The ridge penalty on leaf values.
    feature_fraction : float, default 1.0
        The share of the columns that each split may use.
    early_stopping : bool, default True
        Whether to choose the rounds on held-out training rows. A final fit takes them from its inner fits.
    max_depth : int or None, default 5
        The greatest depth of a tree. None is 5, or 7 for a continuous target on 50,000 distinct rows or more.
    row_fraction : float, default 1.0
        The share of the rows that each tree is grown on. Collapsed rows are never sampled.
    from_additive : bool, optional
        Whether the trees start from an additive model, and learn what it leaves. By default they do in a pooled fit
        whose library has no linear learner or GAM.

    Examples
    --------
    >>> from superlearner import SuperLearnerRegressor
    >>> from superlearner.learners import XGBoost
    >>> model = SuperLearnerRegressor(["mean", ("stumps", XGBoost(max_depth=1)), ("deep", XGBoost(max_depth=8))])
    """

    max_depth: int | None = 5

    name = "xgboost"
    uses_device = True
    libraries = ("xgboost",)

    def check(self, *, binary: bool, weighted: bool) -> None:
        super().check(binary=binary, weighted=weighted)
        self._check_ranges(max_depth=(1, 30))

    def search_space(self) -> dict[str, Any]:
        return super().search_space() | {"max_depth": (1, 10)}

    def _start(
        self, problem: Problem, features: Features, rows: Sequence[TreeRows], moments: Moments, rng: np.random.Generator
    ) -> Run:
        binary = problem.sample.binary
        train = quantile_matrix(problem, rows[0].matrix, rows[0].y, rows[0].weight, margin=rows[0].margin)
        held = [
            quantile_matrix(problem, each.matrix, each.y, each.weight, train, margin=each.margin) for each in rows[1:]
        ]
        # A probability of one half adds nothing to the logit of a start.
        base = float(np.clip(moments.mean, 1e-6, 1 - 1e-6)) if problem.start is None else 0.5
        settings = {
            "objective": "reg:logistic" if binary else "reg:squarederror",
            "eval_metric": "logloss" if binary else "rmse",
            "base_score": base if binary else 0.0,
            "eta": self.learning_rate,
            "max_depth": self.max_depth or _depth(problem.sample),
            "min_child_weight": self._least_hessian(moments, binary),
            "alpha": self._l1_penalty(moments, binary),
            "lambda": self.l2,
            column_sampling(problem.device): self.feature_fraction,
            "subsample": self._row_share(problem),
            "max_delta_step": 4 if binary else 0,  # a Newton step overshoots where events are rare
        }
        booster = new_booster(problem, settings, [train, *held], rng)

        def validation_loss() -> float:
            # Squared, the error of collapsed rows differs from that of plain ones by a constant alone.
            return float(booster.eval(held[0]).rpartition(":")[2]) ** (1 if binary else 2)

        def model(rounds: int) -> Model:
            return finished(booster[:rounds], problem, features, *((0, 1) if binary else (moments.mean, moments.scale)))

        return Run(lambda number: booster.update(train, number), validation_loss, model)

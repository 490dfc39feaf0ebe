"""Outer cross-validations: of the ensemble against each of its learners, and of what each column of X adds."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import clone

from superlearner._cross_fit import CrossFitter
from superlearner._data.checks import checked_weights, label_codes, one_per_row, refuse_misaligned, resolve_seed
from superlearner._data.encoding import Table, as_table, take_rows
from superlearner._data.folds import Splits, split_if_splitter
from superlearner._execution.runner import each_warning_once
from superlearner._stacking.auc import rank_losses
from superlearner._stacking.meta import log_loss
from superlearner._stacking.targets import Target
from superlearner._types import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class _Scoring:
    """Held-out rows, and how losses are averaged over them."""

    meta: str
    weight: Floats
    group: Ints | None
    are_counts: bool

    def losses(self, y: Floats, predicted: Floats) -> Floats:
        """One for each row, whose weighted mean is the risk."""
        if self.meta == "auc":
            return rank_losses(predicted, y, self.weight)
        return np.asarray(log_loss(y, predicted, np) if self.meta == "logloss" else (y - predicted) ** 2)

    def mean_and_error(self, values: Floats) -> tuple[float, float]:
        share = self.weight / self.weight.sum()
        mean = float(share @ values)
        if self.are_counts and self.group is None:
            return mean, float(np.sqrt(share @ (values - mean) ** 2 / self.weight.sum()))
        pulls = share * (values - mean)
        return mean, float(np.linalg.norm(pulls if self.group is None else np.bincount(self.group, pulls)))


def compare_learners(
    X: Any,
    y: Any,
    *,
    folds: Any = 5,
    learners: Any = "default",
    binary: bool | None = None,
    meta: str = "convex",
    sample_weight: Any = None,
    groups: Any = None,
    device: str = "auto",
    n_jobs: int | None = -1,
    client: Any = None,
    random_state: Any = 0,
    weight_kind: str = "auto",
    nonnegative: bool | None = None,
) -> pd.DataFrame:
    """The held-out risk of the Super Learner, of picking the best learner, and of each learner (R's CV.SuperLearner).

    Risk is the mean squared error, the log loss with meta="logloss", or 1 − AUC with meta="auc". Standard errors
    honour weights and groups, and treat the fitted models as fixed.

    Parameters
    ----------
    X : frame or array
        The features, rows by columns. A frame may hold categories.
    y : array
        The target, a value for each row.
    folds : int, array, list of pairs or splitter, default 5
        A number of folds, a label for each row, (train, test) pairs, or a scikit-learn splitter.
    learners : str, list or Library, default "default"
        "fast", "default", "best" or "paper"; a `Library`; or a list, whose items may be names of built-in learners,
        learner objects, scikit-learn estimators or (name, learner) pairs.
    binary : bool, optional
        Whether to predict a probability; by default, if `y` holds only 0 and 1.
    meta : str, default "convex"
        "convex" (least squares on the simplex), "nnls" (NNLS, rescaled), "best", or for classes "logloss" or "auc".
    sample_weight : array, optional
        Each row's weight. It reaches every learner and the meta step.
    groups : array, optional
        A label for each row. Each group stays within one fold.
    device : str, default "auto"
        "auto", "cpu", "cuda" or "cuda:N".
    n_jobs : int or None, default -1
        The most threads to keep busy; -1 for all cores. It never changes the result.
    client : dask.distributed.Client, optional
        A cluster to run the fits on.
    random_state : int, NumPy generator or None, default 0
        Fixes the folds and every learner, also a user's estimator that has no seed of its own. None draws a fresh seed.
    weight_kind : str, default "auto"
        "counts" if a weight stands for so many repeated rows; "relative" for survey weights, whose scale does not
        matter. "auto" takes whole numbers as counts, and warns if they are large.
    nonnegative : bool, optional
        Whether predictions stop at 0, and at 1 if `y` does, and the presets but "paper" get the learner "poisson"; by
        default, if `y` is never negative.

    Returns
    -------
    pandas.DataFrame
        `risk` and `std_error`; and `difference`, a row's risk less the Super Learner's, with `difference_std_error`,
        the standard error of the paired difference.

    Examples
    --------
    >>> import numpy as np
    >>> from superlearner import compare_learners
    >>> X = np.random.default_rng(0).normal(size=(200, 2))
    >>> list(compare_learners(X, X.sum(axis=1), learners=["mean", "linear"]).index)
    ['super_learner', 'best_learner', 'mean', 'linear']
    """
    refuse_misaligned(X=X, y=y, sample_weight=sample_weight, groups=groups, folds=folds)
    fitter = CrossFitter(
        X,
        sample_weight=sample_weight,
        groups=groups,
        device=device,
        n_jobs=n_jobs,
        client=client,
        weight_kind=weight_kind,
    )
    folds = split_if_splitter(folds, X, y, groups)
    target = Target(y, None, learners, binary, meta, fit_all=True, nonnegative=nonnegative)
    fit = fitter.fit({"y": target}, folds, random_state=random_state)["y"]
    fitter._warn_of_copies(target, fit.folds)
    by_fold = [fit.held_out_predictions(fold) for fold in fit.risks.index]
    best = fit.risks[fit.learners].to_numpy().argmin(axis=1)
    candidates = [
        ("super_learner", fit.cell_predictions),
        ("best_learner", np.concatenate([held_out[chosen] for held_out, chosen in zip(by_fold, best, strict=True)])),
        *zip(fit.learners, np.hstack(by_fold), strict=True),
    ]
    n_rows = len(fit.folds)
    weight = checked_weights(sample_weight, n_rows)
    group = None if groups is None else label_codes(groups, n_rows, "groups")
    scoring = _Scoring(meta, np.ones(n_rows) if weight is None else weight, group, weight_kind == "counts")
    outcome = np.where(scoring.weight > 0, one_per_row(y, n_rows, "y", float), 0)
    reference = scoring.losses(outcome, fit.predictions)
    losses = (scoring.losses(outcome, by_cell[fit.cells.of_row]) for _, by_cell in candidates)
    return pd.DataFrame(
        [(*scoring.mean_and_error(each), *scoring.mean_and_error(each - reference)) for each in losses],
        index=[name for name, _ in candidates],
        columns=["risk", "std_error", "difference", "difference_std_error"],
    )


def plot_risks(
    comparison: pd.DataFrame, ax: "Axes | None" = None, *, level: float = 0.95, paired: bool = False
) -> "Axes":
    """Each learner's held-out risk with its interval, the least at the top (R's plot.CV.SuperLearner).

    Parameters
    ----------
    comparison : pandas.DataFrame
        From `compare_learners`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, a new figure.
    level : float, default 0.95
        The intervals' confidence level.
    paired : bool, default False
        Show each risk less the Super Learner's. Only these intervals tell whether a learner differs from it.

    Returns
    -------
    matplotlib.axes.Axes
        The plot.

    Examples
    --------
    >>> import numpy as np
    >>> from matplotlib.figure import Figure
    >>> from superlearner import compare_learners, plot_risks
    >>> X = np.random.default_rng(0).normal(size=(200, 2))
    >>> ax = plot_risks(compare_learners(X, X.sum(axis=1), learners=["mean", "linear"]), Figure().subplots())
    """
    value, error = ("difference", "difference_std_error") if paired else ("risk", "std_error")
    if not {value, error} <= set(getattr(comparison, "columns", ())):
        raise ValueError("plot_risks takes the table that compare_learners returns.")
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level!r}.")
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.8, 1.2 + 0.3 * len(comparison)), layout="constrained")[1]
    table, places = comparison.sort_values(value, ascending=False, kind="stable"), np.arange(len(comparison))
    ax.errorbar(table[value], places, xerr=NormalDist().inv_cdf((1 + level) / 2) * table[error], fmt="o", c="#0072B2")
    if "super_learner" in table.index:
        ax.axvline(comparison.loc[["super_learner"], value].iloc[0], color="#666666", linestyle=":")
    ax.set_yticks(places, [str(name).replace("$", r"\$") for name in table.index])
    ax.set_xlabel(f"Held-out risk{' less that of the Super Learner' * paired}, with {100 * level:g}% interval")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def permutation_importance(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    folds: Any = 5,
    columns: Any = None,
    n_repeats: int = 5,
    sample_weight: Any = None,
    groups: Any = None,
    random_state: Any = 0,
) -> pd.DataFrame:
    """How much the held-out risk rises when a column is shuffled among the held-out rows (sl3's importance).

    The risk is the estimator's own, by its `meta`. It shows what the model relies on, which is no causal effect: of
    two columns that say the same, it may rely on either. Standard errors honour weights and groups, and treat the
    fitted models as fixed.

    Parameters
    ----------
    estimator : SuperLearnerRegressor or SuperLearnerClassifier
        A copy is fitted without each fold. Its own `cv` must be a number or a splitter.
    X : frame or array
        The features, rows by columns.
    y : array
        The target, a value for each row.
    folds : int, array, list of pairs, splitter or None, default 5
        The outer folds, which may be time-ordered. None takes `estimator` as fitted, on other rows than these.
    columns : list or dict, optional
        The columns to shuffle, by default all; or a dict from a name to a list of columns to shuffle together.
    n_repeats : int, default 5
        The shuffles of each column.
    sample_weight : array, optional
        Each row's weight, in fitting, in the risk, and as the source of a shuffled value.
    groups : array, optional
        A label for each row. Each group stays within one fold.
    random_state : int, NumPy generator or None, default 0
        Fixes the outer folds and the shuffles.

    Returns
    -------
    pandas.DataFrame
        `importance` and `std_error` by column, the most important first.

    Examples
    --------
    >>> import numpy as np
    >>> from superlearner import SuperLearnerRegressor, permutation_importance
    >>> X = np.random.default_rng(0).normal(size=(200, 3))
    >>> list(permutation_importance(SuperLearnerRegressor(["linear"]), X, X @ [1, 0, 3]).index)
    [2, 0, 1]
    """
    if not (hasattr(estimator, "meta") and hasattr(estimator, "cv")):
        raise ValueError("estimator must be a SuperLearnerRegressor or a SuperLearnerClassifier.")
    if not isinstance(n_repeats, int | np.integer) or n_repeats < 1:
        raise ValueError(f"n_repeats must be a whole number from 1, not {n_repeats!r}.")
    refuse_misaligned(X=X, y=y, sample_weight=sample_weight, groups=groups, folds=folds)
    table, seed = as_table(X), resolve_seed(random_state)
    n_rows, sets, rng = table.shape[0], _column_sets(table, columns), np.random.default_rng([seed, 4])
    y, weight = one_per_row(y, n_rows, "y"), checked_weights(sample_weight, n_rows)
    group = None if groups is None else label_codes(groups, n_rows, "groups")
    every_weight, rises = np.ones(n_rows) if weight is None else weight, np.zeros((len(sets), n_rows))
    counted = np.zeros(n_rows)

    def scoring(weight: Floats, group: Ints | None) -> _Scoring:
        return _Scoring(estimator.meta, weight, group, estimator.weight_kind == "counts")

    with each_warning_once(set()):
        for model, rows in _held_out_models(estimator, table, y, folds, weight, group, seed):
            if not len(rows := rows[every_weight[rows] > 0]):
                continue
            held, own = take_rows(table, rows), scoring(every_weight[rows], None)
            counted[rows], before = own.weight, _row_losses(model, held, y[rows], own)
            for number, places in ((n, each) for n, each in enumerate(sets.values()) for _ in range(n_repeats)):
                donors = rng.permutation(len(rows))
                if np.ptp(own.weight):
                    donors = rng.choice(len(rows), len(rows), p=own.weight / own.weight.sum())
                rise = _row_losses(model, _shuffled(held, places, donors), y[rows], own) - before
                # A row also moves the mean by the value that it lends, which the error must count.
                lent = np.bincount(donors, own.weight * (rise - np.average(rise, weights=own.weight)), len(rows))
                rises[number, rows] += (rise + lent / own.weight) / n_repeats
    found = [scoring(counted, group).mean_and_error(each) for each in rises]
    result = pd.DataFrame(found, pd.Index(list(sets), tupleize_cols=False), ["importance", "std_error"])
    return result.sort_values("importance", ascending=False, kind="stable")


def _column_sets(table: Table, columns: Any) -> dict[Any, list[int]]:
    names = list(getattr(table, "columns", range(table.shape[1])))
    if not isinstance(columns, Mapping):
        columns = {name: [name] for name in (names if columns is None else _as_list(columns))}
    if absent := [name for each in columns.values() for name in _as_list(each) if name not in names]:
        raise ValueError(f"X has no column {absent[0]!r}.")
    return {key: [n for n, name in enumerate(names) if name in _as_list(each)] for key, each in columns.items()}


def _as_list(names: Any) -> list[Any]:
    return [names] if np.isscalar(names) else list(names)


def _held_out_models(
    estimator: Any, table: Table, y: Any, folds: Any, weight: Floats | None, group: Ints | None, seed: int
) -> Iterator[tuple[Any, Ints]]:
    """Each fitted model, with the rows that it has not seen."""
    if folds is None:
        yield estimator, np.arange(len(y))
        return
    if hasattr(estimator.cv, "__len__"):
        raise ValueError("The estimator's cv is tied to all the rows. Give it a number of folds or a splitter.")
    splits = Splits.of(folds, table, y, y if hasattr(estimator, "predict_proba") else None, group, seed)
    for fold in range(splits.fold_of_part.max() + 1):
        parts = splits.training[int(np.argmax(splits.fold_of_part == fold))]
        train = np.flatnonzero(np.isin(splits.part_of_row, parts))
        options = (None if each is None else each[train] for each in (weight, group))
        yield clone(estimator).fit(take_rows(table, train), y[train], *options), np.flatnonzero(splits.folds == fold)


def _row_losses(model: Any, table: Table, y: Any, scoring: _Scoring) -> Floats:
    if not hasattr(model, "predict_proba"):
        if not np.isfinite(y := y.astype(float)).all():
            raise ValueError("y has missing (NaN) or infinite values. Drop those rows.")
        return scoring.losses(y, model.predict(table))
    if not np.isin(y, model.classes_).any():
        raise ValueError(f"y holds none of the estimator's classes, {model.classes_.tolist()}. Recode it.")
    by_class = zip(model.classes_, model.predict_proba(table).T, strict=True)
    return np.asarray(np.mean([scoring.losses((y == name).astype(float), p) for name, p in by_class], axis=0))


def _shuffled(table: Table, places: list[int], donors: Ints) -> Table:
    if sparse.issparse(table):
        chosen = np.isin(np.arange(table.shape[1]), places).astype(float)
        return table @ sparse.diags(1 - chosen) + table[donors] @ sparse.diags(chosen)
    shuffled = table.copy()
    for place in places:
        shuffled.isetitem(place, table.iloc[:, place].array.take(donors))
    return shuffled

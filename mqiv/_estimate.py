"""The estimate: cross-fitted, or from predictions that the user made."""

import inspect
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from mqiv._errors import DataError
from mqiv._inputs.data import prepare
from mqiv._inputs.roles import Roles, is_dask_frame
from mqiv._method.bounds import Bounds
from mqiv._method.cross_fitting import Options, Resources
from mqiv._method.identification import choose_estimands, needed_nuisances
from mqiv._method.supplied import bounded, named_predictions, without_set_aside
from mqiv._outcomes import partitioned
from mqiv._outcomes.estimation import Call, InMemory
from mqiv._outcomes.horizons import checked_horizons
from mqiv._outcomes.several import each_outcome, estimate_several, listed_outcomes
from mqiv._result import Result, finish
from superlearner import resolve_seed


def estimate(
    data: Any = None,
    *,
    outcome: Any = None,
    treatment: Any = None,
    instrument: Any = None,
    covariates: Any = None,
    learners: Any = "default",
    n_folds: int = 5,
    n_repeats: int = 1,
    weights: Any = None,
    cluster: Any = None,
    stabilize: bool = True,
    estimands: str | Sequence[str] | None = None,
    missing: str = "raise",
    device: str = "auto",
    n_jobs: int | None = -1,
    client: Any = None,
    checkpoint: Any = None,
    random_state: Any = 0,
    treatment_level: Any = None,
    instrument_level: Any = None,
    instrument_probability: Any = None,
    folds: Any = None,
    meta: str = "convex",
    stacking: str = "nested",
    clip: float = 0.01,
    progress: bool | None = None,
    fixed_effects: Any = None,
    placebos: Any = None,
    sample_rows: int | None = None,
    missing_outcome: str | None = None,
    event: Any = None,
    horizon: float | Sequence[float] | None = None,
    measure: str = "risk",
    weight_kind: str | None = None,
    instrument_kind: str | Sequence[str] | None = None,
) -> Any:
    """Estimate the effect of treatment on the treated, with an instrument that may affect the outcome directly.

    Parameters
    ----------
    data : frame or dict, optional
        A pandas or Polars frame, an Arrow table or a dict of arrays. Without it, the roles take arrays. A Dask frame
        stays in its partitions, and its roles take names and expressions.
    outcome : str, array or list, optional
        The outcome Y: a column name, an expression such as "log(wage)", or a value for each row; or a list of several.
    treatment : str or array, optional
        The treatment A, which has two values; it may be a condition, such as "educ > 12".
    instrument : str, array or list, optional
        The instrument Z: binary, a category of arms or judges, or a number; or a list of several.
    covariates : list of str, frame or array, optional
        The covariates X: numbers, categories, dates and durations. Among the names may be expressions, wildcards
        ("age*") and ranges ("reg1-reg8"); the last two pass over the columns of other roles.
    learners : str, list or dict, default "default"
        A preset ("fast", "default", "best", "paper"), a `superlearner.Library` or a list of learners; or a dict of
        these by nuisance (pi, p0, p1, e0, e1, e10, e11), by pair ("p", "e", "e1z"), and "default" for the rest.
    n_folds : int, default 5
        The folds in a split.
    n_repeats : int, default 1
        The splits to take the median over.
    weights : str or array, optional
        Each row's weight.
    cluster : str, array or list of two, optional
        Each row's cluster, or two such columns for two-way clusters. Standard errors allow for dependence within one.
    stabilize : bool, default True
        False gives the paper's recipe, which divides by the raw difference of two ensembles.
    estimands : str or sequence of str, optional
        Any of "att", "wald", "single_arm" and "direct_effect". Without stabilising, only the nuisances that they need
        are fitted.
    missing : str, default "raise"
        "raise"; "drop" to drop and count rows with missing or infinite values; or "keep" to drop only those that lack
        something other than a covariate or a fixed effect.
    device : str, default "auto"
        "auto", "cpu", "cuda" or "cuda:N".
    n_jobs : int or None, default -1
        The most threads to keep busy; -1 for all cores. It never changes the result.
    client : dask.distributed.Client, optional
        A cluster to run the fits on.
    checkpoint : path or superlearner.Checkpoint, optional
        A folder that keeps finished fits for a rerun.
    random_state : int, NumPy generator or None, default 0
        Fixes the folds and every learner, also a user's estimator that has no seed of its own. None draws a fresh seed.
    treatment_level : scalar, optional
        Which of the treatment's two values counts as 1, as the value or its label, unless it is 0/1 or boolean.
    instrument_level : scalar, optional
        The same for the instrument.
    instrument_probability : float, str or array, optional
        The known P(Z=1 | X) of a randomised design, as a number, column name or array.
    folds : str, array or list of pairs, optional
        Your own, in place of `n_folds`: a column name, a label for each row, or (train, test) pairs.
    meta : str, default "convex"
        "convex", "nnls", "best", or "logloss" (for pi, p0 and p1; the outcome's nuisances then use "convex").
    stacking : str, default "nested"
        "nested", or "short" to choose the weights once, for all folds together.
    clip : float, default 0.01
        How far probabilities are kept from 0 and 1.
    progress : bool, optional
        Whether to show a progress bar; by default, on a terminal.
    fixed_effects : list of str, frame or array, optional
        Columns whose every level gets an effect of its own, such as whole-number codes of sites. A category among the
        covariates gets them by itself wherever its levels are many or small.
    placebos : list of str, frame or array, optional
        Columns measured before the instrument, and not among the covariates, for `Result.placebo_test`.
    sample_rows : int, optional
        For a Dask frame, about how many rows the learners see; by default 1,000,000. Every row is scored.
    missing_outcome : str, optional
        "weight" keeps the rows that lack the outcome, and corrects for who was seen given A, Z and X.
    event : str or array, optional
        1 where the event happened, and 0 where follow-up was censored. The outcome is then the time until either.
    horizon : float or list of float, optional
        With `event`, the time at which to measure the effect. A list gives a curve.
    measure : str, default "risk"
        With `event`: the "risk" of it by the horizon, or the "restricted_mean" time without it.
    weight_kind : str, optional
        "sampling", as by default; or "counts", if each row stands for so many that were observed.
    instrument_kind : str or list, optional
        "arms" or "continuous", for all instruments or for each. By default a number of over 10 values is continuous.

    Returns
    -------
    Result or Results
        The estimates, with what every later analysis needs; `Results` for a list of outcomes or horizons.
        For a Dask frame it is a `PartitionedResult`, which holds
        sums and no rows.

    Raises
    ------
    DataError
        If the data cannot be analysed as given.

    Examples
    --------
    >>> import mqiv
    >>> data = mqiv.datasets.simulate(2000)
    >>> result = mqiv.estimate(
    ...     data, outcome="y", treatment="a", instrument="z", covariates=["x1", "x2"], learners=["mean", "linear"]
    ... )
    >>> list(result.tidy().index)
    ['att', 'wald', 'single_arm', 'direct_effect']
    >>> lower, upper = result.confint()
    >>> lower < result.coef < upper
    True
    """
    arguments = locals()
    call, outcomes = _call(arguments), listed_outcomes(outcome, data)
    if outcomes is not None or np.iterable(horizon):
        return estimate_several(call, outcomes)
    if is_dask_frame(data):
        return finish(partitioned.result(call))
    (result,) = InMemory.checked(call).results()
    return finish(result)


def _call(arguments: dict[str, Any]) -> Call:
    """The arguments of `estimate`, sorted by what they are about. The seed is drawn here, once for all outcomes."""
    arguments = arguments | {"random_state": resolve_seed(arguments["random_state"])}

    def record(kind: Any) -> Any:
        return kind(**{each.name: arguments[each.name] for each in fields(kind) if each.name in arguments})

    return Call(
        table=arguments["data"],
        roles=record(Roles),
        options=record(Options),
        resources=record(Resources),
        horizons=checked_horizons(arguments["event"], arguments["horizon"], arguments["measure"]),
        measure=arguments["measure"],
        sample_rows=arguments["sample_rows"],
    )


def check(data: Any = None, **arguments: Any) -> None:
    """Raise what `estimate` would raise about these arguments before it fits anything."""
    bound = inspect.signature(estimate).bind(data, **arguments)
    bound.apply_defaults()
    for call in each_outcome(_call(bound.arguments), listed_outcomes(bound.arguments["outcome"], data)):
        if is_dask_frame(data):
            partitioned.sampled(call)
        else:
            InMemory.checked(call)


def estimate_from_predictions(
    data: Any = None,
    nuisances: Any = None,
    *,
    outcome: Any = None,
    treatment: Any = None,
    instrument: Any = None,
    covariates: Any = None,
    weights: Any = None,
    cluster: Any = None,
    estimands: str | Sequence[str] | None = None,
    missing: str = "raise",
    treatment_level: Any = None,
    instrument_level: Any = None,
    clip: float = 0.01,
) -> Result:
    """Estimate from your own predictions of the nuisances; nothing is fitted.

    The predictions are used as given, except that probabilities near 0 or 1 are clipped and a first stage of exactly 0
    is floored; the result counts both.

    Parameters
    ----------
    data : frame or dict, optional
        A pandas or Polars frame, an Arrow table or a dict of arrays. Without it, the roles take arrays.
    nuisances : frame, dict or list, optional
        Those of pi, p0, p1, e0, e1, e10 and e11 that the estimands need, in the rows' order; or a list of such frames,
        one for each repeated split.
    outcome : str or array, optional
        The outcome Y: a column name, an expression such as "log(wage)", or a value for each row.
    treatment : str or array, optional
        The treatment A, which has two values; it may be a condition, such as "educ > 12".
    instrument : str or array, optional
        The instrument Z, which has two values.
    covariates : list of str, frame or array, optional
        They serve only later analyses, such as subgroups.
    weights : str or array, optional
        Each row's weight.
    cluster : str, array or list of two, optional
        Each row's cluster, or two such columns for two-way clusters. Standard errors allow for dependence within one.
    estimands : str or sequence of str, optional
        Any of "att", "wald", "single_arm" and "direct_effect". Only the nuisances that they need are used.
    missing : str, default "raise"
        "raise"; "drop" to drop and count rows with missing or infinite values; or "keep" to drop only those that lack
        something other than a covariate or a fixed effect.
    treatment_level : scalar, optional
        Which of the treatment's two values counts as 1, as the value or its label, unless it is 0/1 or boolean.
    instrument_level : scalar, optional
        The same for the instrument.
    clip : float, default 0.01
        How far probabilities are kept from 0 and 1.

    Returns
    -------
    Result
        As from `estimate`, but with no learners to report.

    Examples
    --------
    >>> import mqiv
    >>> data = mqiv.datasets.simulate(2000)
    >>> result = mqiv.estimate_from_predictions(data, mqiv.datasets.true_nuisances(data), **data.attrs["roles"])
    >>> abs(result.coef - data.attrs["true_values"]["att"]) < 4 * result.se
    True
    """
    roles = Roles(
        outcome, treatment, instrument, covariates, weights, cluster, treatment_level, instrument_level, missing
    )
    rows = prepare(data, roles)
    if rows.instruments:
        raise DataError(
            f"Supplied predictions are for a binary instrument, but {rows.roles['instrument']!r} has more values. Let "
            "mqiv.estimate fit the nuisances, with your own learners if you wish."
        )
    chosen = choose_estimands(estimands)
    needed = needed_nuisances(rows, chosen)
    tables = nuisances if isinstance(nuisances, list | tuple) else [nuisances]
    if nuisances is None or not tables:
        raise DataError(f"No nuisances are given. Pass a frame with the columns {', '.join(needed)}.")
    rows = without_set_aside(rows, tables[0])
    bounds = Bounds.of(rows, clip)
    splits = tuple(bounded(named_predictions(table, needed, rows), rows, bounds) for table in tables)
    settings = {"learners": "supplied predictions", "n_repeats": len(splits), "clip": clip, "missing": missing}
    levels = {"treatment_level": treatment_level, "instrument_level": instrument_level}
    settings |= {name: str(level) for name, level in levels.items() if level is not None}
    return finish(Result(rows, splits, chosen, settings))

"""The seven nuisances as targets of the engine."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._errors import suggestion
from mqiv._inputs.data import Data
from mqiv._method.bounds import PROBABILITIES
from mqiv._method.fit import NuisanceReport
from mqiv._method.scores import NUISANCES, Vector
from superlearner import CrossFit, Library, Target, resolve_library
from superlearner.learners import Mean

_BY_ARM = " (by arm)"
_PAIRS = {"p0": "p", "p1": "p", "e0": "e", "e1": "e", "e10": "e1z", "e11": "e1z"}


def _library_of(name: str, learners: Any) -> Any:
    if not isinstance(learners, Mapping):
        return learners
    known = [*NUISANCES, *dict.fromkeys(_PAIRS.values()), "default"]
    for key in learners:
        if key not in known:
            raise ValueError(
                f"learners has the key {key!r}, which is not a nuisance (--learners-for). {suggestion(key, known)}"
            )
    return next((learners[key] for key in (name, _PAIRS.get(name), "default") if key in learners), "default")


def counted_rows(data: Data, rows: NDArray[np.bool_] | None) -> NDArray[np.bool_] | None:
    """Less the rows that were set aside. As weights of 0 they would rule out the estimators that take no weights."""
    if data.set_aside is None:
        return rows
    return (data.set_aside == 0) if rows is None else rows & (data.set_aside == 0)


def separate_targets(data: Data, y: Vector, names: Sequence[str], learners: Any, meta: str) -> dict[str, Target]:
    """The paper's targets: each nuisance on its own rows."""
    a, z = data.a, data.z
    binary_outcome = bool(((y == 0) | (y == 1) | np.isnan(y)).all())
    sources = {
        "pi": (z, None),
        "p0": (a, ~z),
        "p1": (a, z),
        "e0": (y, ~z),
        "e1": (y, z),
        "e10": (y, a & ~z),
        "e11": (y, a & z),
    }
    targets = {}
    for name in names:
        binary = name in PROBABILITIES
        values, rows = sources[name]
        targets[name] = Target(
            values,
            counted_rows(data, rows),
            learners=_library_of(name, learners),
            nonnegative=False,  # so that adding a constant to the outcome changes no effect
            binary=binary or (binary_outcome and _has_classifier(_library_of(name, learners))),
            meta="convex" if meta == "logloss" and not binary else meta,
        )
    return targets


def pooled_targets(data: Data, separate: Mapping[str, Target]) -> dict[tuple[str, ...], Target]:
    """The fits on all rows that stand for separate ones, by the nuisances that each serves.

    They are Z on X, A on (Z, X) and Y on (A, Z, X), once for each library that the nuisances ask for.
    """
    served: list[tuple[list[str], Target]] = []
    for name, target in separate.items():
        for names, other in served:
            if other.y is target.y and (other.learners is target.learners or other.learners == target.learners):
                names.append(name)
                break
        else:
            factors = [] if name == "pi" else [data.z] if name in PROBABILITIES else [data.a, data.z]
            served.append(([name], replace(target, subset=counted_rows(data, None), pool_over=factors)))
    return {tuple(names): target for names, target in served}


def takes_any_columns(targets: Mapping[str, Target], but: Collection[str] = ()) -> bool:
    """Whether every learner is one that finds its way in whatever columns it gets."""
    libraries = (resolve_library(each.learners, binary=bool(each.binary), weighted=False) for each in targets.values())
    learners = (learner for library in libraries for name, learner in library.items() if name not in but)
    return not any(learner.needs_rows or learner.needs_frame for learner in learners)


def refuse_bare_mean(label: str, target: Target, fit: CrossFit) -> None:
    """The mean adjusts for nothing, so it must not stand in for learners that failed."""
    library = resolve_library(target.learners, binary=bool(target.binary), weighted=False)
    left = [library.get(name.removesuffix(_BY_ARM)) for name in fit.weights if name not in fit.failures]
    if fit.failures and all(isinstance(learner, Mean) for learner in left):
        name, why = next(iter(fit.failures.items()))
        raise ValueError(
            f"Every learner but the mean failed on {label}, so the estimate would adjust for no covariate. "
            f"{name!r} failed with {why}. Mend it, or add a built-in learner such as 'gam'."
        )


def _has_classifier(learners: Any) -> bool:
    """A 0/1 outcome is regressed like any other, so that recoding only rescales the result; a classifier is not."""
    try:
        resolve_library(learners, binary=False, weighted=False)
    except ValueError:
        return True
    return False


def describe_libraries(targets: Mapping[str, Target], weighted: bool) -> dict[str, dict[str, str]]:
    """Each nuisance's learners with their settings, as text. A learner that cannot do its job is refused."""
    described = {}
    for name, target in targets.items():
        try:
            library = resolve_library(target.learners, binary=bool(target.binary), weighted=weighted, meta=target.meta)
        except ValueError as error:
            raise ValueError(f"For the nuisance {name}: {error}") from error
        described[name] = {key: " ".join(repr(learner).split()) for key, learner in library.items()}
    return described


def limited_effort(name: str, learners: Any) -> float | None:
    """That of a nuisance's library; None if every learner is fitted."""
    effort = Library.of(_library_of(name, learners)).effort
    return float(effort) if np.isfinite(effort) else None


def held_out_loss(target: Target, predictions: Vector, data: Data) -> float:
    """The mean squared error on the rows that a nuisance describes."""
    return data.mean(np.square(target.y - predictions), target.subset)


def report(fit: CrossFit) -> NuisanceReport:
    """How a fit did. A learner that a pooled fit tried in two ways has their joint weight and the better risk."""
    by_learner = fit.summary().groupby(lambda name: name.removesuffix(_BY_ARM), sort=False)
    weights = by_learner["weight"].sum()
    return NuisanceReport(
        loss=fit.loss,
        weights=weights.to_dict(),
        risks=by_learner["risk"].min().dropna().to_dict(),
        devices={name: fit.devices[name] for name in weights.index},
        parameters={name: chosen for name, chosen in fit.parameters.items() if any(chosen)},
        failures=fit.failures,
        stopped={name: share for name, share in fit.stopped.items() if not name.endswith(_BY_ARM)},
    )


def mean_report(draws: Sequence[NuisanceReport], loss: float) -> NuisanceReport:
    """One report for several draws of the folds. The learners' choices are those of the first."""
    weights, risks = (pd.DataFrame([getattr(each, name) for each in draws]).mean() for name in ("weights", "risks"))
    failures = {name: why for each in draws for name, why in each.failures.items()}
    stopped = pd.DataFrame([each.stopped for each in draws], range(len(draws))).fillna(0.0).mean().to_dict()
    return replace(
        draws[0], loss=loss, weights=weights.to_dict(), risks=risks.to_dict(), failures=failures, stopped=stopped
    )

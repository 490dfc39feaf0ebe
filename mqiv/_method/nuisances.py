"""The seven nuisances as targets of the engine."""

from collections.abc import Mapping, Sequence
from typing import Any

from mqiv._errors import suggestion
from mqiv._inputs.data import Data
from mqiv._method.bounds import PROBABILITIES
from mqiv._method.fit import NuisanceReport
from mqiv._method.scores import NUISANCES
from superlearner import CrossFit, Target, resolve_library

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


def nuisance_targets(data: Data, names: Sequence[str], learners: Any, meta: str, stabilize: bool) -> dict[str, Target]:
    a, z = data.a, data.z
    binary_outcome = bool(((data.y == 0) | (data.y == 1)).all())
    sources = {
        "pi": (z, None),
        "p0": (a, ~z),
        "p1": (a, z),
        "e0": (data.y, ~z),
        "e1": (data.y, z),
        "e10": (data.y, a & ~z),
        "e11": (data.y, a & z),
    }
    targets = {}
    for name in names:
        binary = name in PROBABILITIES
        targets[name] = Target(
            *sources[name],
            learners=_library_of(name, learners),
            binary=binary or (binary_outcome and _has_classifier(_library_of(name, learners))),
            meta="convex" if meta == "logloss" and not binary else meta,
            # Any learner's own p₁ − p₀ may enter the first stage.
            fit_all=stabilize and name in ("p0", "p1"),
        )
    return targets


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


def report(fit: CrossFit) -> NuisanceReport:
    summary = fit.summary()
    return NuisanceReport(
        loss=fit.loss,
        weights=summary["weight"].to_dict(),
        risks=summary["risk"].dropna().to_dict(),
        devices={name: fit.devices[name] for name in summary.index},
        parameters={name: chosen for name, chosen in fit.parameters.items() if any(chosen)},
        failures=fit.failures,
    )

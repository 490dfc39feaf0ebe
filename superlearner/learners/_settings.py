"""The settings of a library's learners as scikit-learn's nested parameters, `learner__setting`."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

from superlearner.learners._base import Learner
from superlearner.learners._inputs import settings
from superlearner.learners._library import Library, as_learner, named_learners
from superlearner.learners._sklearn import Sklearn, fresh


def _entries(learners: Any) -> dict[str, Any]:
    """Each learner as the user gave it, by its name."""
    named = zip(named_learners(learners), Library.of(learners), strict=True)
    return {name: each[1] if isinstance(each, list | tuple) else each for name, each in named}


def _own(learner: Any) -> dict[str, Any]:
    return {each.name: getattr(learner, each.name) for each in fields(learner)} if is_dataclass(learner) else {}


def _nested(learner: Any) -> dict[str, Any]:
    if not isinstance(learner, Learner):
        return settings(learner)
    if isinstance(learner, Sklearn):
        return settings(learner.estimator) | _own(learner)
    own = _own(learner)
    inner = {name: _nested(value) for name, value in own.items() if isinstance(value, Learner)}
    return own | {f"{name}__{key}": value for name, each in inner.items() for key, value in each.items()}


def library_settings(learners: Any) -> dict[str, Any]:
    """Each learner under its name, and each of its settings. A library that `fit` will refuse has none."""
    try:
        entries = _entries(learners)
    except ValueError:
        return {}
    found = dict(entries)
    for name, entry in entries.items():
        found |= {f"{name}__{key}": value for key, value in _nested(as_learner(entry)).items()}
    return found


def _by_owner(changes: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    nested: dict[str, dict[str, Any]] = {}
    for key, value in changes.items():
        if "__" in key:
            owner, _, setting = key.partition("__")
            nested.setdefault(owner, {})[setting] = value
    return {key: value for key, value in changes.items() if "__" not in key}, nested


def _changed(learner: Any, changes: Mapping[str, Any]) -> Any:
    """A copy with other settings."""
    learner = as_learner(learner) if isinstance(learner, str) else learner
    if not isinstance(learner, Learner):
        (copied := fresh(learner)).set_params(**changes)
        return copied
    own = _own(learner)
    if isinstance(learner, Sklearn):
        learner = replace(learner, **{key: value for key, value in changes.items() if key in own})
        rest = {key: value for key, value in changes.items() if key not in own}
        return replace(learner, estimator=_changed(learner.estimator, rest))
    direct, nested = _by_owner(changes)
    if unknown := sorted({*direct, *nested} - set(own)):
        raise ValueError(f"{type(learner).__name__} has no setting {unknown[0]!r}. It has: {', '.join(own) or 'none'}.")
    inner = {name: _changed((own | direct)[name], each) for name, each in nested.items()}
    return replace(learner, **direct | inner)  # type: ignore[type-var]


def with_settings(learners: Any, changes: Mapping[str, Any]) -> Any:
    """A new library, with learners replaced or their settings changed. The one given stays as it is."""
    current = library_settings(learners)
    if all(key in current and current[key] is value for key, value in changes.items()):
        return learners
    entries, (direct, nested) = _entries(learners), _by_owner(changes)
    if unknown := sorted({*direct, *nested} - set(entries)):
        raise ValueError(f"Invalid parameter {unknown[0]!r}: it is no argument and no learner ({', '.join(entries)}).")
    entries |= direct
    changed = [(name, _changed(entry, nested[name]) if name in nested else entry) for name, entry in entries.items()]
    library = replace(Library.of(learners), learners=changed)
    return library if isinstance(learners, Library) or library != Library(changed) else changed


def with_coded_classes(learners: Any, classes: list[Any]) -> Any:
    """The library with the labels in any `class_weight` replaced by their places, which is what the learners see."""
    places = {label: place for place, label in enumerate(classes)}
    changes = {
        key: {places[label]: weight for label, weight in value.items()}
        for key, value in library_settings(learners).items()
        if key.endswith(("__class_weight", "__class_weights"))
        and isinstance(value, Mapping)
        and value.keys() <= places.keys()
    }
    return with_settings(learners, changes)

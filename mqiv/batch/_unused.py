"""Options that are given but would change nothing. Jobs share their defaults, so these warn and do not refuse."""

import warnings

from mqiv.batch._options import OPTIONS, RUNNING, Settings

_FAMILIES = ("subgroups", "projection")
# Each option, and those of which it needs one.
_NEEDS = {
    "bins": ("subgroups",),
    "n_draws": _FAMILIES,
    "bootstrap_seed": _FAMILIES,
    "n_influential": ("diagnostics",),
    "analysis_estimand": (*_FAMILIES, "effect_ratio", "robust_set", "diagnostics", "overidentification"),
    "reference": ("direct_effects",),
    "sample_rows": ("partitioned",),
    "digits": ("latex", "markdown"),
    "label": ("latex",),
}
# Each option, and those that it leaves with nothing to do.
_OVERRIDES = {
    "nuisances": ("seed", *(option.name for option in RUNNING)),
    "folds": ("n_folds",),
}


def _is_one_learner(library: list[str]) -> bool:
    return len(library) == 1 and library[0] not in ("default", "fast", "best", "paper")


def warn_of_unused(settings: Settings) -> None:
    def flags(*names: str) -> str:
        return " or ".join(OPTIONS[name].flag for name in names)

    unused = {name: f"without {flags(*needs)}" for name, needs in _NEEDS.items() if not any(map(settings.get, needs))}
    outcome = settings.get("outcome", "")
    if isinstance(outcome, list) or "," in outcome or len(settings.get("horizon", ())) > 1:
        unused.pop("analysis_estimand", None)  # it also chooses that of a joint table
    unused |= {
        name: f"with {flags(cause)}" for cause, names in _OVERRIDES.items() if settings.get(cause) for name in names
    }
    messages = [f"{flags(name)} has no effect {why}." for name, why in unused.items() if name in settings]
    if "instrument_probability" in settings and "pi" in settings.get("learners_for", {}):
        messages.append("--learners-for pi has no effect with --instrument-probability.")
    libraries = [settings.get("learners", ["default"]), *settings.get("learners_for", {}).values()]
    if settings.get("meta") in ("convex", "logloss", "best") and all(map(_is_one_learner, libraries)):
        messages.append("--meta has no effect with a single learner.")
    for message in messages:
        warnings.warn(message, stacklevel=2)

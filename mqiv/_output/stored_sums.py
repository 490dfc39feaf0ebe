"""The saved form of a partitioned result: a ZIP archive of one JSON manifest, with sums and no rows."""

import json
import os
from collections.abc import Sequence
from typing import Any
from zipfile import ZipFile

import numpy as np
import pandas as pd

from mqiv._inputs.instruments import Instrument
from mqiv._inputs.source import Source
from mqiv._method.blocks import Extent
from mqiv._method.facts import ClusterCounts, Facts, Variable, levels_table
from mqiv._method.fit import Adjustments, Fit
from mqiv._method.inference import Joint
from mqiv._method.many_values.arms import Arms
from mqiv._method.moments import Totals
from mqiv._method.variance import Spread
from mqiv._output.archive import MANIFEST, Spec, decode_label, encode_label
from superlearner import atomic_write

FORMAT, VERSION = "mqiv-partitioned-result", 2
_RECORDS = {
    each.__name__: each for each in (Adjustments, Arms, ClusterCounts, Extent, Facts, Instrument, Totals, Variable)
}
_MOMENTS_OF_VERSION_1 = {"net_reduced_form": "reduced form of att", "reduced_form": "reduced form of wald"}


def save(fit: Fit, path: str | os.PathLike[str], figures: Spec) -> None:
    """`figures` are those of `to_dict`. Of them, only the settings, versions, reports and warnings are read back."""
    manifest = {"format": FORMAT, "format_version": VERSION, "estimands": fit.estimands, **figures}
    manifest["sums"] = _put({"facts": fit.facts, "totals": fit._totals[0], "adjustments": fit._rounds[0].adjustments})
    with atomic_write(path) as file, ZipFile(file, "w") as archive:
        archive.writestr(MANIFEST, json.dumps(manifest))


def read(manifest: Spec) -> dict[str, Any]:
    """The facts, totals and adjustments."""
    return dict(_get(manifest["sums"]))


def _put(value: Any) -> Any:
    """In JSON values. Whatever is no plain number or text becomes a dict with one key, which names its kind."""
    if type(value) in _RECORDS.values():
        return {type(value).__name__: {name: _put(each) for name, each in vars(value).items()}}
    if isinstance(value, Source):
        return {"Source": value.to_json()}
    if isinstance(value, pd.DataFrame):
        return {"levels": _put(list(value.reset_index().itertuples(index=False, name=None)))}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    if isinstance(value, dict):
        return {"dict": [[_put(key), _put(each)] for key, each in value.items()]}
    if isinstance(value, list | tuple):
        return {"Spread" if isinstance(value, Spread) else type(value).__name__: list(map(_put, value))}
    if value is None or type(value) in (str, int, bool) or (isinstance(value, float) and np.isfinite(value)):
        return value
    return {"label": encode_label(value)}


def _get(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return stored
    ((kind, value),) = stored.items()
    if kind in _RECORDS:
        return _RECORDS[kind](**{name: _get(each) for name, each in value.items()})
    readers: dict[str, Any] = {
        "Source": Source.from_json,
        "levels": lambda rows: levels_table(_get(rows)),
        "array": np.array,
        "dict": lambda pairs: {_get(key): _get(each) for key, each in pairs},
        "Spread": lambda items: Spread(*map(_get, items)),
        "list": lambda items: list(map(_get, items)),
        "tuple": lambda items: tuple(map(_get, items)),
        "label": decode_label,
    }
    return readers[kind](value)


def from_version_1(roles: Spec, sample: Spec, names: Sequence[str], joint: Joint) -> tuple[Facts, Totals, Adjustments]:
    """The same, as far as version 1 had them."""
    counts, cells = sample["adjustments"], np.array(sample["cells"])
    facts = Facts(
        roles={role: name for role, name in roles.items() if role not in ("covariates", "fixed_effects")},
        source=Source(dropped_missing=sample["dropped_missing"]),
        covariates=tuple(dict.fromkeys([*roles["covariates"], *roles["fixed_effects"]])),
        n_rows=sample["n_rows"],
        n_dropped=sample["n_dropped"],
        cell_counts=cells,
        outcome=None,
        clusters={"cluster": ClusterCounts(sample["n_clusters"])} if sample["n_clusters"] else {},
        fixed_effects=sample["fixed_effects"],
        n_partitions=sample["n_partitions"],
        n_sampled=sample["n_sampled"],
    )
    totals = Totals(
        names=tuple(_MOMENTS_OF_VERSION_1.get(name, name) for name in names),
        values=joint.values,
        rowwise=joint.covariance,
        clustered=[] if joint.df is None else [(1, Spread(joint.covariance, joint.df))],
        n_rows=cells.reshape(1, -1),
        other={"extreme pi": counts["extreme pi"]},
    )
    clipped = {name: counts[f"clipped {name}"] for name in ("pi", "p0", "p1")}
    return facts, totals, Adjustments(clipped, counts["floored"])

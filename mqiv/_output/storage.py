"""The saved form of a result: a ZIP archive of a JSON manifest and the rows, with no pickle."""

import hashlib
import json
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar
from zipfile import BadZipFile, ZipFile

import numpy as np
import pandas as pd

from mqiv._errors import DataError, ResultWarning
from mqiv._inputs.data import Data
from mqiv._inputs.instruments import Instrument
from mqiv._inputs.source import Source
from mqiv._method.fit import Adjustments, Fit, NuisanceReport, Split, devices
from mqiv._output import stored_sums
from mqiv._output.archive import MANIFEST, ColumnArchive, Spec, decode_label, encode_label
from mqiv._output.summary import report_dict
from superlearner import atomic_write

Kind = TypeVar("Kind", bound=Fit)

FORMAT = "mqiv-result"
VERSION = 3
SEVERAL_FORMAT, SEVERAL_VERSION = "mqiv-results", 1
_NEWEST = {FORMAT: VERSION, stored_sums.FORMAT: stored_sums.VERSION, SEVERAL_FORMAT: SEVERAL_VERSION}
_ARRAYS = ("y", "a", "z", "weights", "clusters", "kept", "second_clusters", "observed", "origin", "set_aside")
# What version 1 lacks. Its groupings of None keep its standard errors as they were, also when it is saved again.
_VERSION_1_DATA: Spec = {"second_clusters": None, "fixed_effects": [], "placebos": None, "groupings": None}
# What zipfile, zlib, json, NumPy and Arrow raise on bytes that are not what they should be.
_DAMAGE = (BadZipFile, zlib.error, EOFError, OSError, RuntimeError, LookupError, TypeError, ValueError, AttributeError)


def data_hash(data: Data) -> str:
    """The SHA-256 of the values analysed, in the rows' order. Column names and the index play no part."""
    digest = hashlib.sha256()
    columns: list[Any] = [data.y, data.a, data.z, data.weights, data.clusters]
    for _, column in data.covariates.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            digest.update(json.dumps([encode_label(level) for level in column.cat.categories]).encode())
            column = column.cat.codes
        columns.append(column)
    for values in columns:
        digest.update(b"absent" if values is None else np.ascontiguousarray(values, dtype="<f8").data)
    for role, arrays in _further_values(data).items():
        digest.update(f"{role} {len(arrays)}".encode())
        for values in arrays:
            digest.update(np.ascontiguousarray(values, dtype="<f8").data)
    return digest.hexdigest()


def _further_values(data: Data) -> dict[str, list[Any]]:
    """What version 1 lacked, where it is there, so that data without it have one hash in every version."""
    found: dict[str, list[Any]] = {}
    if data.observed is not None:
        found["observed"] = [np.isnan(data.observed), np.nan_to_num(data.observed)]  # the bits of a NaN may vary
    if data.second_clusters is not None:
        found["second_clusters"] = [data.second_clusters]
    if data.z_values is not None:
        found["instruments"] = list(data.z_values.T)
    if data.fixed_effects:
        found["fixed_effects"] = [[list(data.covariates).index(name) for name in data.fixed_effects]]
    if data.placebos is not None:
        found["placebos"] = [column for _, column in data.placebos.items()]
    implied = [] if data.clusters is None else [data.clusters]
    if data.groupings is not None and not (
        len(data.groupings) == len(implied) and all(map(np.array_equal, data.groupings, implied))
    ):
        found["groupings"] = list(data.groupings)
    return found


def save(fit: Fit, path: str | os.PathLike[str], findings: Spec) -> None:
    """Write `fit` to `path`, which is replaced only once the new file is whole.

    `findings` are further figures for those who read the manifest. Like the estimates, they are not read back.
    """
    with atomic_write(path) as file, ZipFile(file, "w") as archive:
        columns = ColumnArchive(archive)
        manifest = {
            "format": FORMAT,
            "format_version": VERSION,
            "estimands": fit.estimands,
            "estimates": {name: estimate.to_dict() for name, estimate in fit.estimates.items()},
            **findings,
            "warnings": [each.to_dict() for each in fit.warnings],
            "settings": fit.settings,
            "versions": fit.versions,
            "devices": devices(fit),
            "data_sha256": data_hash(fit.data),
            "data": _put_data(columns, fit.data),
            "splits": [_put_split(columns, f"split{number}", split) for number, split in enumerate(fit.splits)],
        }
        with columns.create(MANIFEST) as member:
            member.write(json.dumps(manifest, indent=1).encode())


def _put_data(columns: ColumnArchive, data: Data) -> Spec:
    return {
        "roles": data.roles,
        "source": data.source.to_json(),
        "index": columns.put_index("data/index", data.covariates.index),
        "covariates": columns.put_frame("data/covariates", data.covariates),
        **{name: columns.put_array(f"data/{name}", getattr(data, name)) for name in _ARRAYS},
        "instruments": [asdict(each) for each in data.instruments],
        "z_values": [] if data.z_values is None else _put_z_values(columns, data.z_values),
        "fixed_effects": [encode_label(name) for name in data.fixed_effects],
        "placebos": None if data.placebos is None else columns.put_frame("data/placebos", data.placebos),
        "groupings": None
        if data.groupings is None
        else [columns.put_array(f"data/groupings/{j}", codes) for j, codes in enumerate(data.groupings)],
    }


def _put_z_values(columns: ColumnArchive, values: Any) -> list[Any]:
    return [columns.put_array(f"data/z_values/{j}", np.ascontiguousarray(each)) for j, each in enumerate(values.T)]


def _put_split(columns: ColumnArchive, name: str, split: Split) -> Spec:
    members = {key: columns.put_array(f"{name}/{key}", values.to_numpy()) for key, values in split.nuisances.items()}

    def put_placebo(number: int, frame: pd.DataFrame) -> Spec:
        # What does not depend on the outcome, such as pi, is stored once.
        return {
            key: members[key]
            if key in members and values.equals(split.nuisances[key])
            else columns.put_array(f"{name}/placebos/{number}/{key}", values.to_numpy())
            for key, values in frame.items()
        }

    return {
        "nuisances": members,
        "placebos": None
        if split.placebos is None
        else {placebo: put_placebo(j, frame) for j, (placebo, frame) in enumerate(split.placebos.items())},
        "folds": columns.put_array(f"{name}/folds", split.folds),
        "reports": {nuisance: report_dict(report) for nuisance, report in split.reports.items()},
        "adjustments": asdict(split.adjustments),
    }


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[tuple[ZipFile, Spec]]:
    """A saved result's archive and manifest. A damaged file, or one of a newer format, raises DataError."""
    with Path(path).open("rb") as file:
        try:
            with ZipFile(file) as archive:
                manifest = json.loads(archive.read(MANIFEST))
                _check_format(manifest, path)
                yield archive, manifest
        except DataError:
            raise
        except _DAMAGE as error:
            raise DataError(
                f"{path} is damaged, or is not a saved mqiv result ({error}). "
                "Restore it from a copy, or run the estimate again and save it."
            ) from error


def _check_format(manifest: Spec, path: str | os.PathLike[str]) -> None:
    newest = _NEWEST.get(manifest["format"])
    if newest is None:
        raise ValueError(f"its format is {manifest['format']!r}")
    if manifest["format_version"] > newest:
        raise DataError(
            f"{path} was saved by a newer mqiv, in version {manifest['format_version']} of the format; "
            f"this one reads up to version {newest}. Upgrade mqiv to open it."
        )


def read(archive: ZipFile, manifest: Spec, kind: type[Kind]) -> Kind:
    """The fit that `save` wrote."""
    columns = ColumnArchive(archive)
    stored = manifest["data"] | (_VERSION_1_DATA if manifest["format_version"] == 1 else {})
    index = columns.get_index(stored["index"])
    z_values = list(map(columns.get_array, stored.get("z_values", ())))
    data = Data(
        instruments=tuple(map(Instrument.from_json, stored.get("instruments", ()))),
        z_values=np.column_stack(z_values) if z_values else None,
        covariates=columns.get_frame(stored["covariates"], index),
        roles=stored["roles"],
        source=Source.from_json(stored.get("source", {})),
        fixed_effects=tuple(map(decode_label, stored["fixed_effects"])),
        placebos=None if stored["placebos"] is None else columns.get_frame(stored["placebos"], index),
        groupings=None if stored["groupings"] is None else tuple(map(columns.get_array, stored["groupings"])),
        **{name: columns.get_array(stored[name]) for name in _ARRAYS if name in stored},
    )
    splits = tuple(_get_split(columns, split, index) for split in manifest["splits"])
    if data_hash(data) != manifest["data_sha256"]:
        raise ValueError("its rows do not match their recorded hash")
    fit = kind(data, splits, tuple(manifest["estimands"]), manifest["settings"], manifest["versions"])
    if "warnings" in manifest:  # before version 3 they are worked out again
        vars(fit)["warnings"] = tuple(map(ResultWarning.from_dict, manifest["warnings"]))
    return fit


def _get_split(columns: ColumnArchive, stored: Spec, index: pd.Index) -> Split:
    def frame(members: Spec) -> pd.DataFrame:
        return pd.DataFrame({name: columns.get_array(each) for name, each in members.items()}, index=index, copy=False)

    placebos = stored.get("placebos")
    return Split(
        frame(stored["nuisances"]),
        columns.get_array(stored["folds"]),
        {name: NuisanceReport(**report) for name, report in stored["reports"].items()},
        Adjustments(**stored["adjustments"]),
        None if placebos is None else {name: frame(members) for name, members in placebos.items()},
    )

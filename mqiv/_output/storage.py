"""The saved form of a result: a ZIP archive of a JSON manifest and the rows, with no pickle."""

import hashlib
import json
import os
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

import numpy as np
import pandas as pd

from mqiv._errors import DataError
from mqiv._inputs.data import Data
from mqiv._method.fit import Adjustments, Fit, NuisanceReport, Split, devices
from mqiv._output.archive import ColumnArchive, Spec, encode_label
from superlearner import atomic_write

FORMAT = "mqiv-result"
VERSION = 1
_MANIFEST = "manifest.json"
_ARRAYS = ("y", "a", "z", "weights", "clusters", "kept")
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
    return digest.hexdigest()


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write `fit` to `path`, which is replaced only once the new file is whole."""
    with atomic_write(path) as file, ZipFile(file, "w") as archive:
        columns = ColumnArchive(archive)
        manifest = {
            "format": FORMAT,
            "format_version": VERSION,
            "estimands": fit.estimands,
            "estimates": {name: asdict(estimate) for name, estimate in fit.estimates.items()},
            "settings": fit.settings,
            "versions": fit.versions,
            "devices": devices(fit),
            "data_sha256": data_hash(fit.data),
            "data": _put_data(columns, fit.data),
            "splits": [_put_split(columns, f"split{number}", split) for number, split in enumerate(fit.splits)],
        }
        with columns.create(_MANIFEST) as member:
            member.write(json.dumps(manifest, indent=1).encode())


def _put_data(columns: ColumnArchive, data: Data) -> Spec:
    return {
        "roles": data.roles,
        "index": columns.put_index("data/index", data.covariates.index),
        "covariates": columns.put_frame("data/covariates", data.covariates),
        **{name: columns.put_array(f"data/{name}", getattr(data, name)) for name in _ARRAYS},
    }


def _put_split(columns: ColumnArchive, name: str, split: Split) -> Spec:
    return {
        "nuisances": {
            nuisance: columns.put_array(f"{name}/{nuisance}", values.to_numpy())
            for nuisance, values in split.nuisances.items()
        },
        "folds": columns.put_array(f"{name}/folds", split.folds),
        "reports": {nuisance: asdict(report) for nuisance, report in split.reports.items()},
        "adjustments": asdict(split.adjustments),
    }


def read(path: str | os.PathLike[str]) -> Fit:
    """The fit that `save` wrote. A damaged file, or one of a newer format, raises DataError."""
    with Path(path).open("rb") as file:
        try:
            with ZipFile(file) as archive:
                manifest = json.loads(archive.read(_MANIFEST))
                _check_format(manifest, path)
                fit = _get_fit(ColumnArchive(archive), manifest)
            if data_hash(fit.data) != manifest["data_sha256"]:
                raise ValueError("its rows do not match their recorded hash")
        except DataError:
            raise
        except _DAMAGE as error:
            raise DataError(
                f"{path} is damaged, or is not a saved mqiv result ({error}). "
                "Restore it from a copy, or run the estimate again and save it."
            ) from error
    return fit


def _check_format(manifest: Spec, path: str | os.PathLike[str]) -> None:
    if manifest["format"] != FORMAT:
        raise ValueError(f"its format is {manifest['format']!r}")
    if manifest["format_version"] > VERSION:
        raise DataError(
            f"{path} was saved by a newer mqiv, in version {manifest['format_version']} of the format; "
            f"this one reads up to version {VERSION}. Upgrade mqiv to open it."
        )


def _get_fit(columns: ColumnArchive, manifest: Spec) -> Fit:
    stored = manifest["data"]
    index = columns.get_index(stored["index"])
    data = Data(
        covariates=columns.get_frame(stored["covariates"], index),
        roles=stored["roles"],
        **{name: columns.get_array(stored[name]) for name in _ARRAYS},
    )
    splits = tuple(_get_split(columns, split, index) for split in manifest["splits"])
    return Fit(data, splits, tuple(manifest["estimands"]), manifest["settings"], manifest["versions"])


def _get_split(columns: ColumnArchive, stored: Spec, index: pd.Index) -> Split:
    nuisances = {name: columns.get_array(member) for name, member in stored["nuisances"].items()}
    return Split(
        pd.DataFrame(nuisances, index=index, copy=False),
        columns.get_array(stored["folds"]),
        {name: NuisanceReport(**report) for name, report in stored["reports"].items()},
        Adjustments(**stored["adjustments"]),
    )

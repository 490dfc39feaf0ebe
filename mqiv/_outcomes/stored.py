"""The saved form of several results: a ZIP archive of a JSON manifest and of each result's own file."""

import json
import os
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from zipfile import ZipFile

from mqiv._method.inference import Joint
from mqiv._output.archive import MANIFEST, ColumnArchive, Spec
from mqiv._output.storage import SEVERAL_FORMAT, SEVERAL_VERSION
from mqiv._result import Result
from superlearner import atomic_write


def _member(number: int) -> str:
    return f"result{number}.mqiv"


def save(
    results: Mapping[Any, Result], joints: Mapping[str, Joint], spreads: list[float], path: str | os.PathLike[str]
) -> None:
    manifest = {
        "format": SEVERAL_FORMAT,
        "format_version": SEVERAL_VERSION,
        "keys": list(results),
        "joint": {name: joint.to_dict() for name, joint in joints.items()},
        "spreads": spreads,
    }
    with atomic_write(path) as file, ZipFile(file, "w") as archive, TemporaryDirectory() as folder:
        members, one = ColumnArchive(archive), Path(folder) / "result.mqiv"
        for number, result in enumerate(results.values()):
            result.save(one)
            with one.open("rb") as source, members.create(_member(number), compress=False) as member:
                shutil.copyfileobj(source, member)
        with members.create(MANIFEST) as member:
            member.write(json.dumps(manifest, indent=1).encode())


def read(
    archive: ZipFile, manifest: Spec, load: Callable[[Path], Result]
) -> tuple[dict[Any, Result], dict[str, Joint], list[float]]:
    """The results, each opened by `load`, their joint estimates and the outcomes' standard deviations."""
    with TemporaryDirectory() as folder:
        files = (Path(archive.extract(_member(number), folder)) for number in range(len(manifest["keys"])))
        results = dict(zip(manifest["keys"], map(load, files), strict=True))
    return results, {name: Joint.from_dict(each) for name, each in manifest["joint"].items()}, manifest["spreads"]

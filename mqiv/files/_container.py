"""Unpack a compressed file and recognise its format, by content before name."""

import bz2
import gzip
import lzma
import re
import shutil
import warnings
import zipfile
from pathlib import Path, PurePosixPath
from typing import Any

import pyarrow as pa

from mqiv._errors import DataError, suggestion
from mqiv.files._options import FileWarning, ReadOptions

_COMPRESSIONS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda path: pa.input_stream(str(path), compression="zstd"),
}
_SIGNATURES = {
    "parquet": rb"PAR1[\x00-\x08\x15-\x19]",
    "feather": rb"ARROW1\x00|FEA1\x00|\xff\xff\xff\xff",
    "stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "spss": rb"\$FL[23]@",
    "sas": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB|\*\*COMPRESSED\*\* ",
    "r": rb"RD[XAB][23]\r?\n|X\n\x00\x00\x00",
    "excel": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
}
# .xls is left out: many programs give that ending to tab-separated text.
_ENDINGS = {
    "parquet": (".parquet", ".pq"),
    "feather": (".feather", ".arrow"),
    "stata": (".dta",),
    "spss": (".sav", ".zsav"),
    "por": (".por",),
    "sas": (".sas7bdat",),
    "xport": (".xpt",),
    "r": (".rda", ".rdata", ".rds"),
    "excel": (".xlsx", ".xlsm", ".xlsb", ".ods"),
}
_WORKBOOK_PARTS = {"[Content_Types].xml", "META-INF/manifest.xml"}


def unpack(path: Path, options: ReadOptions, scratch: Path) -> tuple[Path, str]:
    """A plain file that can be read more than once, in `scratch` if it had to be made, and its format."""
    if path.is_dir():
        return path, "parquet"
    _check_exists(path)
    name, is_member = path.name, False
    if not path.is_file():
        path = _spool(path.open("rb"), scratch / "piped")
    # R compresses its own files, so there may be a layer inside the user's.
    path = _decompressed(_decompressed(path, scratch / "outer"), scratch / "inner")
    name = re.sub(r"(?i)\.(gz|bz2|xz|zst)$", "", name)
    if _head(path).startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with zipfile.ZipFile(path) as archive:
            if not _WORKBOOK_PARTS.intersection(archive.namelist()):
                name = _choose_member(archive, options.table)
                path = _decompressed(_spool(archive.open(name), scratch / "member"), scratch / "content")
                is_member = True
    kind = options.format or _recognise(_head(path), name)
    if options.table is not None and not is_member and kind not in ("r", "xport"):
        warnings.warn("--table has no effect: it is for R, .xpt and zip files.", FileWarning, stacklevel=2)
    return path, kind


def is_parquet(path: Path, options: ReadOptions) -> bool:
    """Whether it can be read where it lies, with nothing to unpack."""
    _check_exists(path)
    if not path.is_file():
        return path.is_dir()
    return options.format in (None, "parquet") and bool(re.match(_SIGNATURES["parquet"], _head(path)))


def _check_exists(path: Path) -> None:
    if not path.exists():
        nearby = [each.name for each in path.parent.glob("*") if each.suffix == path.suffix]
        hint = suggestion(path.name, nearby) if nearby else ""
        raise DataError(f"there is no such file. {hint if hint.endswith('?') else 'Check the path.'}")


def _decompressed(path: Path, target: Path) -> Path:
    head = _head(path)
    for signature, opener in _COMPRESSIONS.items():
        if re.match(signature, head):
            return _spool(opener(path), target)
    return path


def _head(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(32)


def _spool(stream: Any, target: Path) -> Path:
    with stream, target.open("wb") as copy:
        shutil.copyfileobj(stream, copy, 1 << 20)
    return target


def _choose_member(archive: zipfile.ZipFile, wanted: str | None) -> str:
    # macOS adds a hidden companion to every file that it zips.
    names = [each for each in archive.namelist() if not each.endswith("/") and PurePosixPath(each).name[:1] != "."]
    if not names:
        raise DataError("the archive is empty.")
    if wanted in names:
        return str(wanted)
    if len(names) == 1:
        return names[0]
    if wanted is not None:
        raise DataError(f"the archive has no file {wanted!r} (--table). {suggestion(wanted, names)}")
    raise DataError(f"the archive holds several files: {', '.join(map(repr, names[:20]))}. Choose one with --table.")


def _recognise(head: bytes, name: str) -> str:
    if not head:
        raise DataError("the file is empty.")
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, head):
            return kind
    return next((kind for kind, endings in _ENDINGS.items() if name.lower().endswith(endings)), "csv")

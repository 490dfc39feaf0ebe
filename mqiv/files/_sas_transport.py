"""Take one data set out of a SAS transport file, which may hold several.

The file is a run of 80-byte records: three that head the library, and then each data set under a heading of its own.
Nothing says how many rows a data set has, so ReadStat takes all that follows the first for more of its rows.
"""

import mmap
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from mqiv._errors import DataError, suggestion
from mqiv.files._names import choose_table
from mqiv.files._untyped_columns import Request

_RECORD = 80
_LIBRARY_HEADING = 3 * _RECORD
_HEADING = re.compile(rb"HEADER RECORD\*{7}(LIBRARY |LIBV8   |MEMBER  |MEMBV8  )HEADER RECORD!{7}")
_NAME_LENGTHS = {b"MEMBER  ": 8, b"MEMBV8  ": 32}
_BLOCK = 1 << 22


def one_data_set(path: Path, request: Request, scratch: Path, names_in: Callable[[Path], Sequence[str]]) -> Path:
    """A transport file with just the data set that --table names, or else the one that has the requested columns."""
    with path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if content[:14] == b"**COMPRESSED**":
            raise DataError("it was made by PROC CPORT, which only SAS can read. Save it with the XPORT engine.")
        # Its length is the only sign of a cut.
        if len(content) % _RECORD:
            raise DataError("the SAS transport file is cut short. Copy or export it again.")
        data_sets = _data_sets(content)
        # A name with a full stop is that of the file in a zip archive.
        if (wanted := request.options.table) is not None and "." not in wanted:
            if not (named := {name: each for name, each in data_sets.items() if name.upper() == wanted.upper()}):
                raise DataError(f"it has no data set {wanted!r} (--table). {suggestion(wanted, data_sets)}")
            if len(data_sets) == 1:
                return path
            data_sets = named
        elif len(data_sets) <= 1:
            return path
        copies = {name: scratch / f"data-set-{number}" for number, name in enumerate(data_sets)}
        for name, spans in data_sets.items():
            with copies[name].open("wb") as copy:
                for span in spans:
                    copy.writelines(content[at : min(at + _BLOCK, span.stop)] for at in span[::_BLOCK])
    return copies[choose_table({name: names_in(copy) for name, copy in copies.items()}, request.columns, "--table")]


def _data_sets(content: mmap.mmap) -> dict[str, tuple[range, range]]:
    """By name, the bytes of each data set's library heading, and its own. Whole files may have been joined too."""
    headings = [(found.start(), found[1]) for found in _HEADING.finditer(content) if found.start() % _RECORD == 0]
    ends = [start for start, _ in headings[1:]] + [len(content)]
    data_sets: dict[str, tuple[range, range]] = {}
    library = range(_LIBRARY_HEADING)
    for (start, kind), end in zip(headings, ends, strict=False):
        if kind not in _NAME_LENGTHS:
            library = range(start, start + _LIBRARY_HEADING)
            continue
        at = start + 2 * _RECORD + len("SAS     ")
        name = content[at : at + _NAME_LENGTHS[kind]].decode("latin-1").strip()
        data_sets[f"{name}_{len(data_sets) + 1}" if name in data_sets else name] = library, range(start, end)
    return data_sets

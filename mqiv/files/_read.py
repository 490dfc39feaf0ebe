"""The one way in: from a path to a typed frame, or to an error that names the file."""

from __future__ import annotations

import errno
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from mqiv._errors import DataError
from mqiv.files._names import folded, match_columns
from mqiv.files._options import ReadOptions

# The command line imports this package to list its flags, so the readers load only when a file is read.
if TYPE_CHECKING:
    import pandas as pd

    from mqiv.files._raw import RawTable, Request
    from mqiv.files._typing import Role

_SYSTEM_REMEDIES = {
    errno.EACCES: "Check the file's permissions, and close any program that has it open.",
    errno.ENOSPC: "The file is unpacked in the temporary folder: free some space there, or set TMPDIR.",
    errno.ENAMETOOLONG: "Check the path.",
}


def read_table(
    path: str | os.PathLike[str],
    columns: Sequence[str] | None = None,
    options: ReadOptions | None = None,
    *,
    numeric: Sequence[str] = (),
    binary: Sequence[str] = (),
    identifiers: Sequence[str] = (),
) -> pd.DataFrame:
    """Read columns of a data file.

    Parameters
    ----------
    path : path
        The file.
    columns : sequence of str, optional
        The columns to read, which keep the names as they are given here; by default, all that have a name.
    options : ReadOptions, optional
        Settles what the file leaves ambiguous.
    numeric : sequence of str, optional
        Columns that must be numbers.
    binary : sequence of str, optional
        Columns in which yes/no and TRUE/FALSE become 1/0. Any other pair of values is left as it is.
    identifiers : sequence of str, optional
        Columns, such as clusters, that keep every distinct spelling apart.

    Returns
    -------
    pandas.DataFrame
        Other columns are numbers or categories by their content. Missing values are NaN.

    Raises
    ------
    DataError
        If the file is missing, damaged or ambiguous. The message names the option that settles it.

    Examples
    --------
    >>> from mqiv.files import ReadOptions, read_table
    >>> with open("survey.csv", "w") as file:
    ...     for line in ["pay;trained", "1,5;yes", "-99;no"]:
    ...         print(line, file=file)
    >>> options = ReadOptions(delimiter=";", decimal="comma", na_values=["-99"])
    >>> read_table("survey.csv", options=options, binary=["trained"]).to_numpy(float).tolist()
    [[1.5, 1.0], [nan, 0.0]]
    """
    options = options or ReadOptions()
    # Later roles win: an outcome stays a number whatever the options say.
    roles: list[tuple[Role, Sequence[str]]] = [
        ("identifier", _listed(identifiers)),
        ("categorical", options.categorical),
        ("numeric", options.continuous),
        ("binary", _listed(binary)),
        ("numeric", _listed(numeric)),
    ]
    if columns is not None:
        columns = list(dict.fromkeys(_listed(columns)))
        if not columns:
            raise DataError("No column was asked for. Name at least one, or pass None for all.")
    try:
        with tempfile.TemporaryDirectory(prefix="mqiv-") as scratch:
            return _read(Path(path).expanduser(), columns, options, roles, Path(scratch))
    except DataError as error:
        raise DataError(f"{os.fspath(path)}: {error}") from error.__cause__


def _listed(names: Sequence[str]) -> Sequence[str]:
    return [names] if isinstance(names, str) else names


def _read(
    path: Path,
    columns: Sequence[str] | None,
    options: ReadOptions,
    roles: list[tuple[Role, Sequence[str]]],
    scratch: Path,
) -> pd.DataFrame:
    import pandas as pd
    import pyarrow as pa

    from mqiv.files._raw import Request
    from mqiv.files._typing import Column, typed

    verbatim = {folded(name) for role, names in roles if role in ("identifier", "categorical") for name in names}
    table = _load(path, Request(columns, options, frozenset(verbatim)), scratch)
    role_of = _assign_roles(list(table.columns), roles, table.header)
    measured = _assign_roles(list(table.columns), [("numeric", options.continuous)], table.header)
    values = {}
    for name in list(table.columns):
        # One column at a time, so that the raw and the typed table are never both in memory.
        array = typed(table.columns.pop(name), Column(name, role_of.get(name, "other"), table, options))
        if name in measured and not isinstance(array, pd.Categorical):
            array = array.astype(float, copy=False)  # so that whole numbers are not taken for an ID
        values[name] = array if isinstance(array, pd.Categorical) or array.flags.writeable else array.copy()
        del array
        pa.default_memory_pool().release_unused()
    if len({len(each) for each in values.values()}) > 1:
        raise DataError("its columns differ in length, so it is damaged. Copy or export it again.")
    frame = pd.DataFrame(values, copy=False)
    if frame.empty:
        raise DataError("it has no rows of data.")
    return frame


def _assign_roles(loaded: list[str], roles: list[tuple[Role, Sequence[str]]], header: Sequence[str]) -> dict[str, Role]:
    """Each loaded column's role. Jobs share options, so a role may also name a column that is not loaded."""
    role_of: dict[str, Role] = {}
    for role, names in roles:
        for name in names:
            if name in loaded:
                role_of[name] = role
                continue
            (position,) = match_columns([name], header).values()
            for each in loaded:
                if folded(each) == folded(name) and match_columns([each], header)[each] == position:
                    role_of[each] = role
    return role_of


def _load(path: Path, request: Request, scratch: Path) -> RawTable:
    from mqiv.files._container import unpack

    kind = "compressed"
    try:
        path, kind = unpack(path, request.options, scratch)
        if kind == "csv":
            from mqiv.files._delimited import read_delimited

            return read_delimited(path, request, scratch)
        if kind in ("parquet", "feather"):
            from mqiv.files._arrow import read_feather, read_parquet

            return read_parquet(path, request) if kind == "parquet" else read_feather(path, request)
        if kind == "excel":
            from mqiv.files._excel import read_excel

            return read_excel(path, request)
        if kind == "r":
            from mqiv.files._r import read_r

            return read_r(path, request)
        from mqiv.files._readstat import read_labelled

        return read_labelled(path, request, kind)
    except (DataError, ImportError):
        raise
    except MemoryError as error:
        raise DataError("it does not fit in memory, or is damaged. Save fewer rows or columns.") from error
    # The libraries fail on damaged bytes with errors of every class; a panic in calamine is not even an Exception.
    except BaseException as error:
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        if isinstance(error, OSError) and error.errno in _SYSTEM_REMEDIES:
            raise DataError(f"{os.strerror(error.errno)}. {_SYSTEM_REMEDIES[error.errno]}") from error
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise DataError(
            f"it cannot be read as a file of type {kind!r} ({detail}). It may be cut short or damaged: copy or "
            "export it again, or name its real format with --format."
        ) from error

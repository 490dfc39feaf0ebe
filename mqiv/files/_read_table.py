"""The one way in: from a path to a typed frame, or to an error that names the file."""

from __future__ import annotations

import errno
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from mqiv._errors import DataError, is_out_of_memory
from mqiv.files._options import FileWarning, ReadOptions

# The command line imports this package to list its flags, so the readers load only when a file is read.
if TYPE_CHECKING:
    import pandas as pd

    from mqiv.files._loaded_file import LoadedFile
    from mqiv.files._text_to_numbers import Role
    from mqiv.files._untyped_columns import RawTable, Request

_SYSTEM_REMEDIES = {
    errno.EACCES: "Check the file's permissions, and close any program that has it open.",
    errno.ENOSPC: "The file is unpacked in the temporary folder: free some space there, or set TMPDIR.",
    errno.ENAMETOOLONG: "Check the path.",
}
_FOR_SOME_FORMATS = {
    "delimiter": ("csv",),
    "header_row": ("csv", "excel"),
    "footer_rows": ("csv", "excel"),
    "skip_rows": ("csv", "excel"),
    "sheet": ("excel",),
    "encoding": ("csv", "stata", "spss", "sas", "xport", "r"),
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
        The file, or a folder of Parquet files.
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
        Other columns are numbers, dates or categories, by their declared type or their content. Missing values are NaN.
        Any labels are in `attrs`, under "column_names_to_labels" and "variable_value_labels".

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
    if columns is not None:
        columns = list(dict.fromkeys(_listed(columns)))
        if not columns:
            raise DataError("No column was asked for. Name at least one, or pass None for all.")
    given: dict[Role, Sequence[str]] = {"identifier": identifiers, "binary": binary, "numeric": numeric}
    with opened(path, columns, options, _listed(identifiers)) as file:
        roles: dict[str, Role] = dict.fromkeys(file.names, "other")
        for role, names in given.items():  # later roles win
            roles |= dict.fromkeys(file.loaded(_listed(names)), role)
        frame = file.frame(roles)
        if frame.empty:
            raise DataError("it has no rows of data.")
        return frame


def _listed(names: Sequence[str]) -> Sequence[str]:
    return [names] if isinstance(names, str) else names


@contextmanager
def opened(
    path: str | os.PathLike[str],
    columns: Sequence[str] | None,
    options: ReadOptions,
    identifiers: Sequence[str] = (),
    choose: Callable[[Sequence[str]], Sequence[str]] | None = None,
) -> Iterator[LoadedFile]:
    """The file's columns, ready to be typed. An error meanwhile names the file. See `Request` for `choose`."""
    from mqiv.files._loaded_file import LoadedFile
    from mqiv.files._names import folded
    from mqiv.files._untyped_columns import Request

    request = Request(columns, options, frozenset(map(folded, [*identifiers, *options.categorical])), choose)
    try:
        # Windows cannot remove a file that another program, such as a virus scanner, has open.
        with tempfile.TemporaryDirectory(prefix="mqiv-", ignore_cleanup_errors=True) as scratch:
            file = LoadedFile(_load(Path(path).expanduser(), request, Path(scratch)), options)
            yield file
            file.missing.report()
    except DataError as error:
        raise DataError(f"{os.fspath(path)}: {error}") from error.__cause__


def warn_of_unused(options: ReadOptions, kind: str) -> None:
    for name, kinds in _FOR_SOME_FORMATS.items():
        if getattr(options, name) is not None and kind not in kinds:
            flag = "--" + name.replace("_", "-")
            warnings.warn(f"{flag} has no effect on a file of type {kind!r}.", FileWarning, stacklevel=2)


def _load(path: Path, request: Request, scratch: Path) -> RawTable:
    from mqiv.files._container import unpack

    with explained("compressed"):
        path, kind = unpack(path, request.options, scratch)
    with explained(kind):
        warn_of_unused(request.options, kind)
        if kind == "csv":
            from mqiv.files._delimited import read_delimited

            return read_delimited(path, request, scratch)
        if kind == "parquet":
            from mqiv.files._parquet import read_parquet

            return read_parquet(path, request)
        if kind == "feather":
            from mqiv.files._feather import read_feather

            return read_feather(path, request)
        if kind == "excel":
            from mqiv.files._excel import read_excel

            return read_excel(path, request)
        if kind == "r":
            from mqiv.files._r import read_r

            return read_r(path, request)
        from mqiv.files._stata_spss_sas import read_labelled

        return read_labelled(path, request, kind, scratch)


@contextmanager
def explained(kind: str) -> Iterator[None]:
    """Turn a library's failure to read a file of this kind into an error with a remedy."""
    try:
        yield
    except (DataError, ImportError, Warning):
        raise
    # The libraries fail on damaged bytes with errors of every class; a panic in calamine is not even an Exception.
    except BaseException as error:
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        if is_out_of_memory(error):
            raise DataError(
                "memory ran out in reading it, unless it is damaged. Allow the program more, or save fewer rows."
            ) from error
        if isinstance(error, OSError) and error.errno in _SYSTEM_REMEDIES:
            raise DataError(f"{os.strerror(error.errno)}. {_SYSTEM_REMEDIES[error.errno]}") from error
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise DataError(
            f"it cannot be read as a file of type {kind!r} ({detail}). It may be cut short or damaged: copy or "
            "export it again, or name its real format with --format."
        ) from error

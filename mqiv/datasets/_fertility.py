"""The Angrist and Evans (1998) fertility sample, as the R package ivmte (Shea and Torgovitsky) ships it."""

import hashlib
import os
from http.client import HTTPException
from pathlib import Path
from urllib.request import urlopen

import pandas as pd
from platformdirs import user_cache_path

from mqiv._errors import DataError
from superlearner import atomic_write

FILE_NAME = "AE.rda"
URL = "https://raw.githubusercontent.com/jkcshea/ivmte/5265ecdda035250969e63426205a34830cc83af7/data/AE.rda"
SHA256 = "9a6c849a635200b4debde388cb18f075c4ecdd8883727c50cb48af89d484f63b"
_COLUMNS = ["worked", "hours", "morekids", "samesex", "yob", "black", "hisp", "other"]


def load_fertility(path: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """The 209,133 mothers of the paper's application: worked, hours, morekids, samesex, yob, black, hisp, other.

    Parameters
    ----------
    path : path, optional
        The file or its folder. By default AE.rda in $MQIV_DATA_DIR, or else a copy in the user's cache, which is
        downloaded once and checked against its SHA-256.

    Returns
    -------
    pandas.DataFrame
        One row for each mother.

    Raises
    ------
    DataError
        If the file cannot be read, downloaded or saved.
    """
    from mqiv.files import read_table

    frame = read_table(_locate(path), _COLUMNS, numeric=_COLUMNS).reset_index(drop=True)
    return frame.astype({name: "int64" for name in _COLUMNS if (frame[name] % 1 == 0).all()})


def _locate(path: str | os.PathLike[str] | None) -> Path:
    if path is not None:
        given = Path(path).expanduser()
        return given / FILE_NAME if given.is_dir() else given
    if (folder := os.environ.get("MQIV_DATA_DIR")) and Path(folder, FILE_NAME).is_file():
        return Path(folder, FILE_NAME)
    cached = user_cache_path("mqiv") / FILE_NAME
    if not (cached.is_file() and hashlib.sha256(cached.read_bytes()).hexdigest() == SHA256):
        content = _download()
        try:
            cached.parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(cached) as file:
                file.write(content)
        except OSError as error:
            raise DataError(
                f"The fertility data could not be saved in {cached.parent} ({error}). {_remedy()}"
            ) from error
    return cached


def _remedy() -> str:
    return f"Get {FILE_NAME} from {URL}, then pass its path or set MQIV_DATA_DIR to its folder."


def _download() -> bytes:
    try:
        with urlopen(URL, timeout=30) as response:
            content: bytes = response.read()
    except (OSError, HTTPException) as error:
        raise DataError(f"The fertility data could not be downloaded ({error}). {_remedy()}") from error
    if (found := hashlib.sha256(content).hexdigest()) != SHA256:
        raise DataError(f"The downloaded fertility data have the SHA-256 hash {found}, not {SHA256}. {_remedy()}")
    return content

"""Opening a saved result of either kind."""

import os

from mqiv._output import storage, stored_sums
from mqiv._partitioned.result import PartitionedResult
from mqiv._result import Result


def load(path: str | os.PathLike[str]) -> Result:
    """Read a result that `Result.save` wrote. It supports every analysis that the original did.

    Parameters
    ----------
    path : path
        The saved file.

    Returns
    -------
    Result
        The result, with its rows and nuisances; or the `PartitionedResult` that was saved, which has sums alone.
    """
    with storage.opened(path) as (archive, manifest):
        if manifest["format"] == stored_sums.FORMAT:
            return PartitionedResult._read(manifest)
        return storage.read(archive, manifest, Result)

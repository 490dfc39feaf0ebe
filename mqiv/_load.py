"""Opening a saved result of any kind."""

import os
from typing import Any

from mqiv._outcomes import stored
from mqiv._outcomes.results import Results
from mqiv._output import storage, stored_sums
from mqiv._partitioned.result import PartitionedResult
from mqiv._result import Result


def load(path: str | os.PathLike[str]) -> Any:
    """Read a result that `Result.save` wrote. It supports every analysis that the original did.

    Parameters
    ----------
    path : path
        The saved file.

    Returns
    -------
    Result or Results
        What was saved. A `PartitionedResult` has sums alone; any other has its rows and nuisances.
    """
    with storage.opened(path) as (archive, manifest):
        if manifest["format"] == stored_sums.FORMAT:
            return PartitionedResult._read(manifest)
        if manifest["format"] == storage.SEVERAL_FORMAT:
            return Results(*stored.read(archive, manifest, load))
        return storage.read(archive, manifest, Result)

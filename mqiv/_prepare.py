"""From the columns of the roles to checked rows."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._columns import as_binary, as_covariate, as_numbers, as_weights, is_number, unusable
from mqiv._data import Data
from mqiv._errors import DataError
from mqiv._gathering import Gatherer


def prepare(
    table: Any,
    *,
    outcome: Any,
    treatment: Any,
    instrument: Any,
    covariates: Any = None,
    weights: Any = None,
    cluster: Any = None,
    treatment_level: Any = None,
    instrument_level: Any = None,
    missing: str = "raise",
) -> Data:
    """Check and convert the columns of each role. Nothing is fitted."""
    if missing not in ("raise", "drop"):
        raise ValueError(f'missing must be "raise" or "drop", not {missing!r}.')
    given = {"outcome": outcome, "treatment": treatment, "instrument": instrument}
    for role, value in given.items():
        if value is None:
            raise DataError(f"The {role} is not given. Pass {role}= as a column name or an array.")
    given |= {"weights": weights, "cluster": cluster}
    gatherer = Gatherer(table)
    named = {role: gatherer.column(value, role) for role, value in given.items() if value is not None}
    features = gatherer.covariates(covariates)
    _refuse_copies(named)

    index = pd.RangeIndex(len(named["outcome"])) if gatherer.index is None else gatherer.index
    kept = _usable_rows([*named.values(), *features], index, missing)
    if kept is not None:
        index = index[kept]
    if not len(index):
        raise DataError("No rows are left to analyse. Check the data and its missing values.")

    def rows(column: pd.Series) -> pd.Series:
        return (column if kept is None else column[kept]).set_axis(index)

    named = {role: rows(column) for role, column in named.items()}
    converted = {column.name: as_covariate(rows(column)).reset_index(drop=True) for column in features}
    if len(converted) < len(features):
        raise DataError("The covariates have repeated names. Rename or remove the repeats.")
    frame = pd.DataFrame(converted, index=pd.RangeIndex(len(index)), copy=False)
    frame.index = index
    data = Data(
        y=as_numbers(named["outcome"], "outcome"),
        a=as_binary(named["treatment"], "treatment", treatment_level),
        z=as_binary(named["instrument"], "instrument", instrument_level),
        covariates=frame,
        weights=as_weights(named["weights"]) if "weights" in named else None,
        clusters=pd.factorize(named["cluster"])[0] if "cluster" in named else None,
        roles={role: str(named[role].name) if role in named else None for role in given},
        kept=kept,
    )
    _refuse_recoded_roles(data)
    if data.clusters is not None and not np.ptp(data.clusters[data.cells < 4]):
        raise DataError(
            f"The cluster {data.roles['cluster']!r} is the same in every row that counts. Errors need several clusters."
        )
    return data


def _refuse_copies(named: dict[str, pd.Series]) -> None:
    """A frame gives a new Series each time that a column is asked for."""
    for (role, column), (other_role, other) in combinations(named.items(), 2):
        if column.name == other.name and column.equals(other):
            raise DataError(
                f"The column {column.name!r} is given in two roles: {role} and {other_role}. Use each column once."
            )


def _refuse_recoded_roles(data: Data) -> None:
    """A covariate that copies Y, or is A or Z in any coding, leaves nothing to compare."""
    for name, column in data.covariates.items():
        values = (column if is_number(column) else column.cat.codes).to_numpy()
        same = {"outcome": is_number(column) and values[0] == data.y[0] and np.array_equal(values, data.y)}
        for role, flags in (("treatment", data.a), ("instrument", data.z)):
            yes, no = values[flags.argmax()], values[flags.argmin()]
            # The first rows nearly always settle it.
            same[role] = all(np.array_equal(values[:n], np.where(flags[:n], yes, no)) for n in (100, None))
        for role, is_same in same.items():
            if is_same and (values != values[0]).any():
                raise DataError(
                    f"The covariate {name!r} is the {role} over again, so one column is in two roles. Leave it out."
                )


def _usable_rows(columns: list[pd.Series], index: pd.Index, missing: str) -> NDArray[np.bool_] | None:
    bad = np.zeros(len(index), dtype=bool)
    counts = []
    for column in columns:
        flags = unusable(column)
        if flags.any():
            bad |= flags
            counts.append(f"{column.name!r}: {flags.sum():,}, first in row {index[flags][:1].tolist()[0]!r}")
    if counts and missing == "raise":
        raise DataError(
            f"{bad.sum():,} of {len(bad):,} rows have missing or infinite values ({'; '.join(counts[:10])}). "
            'Fill them in, or drop those rows with missing="drop" (--missing drop on the command line).'
        )
    return ~bad if counts else None

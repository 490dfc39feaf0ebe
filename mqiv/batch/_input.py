"""The rows and columns of a file that one estimate needs."""

import warnings
from collections import defaultdict

import pandas as pd

from mqiv._errors import DataError, suggestion
from mqiv._inputs.source import SOURCE, Source
from mqiv._method.scores import NUISANCES
from mqiv.batch import _subset, _values
from mqiv.batch._options import READING, ROLES, Settings, given
from mqiv.files import ReadOptions, read_table


def nuisance_columns(settings: Settings) -> list[dict[str, str]]:
    """For each split, the column of each supplied nuisance. A nuisance named again belongs to the next split."""
    columns = defaultdict(list)
    for item in settings.get("nuisances", ()):
        name, _, column = (part.strip() for part in item.partition("="))
        if name not in NUISANCES:
            raise ValueError(f"There is no nuisance {name!r}. {suggestion(name, NUISANCES)}")
        columns[name].append(column or name)
    if len({len(each) for each in columns.values()}) > 1:
        raise ValueError("The supplied nuisances are named unequally often. Name each once for every repeated split.")
    return [dict(zip(columns, split, strict=True)) for split in zip(*columns.values(), strict=True)]


def roles(table: pd.DataFrame, settings: Settings) -> Settings:
    """The roles as `mqiv.estimate` takes them, for the table that `load` gave."""
    found = given(settings, *ROLES)
    if isinstance(cluster := found.get("cluster"), str) and cluster not in table:
        found["cluster"] = _values.names(cluster)
    return found


def _cluster_columns(settings: Settings) -> list[str]:
    """Text with a comma names one column if the file has it, and otherwise several."""
    cluster = settings.get("cluster", [])
    if not isinstance(cluster, str):
        return list(cluster)
    if "," in cluster:
        try:
            with warnings.catch_warnings(action="ignore"):
                read_table(settings["file"], [cluster], ReadOptions(**given(settings, *READING)), identifiers=[cluster])
        except DataError:
            return _values.names(cluster)
        if cluster[0] == cluster[-1] == '"':  # the reader overlooks these quotes, which are no part of the name
            return _values.names(cluster)
    return [cluster]


def load(settings: Settings) -> pd.DataFrame:
    """Read the columns that `settings` name, and keep the rows of the subset. Rows are numbered from 1."""

    def columns(*roles: str) -> list[str]:
        return [name for name in given(settings, *roles).values() if isinstance(name, str)]

    conditions = _subset.parse(settings.get("subset", ()))
    supplied = [column for split in nuisance_columns(settings) for column in split.values()]
    numeric = [*columns("outcome", "weights", "instrument_probability"), *supplied]
    selecting = [condition.column for condition in conditions]
    # A subset compares a fixed effect's values as it does any other column's.
    codes = [name for name in settings.get("fixed_effects", ()) if name not in selecting]
    identifiers = [*_cluster_columns(settings), *columns("folds"), *codes]
    # A subset may pick two levels of a treatment or instrument that has more.
    binary = [name for name in columns("treatment", "instrument") if name not in selecting]
    table = read_table(
        settings["file"],
        [*numeric, *binary, *identifiers, *settings.get("covariates", ()), *settings.get("placebos", ()), *selecting],
        ReadOptions(**given(settings, *READING)),
        numeric=numeric,
        binary=binary,
        identifiers=identifiers,
    )
    table.index = pd.RangeIndex(1, len(table) + 1)
    table.attrs[SOURCE] = Source(settings["file"].name, tuple(settings.get("subset", ())))
    return _subset.select(table, conditions, settings.get("missing", "raise"))

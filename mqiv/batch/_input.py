"""The rows and columns of a file that one estimate needs."""

from collections import defaultdict

import pandas as pd

from mqiv._errors import suggestion
from mqiv._method.scores import NUISANCES
from mqiv.batch import _subset
from mqiv.batch._options import READING, Settings, given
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


def load(settings: Settings) -> pd.DataFrame:
    """Read the columns that `settings` name, and keep the rows of the subset. Rows are numbered from 1."""

    def columns(*roles: str) -> list[str]:
        return [name for name in given(settings, *roles).values() if isinstance(name, str)]

    conditions = _subset.parse(settings.get("subset", ()))
    supplied = [column for split in nuisance_columns(settings) for column in split.values()]
    numeric = [*columns("outcome", "weights", "instrument_probability"), *supplied]
    identifiers, selecting = columns("cluster", "folds"), [condition.column for condition in conditions]
    # A subset may pick two levels of a treatment or instrument that has more.
    binary = [name for name in columns("treatment", "instrument") if name not in selecting]
    table = read_table(
        settings["file"],
        [*numeric, *binary, *identifiers, *settings.get("covariates", ()), *selecting],
        ReadOptions(**given(settings, *READING)),
        numeric=numeric,
        binary=binary,
        identifiers=identifiers,
    )
    table.index = pd.RangeIndex(1, len(table) + 1)
    return _subset.select(table, conditions, settings.get("missing", "raise"))

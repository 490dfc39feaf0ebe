"""The rows and columns of a file that one estimate needs."""

import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import wraps
from typing import Any

import pandas as pd

from mqiv._errors import DataError, suggestion
from mqiv._inputs.doubts import collected, warn
from mqiv._inputs.expressions import Scope
from mqiv._inputs.instruments import is_binary, merging_doubts
from mqiv._inputs.roles import is_dask_frame
from mqiv._inputs.selection import LISTS, Selection, select
from mqiv._inputs.source import SOURCE, VARIABLE_LABELS, Source
from mqiv._inputs.syntax import Names, Node, parse, words_of
from mqiv._method.scores import NUISANCES
from mqiv.batch import _subset, _values
from mqiv.batch._options import OPTIONS, READING, ROLES, Settings, given
from mqiv.files import ReadOptions
from mqiv.files._loaded_file import LoadedFile
from mqiv.files._names import match_columns
from mqiv.files._read_table import opened
from mqiv.files._text_to_numbers import Role

_SINGLE = ("outcome", "treatment", "instrument", "weights", "cluster", "event")
# Under this key of a table's `attrs` are its roles, with every wildcard and range written out.
WRITTEN_OUT = "mqiv_roles"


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


def roles(table: Any, settings: Settings) -> Settings:
    """The roles as `mqiv.estimate` takes them, for the table that `load` gave."""
    attrs = (table._meta if is_dask_frame(table) else table).attrs
    return given(settings, *ROLES) | attrs.get(WRITTEN_OUT, {})


def _instrument_names(text: str) -> list[str]:
    """Several instruments, unless the commas are those of a condition such as `arm in b,c`."""
    return [text] if re.search(r"\sin\s", text) else _values.names(text)


class Plan:
    """What the settings ask of a file, which is known only once its column names are."""

    selection: Selection
    conditions: list[Node]

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.given = {
            role: [each] if isinstance(each, str) else each for role, each in given(settings, *_SINGLE, *LISTS).items()
        }
        self.supplied = [column for split in nuisance_columns(settings) for column in split.values()]
        self.supplied += [each for each in given(settings, "instrument_probability").values() if isinstance(each, str)]
        self.folds = list(given(settings, "folds").values())
        self.texts = [*(text for items in self.given.values() for text in items), *self.supplied, *self.folds]

    def expected(self) -> list[str]:
        texts = (*self.texts, *self.settings.get("subset", ()))
        return list(dict.fromkeys(word for text in texts for word in words_of(text)))

    def identifiers(self) -> list[str]:
        texts = [*self.given.get("cluster", ()), *self.given.get("fixed_effects", ()), *self.folds]
        return [word for text in texts for word in (*text.split(","), *words_of(text))]

    def choose(self, header: Sequence[str]) -> list[str]:
        """The columns to load. One that a role names keeps that spelling."""
        names = Names((name.strip() for name in header), loosely=True)
        # Text with a comma names one column if the file has it, and otherwise several.
        for role, text in given(self.settings, "cluster", "instrument").items():
            if isinstance(text, str) and (not names.find(text) or text[0] == text[-1] == '"'):
                self.given[role] = _instrument_names(text) if role == "instrument" else _values.names(text)
        if isinstance(outcome := self.settings.get("outcome"), str) and _lists_outcomes(outcome, names):
            self.given["outcome"] = _values.names(outcome)
        spelt = [name.strip() for name in header]
        for text in (*(text for items in self.given.values() for text in items), *self.supplied, *self.folds):
            if text not in spelt and names.find(text):
                with suppress(DataError):
                    spelt[match_columns([text], header)[text]] = text
        names = Names(spelt, loosely=True)
        reserved = [*self.supplied, *self.folds, *self.settings.get("other_outcomes", ())]
        self.selection = select(self.given, names, reserved)
        self.conditions = _subset.conditions(self.settings.get("subset", ()), names)
        return list(dict.fromkeys([*self.roles(), *self.inputs(), *self.crossed()]))

    def inputs(self) -> list[str]:
        """The columns that conditions and expressions calculate with."""
        nodes = [part for node in self.selection.expressions.values() for part in node.computed]
        return list(dict.fromkeys(name for node in (*self.conditions, *nodes) for name in node.columns))

    def crossed(self) -> list[str]:
        crossings = (node for node in self.selection.expressions.values() if node.operation == "crossed")
        return [part.text for node in crossings for part in node.parts if part.operation == "column"]

    def named(self, *roles: str) -> list[str]:
        items = (each for role in roles for each in self.selection.items.get(role, ()))
        return [each for each in items if each not in self.selection.expressions]

    def roles(self) -> dict[str, Role]:
        """How to read each column that is itself a role. Later ones win."""
        selecting = {name for node in self.conditions for name in node.columns}
        found: dict[str, Role] = dict.fromkeys(self.named(*_SINGLE, *LISTS), "other")
        found |= dict.fromkeys([*self.named("cluster", "fixed_effects"), *self.folds], "identifier")
        # A subset may pick two levels of a treatment or instrument that has more.
        found |= dict.fromkeys((each for each in self.named("treatment", "event") if each not in selecting), "binary")
        found |= dict.fromkeys((each for each in self.named("instrument") if each not in selecting), "instrument")
        return found | dict.fromkeys([*self.named("outcome", "weights"), *self.supplied], "numeric")

    def written_out(self) -> Settings:
        """The roles that may have been given as wildcards, ranges or formulas."""
        items = self.selection.items
        written: Settings = {role: each for role, each in items.items() if role in LISTS or len(each) > 1}
        for role in ("cluster", "instrument"):
            if len(items.get(role, [])) == 1:
                written[role] = items[role][0]
        return written

    def coded(self) -> list[str]:
        """The roles whose codes the estimator itself looks at, in the rows of the subset."""
        levelled = (role for role in ("treatment", "instrument") if f"{role}_level" in self.settings)
        return self.named("outcome", "weights", *levelled)


def _lists_outcomes(text: str, names: Names) -> bool:
    """Whether commas part the text, and belong neither to a column's name nor to a condition such as `a in 1,2`."""
    if "," not in text or names.find(text):
        return False
    with suppress(DataError):
        parse(text, names)
        return False
    return len(_values.names(text)) > 1


def warn_of_idle_columns(file: LoadedFile, kinds: dict[str, Role]) -> None:
    for option in ("categorical", "continuous", "join_spellings"):
        for name in getattr(file.options, option):
            loaded, flag = file.loaded([name]), OPTIONS[option].flag
            if not loaded:
                reason = "the column has no role. Is it a covariate?"
            elif option == "categorical" and all(kinds.get(each) == "numeric" for each in loaded):
                reason = "its role takes numbers."
            else:
                continue
            warnings.warn(f"{flag} {name} has no effect: {reason}", stacklevel=2)


def keeping_warnings(loader: Callable[..., Any]) -> Callable[..., Any]:
    """Has a loader put what it warns of in its table's `Source`, from where it reaches `result.warnings`."""

    @wraps(loader)
    def keeping(*arguments: Any, **keywords: Any) -> Any:
        with collected() as doubts:
            table = loader(*arguments, **keywords)
        attrs = (table._meta if is_dask_frame(table) else table).attrs
        attrs[SOURCE] = attrs[SOURCE].with_doubts(doubts)
        return table

    return keeping


@keeping_warnings
def load(settings: Settings, shares_options: bool = True) -> pd.DataFrame:
    """The subset's rows, numbered from 1 as in the file, with a column for each name and expression among the roles.

    Jobs share options, which may therefore name columns that one job does not use.
    """
    plan, missing = Plan(settings), settings.get("missing", "raise")
    options = ReadOptions(**given(settings, *READING))
    with opened(settings["file"], plan.expected(), options, plan.identifiers(), plan.choose) as file:
        kept_apart = [*plan.named("cluster"), *plan.folds]
        kinds: dict[str, Role] = {name: "identifier" if name in kept_apart else "other" for name in plan.inputs()}
        inputs = file.frame(kinds, coded=kinds, is_last=False)
        crossed = file.frame(dict.fromkeys(plan.crossed(), "identifier"), is_last=False)
        if not shares_options:
            warn_of_idle_columns(file, plan.roles())
        table, measured = file.frame(plan.roles(), plan.coded()), file.loaded(options.continuous)
    index = pd.RangeIndex(1, max(len(table), len(inputs)) + 1)
    labels, attrs = Source.of(inputs).value_labels, table.attrs
    titles = Source.of(crossed).variable_labels | Source.of(inputs).variable_labels | Source.of(table).variable_labels
    attrs = attrs | {VARIABLE_LABELS[0]: titles}
    inputs.attrs = table.attrs = crossed.attrs = {}  # pandas copies them at every step
    table, inputs, crossed = (
        each.set_axis(index) if len(each) else pd.DataFrame(index=index) for each in (table, inputs, crossed)
    )
    scope = Scope(inputs, index, labels, file.clocks, identifiers=crossed)
    n_undecided = 0
    if plan.conditions:
        rows, n_undecided = _subset.select(scope, plan.conditions, missing)
        table = table[rows]
        scope = replace(scope, columns=inputs[rows], identifiers=crossed[rows], index=table.index)
    expressions = plan.selection.expressions
    if expressions:
        table = pd.concat([table, *(scope.column(node, missing).rename(k) for k, node in expressions.items())], axis=1)
    # The estimator looks at the outcome's codes itself.
    doubts = scope.doubts([*plan.conditions, *expressions.values()], plan.named("outcome"), measured)
    instruments = plan.selection.items.get("instrument", [])
    if len(instruments) == 1 and instruments[0] in expressions and is_binary(table[instruments[0]]):
        doubts += merging_doubts(instruments[0], expressions, dict(scope.columns.items()))
    for doubt in doubts:
        warn(doubt)
    subset, n_outside = tuple(settings.get("subset", ())), len(index) - len(table) - n_undecided
    source = Source(settings["file"].absolute().name, subset, n_outside, n_undecided)
    table.attrs = attrs | {SOURCE: source, WRITTEN_OUT: plan.written_out()}
    return table

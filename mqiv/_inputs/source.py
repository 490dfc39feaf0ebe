"""Where a sample came from, and what its columns and codes are called."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from numbers import Real
from typing import Any, Self

Code = float | str

# The keys of `frame.attrs` that hold labels. The first of each are those of `pandas.read_spss` and `read_table`.
VARIABLE_LABELS = ("column_names_to_labels", "variable_labels")
VALUE_LABELS = ("variable_value_labels", "value_labels")
# Under this key, the command line tells of the file and the subset.
SOURCE = "mqiv_source"
_OPERATOR = re.compile(r"[-+*/^:#<>=(]| in ")


@dataclass(frozen=True)
class Unseen:
    """Who lacks an outcome that is seen in part, and what hangs on them, in plain JSON values."""

    cause: str  # "missing" or "censored"
    # By cell of treatment and instrument: n_rows, n_seen, share_seen, mean_seen and mean_corrected.
    cells: dict[str, dict[str, float]]
    spread: float  # the standard deviation of the outcome where it is seen
    n_unseen: list[int]  # by 2A + Z
    # By estimand: the `values`, `covariance` and `df` of its estimate, and then of its change for each unit that is
    # added to the outcome of the unseen, in each of those cells that has any.
    shifts: dict[str, dict[str, Any]]
    warnings: list[str]


@dataclass(frozen=True)
class Source:
    """The story of a sample, for those who read its report. No estimate depends on it. Columns are named as text."""

    file: str | None = None  # without its folder
    subset: tuple[str, ...] = ()  # conditions as typed, all of which hold
    n_outside_subset: int = 0
    n_undecided: int = 0  # dropped because a column of the subset was missing
    # By column, the dropped rows in which it was missing. A row may count in several; `Data.n_dropped` is the total.
    dropped_missing: dict[str, int] = field(default_factory=dict)
    kept_missing: dict[str, int] = field(default_factory=dict)  # by covariate, the analysed rows that lack it
    variable_labels: dict[str, str] = field(default_factory=dict)
    value_labels: dict[str, dict[Code, str]] = field(default_factory=dict)  # for the values that `Data` holds
    # For "treatment" and "instrument", what 0 and 1 stand for, where the data say more than 0 and 1.
    levels: dict[str, tuple[str, str]] = field(default_factory=dict)
    dates: tuple[str, ...] = ()  # the covariates whose numbers are days since 1970
    doubts: tuple[str, ...] = ()  # the warnings given in reading, as of codes that may mean missing
    n_table_rows: int | None = None  # of a table of counts, whose rows each stand for several
    unseen: Unseen | None = None

    def label(self, column: Any) -> str:
        """A column's label, or else its name."""
        return self.variable_labels.get(str(column), str(column))

    def value_label(self, column: Any, value: Any) -> str | None:
        return self.value_labels.get(str(column), {}).get(value)

    @classmethod
    def of(cls, table: Any) -> Self:
        """What a pandas frame's `attrs` say. Those are anyone's to fill, so what has another shape is passed over."""
        attrs = getattr(table, "attrs", None)
        if not isinstance(attrs, Mapping):
            return cls()
        known = attrs.get(SOURCE)
        names = {str(name): text for name, text in _items(attrs, VARIABLE_LABELS) if isinstance(text, str)}
        values = {str(name): _codes(each) for name, each in _items(attrs, VALUE_LABELS) if isinstance(each, Mapping)}
        return replace(
            known if isinstance(known, cls) else cls(),
            variable_labels={name: text.strip() for name, text in names.items() if text.strip()},
            value_labels={name: labels for name, labels in values.items() if labels},
        )

    def labels_within(self, texts: Iterable[str]) -> dict[str, str]:
        """The labels of the columns that are named within those of `texts` that are expressions."""
        text = "\n".join(each for each in texts if each not in self.variable_labels and _OPERATOR.search(each))
        found = (name for name in self.variable_labels if name in text)
        return {name: self.label(name) for name in found if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", text)}

    def about(self, columns: Iterable[Any]) -> Self:
        """With the labels of these columns alone, and of those that their expressions or the subset name."""
        names = set(map(str, columns))
        used = names | set(self.labels_within([*names, *self.subset]))
        return replace(
            self,
            variable_labels={name: each for name, each in self.variable_labels.items() if name in used},
            value_labels={name: each for name, each in self.value_labels.items() if name in names},
        )

    def with_doubts(self, doubts: Iterable[str]) -> Self:
        return replace(self, doubts=tuple(dict.fromkeys([*self.doubts, *doubts])))

    def to_json(self) -> dict[str, Any]:
        # JSON's keys are text, which would turn the code 1 into "1".
        return asdict(self) | {"value_labels": {name: list(each.items()) for name, each in self.value_labels.items()}}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        source = cls(**stored)
        return replace(
            source,
            subset=tuple(source.subset),
            dates=tuple(source.dates),
            unseen=Unseen(**stored["unseen"]) if stored.get("unseen") else None,
            doubts=tuple(source.doubts),
            value_labels={name: dict(pairs) for name, pairs in source.value_labels.items()},
            levels={role: (zero, one) for role, (zero, one) in source.levels.items()},
        )


def _items(attrs: Mapping[str, Any], keys: Iterable[str]) -> list[tuple[Any, Any]]:
    return [item for key in keys if isinstance(attrs.get(key), Mapping) for item in attrs[key].items()]


def _codes(labels: Mapping[Any, Any]) -> dict[Code, str]:
    return {
        code if isinstance(code, str) else float(code): text.strip()
        for code, text in labels.items()
        if isinstance(text, str)
        and text.strip()
        and (isinstance(code, str) or (isinstance(code, Real) and code == code))
    }

"""Several results side by side, as the columns of one table."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import isfinite
from typing import Any, Self

import pandas as pd

from mqiv._errors import suggestion
from mqiv._method.comparators import EFFECTS, MEANS, NOT_2SLS
from mqiv._method.estimands import ESTIMANDS
from mqiv._method.fit import Fit, first_stage_f
from mqiv._method.inference import Estimate, critical_value, tidy_records, tidy_table
from mqiv._output.names import Names, subset_of, with_chosen_level
from mqiv._output.summary import meanings
from mqiv._output.tables import Table, cell, check_digits, in_words, percent, plain
from mqiv._wording import decimals
from mqiv.analysis._base import Analysis
from mqiv.analysis._comparators import Comparators, comparators
from mqiv.analysis._placebo import has_placebos, placebo_test

# Text that all columns share is said once, outside the table.
_DESCRIPTIONS = {
    "outcome": "Outcome",
    "treatment": "Treatment",
    "instrument": "Instrument",
    "subset": "Subset",
    "fixed_effects": "Fixed effects",
    "weights": "Weights",
    "cluster": "Clustered by",
}
_FIGURES = {
    "n_covariates": "Covariates",
    "n_rows": "Rows",
    "n_treated": "Treated rows",
    "n_clusters": "Clusters",
    "df": "Degrees of freedom",
    **{name: each.label for name, each in MEANS.items()},
    "first_stage": "First stage",
    "first_stage_f": "First-stage F",
    "placebo_p_value": "Placebo p-value",
}


@dataclass(frozen=True)
class Column:
    """What the table shows of one result. It holds no rows, so a batch can keep one for every job."""

    estimates: dict[str, Estimate]
    facts: dict[str, Any]
    doubts: tuple[str, ...]
    comparators: Comparators | None = None  # whose effects are then among the `estimates`, and means among the `facts`

    @classmethod
    def of(cls, fit: Fit, with_comparators: bool = False) -> Self:
        data, roles, names = fit.facts, fit.facts.roles, Names(fit.facts)
        clusters = [f"{count:,}" for count in map(data.n_clusters, data.clusters)]
        libraries = fit.settings["learners"].values() if fit._rounds[0].reports else ()
        facts = {
            **{
                role: with_chosen_level(names.role(role), role, data, fit.settings)
                for role in ("outcome", "treatment", "instrument")
            },
            "subset": subset_of(data, fit.settings) or None,
            "fixed_effects": ", ".join(map(names.column, data.fixed_effects)) or None,
            "weights": roles["weights"],
            "cluster": " and ".join(filter(None, map(roles.get, ("cluster", "second_cluster")))) or None,
            "learners": ", ".join(dict.fromkeys(str(name) for each in libraries for name in each)) or "none",
            "n_covariates": len(data.covariates),
            "n_rows": data.n_rows,
            "n_treated": int(data.cell_counts[1].sum()),
            "n_clusters": " and ".join(clusters) if len(clusters) > 1 else data.n_clusters(),
            "treated_mean": fit._estimate("treated_mean").estimate if fit._holds("treated_mean") else None,
            "first_stage": fit.first_stage.estimate,
            "first_stage_f": first_stage_f(fit),
            "placebo_p_value": placebo_test(fit).p_value if has_placebos(fit) else None,
        }
        doubts = dict.fromkeys(each.topic for each in fit.warnings)
        if not with_comparators:
            return cls(fit.estimates, facts, tuple(doubts))
        usual = comparators(fit)
        effects = {name: each for name, each in usual.estimates.items() if name in EFFECTS}
        facts |= {name: each.estimate for name, each in usual.estimates.items() if name in MEANS}
        return cls(fit.estimates | effects, facts, tuple(doubts), usual)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Analysis):
    """Several results as the columns of one table.

    Attributes
    ----------
    columns : dict
        By each column's heading: its `estimates`, the `facts` of its sample and design, and any `doubts`.
    estimands : tuple of str
        The estimands in the table.
    intervals : bool
        Whether confidence intervals are shown below the standard errors.
    level : float
        The confidence level.
    title : str or None
        The table's caption, if it was given one.
    """

    columns: dict[str, Column]
    estimands: tuple[str, ...]
    intervals: bool
    level: float
    title: str | None

    def _shown(self, column: Column) -> dict[str, Estimate]:
        return {name: column.estimates[name] for name in self.estimands if name in column.estimates}

    def tidy(self) -> pd.DataFrame:
        """One row for each (result, estimand)."""
        tables = {name: tidy_table(self._shown(each), self.level) for name, each in self.columns.items()}
        return pd.concat({name: each for name, each in tables.items() if len(each)}, names=["result", "estimand"])

    def to_dict(self) -> dict[str, Any]:
        results = {
            name: {"estimates": tidy_records(self._shown(each), self.level), **each.facts, "doubts": each.doubts}
            for name, each in self.columns.items()
        }
        return plain({"results": results, "level": self.level})

    def _table(self, digits: int = 4) -> Table:
        check_digits(digits)
        columns = list(self.columns.values())
        rows = [row for name in self.estimands for row in self._estimate_rows(name, digits)]
        n_estimate_rows, shared = len(rows), {}
        for key, label in _DESCRIPTIONS.items():
            values = [each.facts[key] for each in columns]
            if len(set(values)) > 1:
                rows.append([label, *(value or ("all rows" if key == "subset" else "none") for value in values)])
            elif values[0]:
                shared[label] = values[0]
        for key, label in _FIGURES.items():
            values = [self._degrees(each) if key == "df" else each.facts.get(key) for each in columns]
            if any(value is not None for value in values):
                rows.append([label, *(_figure(value, key, digits) for value in values)])
        table = pd.DataFrame([row[1:] for row in rows], index=[row[0] for row in rows], columns=list(self.columns))
        treatment, outcome = shared.get("Treatment", "treatment"), shared.get("Outcome")
        effect = f"effect of {treatment}"
        if self.estimands == ("direct_effect",):
            effect = f"direct effect of {shared.get('Instrument', 'the instrument')}"
        whom = "" if EFFECTS.keys() & self.estimands else ", among the treated"
        title = self.title or f"The {effect}{f' on {outcome}' if outcome else ''}{whom}"
        return Table(title, table, self._notes(shared), rule=n_estimate_rows)

    def _estimate_rows(self, estimand: str, digits: int) -> list[list[str]]:
        def cells(found: Estimate | None) -> list[str]:
            if found is None:
                return ["-", "", ""]
            value, error, low, high = (
                cell(each, "", digits) for each in (found.estimate, found.std_error, *found.interval(self.level))
            )
            return [value, f"({error})", f"[{low}, {high}]"]

        columns = [
            [in_words(estimand), "", ""],
            *(cells(c.estimates.get(estimand)) for c in self.columns.values()),
        ]
        return [list(row) for row in zip(*columns, strict=True)][: 2 + self.intervals]

    def _degrees(self, column: Column) -> float | None:
        # With independent rows only least squares has a t law, which is as good as normal.
        shown = self._shown(column).values() if any(isfinite(each.df) for each in _ours(column)) else ()
        return min((each.df for each in shown if isfinite(each.df)), default=None)

    def _notes(self, shared: dict[str, str]) -> tuple[str, ...]:
        notes = [f"Standard errors in parentheses{f'; {percent(self.level)} intervals in brackets' * self.intervals}."]
        notes += meanings(self.estimands)
        notes += self._comparator_notes()
        if any(self._degrees(each) for each in self.columns.values()):
            notes.append("Degrees of freedom: the fewest of the column's t intervals.")
        said = () if self.title or self.estimands == ("direct_effect",) else ("Treatment", "Outcome")
        notes += [f"{label}: {text}." for label, text in shared.items() if label not in said]
        libraries: dict[str, list[str]] = {}
        for name, each in self.columns.items():
            libraries.setdefault(each.facts["learners"], []).append(name)
        if len(libraries) > 1:
            notes += [f"Learners in {'; '.join(names)}: {library}." for library, names in libraries.items()]
        for topic in dict.fromkeys(topic for each in self.columns.values() for topic in each.doubts):
            names = [name for name, each in self.columns.items() if topic in each.doubts]
            where = "every column" if len(names) == len(self.columns) > 1 else "; ".join(names)
            notes.append(f"{topic} in {where}: the estimates or their standard errors may mislead.")
        return tuple(notes)

    def _comparator_notes(self) -> list[str]:
        shown = [name for name in self.estimands if name in EFFECTS]
        notes = [NOT_2SLS] if "wald" in self.estimands and "2sls" in shown else []
        for heading, column in self.columns.items():
            if column.comparators:
                notes += [f"{heading}: {note}" for note in column.comparators._caveats(shown)]
        return notes

    def _at(self, digits: int) -> Table:
        return self._table(digits)


def _ours(column: Column) -> list[Estimate]:
    return [each for name, each in column.estimates.items() if name not in EFFECTS]


def asks_for_comparators(estimands: str | Sequence[str] | None, comparators: bool | None) -> bool:
    """To name one among the estimands is to ask for it."""
    return bool(comparators) or any(name in EFFECTS for name in _listed(estimands or ()))


def _listed(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _figure(value: Any, key: str, digits: int) -> str:
    if value is None:
        return "-"
    if key in ("df", "first_stage_f"):
        return decimals(value, 1, beside=[10] if key == "first_stage_f" else [])
    return cell(value, "p_value" if key == "placebo_p_value" else key, digits)


def compare(
    *results: Fit | Iterable[Fit] | Mapping[Any, Fit],
    estimands: str | Sequence[str] | None = None,
    intervals: bool = False,
    level: float = 0.95,
    title: str | None = None,
    comparators: bool = False,
) -> Comparison:
    """Put several results side by side, as the columns of a table for a paper.

    Parameters
    ----------
    *results : mqiv.Result, or one list or dict of them
        The columns, in order. A dict's keys are their headings; otherwise they are numbered.
    estimands : str or list of str, optional
        The estimands to show, in order; by default, every one that any result holds. Among them may be the comparators
        "ols", "2sls", "itt", "late" and "adjusted".
    intervals : bool, default False
        Whether to show confidence intervals below the standard errors.
    level : float, default 0.95
        The confidence level.
    title : str, optional
        The table's caption.
    comparators : bool, default False
        Whether to add the usual estimates of `Result.comparators`: all of them, unless `estimands` names some.

    Returns
    -------
    mqiv.analysis.Comparison
        Print it, or use `to_markdown`, `to_latex` or `to_html`.

    Examples
    --------
    >>> import mqiv
    >>> data = mqiv.datasets.simulate(2000)
    >>> fit = lambda rows: mqiv.estimate(rows, **data.attrs["roles"], learners=["mean", "linear"])
    >>> table = mqiv.compare({"All": fit(data), "High x1": fit(data[data.x1 > 0.5])}, estimands="att")
    >>> table.tidy().index.tolist()
    [('All', 'att'), ('High x1', 'att')]
    >>> source = table.to_latex(digits=2)
    """
    given: Any = results
    if len(results) == 1 and isinstance(results[0], Iterable) and not isinstance(results[0], str | pd.DataFrame):
        given = results[0]
    named = given.items() if isinstance(given, Mapping) else ((f"({n})", each) for n, each in enumerate(given, 1))
    columns: dict[str, Column] = {}
    for name, each in named:
        if not isinstance(each, Fit):
            raise ValueError(
                f"compare takes results of mqiv.estimate, or one list or dict of them, but column {name} is a "
                f"{type(each).__name__}. Open a saved result with mqiv.load first."
            )
        if str(name) in columns:
            raise ValueError(f"Two columns have the heading {str(name)!r}. Give each a name of its own.")
        columns[str(name)] = Column.of(each, asks_for_comparators(estimands, comparators))
    return side_by_side(columns, estimands, intervals, level, title, comparators)


def side_by_side(
    columns: dict[str, Column],
    estimands: str | Sequence[str] | None = None,
    intervals: bool = False,
    level: float = 0.95,
    title: str | None = None,
    comparators: bool = False,
) -> Comparison:
    critical_value(level)
    if not columns:
        raise ValueError('There is nothing to compare. Pass results, as in compare({"All": first, "Women": second}).')
    held = [name for name in (*ESTIMANDS, *EFFECTS) if any(name in each.estimates for each in columns.values())]
    shown = [name for name in held if name in ESTIMANDS] if estimands is None else _listed(estimands)
    if comparators and not EFFECTS.keys() & shown:
        shown += [name for name in held if name in EFFECTS]
    for name in shown or [""]:
        if name not in held:
            raise ValueError(f"None of these results holds the estimand {name!r}. {suggestion(name, held)}")
    return Comparison(columns, tuple(dict.fromkeys(shown)), bool(intervals), level, title)

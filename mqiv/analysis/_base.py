"""What every analysis offers, and what it asks of an estimate."""

from abc import ABC, abstractmethod
from typing import Any

import pandas as pd

from mqiv._method.estimands import ESTIMANDS
from mqiv._method.fit import Fit
from mqiv._method.scores import Score
from mqiv._output.tables import Table, Text


class Analysis(ABC):
    """A frozen record that gives its figures as a frame, as JSON values, and in each format for display."""

    @abstractmethod
    def tidy(self) -> pd.DataFrame:
        """The main table."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Every figure in plain JSON values; one that is infinite or undefined is None."""

    @abstractmethod
    def _table(self) -> Table: ...

    def _at(self, digits: int) -> Table:
        """The table, for a kind of analysis that rounds its own figures."""
        return self._table()

    def summary(self) -> str:
        """The table and how to read it, as plain text."""
        return self._table().text()

    def to_latex(self, digits: int = 3, *, label: str | None = None) -> str:
        """A LaTeX table, which needs the booktabs package.

        Parameters
        ----------
        digits : int, default 3
            The decimal places to show.
        label : str, optional
            The key by which a paper refers to the table; by default, "tab:" and the words of the caption.

        Returns
        -------
        str
            The table's source.
        """
        return self._at(digits).latex(digits, label)

    def to_markdown(self, digits: int = 3) -> str:
        """A Markdown pipe table.

        Parameters
        ----------
        digits : int, default 3
            The decimal places to show.

        Returns
        -------
        str
            The table's source.
        """
        return self._at(digits).markdown(digits)

    def to_html(self, digits: int = 3) -> str:
        """An HTML table, to put in a page or to open in a browser or a word processor.

        Parameters
        ----------
        digits : int, default 3
            The decimal places to show.

        Returns
        -------
        str
            The table's source.
        """
        return Text(self._at(digits).html(digits))

    def _repr_html_(self) -> str:
        return self._table().html()

    def __repr__(self) -> str:
        return str(self.summary())


def score_of(fit: Fit, estimand: str, purpose: str) -> Score:
    """The score of an estimand that the fit holds."""
    has_untreated_arm = not fit.facts.instruments and not fit.facts.cell_counts[1].all()
    if estimand in ESTIMANDS and ESTIMANDS[estimand].needs_treated_in_both_arms and has_untreated_arm:
        raise ValueError(
            f"{purpose} needs the estimand {estimand!r}, which these data do not identify: one arm of the instrument "
            f"has no treated rows. This result holds {', '.join(fit.estimands)}. Analyse one of those with estimand= "
            "(--analysis-estimand), where the analysis takes that."
        )
    if estimand not in fit.estimands:
        raise ValueError(
            f"{purpose} needs the estimand {estimand!r}, but this result holds only {', '.join(fit.estimands)}. "
            f"Estimate again with estimands= (--estimands) chosen from {', '.join(ESTIMANDS)}, or analyse one that it "
            "holds with estimand= (--analysis-estimand), where the analysis takes that."
        )
    return ESTIMANDS[estimand].score


def require_kind(estimand: str, suitable: list[str], purpose: str) -> None:
    if estimand not in suitable:
        *others, last = (f'"{name}"' for name in suitable)
        raise ValueError(
            f"{purpose} takes estimand={', '.join(others)} or {last} (--analysis-estimand), not {estimand!r}."
        )

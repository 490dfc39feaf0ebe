"""Which rows were analysed, and how alike the instrument's arms are."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from mqiv import plots
from mqiv._method.many_values.checks import thin_arms
from mqiv._method.variance import share
from mqiv._output.names import Names
from mqiv._output.summary import arms_table, events_by_cell
from mqiv._output.tables import Table
from mqiv._report.page import Exhibits, paragraph
from mqiv._report.study import MOST_ARMS, Study, quoted
from mqiv._wording import listed, percentage
from mqiv.analysis import Balance
from mqiv.plots._nuisances import MOST_TERMS

_MOST_TERMS_LISTED = 60


def sample(study: Study) -> list[str]:
    return [_flow(study), _arms(study) if study.facts.instruments else _cells(study), *_balance(study)]


def _flow(study: Study) -> str:
    facts, source = study.facts, study.facts.source
    # Version 1 of the saved file names the subset, but does not count the rows outside it.
    is_counted = bool(source.subset) or not study.subset
    steps = [("Rows read" if is_counted else "Rows in the subset", facts.n_read)]
    if source.subset:
        steps.append((f"Left out: not in the subset {study.subset}", source.n_outside_subset))
    if source.n_undecided:
        steps.append(("Dropped: a missing value leaves it unknown whether they are in the subset", source.n_undecided))
    steps += [("Dropped: a value is missing or infinite", facts.n_dropped), ("Rows analysed", facts.n_rows)]
    if facts.n_set_aside:
        steps.append(("Of those, set aside: their level has only one arm of the instrument", facts.n_set_aside))
    if weightless := facts.n_rows - facts.n_set_aside - int(facts.cell_counts.sum()):
        steps.append(("Of those, with a weight of 0", weightless))
    notes = []
    for meaning, counts in (
        ("The dropped rows, some of which may count twice, lacked", source.dropped_missing),
        ("Rows were kept, with the gap as information of its own, where they lacked", source.kept_missing),
    ):
        if counts:
            named = [f"{quoted(study.names.column(name))} ({count:,})" for name, count in counts.items()]
            notes.append(f"{meaning} {listed(named, 20)}.")
    table = pd.DataFrame({"Rows": [count for _, count in steps]}, index=[step for step, _ in steps])
    given = f"Sample: every row of {source.file or 'the data given'}"
    show = Exhibits(f"{given}, down to those {study.where}." if study.subset else f"{given}, {study.where}.")
    reading = "Read down: the rows analysed are the first line, less those left out or dropped."
    return show.table(Table("From the data to the rows analysed", table, tuple(notes)), reading)


def _cells(study: Study) -> str:
    names, sums = study.names, study.result._totals[0].other
    # Arm by arm, and in each the untreated first.
    labels = [f"{study.state('instrument', z)}; {group}" for z in (0, 1) for group in ("untreated", "treated")]
    table = pd.DataFrame({"Rows": study.facts.cell_counts.T.ravel()}, index=labels)
    if (events := events_by_cell(study.facts)) is not None:
        table["Seen with outcome 1" if study.facts.source.unseen else "With outcome 1"] = events.T.ravel()
    if "weight by cell" in sums:  # which a partitioned result of version 0.2.0 lacks
        weight, outcome = (sums[name].reshape(2, 2).T for name in ("weight by cell", "outcome by cell"))
        table["Share of the arm"] = [
            percentage(each, 1) for each in (weight / weight.sum(axis=1, keepdims=True)).ravel()
        ]
        table["Mean outcome"] = (outcome / np.where(weight > 0, weight, np.nan)).ravel()
    notes = [f"Treated: {study.state('treatment', 1)}. Untreated: it is {names.level('treatment', 0)}."]
    notes.append(f"The outcome is {study.outcome}.")
    if study.facts.n_set_aside:
        notes.append("The rows that are set aside are not counted here, or in the balance.")
    if unseen := study.facts.source.unseen:
        notes.append(f"Its means are corrected for the rows in which it is {unseen.cause}.")
    if study.facts.roles["weights"] is not None:
        notes.append(f"Shares and means are weighted by {quoted(names.role('weights'))}.")
    reading = (
        "The share treated should differ between the two arms of the instrument. The smallest group limits the "
        "precision. Nothing here is adjusted for covariates, so these gaps are not effects."
    )
    return study.show.table(Table("The four groups, by instrument and treatment", table, tuple(notes)), reading, 3)


def _arms(study: Study) -> str:
    table = arms_table(study.facts, MOST_ARMS)
    counts = table.table.rename(columns=str.capitalize)
    if all(len(arms.n_rows) <= MOST_ARMS for arms in study.facts.instruments):  # or else some rows are ranges
        counts["Share treated"] = [percentage(each, 1) for each in share(counts["Treated"], counts.sum(axis=1))]
    table = replace(table, table=counts, notes=tuple(thin_arms(study.result)))
    reading = (
        "The share treated should differ between the arms. A continuous instrument is cut into bins for this table. "
        "Nothing here is weighted, or adjusted for covariates."
    )
    return study.show.table(table, reading)


def _balance(study: Study) -> list[str]:
    if not study.all(Balance):
        return []
    balance, names = study.all(Balance)[0], Names(study.facts, with_names=True)
    if balance.table.empty:
        return [paragraph("There are no covariates, other than any fixed effects, so there is no table of balance.")]
    balance = replace(
        balance,
        table=balance.table.set_axis(names.terms(balance.table.index)),
        imbalanced=tuple(names.terms(balance.imbalanced)),
        fixed_effects=tuple(map(names.column, balance.fixed_effects)),
    )
    shown = balance._table()
    table, notes = shown.table, [f"The arms are the values of {study.instrument}.", *shown.notes]
    table = table.astype(dict.fromkeys(table.columns[:2], object))
    for place in np.flatnonzero(study.all(Balance)[0].table.index.isin(study.facts.source.dates)):
        table.iloc[place, :2] = [str(np.datetime64(round(days), "D")) for days in table.iloc[place, :2]]
    if len(table) > _MOST_TERMS_LISTED:
        largest = np.argsort(-table[["before", "after"]].abs().max(axis=1).to_numpy())[:_MOST_TERMS_LISTED]
        notes.append(f"These are the {_MOST_TERMS_LISTED} largest differences of {len(table):,}.")
        table = table.iloc[np.sort(largest)]
    if not study.facts.instruments:
        table.columns = [*(f"Mean where {names.level('instrument', z)}" for z in (0, 1)), "Before", "After"]
    return [
        study.show.table(
            Table(shown.title, table, tuple(notes)),
            "For a category, the mean is the share of rows in it. After adjustment the differences should be near 0; "
            "within 0.1 is the usual standard. Balance in these says nothing of what was not recorded.",
            3,
        ),
        study.show.picture(
            "The largest differences between the arms",
            "Adjustment should move each open circle to a filled one inside the grey band.",
            partial(plots.balance, balance),
            min(len(table), MOST_TERMS),
        ),
    ]

"""The moments that every result holds: its estimands, and all that the checks and the ungrouped analyses need.

They are summed together, so that those take no further pass over the rows and work on a saved partitioned result.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mqiv._method import scores
from mqiv._method.blocks import Block, Blocks, Extent
from mqiv._method.bounds import NUMERICALLY_ZERO
from mqiv._method.comparators import comparator_moments
from mqiv._method.estimands import ESTIMANDS
from mqiv._method.facts import Facts
from mqiv._method.many_values.rows import first_stage_of_all_arms
from mqiv._method.moments import Moment, Totals, everyone, totals, treated
from mqiv._method.scores import Rows, Vector
from mqiv._method.variance import N_CELLS, Matrix, cell_codes, share

# A row whose π is this near 0 or 1 may count 50 times as much as others.
EXTREME_PI = 0.02
_OUTLYING_ROWS = 8  # kept of each block, by each of two measures


def named_totals(
    blocks: Blocks, estimands: Sequence[str], facts: Facts, placebos: Sequence[str], among_treated: bool
) -> Totals:
    """`among_treated` is whether the means of the `placebos` among the treated were fitted in both arms."""
    moments = _of_estimands(estimands) | _of_checks(facts) | comparator_moments(estimands, facts)
    for name in placebos:
        moments |= _of_placebo(name, facts, among_treated, "att" in estimands)

    def other(block: Block) -> dict[str, Any]:
        return _ranges_and_counts(block) | {"largest row": {name: _OutlyingRows.of(block, name) for name in estimands}}

    found = totals(blocks, moments, other=other)
    # A result keeps only the size of each largest influence, and no row.
    treated_weight, values = found.other["weight by cell"][2:].sum(), dict(zip(found.names, found.values, strict=True))
    rows = found.other["largest row"]
    found.other["largest row"] = {name: each.largest(values[name]) / treated_weight for name, each in rows.items()}
    return found


@dataclass(frozen=True, eq=False)
class _OutlyingRows:
    """w·γ and w·A of the few rows of each block that may have the largest residual w·(γ − Aθ), with θ yet unknown.

    A row that holds most of the variance stands out about its block's own ratio too, unless its weight draws that ratio
    toward it. So the heaviest treated rows are kept as well.
    """

    rows: Matrix  # 2 by rows

    @classmethod
    def of(cls, block: Block, estimand: str) -> "_OutlyingRows":
        rows = np.array([block.weights * ESTIMANDS[estimand].score(block.rows), block.weights * block.data.a])
        if len(block.data) <= 2 * _OUTLYING_ROWS:
            return cls(rows)
        sizes = [np.abs(rows[0] - share(*rows.sum(axis=1)) * rows[1])]
        if block.data.weights is not None:
            sizes.append(rows[1])
        return cls(np.hstack([rows[:, np.argpartition(-each, _OUTLYING_ROWS)[:_OUTLYING_ROWS]] for each in sizes]))

    def __add__(self, other: "_OutlyingRows") -> "_OutlyingRows":
        return _OutlyingRows(np.hstack([self.rows, other.rows]))

    def largest(self, theta: float) -> float:
        return float(np.abs(self.rows[0] - theta * self.rows[1]).max())


def _of_estimands(estimands: Sequence[str]) -> dict[str, Moment]:
    moments = {name: Moment.of(ESTIMANDS[name].score) for name in estimands}
    for name in estimands:
        estimand = ESTIMANDS[name]
        if estimand.pseudo_outcome:
            moments[f"plug-in {name}"] = Moment.of(partial(scores.plug_in_score, outcome=estimand.pseudo_outcome))
        if estimand.reduced_form:
            moments[f"reduced form of {name}"] = Moment.of(estimand.reduced_form, everyone)
    if "att" in estimands:
        moments["direct_effect"] = Moment.of(scores.direct_effect)
        moments["att_minus_wald"] = Moment.of(scores.att_minus_wald)
        moments["kappa"] = Moment.of(scores.kappa)
    return moments | {"treated_mean": Moment.of(scores.treated_outcome)}


def _of_checks(facts: Facts) -> dict[str, Moment]:
    encouraged = facts.cell_counts[:, 1].sum() / facts.cell_counts.sum()

    def high_pi(block: Block) -> Vector:
        return 1.0 * (block.rows.pi > encouraged + NUMERICALLY_ZERO)

    def borrowed(block: Block) -> Vector:
        """A row's own effect enters with the weight g/ĝ, and the rest is taken from other rows."""
        return block.fitted.flags.get("floored", True) * scores.first_stage_shortfall(block.rows)

    moments = {
        "first_stage": Moment.of(scores.first_stage, everyone),
        "first_stage_strength": Moment.of(scores.first_stage_strength, everyone),
        "borrowed": Moment(borrowed),
    }
    if facts.instruments:
        return moments | {"first stage of wald": Moment.of(first_stage_of_all_arms, everyone)}
    return moments | {
        "instrument_excess": Moment.of(scores.instrument_excess, everyone),
        "instrument_excess where high": Moment(lambda b: high_pi(b) * scores.instrument_excess(b.rows), high_pi),
    }


def _treated_residual(r: Rows) -> Vector:
    """A(Y − e₁Z)."""
    return r.a * (r.y - r.treated_mean)


def _nothing(r: Rows) -> Vector:
    return np.zeros(len(r.y))


def _of_placebo(name: str, facts: Facts, among_treated: bool, with_slope: bool) -> dict[str, Moment]:
    """Its differences between the arms, its means, and the slope of Y on it among the treated."""
    # A placebo that is constant in some rows is balanced there, and rounding error must not be tested.
    varies, varies_in_treated = (
        not extent.is_constant for extent in (facts.placebos[name].extent, facts.placebos[name].treated_extent)
    )
    origin = facts.placebos[name].treated_extent.low  # about a value that occurs, a constant is exactly 0
    moments = {
        f"placebo all: {name}": Moment.of(scores.reduced_form if varies else _nothing, everyone, name),
        f"mean all: {name}": Moment.of(lambda r: r.y - origin, everyone, name),
    }
    if among_treated:
        difference = scores.direct_effect if varies_in_treated else _nothing
        moments[f"placebo treated: {name}"] = Moment.of(difference, treated, name)
        moments[f"mean treated: {name}"] = Moment.of(lambda r: r.a * (r.y - origin), treated, name)
    if among_treated and with_slope and varies_in_treated:
        moments[f"slope on: {name}"] = Moment(
            lambda block: _treated_residual(block.rows) * _treated_residual(block.placebo_rows[name]),
            lambda block: _treated_residual(block.placebo_rows[name]) ** 2,
        )
    return moments


def _ranges_and_counts(block: Block) -> dict[str, Any]:
    pi, cells = block.rows.pi, cell_codes(block.data)
    return {
        "weight by cell": np.bincount(cells, block.weights, N_CELLS).astype(float),
        "outcome by cell": np.bincount(cells, block.weights * block.data.y, N_CELLS).astype(float),
        "g": Extent.of(block.rows.g),
        "pi": Extent.of(pi),
        "extreme pi": int(np.count_nonzero((pi < EXTREME_PI) | (pi > 1 - EXTREME_PI))),
        "flagged": {name: int(flags.sum()) for name, flags in block.fitted.flags.items()},
    }

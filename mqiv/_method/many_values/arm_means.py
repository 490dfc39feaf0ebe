"""Least squares on the arms, adjusted for X and within any fixed effects, for the analyses that go arm by arm.

The estimate needs the mean of one function of Z given X, and the learners fit that. These analyses need that of every
arm, which is too many fits. So the arms are adjusted linearly, for the covariates and for the functions of them that
the learners found. Their prediction has already been taken from the response, so a bias needs both to fail.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from mqiv._inputs.columns import is_number
from mqiv._method.blocks import Block, Blocks, Pieces, Slices, added
from mqiv._method.inference import Joint
from mqiv._method.many_values.cells import Cells, CellSums, Flags, UnshrunkMeans, level_labels, quotient
from mqiv._method.many_values.rows import PSEUDO_OUTCOMES, ManyValuedRows
from mqiv._method.moments import Moment, everyone, totals
from mqiv._method.scores import Vector
from mqiv._method.variance import Matrix

Responses = Callable[[ManyValuedRows], Sequence[Vector]]

_MOST_CONTROLS = 200  # each costs a degree of freedom, and the learners have adjusted for all
# A contrast of the arms with less of its variation left than this is explained by X, and cannot be estimated.
_NOTHING_LEFT = 1e-8


@dataclass(frozen=True, eq=False)
class _Design:
    """How to read a block."""

    comparison: str
    responses: Responses
    starts: Sequence[int]  # of each instrument's arms, among those of all
    kept: Flags  # which arms take part
    origin: Vector | float = 0.0  # of the columns, near their means, so that their products lose no precision
    calibration: Vector | None = None  # for each arm, the factor on p_Z with which its treated stand for all its rows

    def cells(self, block: Block) -> Cells:
        return Cells.of(block.data.arms + self.starts, level_labels(block.data))

    def weights(self, block: Block) -> Vector:
        """With ρ among them, a mean is over the covariates of the treated."""
        nuisances = block.fitted.nuisances
        usable = nuisances[f"usable{self.comparison}"]
        return usable * nuisances["rho"] * self.kept[block.data.arms + self.starts].all(axis=1)

    def rows(self, block: Block) -> ManyValuedRows:
        """A small arm's p_Z is shrunk, but the variance of its treated's mean goes by how many there really are."""
        rows = block.rows
        assert isinstance(rows, ManyValuedRows)
        if self.calibration is None:
            return rows
        p = rows.p * self.calibration[block.data.arms + self.starts].prod(axis=1)
        return replace(rows, nuisances={**rows.nuisances, "p": p})

    def columns(self, block: Block) -> Matrix:
        """The controls, then the responses."""
        columns = [*islice(_controls(block), _MOST_CONTROLS), *self.responses(self.rows(block))]
        return np.column_stack(columns) - self.origin

    def first_sums(self, block: Block) -> dict[str, Any]:
        """What `settled` needs."""
        sums, n_responses = self.columns(block).sum(axis=0), len(self.responses(self.rows(block)))
        found = {"n_rows": len(block.data), "controls": sums[:-n_responses], "responses": sums[-n_responses:]}
        weight, arms = block.weights * self.weights(block), (block.data.arms + self.starts).T
        treated = weight * block.data.a
        for name, values in (("weight", weight), ("stood_for", treated / block.rows.p), ("n_treated", treated > 0)):
            found[name] = sum(np.bincount(arm, values, len(self.kept)) for arm in arms)
        return found

    def settled(self, first: dict[str, Any]) -> "_Design":
        """With its `origin` and `calibration`. A mean among the treated has no standard error without two of them."""
        # The factor that all arms share must count only once, however many instruments there are.
        overall = quotient(first["stood_for"].sum(), first["weight"].sum())
        calibration = quotient(first["stood_for"], first["weight"] * overall ** (1 - 1 / len(self.starts)))
        return replace(
            self,
            kept=self.kept & (first["n_treated"] > 1) if self.comparison == "_net" else self.kept,
            origin=np.append(first["controls"], first["responses"]) / first["n_rows"],
            calibration=np.where(calibration > 0, calibration, 1),
        )

    def sums(self, block: Block) -> tuple[pd.DataFrame, Matrix]:
        weight, columns = block.weights * self.weights(block), self.columns(block)
        weighted = columns.T * weight
        named = {"weight": weight} | {str(number): each for number, each in enumerate(weighted)}
        return self.cells(block).sums(named, np.zeros(len(weight), dtype=np.intp)), weighted @ columns


def _controls(block: Block) -> Iterator[Vector]:
    """The same columns in every block."""
    data = block.data
    yield from (block.fitted.nuisances[name] for name in ("index_mean", "base", "gap"))
    for name, column in data.covariates.items():
        if name in data.fixed_effects:
            continue
        if is_number(column):
            values = column.to_numpy(dtype=float, na_value=np.nan)
            yield np.nan_to_num(values)
            if str(name) in data.source.kept_missing:
                yield 1.0 * np.isnan(values)
        else:
            yield from (1.0 * (column.cat.codes.to_numpy() == code) for code in range(len(column.cat.categories)))


class ArmRegression:
    """The regression of some responses on the arms of every instrument. B̃ is the arms' indicators, adjusted.

    Attributes
    ----------
    weight : the arms' weights
    sums : arms by responses, ΣB̃y
    coefficients : arms by responses; only their contrasts within a group mean anything
    group : a number for each arm, shared by those that can be compared, as are the judges of one court
    contrasts : a basis of the contrasts that can be estimated, in rows
    """

    def __init__(self, blocks: Blocks, pseudo_outcome: str, responses: Responses, kept: Sequence[Flags]) -> None:
        self._blocks, sizes = _InSlices(blocks), [len(each) for each in kept]
        starts = np.cumsum([0, *sizes[:-1]]).tolist()
        design = _Design(PSEUDO_OUTCOMES[pseudo_outcome], responses, starts, np.concatenate(kept))
        first = self._blocks.reduce(design.first_sums)
        self._design = design.settled(first)
        origin, n_responses = self._design.origin, len(first["responses"])
        table, products = self._blocks.reduce(self._design.sums)

        cells = CellSums(table, len(kept), n_folds=1)
        weight, *columns = (each[0] for each in cells.by_fold.values())
        sums, indicators = np.column_stack(columns), np.zeros((len(weight), sum(sizes)))
        np.put_along_axis(indicators, cells.arms, 1.0, axis=1)
        self.weight: Vector = weight @ indicators

        # First within the levels, then net of the controls.
        in_level = UnshrunkMeans(cells.levels, weight)
        self._keys, self._means = cells.keys, in_level.of_columns(sums)
        self._arms = indicators - in_level.of_columns(indicators * weight[:, None])
        within, across = products - self._means.T @ sums, self._arms.T @ sums
        controls, own = slice(-n_responses), slice(-n_responses, None)
        scale = quotient(np.ones(len(within)), np.sqrt(np.diag(products) + weight.sum() * _rounding(origin)))
        inverse = _inverse(within[controls, controls], scale[controls])[0]
        self._arms_on_controls = inverse @ across[:, controls].T
        self._response_on_controls = inverse @ within[controls, own][:, 0]
        self.sums: Matrix = across[:, own] - self._arms_on_controls.T @ within[controls, own]

        gram = (self._arms.T * weight) @ self._arms - across[:, controls] @ self._arms_on_controls
        scale = quotient(np.ones(len(gram)), np.sqrt(self.weight))
        self.inverse, self.contrasts = _inverse(gram, scale)
        self.coefficients: Matrix = self.inverse @ self.sums
        self.group = _groups(self.inverse @ gram, np.repeat(np.arange(len(sizes)), sizes), self.weight > 0)
        self._n_responses = n_responses

    def joint(self, about_arms: bool) -> Joint:
        """ΣB̃y for the first response, with its covariance.

        The residuals are about the arms' fitted effects if `about_arms`, and otherwise as if the arms had none.
        """
        scores = _Scores(partial(self._scores, about_arms))
        moments = {str(arm): Moment(partial(scores.of_arm, arm), everyone) for arm in range(len(self.weight))}
        found = totals(self._blocks, moments, other=lambda block: block.weights.sum())
        joint = found.joint()
        return Joint(self.sums[:, 0], joint.covariance * found.other**2, joint.df, joint.overlap)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_blocks": None}  # a worker needs only the coefficients

    def _scores(self, about_arms: bool, block: Block) -> Matrix:
        """Arms by rows."""
        cell = self._keys.get_indexer(self._design.cells(block).keys)
        columns = self._design.columns(block) - self._means[cell]
        controls, response = columns[:, : -self._n_responses], columns[:, -self._n_responses]
        arms = self._arms[cell] - controls @ self._arms_on_controls
        residual, effects = response - controls @ self._response_on_controls, arms @ self.coefficients[:, 0]
        if about_arms:
            residual -= effects
        elif self._design.comparison == "_net":
            # An arm's few treated rows may agree by chance. If it has no effect, what it shows is their common error.
            residual += effects * (block.data.a / self._design.rows(block).p - 1)
        return np.ascontiguousarray(arms.T) * (self._design.weights(block) * residual)


def _rounding(means: Vector | float) -> Vector:
    """A variance below which a column is constant but for rounding."""
    return np.asarray(np.square(1e-9 * means) / _NOTHING_LEFT)


def _inverse(gram: Matrix, scale: Vector) -> tuple[Matrix, Matrix]:
    """A generalised inverse, and in rows a basis of the directions that it inverts. `scale` gives unit columns."""
    values, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
    basis = (vectors[:, values > _NOTHING_LEFT] * scale[:, None]).T
    return (basis.T / values[values > _NOTHING_LEFT]) @ basis, basis


def _groups(projection: Matrix, instrument: Any, is_seen: Flags) -> Any:
    """Two arms can be compared if no effects that the data cannot tell from 0 differ between them."""
    effects = np.random.default_rng(0).random(len(projection))
    undetermined = effects - projection @ effects
    order = np.lexsort((undetermined, instrument))
    is_new = (np.diff(undetermined[order], prepend=-np.inf) > 1e-6) | (np.diff(instrument[order], prepend=-1) > 0)
    group = np.empty(len(order), dtype=np.intp)
    group[order] = np.cumsum(is_new)
    return np.where(is_seen, group, -1 - np.arange(len(group)))


class _Scores:
    """All arms' scores in a block, worked out once for as long as it is the block being summed."""

    def __init__(self, scores: Callable[[Block], Matrix]) -> None:
        self._scores = scores
        self._last: tuple[Block, Matrix] | None = None

    def of_arm(self, arm: int, block: Block) -> Vector:
        if self._last is None or self._last[0] is not block:
            self._last = block, self._scores(block)
        return np.asarray(self._last[1][arm])


@dataclass(frozen=True, eq=False)
class _InSlices:
    """Blocks that are cut small before they are worked on, since a row has a value for every arm."""

    blocks: Blocks

    @property
    def thinning(self) -> int:
        return self.blocks.thinning

    def reduce(self, work: Callable[[Block], Any], combine: Callable[[list[Any]], Any] = added) -> Any:
        return self.blocks.reduce(lambda block: combine(list(map(work, _slices(block)))), combine)

    def reduce_by_cluster(
        self, work: Callable[[Block], Any], finish: Callable[[Any, list[Pieces]], Any], by_row: bool = False
    ) -> Any:
        def in_slices(block: Block) -> tuple[Any, list[Pieces]]:
            sums, pieces = zip(*map(work, _slices(block)), strict=True)
            return added(sums), [Pieces.joined(way) for way in zip(*pieces, strict=True)]

        return self.blocks.reduce_by_cluster(in_slices, finish, by_row)


def _slices(block: Block) -> Any:
    return Slices(block.data, block.fitted) if len(block.data) else [block]

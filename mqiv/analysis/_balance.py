"""How alike the two arms of the instrument are in each covariate, before and after adjustment."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mqiv._inputs.codes import level_text
from mqiv._inputs.columns import is_number
from mqiv._method.blocks import Block, Blocks, Flags
from mqiv._method.fit import Fit
from mqiv._method.inference import Estimate
from mqiv._method.jobs import Job
from mqiv._method.many_values.arms import Arms
from mqiv._method.moments import Moment, Values, everyone, totals
from mqiv._method.scores import Vector
from mqiv._method.variance import share
from mqiv._output.tables import Table, plain
from mqiv.analysis._base import Analysis
from mqiv.analysis._drawn_rows import drawing_rows
from mqiv.analysis._summaries import MeanAndVariance, in_order, mean_over_splits, sums_by_level
from mqiv.analysis._within_levels import LevelFit, sums_within_levels

NOTABLE = 0.1  # standard deviations, by convention
_CHANCE = 0.05  # of calling any term imbalanced when none is
_MOST_LEVELS = 50  # of a category, that have terms of their own
_TERMS_IN_A_PASS = 32  # whose standard errors are found together, which takes memory for each row of a block
_NO_VARIATION = 1e-9  # the share of the instrument's variation within levels below which there is only rounding error


@dataclass(frozen=True, eq=False, repr=False)
class Balance(Analysis):
    """Each covariate's difference between the arms of the instrument, in standard deviations.

    Attributes
    ----------
    table : pandas.DataFrame
        By term: `mean_z0` and `mean_z1`, the means in each arm; and their standardised difference `before` and `after`
        adjustment. A category has a term for each level, and a number with missing values has one for those.
        For an instrument with many values the means are `mean_low_uptake` and `mean_high_uptake`, of the rows whose
        arm treats less and more than the average.
    imbalanced : tuple of str
        The terms that after adjustment differ by more than 0.1, and by more than chance explains.
    fixed_effects : tuple of str
        The covariates that have no terms, because the adjusted differences are taken within their levels.
    """

    table: pd.DataFrame
    imbalanced: tuple[str, ...]
    fixed_effects: tuple[str, ...]

    def tidy(self) -> pd.DataFrame:
        """One row a term."""
        return self.table.copy()

    def to_dict(self) -> dict[str, Any]:
        terms = self.table.rename_axis("term").reset_index().to_dict(orient="records")
        return plain({"terms": terms, "imbalanced": self.imbalanced, "fixed_effects": self.fixed_effects})

    def _table(self) -> Table:
        within = f", within the levels of {', '.join(self.fixed_effects)}" * bool(self.fixed_effects)
        notes = [
            "Before and after are the difference between the arms' means, in standard deviations. Adjustment weights "
            f"each row by one over its fitted chance of being in its arm{within}."
        ]
        if "mean_low_uptake" in self.table:
            notes = [
                "Before and after are differences in standard deviations. Before compares the arms whose uptake is "
                "above the average with the rest. After compares rows by how far the instrument raises or lowers "
                f"their uptake, given the covariates, as the estimate does{within}."
            ]
        if self.imbalanced:
            notes.append(f"Still apart by over {NOTABLE}, and beyond chance: {', '.join(self.imbalanced)}.")
        return Table(
            "Balance of the covariates over the instrument", self.table.round({"before": 3, "after": 3}), tuple(notes)
        )


def balance(fit: Fit) -> Balance:
    """Compare the covariates between the arms of the instrument, as `Result.balance` does.

    Parameters
    ----------
    fit : mqiv.Result
        The estimate to analyse.

    Returns
    -------
    Balance
        Each term's standardised difference, before and after adjustment.
    """
    splits, facts = fit._blocks("The balance table"), fit.facts
    names = [name for name in facts.covariates if name not in facts.fixed_effects]
    fixed_effects = tuple(map(str, facts.fixed_effects))
    means = ["mean_low_uptake", "mean_high_uptake"] if facts.instruments else ["mean_z0", "mean_z1"]
    columns = [*means, "before", "after"]
    if not names:
        return Balance(pd.DataFrame(columns=columns, dtype=float), (), fixed_effects)

    # h is ±1/P(own arm | X). With many values it is positive where the instrument raises uptake, and those rows stand
    # for arm 1. Either way it has mean 0 given X, so weights of |h| make the two sides alike.
    blocks, h = splits[0], mean_over_splits(splits, [lambda block: block.rows.h] * len(splits))
    lacking = [name for name in names if str(name) in facts.source.kept_missing]
    sums = drawing_rows(blocks, Job.of_rows(partial(_sums, names, lacking, facts.instruments, h)))
    terms = [term for name in names for term in _terms(name, sums["covariates"][name], name in lacking)]
    if fixed_effects:
        terms = _within_levels(terms, sums["levels"], h, blocks)

    rows = [(*term.means, term.before, term.after) for term in terms]
    table = pd.DataFrame(rows, index=[term.label for term in terms], columns=columns, dtype=float)
    notable = sorted((term for term in terms if abs(term.after) > NOTABLE), key=lambda term: -abs(term.after))
    differences = []
    for start in range(0, len(notable), _TERMS_IN_A_PASS):
        tested = notable[start : start + _TERMS_IN_A_PASS]
        differences += _differences(tested, h, sums["weight"], blocks, bool(fixed_effects))
    bonferroni = _CHANCE / len(terms)
    imbalanced = [term.label for term, each in zip(notable, differences, strict=True) if each.p_value < bonferroni]
    return Balance(table, tuple(imbalanced), fixed_effects)


@dataclass(frozen=True, eq=False)
class _Term:
    """A number or an indicator, with its mean in each arm about an origin."""

    label: str
    values: Values  # NaN where it is missing
    lacks_with: Any  # the covariate whose missing values it shares, or None
    origin: float
    unadjusted: Vector
    deviation: float
    adjusted: Vector  # in standard deviations, with each row weighted by one over its chance of being in its arm
    adjusted_weight: Vector  # the sum of those weights in each arm
    instrument_left: float = 1.0  # the arms' difference in Z itself, after the same adjustment

    @classmethod
    def of(cls, label: str, values: Values, found: Sequence[MeanAndVariance], lacks_with: Any = None) -> "_Term":
        """`found` is for arm 0 and arm 1, and then for the same with adjustment."""
        origin = found[0].origin
        means = np.array([each.mean_about(origin) for each in found])
        deviation = np.sqrt((found[0].variance + found[1].variance) / 2) or abs(means[1] - means[0]) or 1.0
        adjusted_weight = np.array([each.weight for each in found[2:]])
        return cls(label, values, lacks_with, origin, means[:2], deviation, means[2:] / deviation, adjusted_weight)

    @property
    def means(self) -> Vector:
        return self.origin + self.unadjusted

    @property
    def before(self) -> float:
        return float(self.unadjusted[1] - self.unadjusted[0]) / self.deviation

    @property
    def after(self) -> float:
        if self.instrument_left <= _NO_VARIATION:
            return 0.0
        return float(self.adjusted[1] - self.adjusted[0]) / self.instrument_left

    def standardised(self, block: Block) -> Vector:
        """0 where it is missing."""
        return np.nan_to_num((self.values(block) - self.origin) / self.deviation)


def _has_high_uptake(instruments: Sequence[Arms], block: Block) -> Flags:
    """Whether the share treated in a row's arm is above the average. Over several instruments the gaps are added."""
    excess = np.zeros(len(block.data))
    for arms, own in zip(instruments, block.data.arms.T, strict=True):
        excess += (share(arms.n_treated, arms.n_rows) - arms.n_treated.sum() / arms.n_rows.sum())[own]
    return excess > 0


def _numbers(name: Any, block: Block) -> Vector:
    return block.data.covariates[name].to_numpy(dtype=float, na_value=np.nan)


def _is_missing(name: Any, block: Block) -> Flags:
    return block.data.covariates[name].isna().to_numpy()


def _is_among(name: Any, levels: pd.Index, block: Block) -> Flags:
    return block.data.covariates[name].isin(levels).to_numpy()


def _seen(name: Any, block: Block) -> Flags:
    return np.ones(len(block.data), dtype=bool) if name is None else ~_is_missing(name, block)


def _sums(names: list[Any], lacking: list[Any], instruments: Sequence[Arms], h: Values, block: Block) -> dict[str, Any]:
    """All that needs the predictions. `lacking` are the covariates with missing values."""
    data, is_high = block.data, _has_high_uptake(instruments, block) if instruments else block.data.z
    adjusting = [np.maximum(-h(block), 0), np.maximum(h(block), 0)]
    weights = [block.weights * each for each in (~is_high, is_high, *adjusting)]
    covariates: dict[Any, Any] = {}
    for name in names:
        if not is_number(data.covariates[name]):
            covariates[name] = sums_by_level(data.covariates[name], weights)
            continue
        columns = [_numbers(name, block)]
        if name in lacking:
            columns.append(_is_missing(name, block).astype(float))
        covariates[name] = [[MeanAndVariance.of(values, each) for each in weights] for values in columns]
    levels = {}
    if data.fixed_effects:
        for name in (None, *(each for each in lacking if is_number(data.covariates[each]))):
            levels[name] = sums_within_levels(block, _seen(name, block), adjusting)
    return {"covariates": covariates, "levels": levels, "weight": float(block.weights.sum())}


def _terms(name: Any, sums: Any, is_lacking: bool) -> Iterator[_Term]:
    if isinstance(sums, pd.DataFrame):
        yield from _category_terms(name, in_order(sums))
        return
    if all(each.weight for each in sums[0]):  # or else the term for its missing values shows that an arm has none
        yield _Term.of(str(name), partial(_numbers, name), sums[0], name if is_lacking else None)
    if is_lacking:
        yield _Term.of(f"{name} (missing)", partial(_is_missing, name), sums[1])


def _category_terms(name: Any, table: pd.DataFrame) -> Iterator[_Term]:
    weights = table.to_numpy()
    whole, sizes = weights.sum(axis=0), weights[:, :2].sum(axis=1)

    def indicator(label: str, places: Any) -> _Term:
        shares = weights[places].sum(axis=0) / whole
        found = [MeanAndVariance(w, 0.0, p, w * p * max(1 - p, 0)) for w, p in zip(whole, shares, strict=True)]
        return _Term.of(label, partial(_is_among, name, table.index[places]), found)

    present = np.flatnonzero(sizes)
    shown = np.sort(present[np.argsort(-sizes[present], kind="stable")[:_MOST_LEVELS]])
    # Of two levels, the first mirrors the second.
    for place in shown[1:] if len(shown) == 2 else shown:
        yield indicator(f"{name}={level_text(table.index[place])}", [place])
    if len(rarer := np.setdiff1d(present, shown)):
        yield indicator(f"{name} ({len(rarer):,} rarer levels)", rarer)


def _within_levels(terms: list[_Term], sums: dict[Any, pd.DataFrame], h: Values, blocks: Blocks) -> list[_Term]:
    """As in the scores, take residuals about the levels' means, and scale up for the variation that those take.

    Least squares H is symmetric, so for an arm's weights c the mean Σc·(v − Hv) is Σc·v − Σ(Hc)·v. Fitting c once
    thus serves every term v, and nothing is predicted again.
    """
    fits = {name: LevelFit.of(each) for name, each in sums.items()}

    def explained(block: Block) -> Vector:
        """By term: the sums of Hc times the term and times the instrument, for each arm's c."""
        fitted = {name: each.at(block) * block.weights * _seen(name, block) for name, each in fits.items()}
        of_instrument = {name: each @ (h(block) > 0) for name, each in fitted.items()}
        return np.array([(fitted[t.lacks_with] @ t.standardised(block), of_instrument[t.lacks_with]) for t in terms])

    found = []
    for term, both in zip(terms, blocks.reduce(explained), strict=True):
        own, instrument = both / term.adjusted_weight
        left = 1 - float(instrument[1] - instrument[0])
        found.append(replace(term, adjusted=term.adjusted - own, instrument_left=left))
    return found


def _differences(terms: list[_Term], h: Values, weight: float, blocks: Blocks, has_levels: bool) -> list[Estimate]:
    """Each term's adjusted difference with its standard error. `weight` is that of all rows."""

    def by_level(block: Block) -> list[pd.DataFrame]:
        return [sums_within_levels(block, _seen(term.lacks_with, block), [term.standardised(block)]) for term in terms]

    def score(term: _Term, levels: LevelFit | None, block: Block) -> Vector:
        """The difference of two weighted means, plus the row's influence on it."""
        values, arm = term.standardised(block), (h(block) > 0).astype(np.intp)
        if levels is not None:
            values = values - levels.at(block)[0]
        signed_share = _seen(term.lacks_with, block) * h(block) * weight / term.adjusted_weight[arm]
        influence = signed_share * (values - term.adjusted[arm])
        return np.asarray(term.after + influence / term.instrument_left)

    fits: list[LevelFit | None] = [None] * len(terms)
    if has_levels:
        fits = [LevelFit.of(each) for each in blocks.reduce(by_level)]
    moments = {str(place): Moment(partial(score, term, fits[place]), everyone) for place, term in enumerate(terms)}
    found = totals(blocks, moments)
    return [found.joint(name).estimates[0] for name in moments]

"""The effects of the levels of one fixed effect, from all the rows of the other folds.

As in memory, shrunken effects go into the probabilities, where they improve the weights, and each residual of the
scores is taken about its level's unshrunk mean.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from mqiv._errors import DataError
from mqiv._method.bounds import PROBABILITIES
from mqiv._method.scores import Vector
from mqiv._method.stabilize import CLEAR_T
from mqiv._method.variance import share
from mqiv._partitioned.learning import Columns, Predicted
from mqiv._partitioned.level_slopes import instrumented, level_effects, slope_columns, within
from mqiv._partitioned.passes import Partitions, added, summed
from mqiv._partitioned.stabilizing import Predict

MOST_LEVELS = 100_000
_SMALL_LEVEL, _NEGLIGIBLE_SHARE = 30, 0.05


def _by_level(rows: Predicted, columns: dict[str, Any]) -> pd.DataFrame:
    table = pd.DataFrame({name: rows.weight * values for name, values in columns.items()} | {"rows": 1}, copy=False)
    return summed(table.set_axis(pd.MultiIndex.from_arrays([rows.level, rows.fold], names=["level", "fold"])))


def _few(tables: list[pd.DataFrame]) -> pd.DataFrame:
    sums = added(tables)
    if len(sums.index.unique("level")) > MOST_LEVELS:
        raise DataError(f"On partitioned data a fixed effect may have {MOST_LEVELS:,} levels. Use coarser ones.")
    return sums


def _other_folds(sums: pd.DataFrame) -> Columns:
    """For each level and fold, the level's sums over the other folds; exactly 0 where those are empty."""
    wide, levels = sums.unstack("fold", fill_value=0), sums.index.get_level_values("level")
    folds = wide["rows"].columns
    place = wide.index.get_indexer(levels), folds.get_indexer(sums.index.get_level_values("fold"))
    return {name: (wide[name].to_numpy() @ (1 - np.eye(len(folds))))[place] for name in sums}


def _looked_up(table: pd.DataFrame, rows: Predicted) -> Columns:
    place = table.index.get_indexer(pd.MultiIndex.from_arrays([rows.level, rows.fold]))
    return {name: column.to_numpy()[place] for name, column in table.items()}


def _shrunken(weight: Vector, seen: Vector, expected: Vector) -> Vector:
    """Empirical-Bayes effects on the logit scale, from each level's weight and its seen and expected sums."""
    # One more row, as expected, keeps the logits finite.
    p = np.clip(share(expected, weight), 1e-9, 1 - 1e-9)
    effect, information = logit((seen + p) / (weight + 1)) - logit(p), weight * p * (1 - p)
    variance = max(float(share(np.sum((seen - expected) ** 2 - information), np.sum(information**2))), 0.0)
    return np.asarray(effect * variance * information / (1 + variance * information))


def _direct_effects(s: Columns) -> Vector:
    """Each level's contrast of the arms' residuals, given the treatment: about the common one, and shrunk."""
    means = {cell: share(s[f"{cell} residual"], s[cell]) for cell in ("t0", "t1", "u0", "u1")}
    by_group = {each: share(s[f"{each}0"] * s[f"{each}1"], s[each]) for each in ("t", "u")}
    information = by_group["t"] + by_group["u"]
    total = np.sum([weight * (means[f"{each}1"] - means[f"{each}0"]) for each, weight in by_group.items()], axis=0)
    total -= information * share(total.sum(), information.sum())
    within = s["square"].sum() - sum((s[cell] * mean**2).sum() for cell, mean in means.items())
    noise = max(within, 0.0) / s["pi"].sum()
    variance = max(float(share(np.sum(total**2 - noise * information), np.sum(information**2))), 0.0)
    return np.asarray(share(variance * total, variance * information + noise))


def _first_stage_spread(sums: pd.DataFrame, other_folds: Columns) -> float:
    """How much of the levels' first stages the other folds' rows do not show, as `Adjustments.level_spread`."""

    def residual(s: Columns) -> tuple[Vector, Vector]:
        means = [share(s[f"p{z} seen"] - s[f"p{z} expected"], s[f"p{z}"]) for z in (0, 1)]
        return means[1] - means[0], share(s["p0"] * s["p1"], s["pi"])

    own = {name: column.to_numpy() for name, column in sums.items()}
    (slope, information), (others, seen) = residual(own), residual(other_folds)
    common = share(information @ slope, information.sum())
    others, weight = (seen > 0) * (others - common), information * seen
    reliability, std_error = instrumented(slope - common, others, weight * others)
    if reliability <= CLEAR_T * std_error:
        return 0.0
    variance = reliability * max(1 - reliability, 0) * np.average(others**2, weights=weight)
    return float(share(variance**0.5, own["strength"].sum() / own["pi"].sum()))


@dataclass(frozen=True, eq=False)
class Offsets:
    """What each level adds to the learners' predictions, before they are stabilised."""

    table: pd.DataFrame
    n_levels: int
    first_stage_spread: float

    @staticmethod
    def _sums(rows: Predicted) -> pd.DataFrame:
        v, residual = rows.values, rows.residual
        columns = {"pi": 1.0, "pi seen": rows.z, "pi expected": v["pi"]}
        for name, arm in (("p0", ~rows.z), ("p1", rows.z)):
            columns |= {name: arm, f"{name} seen": arm & rows.a, f"{name} expected": arm * v[name]}
        for name, group in (("t", rows.a), ("u", ~rows.a)):
            for key, cell in ((name, group), (f"{name}1", group & rows.z), (f"{name}0", group & ~rows.z)):
                columns |= {key: cell, f"{key} residual": cell * residual}
        return _by_level(rows, columns | {"square": residual**2, "strength": np.abs(v["p1"] - v["p0"])})

    @classmethod
    def fit(cls, partitions: Partitions, predict: Predict, name: Any, knows_pi: bool) -> "Offsets":
        sums = _few([partitions.reduce(lambda *partition: cls._sums(predict(*partition)), _few)])
        sizes = sums["rows"].groupby(level="level").sum()
        if (small := sizes[sizes <= _SMALL_LEVEL].sum() / sizes.sum()) > _NEGLIGIBLE_SHARE:
            raise DataError(
                f"{small:.0%} of the rows are in levels of {name!r} with at most {_SMALL_LEVEL} rows, which "
                "partitioned data cannot adjust for. Use coarser levels, or estimate on rows that fit in memory."
            )
        s = _other_folds(sums)
        found = {each: _shrunken(s[each], s[f"{each} seen"], s[f"{each} expected"]) for each in ("pi", "p0", "p1")}
        found["pi"] *= not knows_pi
        both = share(s["t residual"] + s["u residual"], s["pi"])
        overall = sums[["t residual", "u residual"]].to_numpy().sum() / sums["pi"].sum()
        both = np.where(s["pi"] > 0, both, overall)
        direct = _direct_effects(s)
        found |= {f"outcome{z}": both + direct * (z - share(s["pi seen"], s["pi"])) for z in (0, 1)}
        return cls(pd.DataFrame(found, sums.index), len(sizes), _first_stage_spread(sums, s))

    def apply(self, rows: Predicted) -> Predicted:
        offsets = _looked_up(self.table, rows)
        values = {
            name: expit(logit(column) + offsets[name])
            if name in PROBABILITIES
            else column + offsets[f"outcome{name[-1]}"]  # the name of each mean of the outcome ends in its arm
            for name, column in rows.values.items()
        }
        return replace(rows, values=values)


@dataclass(frozen=True, eq=False)
class LevelTerms:
    """The levels' own effects, then the means of the stabilised residuals and their scales, as `with_level_terms`."""

    table: pd.DataFrame

    @staticmethod
    def _sums(rows: Predicted) -> pd.DataFrame:
        v, y, a, z = rows.values, rows.y, rows.a, rows.z
        h = 1 / (v["pi"] - ~z)
        columns = {"w": 1.0, "z": z, "h": h, "hz": h * z, "y": y - rows.own("e"), "p": rows.own("p")}
        if "e10" in v and "e11" in v:
            h = h * a / rows.own("p")
            treated = {"w": a, "z": a & z, "h": h, "hz": h * z, "y": a * (y - rows.own("e1"))}
            columns |= {f"treated {name}": column for name, column in treated.items()}
        return _by_level(rows, columns | slope_columns(rows))

    @classmethod
    def fit(cls, partitions: Partitions, predict: Predict) -> "LevelTerms":
        sums = partitions.reduce(lambda *partition: cls._sums(predict(*partition)))
        s = _other_folds(sums)

        def scale(among: str) -> Vector:
            known, mean_z = s[f"{among}w"] > 0, share(s[f"{among}z"], s[f"{among}w"])
            sensitivity = (known * (sums[f"{among}hz"] - sums[f"{among}h"] * mean_z)).sum() / sums["w"].sum()
            if sensitivity < 1e-6:
                raise DataError(
                    f"Within the levels of the fixed effect, no {among}row can be compared with those of the other arm "
                    'in other folds. Use coarser levels; or, if only the treated lack one, estimands=["wald"] alone.'
                )
            return np.asarray(known / sensitivity)

        own, treated = within(sums), share(s["treated y"], s["treated w"]) if "treated w" in s else 0.0
        effect = level_effects(own, _other_folds(sums[["rows"]].assign(**own)), treated)
        outcome = share(s["y"] - effect * s["p"], s["w"])
        found = {"effect": effect, "outcome": outcome, "uptake_level": share(s["x"], s["w"]), "scale": scale("")}
        if "treated w" in s:
            treated = np.where(s["treated w"] > 0, treated, outcome + effect)
            found |= {"treated": treated, "treated_scale": scale("treated ")}
        return cls(pd.DataFrame(found, sums.index))

    def apply(self, rows: Predicted) -> Predicted:
        terms, v = _looked_up(self.table, rows), rows.values
        outcome, effect = terms.pop("outcome"), terms.pop("effect")
        treated = terms.pop("treated", outcome + effect)
        moved = {"e0": outcome + effect * v["p0"], "e1": outcome + effect * v["p1"], "e10": treated, "e11": treated}
        return replace(rows, values=v | terms | {name: v[name] + by for name, by in moved.items() if name in v})

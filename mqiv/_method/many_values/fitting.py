"""From checked rows and options to the cross-fitted nuisances of an instrument with many values."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mqiv._inputs.columns import is_number
from mqiv._inputs.data import Data, is_nested
from mqiv._inputs.instruments import Instrument
from mqiv._inputs.roles import Roles
from mqiv._method.blocks import Fitted
from mqiv._method.bounds import Bounds
from mqiv._method.cross_fitting import CrossFitting, Options, Resources, checked_folds, recorded_settings
from mqiv._method.estimands import ESTIMANDS
from mqiv._method.fit import Adjustments, NuisanceReport, Split
from mqiv._method.fixed_effects import fixed_codes, whole_in_folds, with_fixed_effects
from mqiv._method.identification import choose_estimands
from mqiv._method.many_values.arms import Arms, doubts_of_order, refuse_unidentified
from mqiv._method.many_values.cells import Cells, Codes, Stage, level_labels
from mqiv._method.many_values.rows import PSEUDO_OUTCOMES
from mqiv._method.many_values.steps import InMemory, Plan, Progress, take_steps
from mqiv._method.nuisances import counted_rows, describe_libraries, refuse_bare_mean, report, separate_targets
from mqiv._method.scores import Columns
from superlearner import CrossFit, Target, make_folds

# The learners see an instrument of up to so many arms, and may find effects of it that depend on X. More arms are left
# to their own effects, as are all but so many levels of a fixed effect.
_MOST_VISIBLE_ARMS = 15
_LIBRARIES = ("pi", "p", "e", "default")


@dataclass(frozen=True, eq=False)
class ManyValuedFitting(CrossFitting):
    """An estimate that has passed every check, and is ready to fit."""

    @classmethod
    def of(cls, given: Data, table: Any, roles: Roles, options: Options, resources: Resources) -> "ManyValuedFitting":
        _refuse_options(options)
        estimands = choose_estimands(options.estimands)
        refuse_unidentified(given, estimands, options.n_folds)
        data = with_fixed_effects(_with_doubts(_with_courts(given), roles))
        codes = fixed_codes(data)
        whole = whole_in_folds(data, codes)
        if whole is not None and any(_mostly_in_single_clusters(arm, whole) for arm in data.arms.T):
            whole = None  # such an arm's effects can be learnt only from that cluster's rows
        folds, n_folds = checked_folds(table, options, data, whole)

        outcomes = [data.y, *(() if data.placebos is None else data.placebos.to_numpy().T)]
        pi, uptake = separate_targets(data, data.y, ["pi", "p0"], options.learners, options.meta).values()
        targets = [
            {"e": replace(target, subset=None, pool_over=[data.a])}
            for y in outcomes
            for target in separate_targets(data, y, ["e0"], options.learners, options.meta).values()
        ]
        of_instrument = Target(None, None, pi.learners, binary=False, meta=targets[0]["e"].meta, pool_over=[])
        targets[0] |= {"p": replace(uptake, subset=None, pool_over=[]), "pi": of_instrument}
        described, *_ = (describe_libraries(each, data.given_weights is not None) for each in targets)
        settings = recorded_settings(roles, options, resources, described, n_folds)
        settings["instrument_kind"] = [each.kind for each in data.instruments]
        bounds = _bounds(data, options.clip)
        return cls(data, estimands, (), targets, None, codes, whole, folds, bounds, options, resources, settings)

    def splits(self) -> list[Split]:
        seeds = np.random.SeedSequence(self.settings["random_state"]).generate_state(self.options.n_repeats)
        features = self.features()
        return [self._split(features, int(seed)) for seed in seeds]

    def _split(self, features: pd.DataFrame, seed: int) -> Split:
        data = self.data
        # Never by the treatment: each fold would then hold the same share of an arm's treated, and so tell the others'.
        finest = max([*data.arms.T, *(() if self.codes is None else self.codes.T)], key=np.max)
        folds = make_folds(len(data), self.folds, strata=finest, groups=self.whole, random_state=seed)
        rows = InMemory(starting_stage(data, features, folds.astype(np.intp)))
        reports, kept = self.take_steps(rows, seed, len(data))
        fitted = fitted_of(self.estimands, self.placebos(), rows.sample)
        frames = {name: pd.DataFrame(each, data.covariates.index, copy=False) for name, each in fitted.placebos.items()}
        counts = {name: int(flags.sum()) for name, flags in fitted.flags.items()}
        nuisances = pd.DataFrame(fitted.nuisances, data.covariates.index, copy=False)
        return Split(nuisances, folds, reports, adjustments(counts, kept), frames or None, fitted.flags["floored"])

    def take_steps(self, rows: Progress, seed: int, n_rows: int) -> tuple[dict[str, NuisanceReport], dict[str, float]]:
        """Give all `n_rows` their nuisances. Returns how the learners did, and what was kept."""
        data, own = self.data, self.targets[0]
        hidden = [arm for arm, each in zip(data.arms.T, data.instruments, strict=True) if _is_hidden(each)]
        levels = [] if self.codes is None else list(self.codes.T)
        outcomes = {f"{prefix}e": each["e"] for prefix, each in zip(self._prefixes(), self.targets, strict=True)}
        plan = Plan(
            learn=partial(self._learn, rows.sample.fold, seed),
            targets={"p": own["p"], **outcomes},
            of_instrument=own["pi"],
            levels=np.column_stack(levels) if levels else None,
            absorbed=np.column_stack([*levels, *hidden]) if levels or hidden else None,
            limits=self.bounds.ranges["p"],
            n_instruments=len(data.instruments),
            n_folds=self.settings["n_folds"],
            n_rows=n_rows,
        )
        fits, kept = take_steps(rows, plan)
        return {name: report(fit) for name, fit in fits.items()}, kept

    def _learn(
        self, folds: Codes, seed: int, features: pd.DataFrame, targets: Mapping[str, Target], absorbed: Codes | None
    ) -> dict[str, CrossFit]:
        data = self.data
        weights = None if data.given_weights is None else data.weights
        fitter = self.resources.fitter(features, sample_weight=weights, groups=self.whole, fixed_effects=absorbed)
        kept = {
            name: replace(target, subset=counted_rows(data, target.subset), keep_models=True)
            for name, target in targets.items()
        }
        fits = fitter.fit(kept, folds, stacking=self.options.stacking, random_state=seed)
        for name, target in targets.items():
            refuse_bare_mean(name, target, fits[name])
        return fits


def _is_hidden(instrument: Instrument) -> bool:
    return instrument.kind == "arms" and len(instrument.arms) > _MOST_VISIBLE_ARMS


def visible_instruments(data: Data, features: pd.DataFrame) -> pd.DataFrame:
    """The instruments that the learners see, to stand beside `features`."""
    visible = {}
    for each, values in zip(data.instruments, () if data.z_values is None else data.z_values.T, strict=True):
        name = each.name if each.name not in features else f"{each.name} (instrument)"
        if each.kind == "continuous":
            visible[name] = pd.Series(values)
        elif not _is_hidden(each):
            visible[name] = pd.Series(pd.Categorical(values.astype(int), range(len(each.arms))))
    return pd.DataFrame(visible, pd.RangeIndex(len(data)))


def starting_stage(data: Data, features: pd.DataFrame, fold: Codes) -> Stage:
    """Some rows before any step. `features` are their covariates as the learners get them."""
    features = features.reset_index(drop=True)
    placebos = () if data.placebos is None else data.placebos.to_numpy().T
    return Stage(
        a=data.a.astype(float),
        weight=np.ones(len(data)) if data.weights is None else data.weights,
        fold=fold,
        covariates=features,
        instruments=visible_instruments(data, features),
        cells=Cells.of(data.arms, level_labels(data)),
        values={},
        outcomes=[{"y": y} for y in (data.y, *placebos)],
    )


def compares_treated(estimands: tuple[str, ...]) -> bool:
    return any(ESTIMANDS[name].needs_treated_in_both_arms for name in estimands)


def fitted_of(estimands: tuple[str, ...], placebos: list[str], stage: Stage) -> Fitted:
    """What the scores and the analyses need of some rows that have been through every step."""
    suffixes = ("", "_net") if compares_treated(estimands) else ("",)
    names = ["p", "rho", "index", "index_mean"]
    names += [name + suffix for suffix in suffixes for name in ("r", "g", "uptake", "usable")]
    shared = {name: stage.values[name] for name in names}

    def columns(outcome: Columns) -> Columns:
        found = {"e0": outcome["untreated_mean"], "e1": outcome["treated_mean"]}
        found |= {"m1": outcome["base"] + outcome["gap"], "base": outcome["learnt_base"], "gap": outcome["gap"]}
        for name in (name for name, suffix in PSEUDO_OUTCOMES.items() if suffix in suffixes):
            found |= {key: outcome[key] for key in (f"delta_{name}", f"w_{name}")}
        return shared | found

    own, *others = map(columns, stage.outcomes)
    flags = {"floored": stage.values[f"floored{suffixes[-1]}"] > 0, "clipped p": stage.values["clipped"] > 0}
    return Fitted(own, dict(zip(placebos, others, strict=True)), flags)


def adjustments(counts: Mapping[str, int], kept: dict[str, float]) -> Adjustments:
    """From the counts of `Fitted.flags`."""
    return Adjustments({"p": counts["clipped p"]}, counts["floored"], variation_kept=kept)


def _refuse_options(options: Options) -> None:
    keys = list(options.learners) if isinstance(options.learners, Mapping) else []
    asked = {
        "stabilize=False (--no-stabilize)": not options.stabilize,
        "instrument_probability (--instrument-probability)": options.instrument_probability is not None,
        f"learners for other nuisances than {', '.join(_LIBRARIES)}": any(key not in _LIBRARIES for key in keys),
    }
    if found := [name for name, is_asked in asked.items() if is_asked]:
        raise ValueError(f"An instrument that is not binary cannot take {' or '.join(found)}. Leave that out.")


def _with_courts(data: Data) -> Data:
    """The data, with each category that holds whole arms among the fixed effects, if the arms are many."""
    judges = [arm for arm, each in zip(data.arms.T, data.instruments, strict=True) if _is_hidden(each)]
    courts = [
        name
        for name, column in data.covariates.items()
        if not is_number(column) and any(is_nested(arm, pd.factorize(column)[0]) for arm in judges)
    ]
    return replace(data, fixed_effects=tuple(dict.fromkeys([*data.fixed_effects, *courts])))


def _with_doubts(data: Data, roles: Roles) -> Data:
    doubts = doubts_of_order(data) if roles.instrument_kind in (None, "auto", ["auto"]) else []
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return replace(data, source=replace(data.source, doubts=(*data.source.doubts, *doubts)))


def _mostly_in_single_clusters(arm: Codes, clusters: Codes) -> bool:
    n_clusters = pd.Series(clusters).groupby(arm).transform("nunique")
    return bool((n_clusters == 1).mean() > 1 / 2)


def _bounds(data: Data, clip: float) -> Bounds:
    """`clip` from either end; less where the treatment is so rare, overall or in an arm that is used, as to need it."""
    if not isinstance(clip, float | np.floating) or not 0 < clip < 0.5:
        raise ValueError(f"clip must lie between 0 and 0.5, such as 0.01, not {clip!r}.")
    uptake = data.mean(data.a)
    in_arms = [(arms.n_treated / np.maximum(arms.n_rows, 1))[(arms.n_rows > 0) & ~arms.thin] for arms in Arms.of(data)]
    low = min(clip, uptake / 10, np.concatenate(in_arms).min(initial=1) / 2)
    return Bounds({"p": (low, 1 - min(clip, (1 - uptake) / 10))})

"""What the folds' choices come to, for the result's record."""

from collections.abc import Mapping, Sequence
from math import ceil
from statistics import fmean

from mqiv._method.bounds import PROBABILITIES
from mqiv._method.fit import Adjustments
from mqiv._method.stabilizing.fold import FoldRule
from mqiv._method.stabilizing.offsets import Corrections


def adjustments(
    rules: Sequence[FoldRule],
    corrections: Sequence[Corrections],
    interactions: float,
    n_flagged: Mapping[str, int],
    n_draws: int = 1,
) -> Adjustments:
    """The means over the folds. The rules and the counts of flagged rows are those of all draws."""
    kept = [{"first_stage": rule.first_stage.shrinking.kept, **rule.outcomes[0].means.kept} for rule in rules]
    offsets = [each.outcomes[0] for each in corrections]
    unmeasured, direct_effects_differ = [], []
    for rule in rules:
        own, levels = rule.outcomes[0].own_effects, rule.first_stage.levels
        unmeasured.append(own.unmeasured if own else 0.0)
        direct_effects_differ.append(bool(own and levels and own.direct_effects_differ and levels.differs))
    return Adjustments(
        clipped={name: ceil(n_flagged[f"clipped {name}"] / n_draws) for name in PROBABILITIES},
        floored=ceil(n_flagged["floored"] / n_draws),
        floor=fmean(rule.first_stage.floor for rule in rules),
        variation_kept={name: fmean(each[name] for each in kept) for name in kept[0]},
        draws_of_folds=n_draws,
        level_spread=fmean(rule.first_stage_spread for rule in rules),
        effect_unmeasured=fmean(unmeasured),
        direct_effects_differ=fmean(direct_effects_differ),
        imbalance=fmean(each.imbalance for each in offsets),
        imbalance_t=fmean(each.imbalance_t for each in offsets),
        unbalanced_interactions=interactions,
    )

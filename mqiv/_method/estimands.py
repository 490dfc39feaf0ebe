"""The registry of estimands. Fitting, inference, every table, the report and the saved file read it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from mqiv._method import scores
from mqiv._method.scores import NUISANCES, PseudoOutcome, Score


@dataclass(frozen=True)
class Estimand:
    """Something that Σγ / ΣA estimates."""

    label: str  # for tables
    meaning: str  # in plain words, to follow the label
    score: Score  # γ
    needs: tuple[str, ...]  # the nuisances in the score
    needs_treated_in_both_arms: bool = False
    pseudo_outcome: PseudoOutcome | None = None  # of an effect of the treatment, which then has a plug-in and a ratio
    reduced_form: Score | None = None  # its plain mean is E(gδ), from which the weak-instrument set follows

    @classmethod
    def effect(
        cls,
        label: str,
        meaning: str,
        pseudo_outcome: PseudoOutcome,
        needs: tuple[str, ...] = NUISANCES,
        needs_treated_in_both_arms: bool = False,
        reduced_form: Score | None = None,
    ) -> "Estimand":
        """An effect of the treatment, whose score follows from its pseudo-outcome."""
        score = partial(scores.effect_score, outcome=pseudo_outcome)
        return cls(label, meaning, score, needs, needs_treated_in_both_arms, pseudo_outcome, reduced_form)


_IF_EXCLUDED = "if selection is multiplicative and the instrument has no direct effect"

ESTIMANDS = {
    "att": Estimand.effect(
        label="ATT",
        meaning="the effect on the treated if selection is multiplicative, allowing the instrument a direct effect",
        pseudo_outcome=scores.NET_OUTCOME,
        needs_treated_in_both_arms=True,
        reduced_form=scores.net_reduced_form,
    ),
    "wald": Estimand.effect(
        label="Wald",
        meaning=f"the effect on the treated {_IF_EXCLUDED}",
        pseudo_outcome=scores.OUTCOME,
        needs=("pi", "p0", "p1", "e0", "e1"),
        reduced_form=scores.reduced_form,
    ),
    "single_arm": Estimand.effect(
        label="Single arm",
        meaning=f"a more precise estimate of the effect on the treated {_IF_EXCLUDED}",
        pseudo_outcome=scores.UNTREATED_OUTCOME,
    ),
    "direct_effect": Estimand(
        label="Direct effect",
        meaning="the instrument's own effect on the outcome, among the treated",
        score=scores.direct_effect,
        needs=("pi", "p0", "p1", "e10", "e11"),
        needs_treated_in_both_arms=True,
    ),
}


def main_estimand(held: Sequence[str]) -> str:
    """That which a result is about: its first effect of the treatment in the registry, or else its first there."""
    names = [name for name in ESTIMANDS if name in held]
    return next((name for name in names if ESTIMANDS[name].pseudo_outcome), names[0])

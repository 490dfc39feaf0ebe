"""Plots of a result and its analyses. Each draws on `ax`, or on a new figure, and returns the axes."""

from mqiv.plots._arms import direct_effects, overidentification
from mqiv.plots._effects import estimates, sensitivity, subgroups
from mqiv.plots._nuisances import balance, first_stage, learner_risks, learner_weights, overlap

__all__ = [
    "balance",
    "direct_effects",
    "estimates",
    "first_stage",
    "learner_risks",
    "learner_weights",
    "overidentification",
    "overlap",
    "sensitivity",
    "subgroups",
]

"""Analyses of a finished estimate. None refits a nuisance; all honour weights, clusters and repeated splits."""

from mqiv.analysis._balance import Balance, balance
from mqiv.analysis._compare import Comparison
from mqiv.analysis._diagnostics import Diagnostics, diagnostics
from mqiv.analysis._effects import DRAWS, Effects
from mqiv.analysis._exclusion import ExclusionTest, exclusion_test
from mqiv.analysis._placebo import PlaceboTest, placebo_test
from mqiv.analysis._projection import projection
from mqiv.analysis._ratio import EffectRatio, effect_ratio
from mqiv.analysis._robust import RobustSet, robust_set
from mqiv.analysis._sensitivity import Sensitivity, sensitivity
from mqiv.analysis._sets import ConfidenceSet
from mqiv.analysis._subgroups import subgroups

__all__ = [
    "DRAWS",
    "Balance",
    "Comparison",
    "ConfidenceSet",
    "Diagnostics",
    "EffectRatio",
    "Effects",
    "ExclusionTest",
    "PlaceboTest",
    "RobustSet",
    "Sensitivity",
    "balance",
    "diagnostics",
    "effect_ratio",
    "exclusion_test",
    "placebo_test",
    "projection",
    "robust_set",
    "sensitivity",
    "subgroups",
]

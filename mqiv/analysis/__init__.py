"""Analyses of a finished estimate. None refits a nuisance; all honour weights, clusters and repeated splits.

docs/analyses.md says how to read each. These are the finer points of their methods, in the symbols of docs/method.md.

Simultaneous intervals
----------------------
The critical value is the quantile of the largest |t| in a multiplier bootstrap, with one normal multiplier a row or
cluster. Given the data, such draws are exactly normal with the estimates' covariance, so they are taken from that
matrix, at a cost that does not depend on the rows.

Placebos and sensitivity
------------------------
The row "all" has the score e₁ − e₀ + h(W − e_Z), and the row "treated" is `direct_effect` with W as the outcome. The
joint test leaves out a placebo that is a linear function of earlier ones, and a row of which earlier rows explain over
99.9% of the variance. A placebo with two labels counts the second in order as 1. The score of κ is
A/g − (ρ/g²)·h·(A − p_Z). A mark's slope regresses the out-of-fold residual Y − e₁Z on the placebo's own.

Balance
-------
Differences are divided by the root of the mean of the two arms' unadjusted variances. Adjustment weights each row by
1/P(its arm | X), averaged over splits, and compares rows within the levels of any fixed effects. A category shows its
50 largest levels. Chance is judged by Bonferroni's rule at 5%.

Clusters
--------
Each estimate has its own jackknife error and degrees of freedom, and a combination of estimates has Satterthwaite's.
The simultaneous critical value is raised to match their t laws. Joint tests use Hotelling's F approximation. A
projection solves the jackknife exactly for the 2,000 clusters with most leverage; for the rest, its relative error is
about the square of the cluster's leverage.

Repeated splits
---------------
Each quantity is computed in every split s and pooled by the median rule, so `att_minus_wald` can differ slightly from
the difference of the two medians. Correlations are those of the mean of Σ_s + (θ_s − θ)(θ_s − θ)ᵀ, which unlike a
median of matrices is always a valid covariance. Critical values, joint tests, tipping points and the inversion of a
test are then worked out once. Degrees of freedom are the median of the splits'. The diagnostics take medians of their
quantiles and gaps, and the mean of each row's influence; their `first_stage` table is the first split's.
"""

from mqiv.analysis._arms import DirectEffects, Overidentification, direct_effects, overidentification
from mqiv.analysis._attrition import Attrition, attrition
from mqiv.analysis._balance import Balance, balance
from mqiv.analysis._comparators import Comparators, comparators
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
    "Attrition",
    "Balance",
    "Comparators",
    "Comparison",
    "ConfidenceSet",
    "Diagnostics",
    "DirectEffects",
    "EffectRatio",
    "Effects",
    "ExclusionTest",
    "Overidentification",
    "PlaceboTest",
    "RobustSet",
    "Sensitivity",
    "attrition",
    "balance",
    "comparators",
    "diagnostics",
    "direct_effects",
    "effect_ratio",
    "exclusion_test",
    "overidentification",
    "placebo_test",
    "projection",
    "robust_set",
    "sensitivity",
    "subgroups",
]

"""Instruments with more than two values: arms, judges, a continuous one, or several at once.

The score is that of a binary instrument, γ = Aδ + r·[Ỹ − Aδ − w], with r = ρ·(p_Z − ρ) / Var(p_Z | X). Only its
nuisances are found in another way, which needs no density of Z and the same five fits whatever the number of arms:

1. Learners fit A on (Z, X) and Y on (A, Z, X). Each arm then gets effects of its own. That gives p_Z and e₁Z, and so Ỹ.
2. Z is reduced to one number s, its fitted effect on uptake. Once Ỹ is formed, any function of Z is a valid instrument
   for it, so an error in s costs precision and no more.
3. Learners fit the mean and the variance of s given X, and the slope of A on it. That gives r.
4. δ and w come from a small instrumental-variable regression, about what the learners predict.

A row's s comes from the other folds alone. That is the jackknife of Angrist, Imbens and Krueger (1999), and keeps many
weak arms from biasing the estimate toward the confounded one.

`steps` has the order. `learning` has the steps of the learners, and `arm_effects`, `centring` and `regression` those
that are sums over the other folds. The other folds' predictions that those sums hold have seen a row's own fold, but
only a few numbers, and the means of levels, are taken from them. `rows` has the scores.
"""

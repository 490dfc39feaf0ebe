"""The warnings that only an instrument with many values can call for."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from mqiv._errors import FewClustersWarning, OverlapWarning, ResultWarning
from mqiv._method.draws import SEED_VARIANCE_TIMES_F
from mqiv._method.estimands import ESTIMANDS
from mqiv._method.many_values.arms import LARGE_ARM_SHARE
from mqiv._wording import counted, listed

if TYPE_CHECKING:
    from mqiv._method.fit import Fit

# As for a binary instrument: fitted values beyond the bound in this share of the rows are noise, ...
_FEW_CLIPPED_SHARE = 0.005
# ... and the jackknife's intervals are rough with fewer clusters than this in an arm.
_FEWEST_CLUSTERS_IN_ARM = 10
# In smaller levels the standard error falls short by more than 4%.
_FEWEST_ROWS_OF_A_LEVEL = 12
# The variance over seeds, in squared standard errors, beyond which two runs visibly disagree.
_MOST_SEED_VARIANCE = 0.25**2


def thin_arms(fit: "Fit") -> list[str]:
    """A sentence for each instrument that has arms which the ATT sets aside."""
    needing = [name for name in fit.estimands if ESTIMANDS[name].needs_treated_in_both_arms]
    found = []
    for arms in fit.facts.instruments if needing else ():
        if (thin := arms.thin).any():
            unit = "arm" if arms.instrument.kind == "arms" else "bin"
            found.append(
                f"Set aside for {listed(needing)}, as too few are treated to show the direct effect: "
                f"{counted(int(thin.sum()), unit)} of {arms.instrument.name} ({listed(arms.labels(thin), 10)}), with "
                f"{int(arms.n_treated[thin].sum()):,} treated among {counted(int(arms.n_rows[thin].sum()), 'row')}."
            )
    return found


def few_clusters_in_arms(fit: "Fit") -> Iterator[ResultWarning]:
    for arms in fit.facts.instruments:
        if arms.n_clusters is None:
            return
        few = (arms.n_clusters < _FEWEST_CLUSTERS_IN_ARM) & (arms.n_rows > LARGE_ARM_SHARE * arms.n_rows.sum())
        if few.any():
            yield ResultWarning(
                f"Few clusters: of the arms of {arms.instrument.name!r}, {listed(arms.labels(few))} occur(s) in only "
                f"{arms.n_clusters[few].min()} to {arms.n_clusters[few].max()} clusters. The intervals are rough and "
                "may be too narrow, and more rows in the same clusters will not mend it. Add clusters if you can, and "
                "report their number.",
                "Few clusters",
                FewClustersWarning,
            )
            return


def small_levels(fit: "Fit") -> Iterator[ResultWarning]:
    """In levels of m rows, each is compared with the others, and so the sandwich misses 1/m of the variance."""
    facts = fit.facts
    fewest_clusters = min((each.total for each in facts.clusters.values()), default=facts.n_rows)
    for name, n_levels in facts.fixed_effects.items() if facts.instruments else ():
        size = facts.cell_counts.sum() / n_levels
        if size < _FEWEST_ROWS_OF_A_LEVEL and fewest_clusters > n_levels:
            yield ResultWarning(
                f"The levels of {name!r} have only {size:.1f} rows on average. Those rows are compared with one "
                "another, and with an instrument that is not binary the standard errors do not allow for that, so "
                f"they are too small. Give {name!r} as the cluster too (--cluster).",
                "Small levels",
            )


def levels_in_one_bin(fit: "Fit") -> Iterator[ResultWarning]:
    names = [arms.instrument.name for arms in fit.facts.instruments if arms.instrument.kind != "arms"]
    if names and (n_rows := fit.facts.n_set_aside):
        yield ResultWarning(
            f"The estimate leaves out {counted(n_rows, 'row')} in levels whose values of {listed(names)} all lie in "
            "one of its bins, even if they vary there. result.uninformative_levels() lists them. To keep such "
            "levels, give the instrument as its distance from the level's mean.",
            "Levels within one bin",
        )


def seed_matters(fit: "Fit") -> Iterator[ResultWarning]:
    """Each contrast of arms adds the variance over seeds that a binary instrument has, as in `draws.wanted_draws`."""
    n_contrasts = sum(
        np.count_nonzero(arms.n_rows) - 1 for arms in fit.facts.instruments if arms.instrument.kind == "arms"
    )
    if not n_contrasts or len(fit._rounds) > 1 or fit.settings["supplied_folds"]:
        return
    if SEED_VARIANCE_TIMES_F * n_contrasts > _MOST_SEED_VARIANCE * fit.first_stage.statistic**2:
        yield ResultWarning(
            "The estimate depends on the seed, by a quarter of a standard error or more, since each arm has few rows "
            "to tell its uptake and its direct effect. Set n_repeats=10 (--n-repeats 10), which pools over draws of "
            "the folds.",
            "The seed matters",
        )


def rare_treatment(fit: "Fit") -> Iterator[ResultWarning]:
    clipped, n_rows = max(each.adjustments.clipped.get("p", 0) for each in fit._rounds), fit.facts.n_rows
    divides_by_p = any(ESTIMANDS[name].needs_treated_in_both_arms for name in fit.estimands)
    if divides_by_p and clipped > _FEW_CLIPPED_SHARE * n_rows:
        yield ResultWarning(
            f"Poor overlap: p, P(A=1|Z,X), came near 0 and was clipped in {clipped:,} of {n_rows:,} rows, where the "
            "treated can show little of the direct effect. Look at result.diagnostics() (--diagnostics on the command "
            "line), and consider keeping only values of the covariates and the instrument at which some are treated.",
            "Poor overlap",
            OverlapWarning,
        )

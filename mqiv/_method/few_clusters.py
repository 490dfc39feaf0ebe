"""Refusals and warnings where a standard error would rest on too few clusters."""

import warnings

from mqiv._errors import DataError, FewClustersWarning
from mqiv._inputs.data import Data
from mqiv._method.fit import Fit
from mqiv._method.scores import ESTIMANDS
from mqiv._method.variance import count_clusters

FEWEST_IN_ARM = 10
FEWEST_TREATED_IN_ARM = 5
FEWEST_DF = 4


def check_clusters(fit: Fit) -> None:
    """Refuse an arm that is one cluster. Warn, once, of an arm with few, or of a few that hold most of the data."""
    if fit.data.clusters is None:
        return
    problems = _thin_arms(fit.data, [name for name in fit.estimands if ESTIMANDS[name].needs_treated_in_both_arms])
    name, least = min(fit.estimates.items(), key=lambda item: item[1].df)
    if least.df < FEWEST_DF:
        problems.append(f"a few clusters hold so much of the data that {name} has {least.df:.1f} degrees of freedom")
    if problems:
        warnings.warn(
            f"Few clusters: {problems[0]}. The intervals allow for that, but they are rough and may be wide, and more "
            "rows in the same clusters will not mend it. Add clusters if you can, and report their number.",
            FewClustersWarning,
            stacklevel=4,
        )


def _thin_arms(data: Data, needing_treated: list[str]) -> list[str]:
    """What is short of clusters, the worst first."""
    cells, found = data.cells, []
    for role, codes in (("cluster", data.clusters), ("second_cluster", data.second_clusters)):
        for z in () if codes is None else (0, 1):
            arm, unit = f"the arm {data.roles['instrument']}={z}", f"of {data.roles[role]!r}"
            count = count_clusters(codes, (cells == z) | (cells == 2 + z))
            if count < 2:
                raise DataError(
                    f"All of {arm} lies in one cluster {unit}, so the instrument's effect cannot be told from that "
                    "cluster's own, and there is no standard error. Each arm needs several clusters."
                )
            if count < FEWEST_IN_ARM:
                found.append((count, f"{arm} occurs in only {count} clusters {unit}"))
            treated = count_clusters(codes, cells == 2 + z)
            if needing_treated and treated < min(count, FEWEST_TREATED_IN_ARM):
                needs = f"the treated of {arm}, needed for {' and '.join(needing_treated)},"
                found.append((treated, f"{needs} occur in only {treated} cluster(s) {unit}"))
    return [text for _, text in sorted(found)]

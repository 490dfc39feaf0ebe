"""Effects of the treatment that differ between the levels of a fixed effect: `mqiv._method.level_slopes`, from sums.

The other folds' rows of a level give its gap between treated and untreated. The fold's own rows then show, over all
levels, how much of such a gap the instrument bears out.
"""

from typing import Any

import numpy as np

from mqiv._method.level_slopes import borne_out
from mqiv._method.scores import Vector
from mqiv._method.stabilize import CLEAR_T
from mqiv._method.variance import share
from mqiv._partitioned.learning import Columns, Predicted

# Added to a level's sum of squared residuals of uptake, to which a row gives about a quarter.
_RIDGE = 0.1


def slope_columns(rows: Predicted) -> dict[str, Any]:
    """What `level_effects` needs summed by level and fold, from stabilised nuisances."""
    v, both = rows.values, "e10" in rows.values and "e11" in rows.values
    g, x, z = v["p1"] - v["p0"], rows.a - rows.own("p"), rows.z - v["pi"]
    rest = rows.y - rows.own("e") - x * (v["e1"] - v["e0"] - (v["e11"] - v["e10"] if both else 0)) / g
    factor = rows.a / rows.own("p") if both else np.zeros(len(x))
    net = rest - factor * (rows.y - rows.own("e1")) if both else rest
    columns: dict[str, Any] = {"g": g, "x": x, "zr": z, "rest": rest, "net": net, "factor": factor, "uptake": rows.a}
    pairs = ("x", "x"), ("x", "rest"), ("zr", "net"), ("zr", "factor"), ("zr", "uptake")
    return columns | {f"{left} {right}": columns[left] * columns[right] for left, right in pairs}


def within(sums: Any) -> Columns:
    """Each level and fold's sums of products about its own means."""

    def about_means(left: str, right: str) -> Vector:
        return np.asarray(sums[f"{left} {right}"] - share(sums[left] * sums[right], sums["w"]))

    return {
        "information": about_means("x", "x"),
        "gap": about_means("x", "rest"),
        "first stage": about_means("zr", "uptake"),
        "response": about_means("zr", "net"),
        "by treated": about_means("zr", "factor"),
        # Not its size, whose noise is that of the other folds' first stage.
        "lever": np.sign(sums["g"].to_numpy()),
    }


def level_effects(own: Columns, others: Columns, treated_mean: Vector | float) -> Vector:
    """What each level adds to the effect in each fold, given `within` of that fold and summed over the others."""
    common, information = share(own["gap"].sum(), own["information"].sum()), others["information"] + _RIDGE
    gap, own_gap = ((each["gap"] - common * each["information"]) for each in (others, own))
    gap = gap / information
    reliability, std_error = instrumented(own_gap, gap * own["information"], gap)
    if reliability <= CLEAR_T * std_error:
        return np.zeros(len(gap))
    response, lever, first_stage = own["response"] + treated_mean * own["by treated"], own["lever"], own["first stage"]
    # The response that the true gap would give if it were all effect. Its noise is apart from that of `gap`.
    expected = own_gap * others["first stage"] / information

    def constant(values: Vector) -> Vector:
        return share(lever @ values, lever @ first_stage)

    about = [each - constant(each) * first_stage for each in (response, expected)]
    kept = borne_out(*instrumented(about[0], about[1], lever * (gap - constant(gap * first_stage))))
    return kept * gap + constant(response - kept * expected) if kept else np.zeros(len(gap))


def instrumented(response: Vector, regressor: Vector, instrument: Vector) -> tuple[float, float]:
    """The slope through the origin, and its standard error."""
    if (strength := instrument @ regressor) <= 0:
        return 0.0, np.inf
    slope = instrument @ response / strength
    return float(slope), float(np.linalg.norm(instrument * (response - slope * regressor)) / strength)

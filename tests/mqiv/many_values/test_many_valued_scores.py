"""The scores against a transcription of their formulas, and their bias in a population with wrong nuisances."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from mqiv._method.estimands import ESTIMANDS
from mqiv._method.many_values.rows import ManyValuedRows


def transcribed(name, y, a, n):
    """γ = Aδ + r·[Ỹ − Aδ − w] for one row, and for `single_arm` AY more."""
    if name == "att":
        pseudo = y - n.e1 - a / n.p * (y - n.e1)
        return a * n.delta_att + n.r_net * (pseudo - a * n.delta_att - n.w_att)
    if name == "wald":
        return a * n.delta_wald + n.r * (y - a * n.delta_wald - n.w_wald)
    # The stored δ and w are for Y about m₁.
    delta, w = n.delta_single_arm - n.m1, n.w_single_arm + n.m1
    return a * y + a * delta + n.r * (y * (1 - a) - a * delta - w)


@pytest.mark.parametrize("design", ["untreated_arm", "score_with_x", "judges", "several"])
def test_estimates_and_errors_equal_a_transcription(draw, run, design):
    data = draw(design).assign(w=lambda d: 1 + (d["x"] > 0))
    result = run(data, design, weights="w")
    for name in ("att", "wald", "single_arm"):
        rows = zip(data["y"], data["a"], result.nuisances.itertuples(), strict=True)
        gamma = np.array([transcribed(name, y, float(a), n) for y, a, n in rows])
        theta = (data["w"] * gamma).sum() / (data["w"] * data["a"]).sum()
        error = np.sqrt(((data["w"] * (gamma - data["a"] * theta)) ** 2).sum()) / (data["w"] * data["a"]).sum()
        assert result.tidy().loc[name, ["estimate", "std_error"]].tolist() == pytest.approx([theta, error], rel=1e-9)


def population(has_direct_effect):
    """Every (X, Z, U, A) with its chance, its mean outcome and its true nuisances."""
    chances, uptake = np.array([[0.5, 0.3, 0.2], [0.1, 0.3, 0.6]]), np.array([[0.2, 0.3, 0.6], [0.1, 0.5, 0.7]])
    direct = has_direct_effect * np.array([[0, 0.7, 0.2], [0.3, -0.4, 1.0]])
    rows = []
    for x, z, u, a in product(range(2), range(3), (-0.5, 0.5), range(2)):
        treated = uptake[x, z] * (1 + 0.8 * u)
        mass = chances[x, z] * (treated if a else 1 - treated) / 4
        rows.append((x, z, a, mass, x + 2 * u + a * (1 + x + u) + direct[x, z], 1 + x + u, uptake[x, z]))
    d = pd.DataFrame(rows, columns=["x", "z", "a", "mass", "y", "effect", "p"])

    def mean(values, *given):
        keys = [d[name] for name in given]
        return (d["mass"] * values).groupby(keys).transform("sum") / d["mass"].groupby(keys).transform("sum")

    d["rho"], d["e1"] = mean(d["a"], "x"), mean(d["a"] * d["y"], "x", "z") / d["p"]
    d["m1"], variance = mean(d["a"] * d["y"], "x") / d["rho"], mean((d["p"] - d["rho"]) ** 2, "x")
    d["r"] = d["rho"] * (d["p"] - d["rho"]) / variance
    pseudo = {
        "att": (d["y"] - d["e1"]) * (1 - d["a"] / d["p"]),
        "wald": d["y"],
        "single_arm": (d["y"] - d["m1"]) * (1 - d["a"]),
    }
    for name, values in pseudo.items():
        d[f"delta_{name}"] = mean((d["p"] - d["rho"]) * values, "x") / variance
        d[f"w_{name}"] = mean(values - d["a"] * d[f"delta_{name}"], "x")
    return d


def bias(name, errors, size, seed=0):
    """Of the estimand, when each nuisance in `errors` is off by a random function of what it depends on."""
    d, rng = population(has_direct_effect=name == "att"), np.random.default_rng(seed)
    for nuisance in errors:
        error = rng.normal(size=(2, 3))[d["x"], d["z"] if nuisance in ("p", "e1", "r") else 0]
        column = f"{nuisance}_{name}" if nuisance in ("delta", "w") else nuisance
        d[column] += size * error
    nuisances = {name: values.to_numpy(dtype=float) for name, values in d.items()}
    ones = np.ones(len(d))
    nuisances |= {"r_net": nuisances["r"], "usable": ones, "g": ones, "g_net": ones, "uptake": ones, "uptake_net": ones}
    score = ESTIMANDS[name].score(ManyValuedRows.of(nuisances["y"], d["a"].to_numpy() > 0, ones < 0, nuisances))
    return float(d["mass"] @ (score - d["a"] * d["effect"]) / (d["mass"] @ d["a"]))


NUISANCES = ["p", "e1", "m1", "r", "delta", "w"]


@pytest.mark.parametrize("name", ["att", "wald", "single_arm"])
def test_an_error_in_any_one_nuisance_gives_no_bias(name):
    for nuisance, seed in product(NUISANCES, range(2)):
        assert bias(name, [nuisance], 0.03, seed) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("name", ["att", "wald", "single_arm"])
def test_errors_in_all_nuisances_give_a_bias_of_second_order(name):
    larger, smaller = (bias(name, NUISANCES, size) for size in (1e-3, 1e-4))
    assert abs(smaller) > 1e-11
    assert larger / smaller == pytest.approx(100, rel=0.05)


def test_the_errors_of_uptake_and_of_the_treated_mean_multiply():
    assert abs(bias("att", ["p", "e1"], 0.03)) > 1e-4

"""Simulated data from a named design, with its true nuisances and true values."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from mqiv._errors import suggestion
from mqiv._method.scores import NUISANCES
from mqiv.datasets import _harder
from mqiv.datasets._design import Design
from mqiv.datasets._paper import Paper

_BY_NAME: dict[str, Design] = {
    "paper": Paper(),
    "fertility_like": _harder.FertilityLike(),
    "opposite_signs": _harder.OppositeSigns(),
    "clustered": _harder.Clustered(),
    "small_first_stage": _harder.SmallFirstStage(),
    "interactions": _harder.Interactions(),
}
DESIGNS = tuple(_BY_NAME)


def find_design(name: str) -> Design:
    if name not in DESIGNS:
        raise ValueError(f"There is no design {name!r}. {suggestion(name, DESIGNS)}")
    return _BY_NAME[name]


def whole_number(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def simulate(
    n: int, exclusion: bool = False, random_state: Any = 0, *, design: str = "paper", noise_covariates: int = 0
) -> pd.DataFrame:
    """Draw `n` rows of one of `DESIGNS`: y, a, z and its covariates, which are x1 and x2 in the paper's design.

    Parameters
    ----------
    n : int
        The number of rows.
    exclusion : bool, default False
        Whether the exclusion restriction holds. If False, the instrument also affects the outcome directly.
    random_state : int, NumPy generator or None, default 0
        One seed gives both regimes of `exclusion` the same columns but for y.
    design : str, default "paper"
        One of `mqiv.datasets.DESIGNS`.
    noise_covariates : int, default 0
        How many uniform columns noise1, noise2, ... to add, which affect nothing.

    Returns
    -------
    pandas.DataFrame
        ``attrs["true_values"]`` holds the truth, and ``attrs["roles"]`` the keyword arguments for `mqiv.estimate`.

    Examples
    --------
    >>> from mqiv.datasets import simulate
    >>> data = simulate(100, noise_covariates=1)
    >>> data.shape, data.attrs["roles"]["covariates"]
    ((100, 6), ['x1', 'x2', 'noise1'])
    """
    chosen = find_design(design)
    n = whole_number(n, "n", 1)
    noise = [f"noise{number + 1}" for number in range(whole_number(noise_covariates, "noise_covariates", 0))]
    rng = np.random.default_rng(random_state)
    data = pd.DataFrame({**chosen.draw(n, exclusion, rng), **{name: rng.random(n) for name in noise}}, copy=False)
    data.attrs["true_values"] = true_values(exclusion, design=design)
    data.attrs["roles"] = {
        "outcome": "y",
        "treatment": "a",
        "instrument": "z",
        "covariates": [*chosen.covariates, *noise],
        **{role: role for role in chosen.sampling_roles},
    }
    return data


def true_nuisances(data: Any, exclusion: bool = False, *, design: str = "paper") -> pd.DataFrame:
    """The true pi, p0, p1, e0, e1, e10 and e11 at the covariates of `data`, simulated from `design`.

    Parameters
    ----------
    data : frame or dict
        Holds the design's covariates.
    exclusion : bool, default False
        Whether the exclusion restriction holds. If False, the instrument also affects the outcome directly.
    design : str, default "paper"
        One of `mqiv.datasets.DESIGNS`.

    Returns
    -------
    pandas.DataFrame
        A column for each nuisance, as `mqiv.estimate_from_predictions` takes them.
    """
    chosen = find_design(design)
    try:
        x = {name: np.asarray(data[name]) for name in chosen.covariates}
    except KeyError as error:
        raise ValueError(
            f"The design {design!r} has the covariate {error}, but the data do not. Pass the design they came from."
        ) from error
    return pd.DataFrame(chosen.nuisances(x, exclusion), index=getattr(data, "index", None))


def true_values(exclusion: bool = False, *, design: str = "paper") -> dict[str, float]:
    """What each estimand converges to in `design`, by quadrature or enumeration.

    Parameters
    ----------
    exclusion : bool, default False
        Whether the exclusion restriction holds. If False, the instrument also affects the outcome directly.
    design : str, default "paper"
        One of `mqiv.datasets.DESIGNS`.

    Returns
    -------
    dict of str to float
        att, wald, single_arm, direct_effect, kappa and compliance_weighted.

    Examples
    --------
    >>> from mqiv.datasets import true_values
    >>> truth = true_values(exclusion=True)
    >>> abs(truth["att"] - truth["wald"]) < 1e-9
    True
    """
    return dict(_integrate(design, bool(exclusion)))


@cache
def _integrate(name: str, exclusion: bool) -> dict[str, float]:
    design = find_design(name)
    x, mass = design.grid()
    nuisances = design.nuisances(x, exclusion)
    pi, p0, p1, e0, e1, e10, e11 = (nuisances[name] for name in NUISANCES)
    g, phi, rho = p1 - p0, e11 - e10, pi * p1 + (1 - pi) * p0
    effect = (e1 - e0 - phi) / g
    treated_outcome = (pi * p1 * e11 + (1 - pi) * p0 * e10) / rho
    among_treated = {
        "att": effect,
        "wald": (e1 - e0) / g,
        "single_arm": treated_outcome + (e1 - p1 * e11 - e0 + p0 * e10) / g,
        "direct_effect": phi,
        "kappa": 1 / g,
    }
    values = {name: float(np.average(value, weights=mass * rho)) for name, value in among_treated.items()}
    return values | {"compliance_weighted": float(np.average(effect, weights=mass * g))}

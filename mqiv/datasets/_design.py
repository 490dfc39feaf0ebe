"""What every simulation design provides, and the quadrature rules for its covariates."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from mqiv._method.scores import Vector

Columns = Mapping[str, NDArray[Any]]
Rule = tuple[NDArray[Any], Vector]  # one covariate's values and their probabilities
Grid = tuple[Columns, Vector]  # covariate rows and their probabilities


class Design(Protocol):
    @property
    def covariates(self) -> tuple[str, ...]: ...

    @property
    def sampling_roles(self) -> tuple[str, ...]:
        """Those of "weights" and "cluster" that apply, each held in the column of that name."""

    def draw(self, n: int, exclusion: bool, rng: np.random.Generator) -> Columns:
        """y, a, z and the covariates. Only y may depend on `exclusion`."""

    def nuisances(self, x: Columns, exclusion: bool) -> Columns:
        """The seven true nuisances at `x`."""

    def grid(self) -> Grid:
        """A rule that integrates over the covariates."""


def uniform_rule(n_nodes: int = 24, n_pieces: int = 1) -> Rule:
    """Gauss-Legendre on equal pieces of (0, 1), so that steps between the pieces cost no accuracy."""
    nodes, weights = np.polynomial.legendre.leggauss(n_nodes)
    values = (np.arange(n_pieces)[:, None] + (nodes + 1) / 2) / n_pieces
    return values.ravel(), np.tile(weights / (2 * n_pieces), n_pieces)


def binary_rule(share: float) -> Rule:
    return np.array([0, 1]), np.array([1 - share, share])


def product_grid(**rules: Rule) -> Grid:
    """The grid of independent covariates."""
    values = np.meshgrid(*(each for each, _ in rules.values()))
    masses = np.meshgrid(*(each for _, each in rules.values()))
    return {name: axis.ravel() for name, axis in zip(rules, values, strict=True)}, np.prod(masses, axis=0).ravel()

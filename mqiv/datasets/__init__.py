"""Data to try the estimator on."""

from mqiv.datasets._fertility import load_fertility
from mqiv.datasets._simulate import DESIGNS, simulate, true_nuisances, true_values

__all__ = ["DESIGNS", "load_fertility", "simulate", "true_nuisances", "true_values"]

"""Data to try the estimator on."""

from mqiv.datasets._fertility import load_fertility
from mqiv.datasets._paper import simulate, true_nuisances, true_values

__all__ = ["load_fertility", "simulate", "true_nuisances", "true_values"]

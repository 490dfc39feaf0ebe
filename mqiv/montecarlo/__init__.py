"""Monte Carlo studies of the estimator on the designs of `mqiv.datasets`."""

from mqiv.montecarlo._boxes import box_plots
from mqiv.montecarlo._run import read, run
from mqiv.montecarlo._study import Study

__all__ = ["Study", "box_plots", "read", "run"]

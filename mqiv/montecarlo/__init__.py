"""Monte Carlo studies of the estimator on the designs of `mqiv.datasets`.

A record is JSON Lines, with the settings and the format's version on its first line. It can be extended with more
replications, sizes or regimes. It refuses other settings and other versions of mqiv or its numerical libraries, and it
needs the learners by name. A process runs one replication at a time, so give Dask one single-threaded worker a core.
"""

from mqiv.montecarlo._boxes import box_plots
from mqiv.montecarlo._run import read, run
from mqiv.montecarlo._study import Study

__all__ = ["Study", "box_plots", "read", "run"]

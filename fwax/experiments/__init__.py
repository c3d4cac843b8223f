"""Many-seed experiments, their statistics and their reports. This needs the extra `experiments`.

The `fwax bench` and `fwax report` commands are `bench` and `report` from a shell.
"""

from fwax.experiments._published import published
from fwax.experiments._reading.loading import load
from fwax.experiments._reporting.report import figures, report
from fwax.experiments._results import Cell, Results
from fwax.experiments._running.baselines import Baseline
from fwax.experiments._running.bench import bench

__all__ = ["Baseline", "Cell", "Results", "bench", "figures", "load", "published", "report"]

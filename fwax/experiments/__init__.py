"""Many-seed experiments, their statistics and their reports. This needs the extra `experiments`.

The `fwax bench` and `fwax report` commands are `bench` and `report` from a shell.
"""

from fwax.experiments._bench import bench
from fwax.experiments._loading import load
from fwax.experiments._published import published
from fwax.experiments._report import report
from fwax.experiments._results import Cell, Results

__all__ = ["Cell", "Results", "bench", "load", "published", "report"]

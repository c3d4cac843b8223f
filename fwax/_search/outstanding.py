"""The points that have gone out to be evaluated and have not come back."""

import collections

import numpy as np

from fwax._evaluators.evaluator import Job
from fwax._problems.space import Space
from fwax._search.known import names_of
from fwax._search.open_batch import OpenBatch

# A ticket is a batch's number and a row of it, or LOOSE for a point that belongs to no batch.
LOOSE, _ROW_BITS = -1, 32


def job_of(batch: OpenBatch, rows: np.ndarray) -> Job:
    return Job(batch.x[rows], None if batch.keys is None else batch.keys[rows], rows + (batch.number << _ROW_BITS))


def loose_job(x: np.ndarray, keys: np.ndarray | None = None) -> Job:
    return Job(x, keys, np.full(len(x), LOOSE))


def rows_in(batch: OpenBatch | None, job: Job) -> np.ndarray:
    """Each point's row in the batch, or LOOSE. Earlier batches have lower numbers."""
    if batch is None:
        return np.full(len(job.x), LOOSE)
    return np.maximum(job.tickets - (batch.number << _ROW_BITS), LOOSE)


class Outstanding:
    """Counts them all, and knows the `watched` ones by name. Naming every point of a plain run would slow it."""

    def __init__(self, space: Space) -> None:
        self._space, self.count = space, 0
        self._names: collections.Counter[bytes] = collections.Counter()

    def add(self, job: Job, watched: bool = True) -> Job:
        self.count += len(job.x)
        if watched:
            self._names.update(names_of(self._space, job.x))
        return job

    def remove(self, job: Job) -> None:
        self.count -= len(job.x)
        if self._names:
            self._names -= collections.Counter(names_of(self._space, job.x))

    def novel(self, x: np.ndarray) -> np.ndarray:
        """The rows that repeat neither an earlier row nor a point that is out."""
        rows = {name: row for row, name in reversed(list(enumerate(names_of(self._space, x)))) if not self._names[name]}
        return np.array(sorted(rows.values()), int)

"""More points like those of the open batch, for when all of its own have gone out and a worker is free."""

import numpy as np

from fwax._evaluators.evaluator import Job
from fwax._search.filling import Filler
from fwax._search.outstanding import Outstanding, loose_job
from fwax._search.search import Search

_TRIES = 20


class Spares:
    """Attributes:
    made: How many spare batches there have been, which gives each its own key.
    """

    def __init__(self, outstanding: Outstanding, filler: Filler, may_repeat: bool) -> None:
        self._outstanding, self._filler, self._may_repeat = outstanding, filler, may_repeat
        self._left: tuple[int, Job] | None = None
        self.made = 0

    def take(self, search: Search, count: int) -> Job | None:
        batch = search.batch
        for tries_left in reversed(range(_TRIES)):
            if self._left is None or self._left[0] != batch.number or not len(self._left[1].x):
                self.made += 1
                spare = search.spare_batch(self.made)
                self._left = batch.number, loose_job(spare.x, spare.keys).take(np.argsort(~spare.wanted, kind="stable"))
            job = self._left[1]
            if not search.task.noisy:
                own = batch.x[batch.handed]
                rows = self._outstanding.novel(np.concatenate([own, job.x])) - len(own)
                if (rows >= 0).any() or tries_left or not self._may_repeat:  # else a repeat beats an idle worker
                    job = job.take(rows[rows >= 0])
            job = job.take(self._filler.need_calls(job.x, look_up=not search.task.noisy))
            self._left = batch.number, job.take(slice(count, None))
            if len(job.x):
                return job.take(slice(count))
        return None

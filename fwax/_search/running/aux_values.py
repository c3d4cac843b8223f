"""The objective's second returns, kept for the points that can be the answer."""

from dataclasses import replace

import jax
import numpy as np

from fwax._base.checks import warn
from fwax._base.devices import users_code
from fwax._base.types import PyTree
from fwax._evaluators.calls import Caller, calls_for, describe_failure
from fwax._evaluators.evaluator import Finished
from fwax._problems.problem import Problem
from fwax._runs.result import Result
from fwax._search.campaign.campaign import Campaign
from fwax._search.campaign.ledger import names_of

# Only this many are kept beside those of the answer, since each may be as large as a trained model.
_MOST_SPARE = 16


class AuxValues:
    def __init__(self, campaign: Campaign) -> None:
        self._campaign, self._needed = campaign, 0
        self._by_name: dict[bytes, PyTree] = {}

    def add(self, finished: Finished) -> None:
        kept = dict(zip(self._names(finished.job.x, finished.outcome.fun), finished.aux, strict=True)) | self._by_name
        if len(kept) > self._needed + _MOST_SPARE:
            kept = {name: kept[name] for name in self._names(*self._campaign.summary()[1:]) if name in kept}
            self._needed = len(kept)
        self._by_name = kept

    def at(self, x: np.ndarray, fun: np.ndarray) -> PyTree:
        """The answer's `aux`, as far as it is kept."""
        found = list(map(self._by_name.get, self._names(x, fun))) if self._by_name else []
        return None if not found else found if fun.ndim > 1 else found[0]

    def completed(self, result: Result, problem: Problem) -> Result:
        """Call the objective at the answer if its `aux` was not kept, as after a compiled run or from a file."""
        campaign, (_, x, fun) = self._campaign, self._campaign.summary()
        several, words = campaign.has_several_objectives, campaign.searches[-1].snapshot().progress.key_words
        caller, is_borrowed = Caller(problem, several), campaign.ledger.is_borrowed(x)
        for row, name in enumerate(self._names(x, fun)):
            if name in self._by_name or is_borrowed[row] or not np.isfinite(fun[row]).all():
                continue
            if problem.stochastic and (several or problem.batched):
                warn("aux of a stochastic batch or front is kept only in one call from Python; pass jit=False")
                break
            (call,) = calls_for(problem, x[row : row + 1], None if words is None else np.asarray(words)[None])
            try:
                with users_code():
                    self._by_name[name] = jax.device_get(caller.aux([caller(*call)])[0])
            except Exception as error:  # the result is worth more than its aux
                warn(f"the call that was to fetch the answer's aux failed, so aux is None: {describe_failure(error)}")
        return replace(result, aux=self.at(x, fun) or [None] * len(x) if several else self.at(x, fun))

    def _names(self, x: np.ndarray, fun: np.ndarray) -> list[bytes]:
        """A point can be evaluated twice, with two values and two `aux`. If `fun` is a mean, any call's will do."""
        task = self._campaign.task
        with np.errstate(over="ignore"):
            values = np.where(np.isfinite(fun) & (task.reports_one_call or not task.noisy), fun, 0).astype(x.dtype)
        return [name + value.tobytes() for name, value in zip(names_of(task.space, x), values, strict=True)]

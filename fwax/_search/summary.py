"""Turns a run's device arrays into a Result of NumPy arrays and Python numbers."""

from collections.abc import Sequence

import jax
import numpy as np

from fwax._runs.result import Result, Status, status_of
from fwax._search.replay import Plan
from fwax._search.walk import Walk


def summarize(plan: Plan, legs: Sequence[Walk], unfinished: Status, compiled: bool) -> Result:
    """One result for a search and the polish that may follow it. `unfinished` is the status if it is cut short."""
    courses = [course for leg in legs if (course := leg.snapshot()) is not None]
    if not courses:
        nothing = -np.inf if plan.maximize.value else np.inf
        return Result(None, nothing, 0.0, 0, 0, unfinished, np.zeros(0), np.zeros(0, int), compiled)

    tallies = jax.device_get([course.tally for course in courses])
    best = min(tallies, key=lambda tally: tally.score)
    status = Status(status_of(best, unfinished, np))
    if status in (Status.BUDGET, unfinished):
        status = Status.BUDGET if tallies[-1].done and len(courses) == len(legs) else unfinished

    nfev = sum(int(tally.nfev) for tally in tallies)
    moments, first = np.unique(np.append(nfev, courses[0].history_nfev), return_index=True)
    history = np.append(best.fun, courses[0].history)[first]
    position, fun, violation = jax.device_get(plan.algorithm._answer(courses[0].swarm, best))
    if plan.algorithm._several_objectives:
        _, rows = np.unique(fun, axis=0, return_index=True)
        found = plan.space.decode_batch(position[rows]), fun[rows], violation[rows]
    else:
        found = plan.space.decode_each(position[None])[0], float(fun), float(violation)
    return Result(*found, nfev, int(tallies[0].nit), status, history, moments, compiled)

"""The two loops that carry a campaign to its end: ask, evaluate, tell and watch; or compiled generations in chunks."""

import time

import jax
import numpy as np

from fwax._evaluators.compilation import Program
from fwax._evaluators.evaluator import Evaluator
from fwax._problems.problem import Problem
from fwax._runs.result import Status
from fwax._search.campaign import Campaign
from fwax._search.watch import Watch

# Short enough for Ctrl-C, the clock and the checkpoint to get their turn.
_CHUNK_SECONDS = 0.25
_FEWEST_FAILURES, _MOST_FAILURES = 10, 50


def ask_and_tell(campaign: Campaign, evaluator: Evaluator, watch: Watch, at_once: int | None) -> None:
    """Evaluate a batch at a time, or keep `at_once` calls running. Whatever stops it, finished values are kept."""
    gives_up_at = campaign.nfailed + np.clip(campaign.task.budget // 4, _FEWEST_FAILURES, _MOST_FAILURES)
    try:
        done = campaign.settle_unless_queued()
        while not done:
            while at_once is None or evaluator.busy < at_once:
                job = campaign.ask(None if at_once is None else at_once - evaluator.busy)
                if job is not None:
                    evaluator.submit(job)
                if job is None or at_once is None:
                    break
            for finished in evaluator.collect(watch.due) if evaluator.busy else ():
                campaign.tell(finished)
            if campaign.nfailed >= gives_up_at and campaign.nfailed == campaign.nfev and not campaign.known.was_given:
                watch.stop = Status.FAILED
            done = campaign.settle_unless_queued() | watch.check() | (evaluator.error is not None)
    except BaseException as error:
        evaluator.error = error
    _wind_down(campaign, evaluator, watch)
    if evaluator.error is not None:
        raise evaluator.error


def _wind_down(campaign: Campaign, evaluator: Evaluator, watch: Watch) -> None:
    """Wait for the calls that cannot be cancelled. After Ctrl-C, take only what has ended."""
    evaluator.cancel()
    waits = evaluator.error is None or isinstance(evaluator.error, Exception)
    while evaluator.busy:
        before = evaluator.busy
        for finished in evaluator.collect(time.monotonic() + 0.1 * waits):
            campaign.tell(finished)
        if not waits and evaluator.busy == before:
            return
        watch.save_if_due()


def compiled_chunks(campaign: Campaign, problem: Problem, program: Program, watch: Watch) -> None:
    problem, generations = jax.device_put(problem), 1
    while not campaign.search.counts.done or campaign.begin_polish():
        began = time.monotonic()
        campaign.search.run_compiled(problem, program, generations)
        if watch.check():
            return
        if campaign.search.counts.done:
            generations = 1
        elif watch.callback is None:
            fitting = generations * _CHUNK_SECONDS / max(time.monotonic() - began, 1e-6)
            generations = int(np.clip(fitting, 1, min(8 * generations, 2**30)))

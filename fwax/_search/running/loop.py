"""The two loops that carry a campaign to its end: ask, evaluate, tell and watch; or compiled generations in chunks."""

import time
from collections.abc import Callable

import jax
import numpy as np

from fwax._evaluators.compilation import Program
from fwax._evaluators.evaluator import Evaluator, Finished
from fwax._problems.problem import Problem
from fwax._runs.result import Status
from fwax._search.campaign.campaign import Campaign
from fwax._search.running.watch import Watch

# Short enough for Ctrl-C, the clock and the checkpoint to get their turn.
_CHUNK_SECONDS = 0.25
# A run in which every call fails gives up after a quarter of its budget, but makes at least this many calls.
_FEWEST_FAILURES = 10
# It makes no more than this many.
_MOST_FAILURES = 50


def ask_and_tell(
    campaign: Campaign, evaluator: Evaluator, tell: Callable[[Finished], None], watch: Watch, at_once: int | None
) -> None:
    """Evaluate a batch at a time, or keep `at_once` calls running. Whatever stops it, finished values are kept."""
    ended, error = list[Finished](), None
    gives_up_at = campaign.ledger.nfailed + int(np.clip(campaign.task.budget // 4, _FEWEST_FAILURES, _MOST_FAILURES))
    try:
        done = campaign.advance()
        while not done:
            while (free := (at_once or 1) - evaluator.busy) > 0 and (job := campaign.ask(at_once and free)):
                evaluator.submit(job)
                if evaluator.error is not None:
                    break
            ended = evaluator.collect(watch.due) if evaluator.busy else []
            while ended:
                tell(ended.pop(0))
            if gives_up_at <= campaign.ledger.nfailed and campaign.has_only_failed:
                watch.stop_for(Status.FAILED)
            done = campaign.advance() | watch.check() | (evaluator.error is not None)
    except BaseException as raised:
        error = raised
    if (error := _wind_down(evaluator, ended, tell, watch, error or evaluator.error)) is not None:
        raise error


def _wind_down(
    evaluator: Evaluator,
    ended: list[Finished],
    tell: Callable[[Finished], None],
    watch: Watch,
    error: BaseException | None,
) -> BaseException | None:
    """Wait for calls that cannot be cancelled, or after Ctrl-C take only what has ended. Returns the first error."""
    is_interrupted = error is not None and not isinstance(error, Exception)
    evaluator.cancel(lets_calls_end=isinstance(error, Exception))
    while True:
        # Ctrl-C also reaches the programs that calls have started, so a call without a value stays to be made again.
        for finished in [each for each in ended if not (is_interrupted and np.isnan(each.outcome.fun).all())]:
            try:
                tell(finished)
            except OSError as full:
                error = error or full
        before = evaluator.busy
        ended = evaluator.collect(time.monotonic() + 0.1 * (not is_interrupted)) if before else []
        if not ended and (not evaluator.busy or (is_interrupted and evaluator.busy == before)):
            return error or evaluator.error
        watch.save_if_due()


def compiled_chunks(campaign: Campaign, problem: Problem, program: Program, watch: Watch) -> None:
    problem, generations = jax.device_put(problem), 1
    while not campaign.done or campaign.begin_polish():
        began = time.monotonic()
        campaign.run_compiled(problem, program, generations)
        if watch.check():
            return
        if campaign.done:
            generations = 1
        elif watch.callback is None:
            in_time = generations * _CHUNK_SECONDS / max(time.monotonic() - began, 1e-6)
            generations = int(np.clip(in_time, 1, min(8 * generations, 2**30)))

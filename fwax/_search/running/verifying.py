"""Checks a compiled answer, and a checkpoint's values, by calling the user's functions. That costs no budget."""

from dataclasses import replace

import numpy as np

from fwax._evaluators.calls import Caller, plain_outcome
from fwax._evaluators.compilation import Program, agree, fixed_keys, gives, trace
from fwax._evaluators.evaluator import Evaluator, Job, evaluate
from fwax._problems.outcomes import Outcome
from fwax._problems.problem import Problem
from fwax._runs.result import Result, Status
from fwax._search.campaign.campaign import Campaign

# A point that does not give its saved value is evaluated up to so many times, to see whether that is only noise.
_MOST_REPEATS = 4
# It is noise if the saved value is within so many times the range of the new ones.
_NOISE_RANGES = 30


def confirmed(result: Result, campaign: Campaign, problem: Problem, program: Program) -> Result:
    """The result of a run that fwax chose to compile, once plain calls at its answer agree with it."""
    if (found := _reported(campaign, most=3)) is None or (result.nfailed and not np.isfinite(result.fun).all()):
        return result
    (x, claimed, sizes), several = found, campaign.has_several_objectives
    keys = fixed_keys(problem, len(x))
    plain = plain_outcome(problem, Caller(problem, several), x, keys)
    typical = plain._replace(fun=sizes)
    # One call cannot repeat a random value, so there the program stands in for the claim.
    is_exact = keys is None and not campaign.task.noisy
    if is_exact and agree(plain, claimed, typical, program.eps):
        return result
    if not gives(problem, several, program, x, keys, plain, typical) or trace(problem, several) != program:
        raise ValueError(
            "the objective or a constraint was compiled, but a plain call at the answer gives something else. It has "
            "changed during the run, or takes another path when JAX traces it. Begin a new run with jit=False"
        )
    if several or not is_exact:
        return result
    violation = 0.0 if agree(plain._replace(fun=None), claimed, typical, program.eps) else float(plain.violation[0])
    status = Status.INFEASIBLE if violation else Status.ONLY_NAN if np.isnan(plain.fun[0]) else result.status
    return replace(result, fun=float(plain.fun[0]), violation=violation or result.violation, status=status)


def gives_saved_values(campaign: Campaign, problem: Problem, evaluator: Evaluator) -> bool:
    """Whether the problem is the one that a checkpoint was made with, as far as its answer and witnesses show."""
    task, saved = campaign.task, campaign.ledger.first
    job = Job(np.zeros((0, task.space.dim)), None, np.zeros(0, int)) if saved is None else saved.job
    outcomes = [] if saved is None else [saved.outcome.take(np.array([row])) for row in range(len(job.x))]
    best, typical = _reported(campaign, most=1), saved and saved.outcome
    is_own = best and np.isfinite(best[1].fun).all() and not campaign.ledger.is_borrowed(best[0])[0]
    if best and is_own and not (task.stochastic or (task.noisy and outcomes)):
        job, outcomes = job.join(Job(best[0], None, np.zeros(1, int))), [*outcomes, best[1]]
        typical = typical or best[1]._replace(fun=best[2])
    job, eps = job._replace(tickets=np.arange(len(job.x))), float(np.finfo(task.space.dtype).eps)

    doubted: dict[int, list[Outcome]] = {row: [] for row in range(len(outcomes))}
    for _ in range(_MOST_REPEATS):
        # A stochastic batch has one key, so it can only be repeated whole.
        again = job if task.stochastic and problem.batched else job.take(np.array([*doubted], int))
        for call in evaluate(evaluator, again):
            for place, row in enumerate(call.job.tickets.tolist()):
                doubted.get(row, []).extend([] if call.failure else [call.outcome.take(np.array([place]))])
        doubted = {row: seen for row, seen in doubted.items() if not _repeats(seen, outcomes[row], typical, eps)}
        # A noisy value that is one of a few, such as a win or a loss, can differ by chance and show no range.
        if not doubted or (task.noisy and not task.stochastic and len(doubted) < len(outcomes)):
            return True
    # A call that always fails proves nothing, unless all do.
    return len(doubted) < len(outcomes) and not any(doubted.values())


def _repeats(seen: list[Outcome], saved: Outcome, typical: Outcome | None, eps: float) -> bool:
    """Whether some calls at one point give its saved outcome, but for rounding and for noise."""
    if not seen or agree(seen[-1], saved, typical or saved, eps, least_scale=0):
        return bool(seen)
    values = np.array([np.append(each.fun, 0 if each.violation is None else each.violation) for each in [*seen, saved]])
    with np.errstate(invalid="ignore"):
        gaps, ranges = np.abs(values[:-1] - values[-1]).min(axis=0), np.ptp(values[:-1], axis=0)
    return bool(ranges.any() and (gaps <= _NOISE_RANGES * ranges).all())


def _reported(campaign: Campaign, most: int) -> tuple[np.ndarray, Outcome, np.ndarray] | None:
    """The answer's position and outcome (of a front, up to `most` points along it), and typical values for scale."""
    result, x, fun = campaign.summary()
    if not (result.nfev and len(x)):
        return None
    rows, history = np.unique(np.linspace(0, len(x) - 1, most).astype(int)), np.asarray(result.history)
    sizes = np.append(history[np.isfinite(history)][:1], fun[rows] if fun.ndim > 1 else [])
    return x[rows], Outcome(fun, np.atleast_1d(result.violation)).take(rows), sizes

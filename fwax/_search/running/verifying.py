"""Checks what rests on a guess or on a file against the user's own functions. These calls cost no budget."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from fwax._algorithms.interface.algorithm import answer
from fwax._base.checks import warn
from fwax._evaluators.calls import Caller, calls_for, constraints_at
from fwax._evaluators.compilation import Program, agree, is_faithful, outcome_of, trace
from fwax._problems.outcomes import Outcome
from fwax._problems.problem import Problem, parts_of
from fwax._runs.result import Result, Status
from fwax._search.campaign.campaign import Campaign

_MOST_REPEATS, _NOISE_SPANS = 4, 30


class Witness(NamedTuple):
    """Positions, the words of their keys, and what the problem's functions gave there."""

    x: np.ndarray
    keys: np.ndarray | None
    outcome: Outcome


def plain_outcome(problem: Problem, caller: Caller, x: np.ndarray, keys: np.ndarray | None) -> Outcome:
    return caller.outcome([caller(*call) for call in calls_for(problem, x, keys)])


def reported(campaign: Campaign, most: int) -> tuple[Witness, Outcome] | None:
    """The answer as the campaign has it (of a front, up to `most` points along it), and a typical value for scale."""
    run = campaign.search.snapshot()
    if run.progress.nfev == 0 or (run.swarm is None and campaign.search.has_several_objectives):
        return None
    best = run.progress.position, run.progress.fun, run.progress.violation
    x, fun, violation = jax.device_get(
        best if run.swarm is None else answer(campaign.search.algorithm, campaign.task, *run[:2])[:3]
    )
    if x.ndim == 1:
        x, fun, violation = x[None], fun[None], violation[None]
    else:
        rows = np.argsort(fun[:, 0])[np.unique(np.linspace(0, len(x) - 1, most).astype(int))]
        x, fun, violation = x[rows], fun[rows], violation[rows]
    keys = np.zeros((len(x), 2), np.uint32) if campaign.task.stochastic else None
    history = np.asarray(run.history.fun)
    typical = np.append(history[np.isfinite(history)][:1], fun if fun.ndim > 1 else [])
    return Witness(x, keys, Outcome(fun, violation)), Outcome(typical)


def confirmed(result: Result, campaign: Campaign, problem: Problem, program: Program) -> Result | None:
    """The result of a compiled run if plain calls at its answer agree with it, or None."""
    if (found := reported(campaign, most=3)) is None or (result.nfailed and not np.isfinite(result.fun).all()):
        return result
    (x, keys, claimed), typical = found
    several = campaign.search.has_several_objectives
    plain = plain_outcome(problem, Caller(problem, several), x, keys)
    typical = plain._replace(fun=typical.fun)
    # One call cannot repeat a random value, so there the program stands in for the claim.
    is_exact = keys is None and not campaign.task.noisy
    if is_exact and agree(plain, claimed, typical, program.eps):
        return result
    if not is_faithful(problem, several, program, x, keys, plain, typical):
        return None
    if not is_exact:
        return result
    if trace(problem, several) != program:
        return None
    is_half = program.eps > np.finfo(np.float32).eps  # XLA skips roundings to 16 bits, so there the two seldom agree
    if not is_half and not agree(plain, claimed, typical, program.eps**0.4):
        warn(
            f"the objective or a constraint magnifies rounding: compiled it gave {claimed.fun[0]} at the answer, and "
            f"called plainly {plain.fun[0]}. Pass jit=False if that matters, or jit=True if it does not"
        )
    if several:
        return result
    violation = 0.0 if agree(plain._replace(fun=None), claimed, typical, program.eps) else float(plain.violation[0])
    status = Status.INFEASIBLE if violation else Status.ONLY_NAN if np.isnan(plain.fun[0]) else result.status
    return replace(result, fun=float(plain.fun[0]), violation=violation or result.violation, status=status)


def gives_saved_values(campaign: Campaign, problem: Problem, caller: Caller, jit: bool, may_be_noisy: bool) -> bool:
    """Whether the problem is the one that a checkpoint was made with, as far as its best and first points show.

    Args:
        jit: The functions take only JAX arrays.
        may_be_noisy: Nothing that can be seen has changed, so a value that varies from call to call is no sign of it.
    """
    if (found := reported(campaign, most=1)) is None:
        return True
    witness, typical = found
    first = campaign.ledger.first and Witness(*campaign.ledger.first.job[:2], campaign.ledger.first.outcome)
    is_borrowed = campaign.ledger.is_borrowed(witness.x)[0]
    if (campaign.task.stochastic or campaign.task.noisy or is_borrowed) and first is not None:
        witness = first
    elif campaign.task.stochastic or is_borrowed:
        return may_be_noisy or is_borrowed
    elif not np.isfinite(witness.outcome.fun).all():
        return True
    # A looser constraint leaves the best point's violation at 0, but shows in its own value.
    if first is not None and parts_of(problem).constraints and not may_be_noisy:
        now = _compiled(first, problem, caller) if jit else constraints_at(problem, first.x, catch=caller.catch)
        if not agree(now._replace(fun=None), first.outcome, first.outcome, _eps(first), least_scale=0):
            return False
    return gives_again(witness, problem, caller, jit, may_be_noisy, typical)


def gives_again(
    witness: Witness,
    problem: Problem,
    caller: Caller,
    jit: bool,
    may_be_noisy: bool = True,
    typical: Outcome | None = None,
) -> bool:
    """Whether the functions give a witness's values now, but for rounding and for noise."""

    def measured() -> Outcome:
        return _compiled(witness, problem, caller) if jit else plain_outcome(problem, caller, witness.x, witness.keys)

    seen = [measured()]
    typical = seen[0]._replace(fun=(typical or witness.outcome).fun)
    if agree(seen[0], witness.outcome, typical, _eps(witness)):
        return True
    if caller.used_jax and agree(_compiled(witness, problem, caller), witness.outcome, typical, _eps(witness)):
        return True
    while may_be_noisy and len(seen) < _MOST_REPEATS:
        seen.append(measured())
        values = np.array([np.append(each.fun, 0 if each.violation is None else each.violation) for each in seen])
        saved = np.append(witness.outcome.fun, 0 if witness.outcome.violation is None else witness.outcome.violation)
        if not np.any(np.abs(values - saved).min(axis=0) > _NOISE_SPANS * np.ptp(values, axis=0)):
            return not np.isnan(values).all(axis=0).any()
    return False


def _compiled(at: Witness, problem: Problem, caller: Caller) -> Outcome:
    return outcome_of(problem, caller.several, trace(problem, caller.several), at.x, at.keys)


def _eps(witness: Witness) -> float:
    return float(np.finfo(witness.x.dtype).eps)

"""Decides whether an objective that uses JAX can be compiled, and runs it in chunks if so."""

import hashlib
import time
from typing import Any

import jax
import numpy as np

from fwax._algorithms.interface.arena import compiled_world
from fwax._base.programs import bounded_jit
from fwax._base.pytrees import Static
from fwax._base.stream import as_numpy, threefry_key
from fwax._problems.outcomes import Outcome
from fwax._problems.problem import Problem, measure
from fwax._runs.course import Course, advance, open_course
from fwax._search.monitor import Monitor
from fwax._search.replay import Plan
from fwax._search.walk import Position, Walk

_CHUNK_SECONDS = 0.25
_MOST_REMEMBERED = 64
_programs: dict[Any, str] = {}


def pure_program(problem: Problem, several: bool, x: np.ndarray, key_data: Any, seen: Outcome) -> str | None:
    """A digest of the objective's program, or None if it cannot be traced or differs from trace to trace.

    `seen` is what a plain call gave at `x`. If the program remembered from an earlier run no longer agrees
    with it, data that the function closes over has changed, so the function is traced anew.
    """
    try:
        name = jax.tree.structure(problem), several
        if name in _programs and agree(seen, _probe(problem, x, key_data, Static(several), Static(_programs[name]))):
            return _programs[name]
        first, second = (_digest(problem, several, x, key_data) for _ in range(2))
        if first != second:
            return None
        _probe(problem, x, key_data, Static(several), Static(first))  # compiled now, while the data is as traced
    except Exception:  # whatever tracing raises, plain calls are known to work
        return None
    if len(_programs) >= _MOST_REMEMBERED:
        _programs.clear()
    _programs[name] = first
    return first


def agree(first: Outcome, second: Outcome) -> bool:
    """Whether two outcomes are equal but for rounding."""
    pairs = list(zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=False))
    tolerance = max(np.finfo(np.result_type(b.dtype, np.float32)).eps for _, b in pairs) ** 0.75
    return all(np.allclose(np.asarray(a), np.asarray(b), rtol=tolerance, atol=0, equal_nan=True) for a, b in pairs)


def _measure(problem: Problem, x: Any, key_data: Any, several: Static, _program: Static) -> Outcome:
    keys = None if key_data is None else threefry_key(key_data)
    return measure(problem, x, keys, several.value)


_probe = bounded_jit(_measure)


def _digest(problem: Problem, several: bool, x: np.ndarray, key_data: Any) -> str:
    # A new function each time, or JAX would hand back its cached trace.
    traced = jax.jit(lambda *inputs: _measure(*inputs)).trace(problem, x, key_data, Static(several), Static(None))
    digest = hashlib.sha256(traced.lower().as_text().encode())
    for constant in traced.jaxpr.consts:
        digest.update(as_numpy(constant).tobytes())
    return digest.hexdigest()


def run_compiled(walk: Walk, problem: Problem, program: str, monitor: Monitor) -> None:
    """Advance in chunks short enough for Ctrl-C, the clock and the checkpoint to get their turn."""
    problem, generations = jax.tree.map(jax.numpy.asarray, problem), 1
    objectives = walk.position.objectives
    if walk.plan.algorithm._several_objectives and not objectives:
        objectives = _objectives_of(problem)
    while not walk.position.done:
        began = time.monotonic()
        course, done = _chunk(walk.plan, problem, walk.position.course, np.int32(generations), Static(program))
        walk.position = Position(course, objectives=objectives, done=bool(done))
        monitor.report()
        if monitor.check():
            return
        if monitor.callback is None:
            fitting = generations * _CHUNK_SECONDS / max(time.monotonic() - began, 1e-6)
            generations = int(np.clip(fitting, 1, min(8 * generations, 2**30)))


def _objectives_of(problem: Problem) -> tuple[int, ...]:
    """The shape of one point's values, which a checkpoint needs."""
    x = jax.ShapeDtypeStruct((1, problem.dim), problem._space.dtype)
    key_data = np.zeros((1, 2), np.uint32) if problem.stochastic else None
    return jax.eval_shape(_measure, problem, x, key_data, Static(True), Static(None)).fun.shape[1:]


@bounded_jit
def _chunk(plan: Plan, problem: Problem, course: Course | None, generations: Any, _program: Static) -> Any:
    world = compiled_world(problem, plan.algorithm._several_objectives)
    if course is None:
        course = open_course(plan.algorithm, plan.key, world, plan.terms)
    else:
        course = advance(plan.algorithm, plan.key, world, course, generations)
    return course, course.tally.done

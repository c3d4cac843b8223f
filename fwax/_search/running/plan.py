"""Turns a call of `minimize` or `pareto` into the plan by which it is carried out."""

import contextlib
import functools
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fwax._algorithms.interface.algorithm import accepted_task, mind_equalities, traits
from fwax._base.checks import flag, one_of, require_untraced
from fwax._base.types import Numbers
from fwax._evaluators.calls import Caller, constraints_at
from fwax._evaluators.choosing import Workers, read_workers
from fwax._evaluators.compilation import Program, faithful_program, trace
from fwax._evaluators.evaluator import Evaluator
from fwax._evaluators.in_thread import Compiled
from fwax._problems.problem import Problem, has_equality, parts_of, with_task
from fwax._search.arguments import Arguments, checked_task, key_from, steps_scope
from fwax._search.campaign.campaign import Plan
from fwax._search.running.witnesses import spread_points
from fwax._search.saving.checkpoint_file import CheckpointFile
from fwax._storage.files import optional_path


@dataclass(frozen=True, kw_only=True)
class RunPlan:
    """All that is decided about a run. Whether there is a `program` settles its precision and its device too.

    Attributes:
        search: The algorithm, the task and the key.
        jit: What the user or the other arguments demand. None leaves it to fwax.
        program: The compiled objective. The search is then in JAX's precision and on its default device. Without
            one, the objective is called from Python, and the search is in float64 and on the CPU.
    """

    problem: Problem
    search: Plan
    workers: Workers
    jit: bool | None
    log: Path | None
    known: Numbers
    takes_saved_seed: bool
    trusts_checkpoint: bool
    program: Program | None = None

    @property
    def several(self) -> bool:
        return traits(self.search.algorithm).several_objectives

    def scope(self) -> contextlib.AbstractContextManager[object]:
        return contextlib.nullcontext() if self.program else steps_scope(self.search.task)

    def evaluator(self, caller: Caller) -> Evaluator:
        if self.program:
            return Compiled(self.problem, caller, self.program)
        return self.workers.evaluator(self.problem, caller, one_by_one=self.log is not None)

    def with_program(self, program: Program) -> "RunPlan":
        task = replace(self.search.task, batch_size=None)  # the device is no longer the CPU
        task = accepted_task(self.search.algorithm, task.for_run(task.budget, task.target))
        return replace(self, program=program, search=self.search._replace(task=task))

    def if_faithful(self, first: np.ndarray) -> "RunPlan":
        """The compiled plan, if the program does as plain calls do at `first` and at spread points; or else this."""
        with self.scope():
            spread = spread_points(self.search.task)
            x = np.concatenate([first, spread[~self.search.guard(spread).skipped] if self.search.guard else spread])
        program = faithful_program(self.problem, self.several, x) if len(x) else None
        return self.with_program(program) if program else self


def read_plan(given: Arguments, file: CheckpointFile | None, can_stop: bool) -> RunPlan:
    """Check the arguments. Under `jit="auto"` the plan has no program yet, unless a checkpoint's run had one."""
    task, constraints, devices = parts_of(given.problem)
    if flag("polish", given.polish) and (task.stochastic or task.noisy):
        raise ValueError("polish=True needs a deterministic objective; leave out polish, or stochastic and noisy")
    if given.polish and task.residuals:
        raise ValueError("polish=True does not go with residuals=True, whose steps get the last digits; leave it out")
    if given.polish and given.optima is not None:
        raise ValueError("polish=True does not go with optima, each of which is searched to its end; leave it out")
    workers = read_workers(given.workers, given.timeout, given.catch, given.asynchronous)
    log = optional_path("log", given.log)
    if file and log and file.path.resolve() == log.resolve():
        raise ValueError(f"checkpoint and log are both {log}; give each a file of its own")
    jit = None if one_of("jit", given.jit, ("auto", True, False)) == "auto" else bool(given.jit)
    if given.workers is not None and (jit or devices):
        raise ValueError("workers call the objective from Python, so they do not go with jit=True or devices")
    # Only plain calls go into a log, whose rows cannot be taken back.
    if jit is None and (given.workers is not None or log or not task.space.compilable):
        jit = False
    require_untraced(given.problem.args)
    mind_equalities(given.algorithm, has_equality(given.problem))

    if file and file.is_float32 and given.dtype is None:
        task = replace(task, space=replace(task.space, precision="float32"))
    problem = with_task(given.problem, task.either_way())
    with steps_scope(task):
        task = task.seeking(given.confirm, given.optima)
        task = checked_task(task, given.algorithm, given.budget, given.target, None, can_stop)
        key = key_from(given.seed)
    guard = functools.partial(constraints_at, problem, only_guards=True, catch=workers.catch)
    has_guard = any(constraint.guards for constraint in constraints)
    plan = RunPlan(
        problem=problem,
        search=Plan(given.algorithm, task, key, bool(given.polish), guard if has_guard else None),
        workers=workers,
        jit=jit,
        log=log,
        known=given.known,
        takes_saved_seed=given.seed is None,
        trusts_checkpoint=flag("trust_checkpoint", given.trust_checkpoint),
    )
    if jit:
        return plan.with_program(trace(problem, plan.several))
    if jit is None and file and file.compiled:
        return plan.if_faithful(np.zeros((0, task.space.dim)))
    return plan

"""One call of `minimize` or `pareto`, from its first point to its result."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from fwax._algorithms.interface.algorithm import checked_terms
from fwax._algorithms.interface.arena import compiled_world
from fwax._algorithms.polish import Polish
from fwax._problems.outcomes import Outcome
from fwax._problems.problem import Problem
from fwax._runs.result import Result, Status
from fwax._search.calls import Caller, stack
from fwax._search.checkpoint import Checkpoint, checked_path, identity_of, save_checkpoint
from fwax._search.compilation import agree, pure_program, run_compiled
from fwax._search.evaluation import evaluate_here, evaluate_on
from fwax._search.monitor import Monitor, progress_bar
from fwax._search.replay import Plan
from fwax._search.summary import summarize
from fwax._search.walk import Walk
from fwax._storage.fingerprint import fingerprint

_POLISH_SHARE, _POLISH_GRADIENTS = 0.1, 300


class Search:
    """Attributes:
    legs: The global search, and then the polish if there is one.
    program: The digest of the compiled objective ("" if it is taken on trust), or None in the Python loop.
    """

    def __init__(
        self,
        problem: Problem,
        plan: Plan,
        polish: bool,
        checkpoint: Any,
        max_time: float | None,
        callback: Callable[[Result], Any] | None,
    ) -> None:
        self.problem, self.plan, self.several = problem, plan, plan.algorithm._several_objectives
        budget = plan.terms.budget
        self.reserve = min(int(_POLISH_SHARE * budget), _POLISH_GRADIENTS * (problem.dim + 1)) if polish else 0
        self.legs = [Walk(plan._replace(terms=plan.terms._replace(budget=budget - self.reserve)))]
        self.caller = Caller(problem, self.several)
        self.program: str | None = None
        self.decided = False
        self.path = None if checkpoint is None else checked_path(checkpoint)
        self.monitor = Monitor(max_time, callback, lambda: self.legs, self.result, self.save if self.path else None)
        if self.path:
            self.identity = identity_of(plan) | {
                "polish": self.reserve,
                "constraints": len(problem._constraints),
            }
            given = [constraint.source.value for constraint in problem._constraints]
            self.objective = fingerprint((problem.fun, problem.args, *given), with_code=True)

    def result(self, unfinished: Status = Status.RUNNING) -> Result:
        return summarize(self.plan, self.legs, unfinished, self.program is not None)

    def save(self) -> None:
        if self.path:
            compiled = self.program is not None if self.decided else None
            save_checkpoint(self.path, self.identity, self.legs, objective=self.objective, compiled=compiled)

    def run(self, jit: bool | None, executor: Any, progress: bool | None, any_seed: bool) -> Result:
        """Run to the end. `jit` is None to let the first evaluation decide; `any_seed` adopts a checkpoint's."""
        if self.path and self.path.exists():
            jit = self._resume(Checkpoint(self.path), jit, any_seed)
        self.save()  # an unwritable path should fail before any work is done
        self.monitor.bar = progress_bar(self.plan.terms.budget, progress, " evaluations")
        try:
            self._decide(jit)
            self._finish_leg(executor)
            if (
                len(self.legs) == 1
                and self.reserve
                and self.monitor.stop is None
                and self.result().status == Status.BUDGET
            ):
                self.legs.append(self._polish_leg())
                self._finish_leg(executor)
            self.monitor.show()
        except BaseException as error:
            self._keep_what_is_known(error)
            raise
        finally:
            if self.monitor.bar is not None:
                self.monitor.bar.close()
        self.save()
        return self.result(self.monitor.stop or Status.RUNNING)

    def _decide(self, jit: bool | None) -> None:
        """Choose between compiling and the Python loop. Only a function seen to use JAX is ever traced."""
        walk = self.legs[0]
        if jit is None:
            walk.settle()
            rows, batch = walk.waiting()[: None if self.problem.batched else 1], walk.batch()
            self.caller.watching = self.caller.used_jax = True
            evaluate_here(walk, rows, self.caller, self.monitor)
            self.caller.watching = False
            if self.caller.used_jax:
                seen = jax.tree.map(lambda values: values[rows], walk.position.outcome)
                keys = None if batch.keys is None else batch.keys[rows]
                self.program = pure_program(self.problem, self.several, batch.inside[rows], keys, seen)
        elif jit:
            self.program = self.program or ""
        self.decided = True

    def _finish_leg(self, executor: Any) -> None:
        walk, monitor = self.legs[-1], self.monitor
        if self.program is not None:
            run_compiled(walk, self.problem, self.program, monitor)
            return
        walk.settle()
        while not walk.position.done and monitor.stop is None:
            if executor is None:
                evaluate_here(walk, walk.waiting(), self.caller, monitor)
            else:
                evaluate_on(executor, walk, self.caller, monitor)
            walk.settle()
            monitor.report()
            monitor.check()

    def _polish_leg(self) -> Walk:
        course = self.legs[0].position.course
        assert course is not None
        algorithm = Polish(exact=self.program is not None and self._is_differentiable())
        terms = checked_terms(algorithm, self.plan.space, self.reserve, self.plan.terms.target, None)
        return Walk(self.plan._replace(algorithm=algorithm, terms=terms._replace(start=course.tally.position)))

    def _is_differentiable(self) -> bool:
        try:
            jax.eval_shape(lambda p: compiled_world(p, False).gradient(p._space.domain().lower), self.problem)  # type: ignore[misc]
        except (TypeError, ValueError, NotImplementedError):
            return False
        return True

    def _resume(self, saved: Checkpoint, jit: bool | None, any_seed: bool) -> bool | None:
        """Take up the saved run, and return how to run the objective from here on."""
        saved.require(self.identity, self.plan, ignore=["seed"] if any_seed else [])
        self.plan, self.identity["seed"] = self.plan._replace(key=saved.key()), saved.header["run"]["seed"]
        self.legs = [Walk(self.legs[0].plan._replace(key=saved.key()))]
        saved.restore(0, self.legs[0])
        compiled = saved.header.get("compiled")
        if compiled is not None and jit is not None and jit != compiled:
            raise saved.refusal(f"is from a run with jit={compiled}; pass that, and workers only with jit=False")
        if saved.header.get("objective") != self.objective and not self._gives_saved_best():
            raise saved.refusal(
                "is from another problem: the objective, its args or the constraints have changed, and do not give "
                "the saved best value again. fwax.AskTell.load still opens it"
            )
        if compiled is None:
            self.legs = [Walk(self.legs[0].plan)]
            return jit
        # The fingerprint keeps a program compiled for other closed-over data from being reused.
        self.program, self.decided = self.objective if compiled else None, True
        if len(saved.header["legs"]) > 1:
            self.legs.append(self._polish_leg())
            saved.restore(1, self.legs[1])
        return bool(compiled)

    def _gives_saved_best(self) -> bool:
        """One extra call tells a harmless edit, such as the repair of a crash, from a different problem."""
        course = self.legs[0].snapshot()
        if course is None or not np.isfinite(course.tally.fun):
            return True
        if self.problem.stochastic:
            return False
        tally, space = jax.device_get(course.tally), self.plan.space
        if self.problem.batched:
            found = Outcome(*self.caller(space.decode_batch(tally.position[None]), None, (1,)))
        else:
            found = stack([self.caller(space.decode_each(tally.position[None])[0])])
        return agree(found._replace(fun=found.fun.ravel()[0]), Outcome(tally.fun, tally.violation))

    def _keep_what_is_known(self, error: BaseException) -> None:
        try:
            self.save()
            result = self.result(Status.INTERRUPTED)
            error.fwax_result = result  # type: ignore[attr-defined]
        except Exception as second:  # the first error is the one to report
            error.add_note(f"fwax could not keep the run so far: {second!r}")
            return
        if result.nfev:
            kept = f" Repeat the call to resume from {self.path}." if self.path else ""
            best = "" if self.several else f", fun={result.fun:.6g},"
            error.add_note(
                f"fwax: the best of {result.nfev:,} evaluations{best} is this exception's `fwax_result`.{kept}"
            )

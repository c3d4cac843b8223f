"""One call of `minimize` or `pareto`, from its arguments to its result."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np

from fwax._base.devices import has_float64
from fwax._evaluators.calls import Caller, plain_outcome
from fwax._evaluators.compilation import fixed_keys, outcome_of
from fwax._evaluators.evaluator import Evaluator, Finished, Job, evaluate
from fwax._evaluators.in_thread import InThread
from fwax._problems.problem import parts_of, task_of
from fwax._problems.tracing import traced_form
from fwax._runs.result import Result, Status
from fwax._search.arguments import Arguments
from fwax._search.campaign.campaign import Campaign
from fwax._search.campaign.known import bring_in, read_known
from fwax._search.running import loop
from fwax._search.running.aux_values import AuxValues
from fwax._search.running.fit_errors import lacks_errors, with_errors_measured
from fwax._search.running.plan import RunPlan, read_plan
from fwax._search.running.verifying import confirmed, gives_saved_values
from fwax._search.running.watch import Watch
from fwax._search.running.witnesses import CANDIDATES, farthest_apart, spread_points
from fwax._search.saving.catching_up import keep_log
from fwax._search.saving.checkpoint_file import CheckpointFile
from fwax._storage.checkpoint import Checkpoint
from fwax._storage.files import optional_path

# Only a call that succeeds shows whether an objective uses JAX, so up to this many are made to find out.
_MOST_FIRST_CALLS = 8


def solve(given: Arguments) -> Result:
    """Make the plan, and carry it out. Under `jit="auto"`, the first point's plain call completes the plan."""
    watch, path = Watch(given.max_time, given.callback, given.progress), optional_path("checkpoint", given.checkpoint)
    file = CheckpointFile(path, given.problem) if path else None
    asks_for_float64 = given.dtype is not None and task_of(given.problem).space.precision == "float64"
    raises_precision = not has_float64() and (asks_for_float64 or (file is not None and file.calls_in_float64))
    precision = jax.enable_x64(True) if raises_precision else contextlib.nullcontext()
    with precision, jax.transfer_guard("allow"), contextlib.closing(watch):
        solver = Solver(plan := read_plan(given, file, watch.can_stop), watch, file, resumes=True)
        if (x := solver.first_point_with_jax()) is not None and (plan := plan.if_faithful(x)).program:
            solver = Solver(plan, watch, file, resumes=False)
        return solver.carry_out()


def _own_run(plan: RunPlan, saved: Checkpoint | None) -> int | None:
    """If a resumed run is given its own log as `known`, what marks its rows there."""
    is_file = isinstance(plan.known, str | os.PathLike)
    if saved and plan.log and is_file and Path(plan.known).expanduser().resolve() == plan.log.resolve():
        return (saved.header["log"] or {}).get("run")
    return None


class Solver:
    """A plan's campaign, with its checkpoint and its log."""

    def __init__(self, plan: RunPlan, watch: Watch, file: CheckpointFile | None, resumes: bool) -> None:
        self._plan, self._watch, self._file, self._calls_in_float64 = plan, watch, file, has_float64()
        self._caller = Caller(plan.problem, plan.several, plan.workers.catch)
        self._may_lack_residuals, saved = False, file.saved if file and resumes else None
        with plan.scope():
            known = read_known(plan.known, plan.search.task, plan.several, _own_run(plan, saved))
            self._campaign = self._resumed(file, saved) if file and saved else Campaign.begin(plan.search)
            if plan.log is not None and not saved:
                keep_log(self._campaign, plan.log)
            bring_in(known, self._campaign, plan.problem, plan.workers.catch)
            is_open = plan.jit is None and not (plan.program or self._campaign.nfev)
            self._compiled, self._aux = None if is_open else bool(plan.program), AuxValues(self._campaign)
            watch.follow(self._campaign, self._result, self._save if file else None)
            self._save()  # an unwritable path should fail before any work is done

    def first_point_with_jax(self) -> np.ndarray | None:
        """If it is still open whether to compile, evaluate a point, and return it if the functions used JAX there."""
        if self._compiled is not None:
            return None
        evaluator = InThread(self._plan.problem, self._caller)
        with self._keeping_what_is_known(), self._caller.noting_jax():
            for _ in range(_MOST_FIRST_CALLS):
                if (job := self._campaign.ask(None if self._plan.problem.batched else 1)) is None:
                    break
                for finished in (calls := evaluate(evaluator, job)):
                    self._tell(finished)
                if not calls[0].failure:
                    return job.x[:1] if self._caller.used_jax else None
        return None

    def carry_out(self) -> Result:
        plan, campaign, self._compiled = self._plan, self._campaign, bool(self._plan.program)
        with self._keeping_what_is_known():
            if plan.program and campaign.task.is_fit:
                self._caller.expect(traced_form(plan.problem))
            if plan.program and campaign.needs_no_host and not (plan.program.may_raise and plan.workers.catch):
                self._find_witnesses()
                loop.compiled_chunks(campaign, plan.problem, plan.program, self._watch)
            else:
                with contextlib.closing(plan.evaluator(self._caller)) as evaluator:
                    self._ask_and_tell(evaluator)
            if campaign.task.is_fit and self._caller.form is None:
                self._learn_form()
            result = self._result(self._watch.stop or Status.RUNNING, is_last=True)
            if self._watch.ran_out_of_time and result.status == Status.BUDGET:
                result = replace(result, status=Status.TIME)
            if plan.program and plan.jit is None:
                result = confirmed(result, campaign, plan.problem, plan.program)
            self._save(is_last=True)
            return self._aux.completed(result, plan.problem) if plan.problem.has_aux else result

    def _resumed(self, file: CheckpointFile, saved: Checkpoint) -> Campaign:
        """The campaign as its checkpoint and log have it, if it is this problem's."""
        plan, task = self._plan, self._plan.search.task
        campaign = file.resume(plan.search, plan.jit, plan.takes_saved_seed)
        if plan.trusts_checkpoint:
            campaign.ledger.set_first(None)
        else:
            with contextlib.closing(plan.evaluator(self._caller)) as evaluator:
                if not gives_saved_values(campaign, plan.problem, evaluator):
                    raise saved.refusal(
                        "is from another problem: the objective, its args or the constraints do not give the saved "
                        "values again. If it is the same problem, pass trust_checkpoint=True"
                    )
        if plan.log is not None:
            keep_log(campaign, plan.log, saved, plan.workers.at_once is not None)
            self._may_lack_residuals = task.is_fit
        campaign.ledger.recall()
        if (campaign.task.budget, campaign.task.target) != (task.budget, task.target):
            campaign.extend(task.budget, task.target)
        return campaign

    def _ask_and_tell(self, evaluator: Evaluator) -> None:
        plan, campaign = self._plan, self._campaign
        if plan.workers.at_once is not None:
            # Workers would stand idle while the algorithm compiles, so it does that first if it can.
            has_one_value = not (plan.several or parts_of(plan.problem).constraints or campaign.task.is_fit)
            campaign.expect_late_results(warm_up=has_one_value)
        loop.ask_and_tell(campaign, evaluator, self._tell, self._watch, plan.workers.at_once)

    def _find_witnesses(self) -> None:
        """Python sees no point of a run that is compiled whole, so some are evaluated for the checkpoint alone."""
        plan, task = self._plan, self._campaign.task
        if plan.program and self._file is not None and self._campaign.ledger.first is None:
            x = spread_points(task).astype(task.space.dtype)
            job = Job(x, fixed_keys(plan.problem, len(x)), np.arange(len(x)))
            with contextlib.suppress(Exception):  # the search may never come to a point at which a check fails
                outcome = outcome_of(plan.problem, plan.several, plan.program, job.x, job.keys)
                self._campaign.ledger.set_first(Finished(job, outcome))

    def _learn_form(self) -> None:
        """A finished run that is read from its checkpoint on trust has made no call."""
        _, x, fun = self._campaign.summary()
        if np.isfinite(fun).any():
            with contextlib.suppress(Exception):  # the residuals then stay in one row
                plain_outcome(self._plan.problem, self._caller, x, None)

    def _tell(self, finished: Finished) -> None:
        campaign, problem = self._campaign, self._plan.problem
        campaign.tell(finished)
        is_early = self._file is not None and campaign.nfev - len(finished.job.x) < CANDIDATES
        if is_early and not (finished.failure or (problem.stochastic and problem.batched)):
            campaign.ledger.set_first(farthest_apart(campaign.ledger.first, finished))
        if finished.aux:
            self._aux.add(finished)
        self._watch.saw_call(finished.seconds)

    def _result(self, unfinished: Status, is_last: bool = False) -> Result:
        plan, (result, x, fun) = self._plan, self._campaign.summary(unfinished)
        if is_last and self._may_lack_residuals and self._campaign.done and lacks_errors(result):
            with contextlib.closing(plan.evaluator(self._caller)) as evaluator:
                result = with_errors_measured(result, plan.search, x[0], evaluator)
        if result.residuals is not None and result.residuals.size and self._caller.form is not None:
            result = replace(result, residuals=self._caller.form.unravel(result.residuals))
        return replace(result, compiled=bool(self._compiled), aux=self._aux.at(x, fun))

    def _save(self, is_last: bool = False) -> None:
        if is_last and self._campaign.log is not None:
            self._campaign.log.close()
        if self._file is not None:
            self._file.save(self._campaign, self._compiled, self._calls_in_float64)

    @contextlib.contextmanager
    def _keeping_what_is_known(self) -> Iterator[None]:
        """The plan's scope, out of which an exception comes with the run so far."""
        with self._plan.scope():
            try:
                yield
            except BaseException as error:
                self._attach_result(error)
                raise

    def _attach_result(self, error: BaseException) -> None:
        try:
            result = self._result(Status.INTERRUPTED)
            vars(error)["fwax_result"] = replace(result, status=Status.INTERRUPTED) if result.success else result
            self._save(is_last=True)
        except Exception as second:  # the first error is the one to report
            error.add_note(f"fwax could not keep the run so far: {second!r}")
            return
        if result.nfev:
            kept = f" Repeat the call to resume from {self._file.path}." if self._file else ""
            best = "" if self._plan.several else f", fun={result.fun:.6g},"
            error.add_note(
                f"fwax: the best of {result.nfev:,} evaluations{best} is this exception's `fwax_result`.{kept}"
            )

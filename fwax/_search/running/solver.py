"""One call of `minimize` or `pareto`, from its arguments to its result."""

import contextlib
import functools
from dataclasses import replace

import numpy as np

from fwax._algorithms.interface.algorithm import mind_equalities, traits
from fwax._base.checks import flag, one_of, require_untraced, warn
from fwax._evaluators.calls import Caller, calls_for, constraints_at
from fwax._evaluators.choosing import read_workers
from fwax._evaluators.comparing import program_in_its_precision
from fwax._evaluators.compilation import Program, outcome_of
from fwax._evaluators.evaluator import Evaluator, Finished, Job
from fwax._evaluators.in_thread import Compiled, InThread
from fwax._evaluators.jax_reports import minding_compilations, unlogged_callback_errors
from fwax._evaluators.precision import in_own_precision, run_precision
from fwax._problems.problem import has_equality, parts_of, with_task
from fwax._problems.tracing import traced_form
from fwax._runs.result import Result, Status
from fwax._search.arguments import Arguments, checked_task, key_from, precision_scope
from fwax._search.campaign.campaign import Campaign, Plan
from fwax._search.campaign.known import bring_in, read_known
from fwax._search.campaign.ledger import Ledger
from fwax._search.campaign.summary import summarize
from fwax._search.running import loop
from fwax._search.running.aux_values import AuxValues
from fwax._search.running.verifying import confirmed, gives_saved_values
from fwax._search.running.watch import Watch
from fwax._search.saving.catching_up import keep_log
from fwax._search.saving.checkpoint_file import CheckpointFile
from fwax._storage.files import optional_path

# Only a call that succeeds shows whether an objective can be compiled.
_MOST_FIRST_CALLS = 8


class Solver:
    """Making one checks the arguments, and `solve` carries them out."""

    def __init__(self, given: Arguments) -> None:
        task, _, devices = parts_of(given.problem)
        self._given, self._problem = given, with_task(given.problem, task.either_way())
        if flag("polish", given.polish) and (task.stochastic or task.noisy):
            raise ValueError("polish=True needs a deterministic objective; leave out polish, or stochastic and noisy")
        if given.polish and task.residuals:
            raise ValueError(
                "polish=True does not go with residuals=True, whose steps get the last digits; leave it out"
            )
        self._workers = read_workers(given.workers, given.timeout, given.catch, given.asynchronous)
        self._path, self._log = optional_path("checkpoint", given.checkpoint), optional_path("log", given.log)
        if self._path and self._log and self._path.resolve() == self._log.resolve():
            raise ValueError(f"checkpoint and log are both {self._log}; give each a file of its own")
        self._jit = None if one_of("jit", given.jit, ("auto", True, False)) == "auto" else bool(given.jit)
        if given.workers is not None and (self._jit or devices):
            raise ValueError("workers call the objective from Python, so they do not go with jit=True or devices")
        # A log cannot be taken back if a guess turns out wrong.
        if self._jit is None and (given.workers is not None or self._log or not task.space.compilable):
            self._jit = False
        require_untraced(given.problem.args)
        mind_equalities(given.algorithm, has_equality(given.problem))
        self._is_trusting = flag("trust_checkpoint", given.trust_checkpoint)
        self._several, self._compiled = traits(given.algorithm).several_objectives, self._jit
        self._caller = Caller(given.problem, self._several)  # the latest, which knows the form of the residuals
        self._watch = Watch(given.max_time, in_own_precision(given.callback), given.progress)

    def solve(self) -> Result:
        given, (task, constraints, _) = self._given, parts_of(self._given.problem)
        guard = functools.partial(constraints_at, self._problem, only_guards=True, catch=self._workers.catch)
        with precision_scope(task), contextlib.ExitStack() as self._scopes, contextlib.closing(self._watch):
            task = checked_task(task, given.algorithm, given.budget, given.target, None, self._watch.can_stop)
            self._saw_calls = self._scopes.enter_context(minding_compilations())
            if self._workers.catch:
                self._scopes.enter_context(unlogged_callback_errors())
            has_guard = any(constraint.guards for constraint in constraints)
            self._plan = Plan(
                given.algorithm, task, key_from(given.seed), bool(given.polish), guard if has_guard else None
            )
            self._known = read_known(given.known, task, self._several)
            self._file = None if self._path is None else CheckpointFile(self._path, self._problem)
            if self._file is not None and self._file.take_saved_precision():
                self._search_in_float32()
            self._begin(resumes=True)
            self._save()  # an unwritable path should fail before any work is done
            try:
                return self._run()
            except BaseException as error:
                self._keep_what_is_known(error)
                raise

    def _begin(self, resumes: bool = False) -> None:
        if resumes and self._file is not None and self._file.saved is not None:
            self._campaign = campaign = self._resume(self._file)
            builds_on_own_log = (
                self._log and not isinstance(self._known, list) and self._known.resolve() == self._log.resolve()
            )
        else:
            self._campaign = campaign = Campaign(self._plan, Ledger(self._plan.task, keeps_all=False))
            builds_on_own_log = False
            if self._log is not None:
                keep_log(campaign, self._log)
        bring_in([] if builds_on_own_log else self._known, campaign, self._problem, self._workers.catch)
        self._aux = AuxValues(campaign)
        self._watch.follow(campaign, self._result, self._save if self._file else None)

    def _resume(self, file: CheckpointFile) -> Campaign:
        """The campaign as its checkpoint and log have it, if it is this problem's."""
        campaign, task = file.resume(self._plan, self._jit, any_seed=self._given.seed is None), self._plan.task
        self._plan, self._compiled = self._plan._replace(key=campaign.plan.key), file.compiled
        if self._log is not None:
            keep_log(campaign, self._log, file.saved, self._workers.at_once is not None)
        self._require_same_problem(file, campaign)
        campaign.ledger.recall()
        if (campaign.task.budget, campaign.task.target) != (task.budget, task.target):
            campaign.extend(task.budget, task.target)
        return campaign

    def _require_same_problem(self, file: CheckpointFile, campaign: Campaign) -> None:
        is_same, is_certain = file.compare_problem()
        if self._is_trusting and not is_same:
            campaign.ledger.set_first(None)
        if self._is_trusting or (is_same and is_certain):
            return
        caller = Caller(self._problem, self._several, self._workers.catch, used_jax=bool(self._compiled))
        if not gives_saved_values(campaign, self._problem, caller, bool(self._jit), may_be_noisy=is_same):
            raise file.refusal(
                "is from another problem: the objective, its args or the constraints do not give the saved values "
                "again. If it is the same problem, such as a noisy one after a repair, pass trust_checkpoint=True"
            )
        if self._compiled and not self._jit and not caller.used_jax:
            self._compiled = False
        if not is_same and campaign.done and campaign.task.budget == self._plan.task.budget:
            warn(
                f"the objective or its data has changed since the run in {self._path} ended. Its best point has the "
                "same value, so that answer is returned; if a better one may now exist, name another checkpoint"
            )

    def _run(self) -> Result:
        """Only a function seen to use JAX is ever traced, and then its answer is checked."""
        program, compiled = None, self._compiled if self._jit is None else self._jit
        if compiled is None:
            program = self._guess_from_first_call()
        elif compiled:
            program = program_in_its_precision(self._problem, self._several, bool(self._jit), None)
        if program is not None and run_precision().is_lowered and self._plan.task.space.dtype == np.float64:
            program = self._begin_in_float32(program)
        if program is not None and self._file is not None and self._campaign.ledger.first is None:
            self._note_first_outcome(program)
        result: Result | None = self._carry_out(program)
        if program is not None and self._jit is None:
            result = confirmed(result, self._campaign, self._problem, program)  # type: ignore[arg-type]
        if result is None:
            warn(
                "the compiled objective and constraints do not give what plain calls give at the answer, so that "
                "run is dropped and the search is made from Python. Pass jit=False to start there"
            )
            self._begin()
            result = self._carry_out(None)
        self._save(is_last=True)
        return self._aux.completed(result, self._problem) if self._problem.has_aux else result

    def _search_in_float32(self) -> None:
        """A compiled objective is part of the algorithm's program, so they share one precision."""
        self._scopes.enter_context(run_precision().own())
        task = self._plan.task
        self._plan = self._plan._replace(task=task.for_run(task.budget, task.target))

    def _begin_in_float32(self, program: Program) -> Program | None:
        if not self._jit and self._plan.task.space.past_float32:
            return None
        if self._file is not None and self._file.compiled and self._campaign.search.nfev:
            warn(
                f"the run in {self._path} called the objective in float64, where it is another function than in "
                "this program, so the search starts again in float32"
            )
        self._search_in_float32()
        self._begin()
        return program

    def _note_first_outcome(self, program: Program) -> None:
        x = np.asarray(self._campaign.search.state.batch.x)[:1]
        keys = np.zeros((1, 2), np.uint32) if self._problem.stochastic else None
        with contextlib.suppress(Exception) if self._workers.catch else contextlib.nullcontext():
            outcome = outcome_of(self._problem, self._several, program, x, keys)
            self._campaign.ledger.set_first(Finished(Job(x, keys, np.zeros(1, int)), outcome))

    def _guess_from_first_call(self) -> Program | None:
        self._caller = caller = Caller(self._problem, self._several, self._workers.catch, used_jax=True)
        evaluator = InThread(self._problem, caller)
        for _ in range(_MOST_FIRST_CALLS):
            if (job := self._campaign.ask(None if self._problem.batched else 1)) is None:
                break
            evaluator.submit(job)
            finished = evaluator.collect(np.inf)
            if evaluator.error is not None:
                raise evaluator.error
            self._tell(first := finished[0])
            if not first.failure and caller.used_jax:
                return program_in_its_precision(self._problem, self._several, False, first)
            if not first.failure or not evaluator.failed_in_jax:
                break
        return None

    def _carry_out(self, program: Program | None) -> Result:
        campaign, watch, workers, self._compiled = self._campaign, self._watch, self._workers, program is not None
        evaluator: Evaluator
        if program is not None and campaign.task.is_fit:
            self._caller.expecting(traced_form(self._problem))
        if program is not None and campaign.needs_no_host and not (program.may_raise and workers.catch):
            loop.compiled_chunks(campaign, self._problem, program, watch)
        else:
            if program is None:
                form, self._caller = self._caller.form, Caller(self._problem, self._several, workers.catch)
                evaluator = workers.evaluator(
                    self._problem, self._caller.expecting(form), one_by_one=self._log is not None
                )
            else:
                evaluator = Compiled(self._problem, self._several, program, workers.catch)
            with contextlib.closing(evaluator):
                if workers.at_once is not None:
                    campaign.search.expect_foreign()
                    # Workers would stand idle while the algorithm compiles, so it does that first if it can.
                    if campaign.search.at_first_batch and not (
                        self._several or parts_of(self._problem).constraints or campaign.task.is_fit
                    ):
                        campaign.search.warm_up()
                loop.ask_and_tell(campaign, evaluator, self._tell, watch, workers.at_once)
        if campaign.task.is_fit and self._caller.form is None:
            self._learn_form()
        result = self._result(watch.stop or Status.RUNNING)
        is_late = watch.ran_out_of_time and result.status == Status.BUDGET
        return replace(result, status=Status.TIME) if is_late else result

    def _learn_form(self) -> None:
        """A finished run that is read from its checkpoint has made no call."""
        _, x, fun = summarize(self._campaign)
        if np.isfinite(fun).any():
            with contextlib.suppress(Exception):  # the residuals then stay in one row
                self._caller.outcome([self._caller(*calls_for(self._problem, x, None)[0])])

    def _tell(self, finished: Finished) -> None:
        self._campaign.tell(finished)
        if finished.aux:
            self._aux.add(finished)
        self._watch.saw_call(finished.seconds)
        self._saw_calls(len(finished.job.x))

    def _result(self, unfinished: Status) -> Result:
        result, x, fun = summarize(self._campaign, unfinished)
        if result.residuals is not None and result.residuals.size and self._caller.form is not None:
            result = replace(result, residuals=self._caller.form.unravel(result.residuals))
        return replace(result, compiled=bool(self._compiled), aux=self._aux.at(x, fun))

    def _save(self, is_last: bool = False) -> None:
        if is_last:
            self._campaign.close()
        if self._file is not None:
            self._file.save(self._campaign, self._compiled, is_last)

    def _keep_what_is_known(self, error: BaseException) -> None:
        try:
            vars(error)["fwax_result"] = result = self._result(Status.INTERRUPTED)
            self._save(is_last=isinstance(error, Exception))  # Ctrl-C can come between the log and the ledger
        except Exception as second:  # the first error is the one to report
            error.add_note(f"fwax could not keep the run so far: {second!r}")
            return
        if result.nfev:
            kept = f" Repeat the call to resume from {self._path}." if self._path else ""
            best = "" if self._several else f", fun={result.fun:.6g},"
            error.add_note(
                f"fwax: the best of {result.nfev:,} evaluations{best} is this exception's `fwax_result`.{kept}"
            )

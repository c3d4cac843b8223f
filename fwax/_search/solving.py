"""One call of `minimize` or `pareto`, from its checked arguments to its result."""

import contextlib
import functools
from dataclasses import dataclass, replace
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np

from fwax._algorithms.interface.algorithm import Algorithm, mind_equalities, traits
from fwax._base.checks import flag, one_of, require_untraced, warn
from fwax._evaluators import compilation
from fwax._evaluators.calls import Caller, constraints_at
from fwax._evaluators.choosing import Workers, read_workers
from fwax._evaluators.comparing import program_in_its_precision
from fwax._evaluators.compilation import Program
from fwax._evaluators.evaluator import Evaluator, Finished, Job
from fwax._evaluators.in_thread import Compiled, InThread
from fwax._evaluators.precision import in_own_precision, run_precision
from fwax._problems.problem import Problem, has_equality, parts_of
from fwax._problems.task import Task
from fwax._runs.result import Result, Status
from fwax._search import loop
from fwax._search.arguments import checked_task, key_from, precision_scope
from fwax._search.campaign import Campaign
from fwax._search.earlier import Earlier, bring_in, keep_log, read_known
from fwax._search.resuming import CheckpointFile
from fwax._search.verifying import confirmed, with_aux
from fwax._search.watch import Watch
from fwax._storage.files import optional_path

# Only a call that succeeds shows whether an objective can be compiled.
_MOST_FIRST_CALLS = 8


def solve(given: SimpleNamespace) -> Result:
    """Check `minimize`'s arguments, and carry it out."""
    kinds = "x0 scale constraints equalities tolerance maximize batched stochastic noisy has_aux dtype devices"
    problem = Problem(given.fun, given.bounds, given.args, **{name: getattr(given, name) for name in kinds.split()})
    (task, _, devices), algorithm, polish = parts_of(problem), given.algorithm, flag("polish", given.polish)
    if polish and (task.stochastic or task.noisy):
        raise ValueError("polish=True needs a deterministic objective; leave out polish, or stochastic and noisy")
    workers = read_workers(given.workers, given.timeout, given.catch, given.asynchronous)
    checkpoint, log = (optional_path(name, getattr(given, name)) for name in ("checkpoint", "log"))
    if checkpoint and log and checkpoint.resolve() == log.resolve():
        raise ValueError(f"checkpoint and log are both {log}; give each a file of its own")

    jit = None if one_of("jit", given.jit, ("auto", True, False)) == "auto" else bool(given.jit)
    if given.workers is not None and (jit or devices):
        raise ValueError("workers call the objective from Python, so they do not go with jit=True or devices")
    # A log cannot be taken back if a guess turns out wrong.
    if jit is None and (given.workers is not None or log or not task.space.compilable):
        jit = False

    require_untraced(problem.args)
    mind_equalities(algorithm, has_equality(problem))
    watch = Watch(given.max_time, in_own_precision(given.callback), given.progress)
    with precision_scope(task):
        return Solver(
            problem=problem,
            algorithm=algorithm,
            task=checked_task(task, algorithm, given.budget, given.target, None, watch.can_stop),
            key=key_from(given.seed),
            any_seed=given.seed is None,
            polish=polish,
            jit=jit,
            workers=workers,
            watch=watch,
            checkpoint=checkpoint,
            trust_checkpoint=flag("trust_checkpoint", given.trust_checkpoint),
            log=log,
            known=read_known(given.known, task, traits(algorithm).several_objectives, log),
        ).solve()


@dataclass
class Solver:
    """The checked arguments, and the steps that carry them out.

    Attributes:
        jit: None to let the first evaluation decide.
        any_seed: The seed was left to chance, so a checkpoint's will do.
    """

    problem: Problem
    algorithm: Algorithm
    task: Task
    key: jax.Array
    any_seed: bool
    polish: bool
    jit: bool | None
    workers: Workers
    watch: Watch
    checkpoint: Path | None
    trust_checkpoint: bool
    log: Path | None
    known: Earlier | None

    def solve(self) -> Result:
        self._several = traits(self.algorithm).several_objectives
        with contextlib.ExitStack() as self._scopes:
            self._open_file()
            self._take_saved_precision()
            self._begin()
            self._save()  # an unwritable path should fail before any work is done
            try:
                return self._run()
            except BaseException as error:
                self._keep_what_is_known(error)
                raise
            finally:
                self.watch.close()

    def _open_file(self) -> None:
        terms = self.problem, self.algorithm, self.task, self.key, self.polish
        self._file = None if self.checkpoint is None else CheckpointFile(self.checkpoint, *terms)

    def _take_saved_precision(self) -> None:
        if self._file is None or self._file.saved is None:
            return
        header, precision = self._file.saved.header, run_precision()
        lowered = (header.get("objective") or {}).get("lowered")
        precision.has_unwatched = lowered is None
        if lowered and precision.is_raised:
            precision.lower()
            if header["run"]["dtype"] == "float32":
                self._search_in_float32()

    def _search_in_float32(self) -> None:
        """A compiled objective is part of the algorithm's program, so they share one precision."""
        self._scopes.enter_context(run_precision().own())
        self.task = self.task.for_run(self.task.budget, self.task.target)
        self.known = self.known and self.known._replace(x=self.known.x.astype(np.float32))
        self._open_file()

    def _begin(self, afresh: bool = False) -> None:
        file = self._file
        saved = None if afresh or file is None else file.saved
        if file is not None and saved is not None:
            campaign = file.resume(self.jit, self.any_seed)
        else:
            campaign = Campaign(self.algorithm, self.task, self.key, self.polish, [])
        if any(constraint.guards for constraint in parts_of(self.problem).constraints):
            campaign.filler.guard = functools.partial(constraints_at, self.problem, only_guards=True)
        if self.log is not None:
            keep_log(campaign, self.log, saved, any_point=self.workers.at_once is not None)
        if file is not None and saved is not None:
            file.require_same_problem(campaign, Caller(self.problem, self._several), self.jit, self.trust_checkpoint)
        if self.known is not None and not (saved and self.known.is_file(self.log)):
            bring_in(self.known, campaign, self.problem)
        self._campaign = campaign
        self.watch.follow(campaign, self._save if file else None)

    def _run(self) -> Result:
        """Only a function seen to use JAX is ever traced, and then its answer is checked."""
        program = self._choose_program()
        if program is not None and run_precision().is_lowered and self.task.space.dtype == np.float64:
            program = self._begin_in_float32(program)
        if program is not None and self._file is not None and self._campaign.first is None:
            self._note_first_outcome(program)
        result = self._carry_out(program)
        if program is not None and self.jit is None:
            if (checked := confirmed(result, self._campaign, self.problem, program)) is not None:
                result = checked
            else:
                warn(
                    "the compiled objective and constraints do not give what plain calls give at the answer, so that "
                    "run is dropped and the search is made from Python. Pass jit=False to start there"
                )
                self.watch.stop = None
                self._begin(afresh=True)
                result = self._carry_out(None)
        self._save()
        return with_aux(result, self._campaign, self.problem) if self.problem.has_aux else result

    def _choose_program(self) -> Program | None:
        file = self._file
        compiled = self.jit if self.jit is not None or file is None else file.compiled
        if compiled is None:
            return self._guess_from_first_call()
        if not compiled:
            return None
        return program_in_its_precision(self.problem, self._several, bool(self.jit), None)

    def _begin_in_float32(self, program: Program) -> Program | None:
        if not self.jit and self.task.space.past_float32:
            return None
        if self._file is not None and self._file.compiled and self._campaign.nfev:
            warn(
                f"the run in {self.checkpoint} called the objective in float64, where it is another function than in "
                "this program, so the search starts again in float32"
            )
        self._search_in_float32()
        self._begin(afresh=True)
        return program

    def _note_first_outcome(self, program: Program) -> None:
        x = np.asarray(self._campaign.search.state.batch.x)[:1]
        keys = np.zeros((1, 2), np.uint32) if self.problem.stochastic else None
        with contextlib.suppress(Exception) if self.workers.catch else contextlib.nullcontext():
            outcome = compilation.outcome_of(self.problem, self._several, program, x, keys)
            self._campaign.first = Finished(Job(x, keys, np.zeros(1, int)), outcome)

    def _guess_from_first_call(self) -> Program | None:
        campaign, caller = self._campaign, Caller(self.problem, self._several, self.workers.catch)
        evaluator, caller.used_jax = InThread(self.problem, caller), True
        for _ in range(_MOST_FIRST_CALLS):
            if (job := campaign.ask(None if self.problem.batched else 1)) is None:
                break
            evaluator.submit(job)
            finished = evaluator.collect(np.inf)
            if evaluator.error is not None:
                raise evaluator.error
            campaign.tell(first := finished[0])
            if not first.failure and caller.used_jax:
                return program_in_its_precision(self.problem, self._several, False, first)
            if not first.failure or not evaluator.failed_in_jax:
                break
        return None

    def _carry_out(self, program: Program | None) -> Result:
        campaign, watch = self._campaign, self.watch
        watch.compiled = program is not None
        if self._file is not None:
            self._file.compiled = watch.compiled
        evaluator: Evaluator
        if program is not None and campaign.needs_no_host and not (program.may_raise and self.workers.catch):
            campaign.known.remembers = False
            loop.compiled_chunks(campaign, self.problem, program, watch)
        else:
            if program is None:
                evaluator = self.workers.evaluator(self.problem, self._several, one_by_one=self.log is not None)
            else:
                evaluator = Compiled(self.problem, self._several, program, self.workers.catch)
            with contextlib.closing(evaluator):
                if self.workers.at_once is not None:
                    self._prepare_for_late_results()
                loop.ask_and_tell(campaign, evaluator, watch, self.workers.at_once)
        result = campaign.result(watch.stop or Status.RUNNING, watch.compiled)
        return (
            replace(result, status=Status.TIME) if watch.ran_out_of_time and result.status == Status.BUDGET else result
        )

    def _prepare_for_late_results(self) -> None:
        """Workers would stand idle while the algorithm compiles, so that is done first where its shapes are known."""
        search = self._campaign.search
        search.expects_foreign = True
        if search.at_first_batch and not (self._several or parts_of(self.problem).constraints):
            search.warm_up()

    def _save(self) -> None:
        if self._file is not None:
            self._file.save(self._campaign)

    def _keep_what_is_known(self, error: BaseException) -> None:
        try:
            result = self._campaign.result(Status.INTERRUPTED, self.watch.compiled)
            vars(error)["fwax_result"] = result
            self._save()
        except Exception as second:  # the first error is the one to report
            error.add_note(f"fwax could not keep the run so far: {second!r}")
            return
        if result.nfev:
            kept = f" Repeat the call to resume from {self.checkpoint}." if self.checkpoint else ""
            best = "" if self._several else f", fun={result.fun:.6g},"
            error.add_note(
                f"fwax: the best of {result.nfev:,} evaluations{best} is this exception's `fwax_result`.{kept}"
            )

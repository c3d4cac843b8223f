"""The checkpoint of one call of `minimize` or `pareto`: saving it, and deciding whether a call may resume from it."""

import hashlib
from pathlib import Path

import jax

from fwax._algorithms.interface.algorithm import Algorithm
from fwax._base.checks import warn
from fwax._base.surroundings import UNKNOWN, untouched
from fwax._evaluators.calls import Caller
from fwax._evaluators.compilation import functions_state
from fwax._evaluators.precision import run_precision
from fwax._problems.problem import Problem, parts_of
from fwax._problems.task import Task
from fwax._search import saving
from fwax._search.campaign import Campaign
from fwax._search.verifying import gives_saved_values
from fwax._storage.checkpoint import Checkpoint, read_checkpoint
from fwax._storage.files import write_atomically
from fwax._storage.fingerprint import fingerprint


class CheckpointFile:
    """Attributes:
    compiled: Whether the objective is compiled; None until that is decided.
    saved: What the file held when the call began.
    """

    def __init__(
        self, path: Path, problem: Problem, algorithm: Algorithm, task: Task, key: jax.Array, polish: bool
    ) -> None:
        self.path, self._problem, self._algorithm, self._task = path, problem, algorithm, task
        count = len(parts_of(problem).constraints)
        self._identity = saving.identity_of(algorithm, task, key, polish) | {"constraints": count}
        self._at_start = _by_hashed_path(functions_state(problem))
        self.compiled: bool | None = None
        self.saved = read_checkpoint(path.read_bytes(), str(path)) if path.exists() else None

    def save(self, campaign: Campaign) -> None:
        header, arrays, _ = saving.checkpoint_of(campaign, self._identity)
        self._at_start = untouched(self._at_start, _by_hashed_path(functions_state(self._problem)))
        header["objective"] = {
            "compiled": self.compiled,
            "digests": self._at_start,
            "lowered": run_precision().is_lowered,
        }
        write_atomically(self.path, Checkpoint(header, arrays).to_bytes())

    def resume(self, jit: bool | None, any_seed: bool) -> Campaign:
        """The saved campaign, with this call's budget and target. `any_seed` adopts the file's."""
        saved = self.saved
        assert saved is not None
        saving.require_same_run(saved, self._identity, self._algorithm, ["target", *["seed"] * any_seed])
        self._identity["seed"], self.compiled = saved.header["run"]["seed"], saved.header["objective"]["compiled"]
        if None not in (jit, self.compiled) and jit != self.compiled:
            raise saved.refusal(f"is from a run with jit={self.compiled}; pass that, and workers only with jit=False")
        campaign = saving.campaign_from(saved, self._algorithm, self._task)
        if (campaign.task.budget, campaign.task.target) != (self._task.budget, self._task.target):
            campaign.extend(self._task.budget, self._task.target)
        return campaign

    def require_same_problem(self, campaign: Campaign, caller: Caller, jit: bool | None, trusted: bool) -> None:
        """Call this once the campaign has all that its files hold."""
        assert self.saved is not None
        same, complete = self._compare(self.saved)
        if trusted and not same:
            campaign.first = None
        if trusted or (same and complete):
            return
        caller.used_jax = bool(self.compiled)
        if not gives_saved_values(campaign, self._problem, caller, bool(jit), may_be_noisy=same):
            raise self.saved.refusal(
                "is from another problem: the objective, its args or the constraints do not give the saved values "
                "again. If it is the same problem, such as a noisy one after a repair, pass trust_checkpoint=True"
            )
        if self.compiled and not jit and not caller.used_jax:
            self.compiled = False
        if not same and campaign.done:
            warn(
                f"the objective or its data has changed since the run in {self.path} ended. Its best point has the "
                "same value, so that answer is returned; if a better one may now exist, name another checkpoint"
            )

    def _compare(self, saved: Checkpoint) -> tuple[bool, bool]:
        """Whether all that can be seen of the problem's functions is as it was, and whether that is all there is."""
        objective = saved.header["objective"]
        if "digests" not in objective:
            given = [constraint.given.value for constraint in parts_of(self._problem).constraints]
            now = fingerprint((self._problem.fun, self._problem.args, *given), with_code=True)
            return now == objective["fingerprint"], False
        digests = objective["digests"]
        return digests == untouched(digests, self._at_start), not any(d.startswith(UNKNOWN) for d in digests.values())


def _by_hashed_path(digests: dict[str, str]) -> dict[str, str]:
    """Paths hold the keys of the user's dicts, which need not end up in a file."""
    return {hashlib.sha256(path.encode(errors="replace")).hexdigest()[:12]: digest for path, digest in digests.items()}

"""The checkpoint of one call of `minimize` or `pareto`."""

import hashlib
from pathlib import Path

from fwax._base.surroundings import UNKNOWN, untouched
from fwax._base.types import Json
from fwax._evaluators.compilation import functions_state
from fwax._evaluators.precision import run_precision
from fwax._problems.problem import Problem, parts_of
from fwax._search.campaign.campaign import Campaign, Plan
from fwax._search.saving import members
from fwax._storage.checkpoint import Checkpoint, read_checkpoint
from fwax._storage.files import write_atomically


class CheckpointFile:
    """Attributes:
    saved: What the file held when the call began.
    compiled: Whether that run's objective was compiled; None if that was not decided.
    """

    def __init__(self, path: Path, problem: Problem) -> None:
        self._path, self._problem, self._fingerprint = path, problem, _fingerprint(problem)
        self.saved = read_checkpoint(path.read_bytes(), str(path)) if path.exists() else None
        self._objective = (self.saved and self.saved.header.get("objective")) or {}
        self.compiled: bool | None = self._objective.get("compiled")

    def save(self, campaign: Campaign, compiled: bool | None, is_last: bool) -> None:
        """After the last save of a run, whatever its log gains is another run's."""
        header, arrays, _ = members.checkpoint_of(campaign, self._identity(campaign.plan))
        self._fingerprint = untouched(self._fingerprint, _fingerprint(self._problem))
        header["objective"] = {
            "compiled": compiled,
            "digests": self._fingerprint,
            "lowered": run_precision().is_lowered,
        }
        write_atomically(self._path, Checkpoint(header | {"ended": is_last}, arrays).to_bytes())

    def take_saved_precision(self) -> bool:
        """Call the functions as the saved run did. Returns whether that had moved its search to float32 too."""
        if self.saved is None:
            return False
        run_precision().resume(self._objective.get("lowered"))
        return run_precision().is_lowered and self.saved.header["run"]["dtype"] == "float32"

    def resume(self, plan: Plan, jit: bool | None, any_seed: bool) -> Campaign:
        """The saved campaign, unless it is another run's. `any_seed` adopts the file's."""
        assert self.saved is not None
        members.require_same_run(self.saved, self._identity(plan), plan.algorithm, ["target", *["seed"] * any_seed])
        if None not in (jit, self.compiled) and jit != self.compiled:
            raise self.refusal(f"is from a run with jit={self.compiled}; pass that, and workers only with jit=False")
        return members.campaign_from(self.saved, plan, keeps_all=False)

    def compare_problem(self) -> tuple[bool, bool]:
        """Whether all that can be seen of the problem's functions is as it was, and whether that is all there is."""
        if (digests := self._objective.get("digests")) is None:
            return True, False
        return digests == untouched(digests, self._fingerprint), not any(
            d.startswith(UNKNOWN) for d in digests.values()
        )

    def refusal(self, cause: str) -> ValueError:
        return Checkpoint({}, {}, str(self._path)).refusal(cause)

    def _identity(self, plan: Plan) -> dict[str, Json]:
        return members.identity_of(plan) | {"constraints": len(parts_of(self._problem).constraints)}


def _fingerprint(problem: Problem) -> dict[str, str]:
    """Paths hold the keys of the user's dicts, which need not end up in a file."""
    digests = functions_state(problem).items()
    return {hashlib.sha256(path.encode(errors="replace")).hexdigest()[:12]: digest for path, digest in digests}

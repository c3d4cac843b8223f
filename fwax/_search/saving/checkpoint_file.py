"""The checkpoint of one call of `minimize` or `pareto`."""

from pathlib import Path

from fwax._base.types import Json
from fwax._problems.problem import Problem, parts_of
from fwax._search.campaign.campaign import Campaign, Plan
from fwax._search.saving import members
from fwax._storage.checkpoint import Checkpoint, read_checkpoint
from fwax._storage.files import write_atomically


class CheckpointFile:
    """Attributes:
    saved: What the file held when the call began.
    compiled: Whether that run's objective was compiled; None if that was not decided.
    is_float32: That run's search was in float32.
    calls_in_float64: JAX had float64 on while that run called the user's functions.
    """

    def __init__(self, path: Path, problem: Problem) -> None:
        self.path, self._constraints = path, len(parts_of(problem).constraints)
        self.saved = read_checkpoint(path.read_bytes(), str(path)) if path.exists() else None
        objective = (self.saved and self.saved.header.get("objective")) or {}
        dtype = self.saved and self.saved.header["run"]["dtype"]
        self.compiled: bool | None = objective.get("compiled")
        self.is_float32 = dtype == "float32"
        self.calls_in_float64 = dtype == "float64" and bool(objective) and not objective.get("lowered")

    def save(self, campaign: Campaign, compiled: bool | None, calls_in_float64: bool) -> None:
        header, arrays, _ = members.checkpoint_of(campaign, self._identity(campaign.plan))
        header["objective"] = {"compiled": compiled, "lowered": not calls_in_float64}
        write_atomically(self.path, Checkpoint(header, arrays).to_bytes())

    def resume(self, plan: Plan, jit: bool | None, any_seed: bool) -> Campaign:
        """The saved campaign, unless it is another run's. `any_seed` adopts the file's."""
        saved = self.saved
        assert saved is not None
        if None not in (jit, self.compiled) and jit != self.compiled:
            raise saved.refusal(f"is from a run with jit={self.compiled}; pass that, and workers only with jit=False")
        free = ["target", "confirm", *["seed"] * any_seed]
        members.require_same_run(saved, self._identity(plan), plan.algorithm, free)
        return members.campaign_from(saved, plan, keeps_all=False)

    def _identity(self, plan: Plan) -> dict[str, Json]:
        return members.identity_of(plan) | {"constraints": self._constraints}

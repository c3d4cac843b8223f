"""A run that Python advances one batch at a time."""

from typing import Any, NamedTuple

import jax
import numpy as np

from fwax._algorithms.interface.arena import Answer
from fwax._base.programs import jitted
from fwax._problems.outcomes import Outcome
from fwax._runs.course import Course
from fwax._search.replay import Pause, Plan, replay


class Position(NamedTuple):
    """Where a run stands. It is replaced whole, so an interruption never finds it half changed.

    Attributes:
        course: The run as the current turn found it; None during the start.
        turn: The turn within the generation.
        told: The turn's finished batches.
        pause: The batch being evaluated.
        answered, outcome: Which of its rows have values, and those values.
        objectives: The shape of one point's value.
    """

    course: Course | None = None
    turn: int = 0
    told: tuple[Answer, ...] = ()
    pause: Pause | None = None
    answered: Any = None
    outcome: Outcome | None = None
    objectives: tuple[int, ...] = ()
    done: bool = False


def _replay(leaves: list[Any], *position: Any, structure: Any, stage: int, closes: bool) -> Any:
    return replay(structure.unflatten(leaves), *position, stage=stage, closes=closes)


class Walk:
    def __init__(self, plan: Plan) -> None:
        self.plan, self.position = jax.tree.map(jax.numpy.asarray, plan), Position()
        # Flattened once: taking the plan apart on every call would cost as much as a small generation.
        self._leaves, self._structure = jax.tree.flatten(self.plan)
        self._dtype, self._replay = plan.space.dtype, jitted(_replay, self._structure, ("structure", "stage", "closes"))
        self._stages = [i for i, stage in enumerate(plan.algorithm.stages()) for _ in range(stage.repeats)]

    def waiting(self) -> np.ndarray:
        """The rows of the current batch that have no value yet."""
        pause = self.position.pause
        return np.zeros(0, int) if pause is None else np.flatnonzero(pause.live & ~self.position.answered)

    def evaluations(self) -> int:
        """How many points have values so far."""
        now = self.position
        this_turn = (*(answer.live for answer in now.told), now.answered)
        earlier = 0 if now.course is None else int(now.course.tally.nfev)
        return earlier + sum(int(np.sum(rows)) for rows in this_turn if rows is not None)

    def batch(self) -> Pause:
        assert self.position.pause is not None
        return self.position.pause

    def store(self, rows: np.ndarray, outcome: Outcome) -> None:
        """Note the values of some rows of the current batch."""
        now, shape = self.position, outcome.fun.shape[1:]
        if now.objectives and shape != now.objectives:
            raise ValueError(f"the objective returned {shape[0]} values, after {now.objectives[0]} at earlier points")
        before = now.outcome or self._blank(len(now.answered), shape)
        answered, fun, violation = now.answered.copy(), before.fun.copy(), before.violation
        with np.errstate(over="ignore"):
            answered[rows], fun[rows] = True, outcome.fun
            if outcome.violation is not None:
                violation = np.zeros(len(fun), self._dtype) if violation is None else violation.copy()
                violation[rows] = outcome.violation
        self.position = now._replace(answered=answered, outcome=Outcome(fun, violation), objectives=shape)

    def settle(self) -> None:
        """Go on until some point needs a value, or the run is over."""
        while not self.position.done and not len(self.waiting()):
            self.position = self._next(self.position)

    def snapshot(self) -> Course | None:
        """The course as if the budget ended now, so that every value so far counts. None if there is none."""
        now = self.position
        if now.told or now.outcome is not None:
            now = self._next(now)
            while now.pause is not None:
                now = self._next(now)
        return now.course

    def _blank(self, rows: int, objectives: tuple[int, ...]) -> Outcome:
        return Outcome(np.zeros((rows, *objectives), self._dtype))

    def _next(self, now: Position) -> Position:
        told = now.told
        if now.pause is not None:
            told += (Answer(now.pause.x, now.answered, now.outcome or self._blank(len(now.answered), now.objectives)),)
        closes = now.course is None or now.turn == len(self._stages) - 1
        static = {"structure": self._structure, "stage": self._stages[now.turn], "closes": closes}
        found = self._replay(self._leaves, now.course, told, np.uint32(now.turn), **static)
        if isinstance(found, Pause):
            pause = Pause(*(None if part is None else np.asarray(part) for part in found))
            return now._replace(told=told, pause=pause, answered=np.zeros(len(pause.live), bool), outcome=None)
        return Position(found[0], 0 if closes else now.turn + 1, objectives=now.objectives, done=bool(found[1]))

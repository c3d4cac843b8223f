"""Chooses the wrappers that a task needs."""

from fwax._algorithms.interface.fits import with_errors
from fwax._algorithms.interface.noise import with_retests
from fwax._algorithms.interface.procedure import Procedure
from fwax._algorithms.interface.seeded_noise import with_seeded_retests
from fwax._algorithms.interface.window import with_window
from fwax._problems.task import Task


def for_task(procedure: Procedure, task: Task, needs_box: bool, is_seeded: bool) -> Procedure:
    if needs_box and task.scale is not None:
        procedure = with_window(procedure)
    if task.noisy:
        procedure = with_seeded_retests(procedure) if is_seeded else with_retests(procedure)
    return with_errors(procedure) if task.is_fit else procedure

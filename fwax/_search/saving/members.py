"""A campaign as the named members of a checkpoint, and back. docs/formats.md lists them.

Every name is spelt out here, so that renaming a field elsewhere does not change the files. A member that a file lacks
is taken as empty, so an optional one can be added without a new version.
"""

import json
from collections.abc import Collection
from dataclasses import replace

import jax
import numpy as np

from fwax._algorithms.interface.algorithm import Algorithm, answer, revision
from fwax._algorithms.interface.fits import fit_of
from fwax._algorithms.interface.progress import Progress
from fwax._algorithms.polish import Polish
from fwax._base.programs import bounded_jit
from fwax._base.stream import as_numpy, is_key
from fwax._base.types import Json, PyTree
from fwax._evaluators.evaluator import Finished, Job
from fwax._problems.outcomes import Outcome, OutcomeShape, in_shape
from fwax._problems.task import Task
from fwax._runs.generations import History, RunState
from fwax._runs.optimizer import layout_of, told_in_turn
from fwax._runs.pausing import START, Layout
from fwax._search.campaign.campaign import Campaign, Plan
from fwax._search.campaign.ledger import ALGORITHM, EARLIER, FormerAnswer, Ledger, Rows, ToldPoints
from fwax._search.stepping.batch import OpenBatch
from fwax._search.stepping.search import Search
from fwax._storage.checkpoint import FORMAT_VERSION, Checkpoint
from fwax._storage.descriptions import are_alike, describe, same_algorithm

Arrays = dict[str, np.ndarray]
_COUNTS = ("budget", "nfev", "nit", "skipped")
_OUTCOME_MEMBERS = ("value", "violation", "constraints", "equalities", "skipped", "residuals")
_FORMER_MEMBERS = ("x", "value", "value_error", "residuals", "errors", "covariance")
_ROW_MEMBERS = ("number", "x", "keys", "origin", "status", "slot", "sent")


def identity_of(plan: Plan) -> dict[str, Json]:
    """The header's `run`: what a call must share with a file to resume from it, and the budget and target."""
    algorithm, task, key, polish, _ = plan
    identity = {
        "algorithm": describe(algorithm),
        "bounds": describe(task.space.bounds()),
        "dtype": task.space.dtype.name,
        "budget": task.budget,
        "target": task.target,
        "x0": describe(task.x0),
        "seed": [str(jax.random.key_impl(key)), as_numpy(key).tolist()],
        "maximize": task.maximize,
        "stochastic": task.keying,
        "noisy": task.noisy,
        "scale": describe(task.scale),
        "tolerance": task.tolerance,
        "polish": polish,
        "residuals": task.residuals or None,
    }
    identity |= {name: count for name, count in (("confirm", task.confirm), ("optima", task.optima)) if count}
    return json.loads(json.dumps(identity))


def require_same_run(saved: Checkpoint, identity: dict[str, Json], algorithm: Algorithm, free: Collection[str]) -> None:
    """Refuse the checkpoint of another run. The entries named in `free` may differ."""
    theirs = saved.header["run"]

    def differs(name: str) -> bool:
        if name == "algorithm":
            return not same_algorithm(
                theirs[name], algorithm, saved.header["searches"][0]["revision"] < revision(algorithm)
            )
        if name == "budget":
            return identity[name] < theirs[name]
        unrecorded = (name == "tolerance" and theirs[name] is None) or (name == "noisy" and theirs["stochastic"])
        return not unrecorded and not are_alike(theirs.get(name), identity.get(name))

    if differing := [name for name in identity | {"optima": None} if name not in free and differs(name)]:
        then = "".join(f", where {name} was {theirs.get(name)}" for name in differing if name in ("budget", "dtype"))
        cure = "Repeat that run's call" + (", with that budget or a larger one" if "budget" in differing else "")
        raise saved.refusal(f"is from a run that differs in {' and '.join(differing)}{then}. {cure}")


def saved_key(saved: Checkpoint) -> jax.Array:
    generator, words = saved.header["run"]["seed"]
    return jax.random.wrap_key_data(jax.numpy.array(words, np.uint32), impl=generator)


def checkpoint_of(campaign: Campaign, identity: dict[str, Json]) -> Checkpoint:
    ledger, log, searches = campaign.ledger, campaign.log, []
    arrays = _inside("ledger", dict(zip(_ROW_MEMBERS, ledger.rows, strict=True))) if len(ledger.rows.x) else {}
    for number, search in enumerate(campaign.searches):
        entry, members = _search_members(search)
        searches.append({"kind": "polish" if number else "global", **entry})
        arrays |= _inside(f"search{number}", members)
    for folder, (x, origin, outcome) in (("told", ledger.told), ("unshown", ledger.to_inject)):
        arrays |= _inside(folder, {"x": x, "origin": origin, **_outcome_members(outcome)}) if len(x) else {}
    if (first := ledger.first) is not None:
        arrays |= _inside("first", {"x": first.job.x, "keys": first.job.keys, **_outcome_members(first.outcome)})
    if ledger.former is not None:
        arrays |= _inside("former", dict(zip(_FORMER_MEMBERS, ledger.former, strict=True)))
    header = {
        "run": identity,
        "searches": searches,
        "next number": ledger.next_number,
        "sources": sorted(ledger.sources),
        "failed": ledger.nfailed,
        "constraint counts": ledger.constraint_counts,
        "spares": campaign.spares,
        "idle": campaign.idle,
        "few calls": campaign.task.few_calls,
        "log": log and {"path": str(log.path), "run": log.run, "unwritten": log.unwritten},
    }
    optional = {"adapts tolerance": campaign.task.adapts_tolerance, "batch size": campaign.task.batch_size}
    return Checkpoint(header | {name: value for name, value in optional.items() if value}, arrays)


def campaign_from(saved: Checkpoint, plan: Plan, keeps_all: bool) -> Campaign:
    """The saved campaign, with the seed, budget and target that it had."""
    header, run = saved.header, saved.header["run"]
    terms = {"budget": run["budget"], "target": run["target"], "few_calls": header.get("few calls", False)}
    terms["adapts_tolerance"] = header.get("adapts tolerance", False)
    terms["batch_size"] = header.get("batch size", plan.task.batch_size)
    plan = plan._replace(task=replace(plan.task, **terms), key=saved_key(saved))
    if header["searches"][0]["revision"] > revision(plan.algorithm):
        raise ValueError(f"checkpoint {saved.name} comes from a newer fwax ({header.get('fwax')}); upgrade fwax")
    try:
        stored, counts = saved.under("ledger"), header.get("constraint counts")
        rows = Rows(*(stored[name].copy() if name in stored else None for name in _ROW_MEMBERS)) if stored else None  # type: ignore[arg-type]
        ledger = Ledger(plan.task, keeps_all, rows, header["next number"], header["failed"], counts and tuple(counts))
        for folder, add in (("told", ledger.keep), ("unshown", ledger.add_to_inject)):
            if members := saved.under(folder):
                add(ToldPoints(members["x"], members["origin"], _outcome_from(members)))
        if first := saved.under("first"):
            ledger.set_first(Finished(Job(first["x"], first.get("keys"), np.zeros(0, int)), _outcome_from(first)))
        if former := saved.under("former"):
            ledger.set_former(FormerAnswer(former["x"], former["value"], *map(former.get, _FORMER_MEMBERS[2:])))
        ledger.sources.update(header["sources"])
        searches = [_search_from(saved, number, plan, ledger) for number in range(len(header["searches"]))]
        return Campaign(plan, ledger, searches, header["idle"], header["spares"])
    except KeyError as member:
        raise saved.refusal(f"is damaged: it lacks {member}") from None


def _outcome_members(outcome: Outcome | None) -> Arrays:
    return {} if outcome is None else dict(zip(_OUTCOME_MEMBERS, outcome, strict=True))


def _outcome_from(members: Arrays) -> Outcome:
    return Outcome(members["value"], *map(members.get, _OUTCOME_MEMBERS[1:]))


def _inside(folder: str, members: dict[str, PyTree]) -> Arrays:
    return {f"{folder}/{name}": as_numpy(array) for name, array in members.items() if array is not None}


def _search_members(search: Search) -> tuple[dict[str, Json], dict[str, PyTree]]:
    state, batch, shape = search.state, search.batch, search.shape or OutcomeShape()
    (swarm, progress, history), turn, told = state.run, int(state.turn), int(state.told_count)
    entry = {
        "revision": revision(search.algorithm),
        **{name: int(getattr(progress, name)) for name in _COUNTS},
        "turn": turn,
        "told": told,
        "objectives": shape.objectives,
        "constrained": shape.constrained,
        "constraints": shape.constraints,
        "equalities": shape.equalities,
        "residuals": shape.residuals,
    }
    members: dict[str, PyTree] = {
        "x0": state.x0,
        "best/x": progress.position,
        "best/value": progress.fun,
        "best/violation": progress.violation,
        "best/score": progress.score,
        "best/key": progress.key_words,
        "best/tolerances": progress.tolerances,
        "best/failed": progress.nfailed,
        "best/failure_rate": progress.failure_rate,
        "best/floor": progress.floor if np.isfinite(progress.floor) else None,
        "best/hits": progress.hits,
        "history/value": history.fun,
        "history/nfev": history.nfev,
    }
    if turn != START:
        members |= {f"swarm/{number}": leaf for number, leaf in enumerate(jax.tree.leaves(swarm))}
        if search.has_several_objectives:
            x, fun, violation = answer(search.algorithm, search.task, swarm, progress)[:3]
            members |= {"front/x": x, "front/value": fun, "front/violation": violation}
    for number, done in enumerate(told_in_turn(search.optimizer, state)):
        members |= _inside(f"told{number}", {"x": done.x, "told": done.live, **_outcome_members(done.outcome)})
    if batch is not None and not search.counts.done:
        asked = {"x": np.asarray(state.batch.x)[: len(batch.x)], "keys": batch.keys, "wanted": batch.wanted}
        told_rows = {"told": batch.told, "foreign": batch.foreign, "foreign_x": batch.foreign_x}
        members |= _inside("batch", asked | told_rows | _outcome_members(batch.outcome))
    return entry, members


def _search_from(saved: Checkpoint, number: int, plan: Plan, ledger: Ledger) -> Search:
    entry, members = saved.header["searches"][number], saved.under(f"search{number}")
    algorithm = Polish() if number else plan.algorithm
    task = replace(plan.task, budget=entry["budget"], x0=members.get("x0"))
    run = _run_from(entry, members, task) if "best/x" in members else None
    counts = entry["constraints"], entry["equalities"], entry.get("residuals", 0)
    shape = OutcomeShape(tuple(entry["objectives"]), entry["constrained"], *counts)
    names = [f"search{number}/{name}" for name in (*(f"told{index}" for index in range(entry["told"])), "batch")]
    *told, batch = (_batch_from(saved.under(name)) for name in names)
    search, is_same = Search.begin(algorithm, task, plan.key, run), entry["revision"] == revision(algorithm)
    state, batches = search.state, [*filter(None, [*told, batch])]
    if run is not None and entry["turn"] != START:
        stored, layout = saved.under(f"search{number}/swarm"), layout_of(replace(search.optimizer, room=shape), state)
        leaves = [stored[str(place)] for place in range(len(stored))]
        swarm = _swarm_from(leaves, layout.swarm)
        is_same = is_same and swarm is not None and _are_its_batches(batches, layout, entry["turn"])
        state = state._replace(run=run._replace(swarm=swarm), turn=np.int32(entry["turn"]))
        if (not is_same and task.noisy) or (task.is_fit and (not is_same or saved.header["version"] < FORMAT_VERSION)):
            _keep_errors(ledger, leaves, layout.swarm._replace(inner=None), task, run.progress)
    elif batches:
        is_same = is_same and len(batches[0].x) == len(search.open_batch().x)
    has_shape = entry["turn"] != START or entry["told"] or "batch/value" in members
    if not is_same:
        if run is not None and entry["nfev"] and not number:  # one that goes on will choose its start itself
            task = replace(task, x0=run.progress.position if run.progress.done else None)
        search = Search.begin(algorithm, task, plan.key, run)
        if has_shape:
            search.admit(shape.blank(1, task.space.dtype))
        _take_over(search, ledger, members, shape, batches, task.target)
        if number == len(saved.header["searches"]) - 1:
            ledger.detach_from_batch()
        return search
    search = Search(algorithm, task, state, shape=shape if has_shape else None)
    search.restore(told, batch)  # type: ignore[arg-type]
    if len(ledger.told.x) and ledger.told.origin.any():
        search.expect_foreign()
    return search


def _run_from(entry: dict[str, Json], members: Arrays, task: Task) -> RunState:
    progress = Progress(
        **{name: np.int32(entry[name]) for name in _COUNTS},
        goal=task.space.dtype.type(0 if task.target is None else task.sign.flat[0] * task.target),
        has_goal=np.bool_(task.target is not None),
        position=members["best/x"],
        score=members["best/score"],
        fun=members["best/value"],
        violation=members["best/violation"],
        floor=members.get("best/floor", np.full_like(members["best/score"], np.inf)),
        key_words=members.get("best/key", np.zeros(2, np.uint32)) if task.stochastic else None,
        tolerances=members.get("best/tolerances"),
        nfailed=members.get("best/failed", np.zeros((), np.int32)) if task.noisy else None,
        failure_rate=members.get("best/failure_rate", np.zeros_like(members["best/score"])) if task.noisy else None,
        confirm=None if task.confirm is None else np.array(task.confirm, np.int32),
        hits=None if task.confirm is None else members.get("best/hits", np.zeros((), np.int32)),
    )
    return RunState(None, progress, History(members["history/value"], members["history/nfev"]))


def _swarm_from(stored: list[np.ndarray], shapes: PyTree) -> PyTree:
    """The stored leaves in the structure of today's swarm, or None if they do not fit it."""
    likes, structure = jax.tree.flatten(shapes)
    if len(likes) != len(stored):
        return None
    leaves: list[PyTree] = list(stored)
    for number, like in enumerate(likes):
        plain = jax.eval_shape(jax.random.key_data, like) if is_key(like) else like
        if (leaves[number].shape, leaves[number].dtype) != (plain.shape, plain.dtype):
            return None
        if is_key(like):
            generator = jax.random.key_impl(jax.numpy.zeros((), like.dtype))
            leaves[number] = jax.random.wrap_key_data(leaves[number], impl=generator)
    return jax.tree.unflatten(structure, leaves)


def _are_its_batches(batches: list[OpenBatch], layout: Layout, turn: int) -> bool:
    """Whether the algorithm still makes batches of these sizes in this turn."""
    sizes = [max(1, pause.rows) for pause in layout.pauses_of(turn)]
    return bool(sizes) and [len(batch.x) for batch in batches] == sizes[: len(batches)]


def _keep_errors(ledger: Ledger, leaves: list[np.ndarray], shapes: PyTree, task: Task, progress: Progress) -> None:
    """A noisy answer's error and a fit's come from the last leaves, which are not the algorithm's own."""
    if (outer := _swarm_from(leaves[-len(jax.tree.leaves(shapes)) :], shapes)) is not None:
        if task.noisy:
            errors: PyTree = (outer.fun_error,)
        else:  # earlier releases gave errors whether or not a fit had converged
            residuals, found = bounded_jit(fit_of)(task, outer, progress._replace(floor=progress.score))
            errors = None, residuals, *found[:2]
        ledger.set_former(FormerAnswer(*jax.device_get((progress.position, progress.fun, *errors))))


def _batch_from(members: Arrays) -> OpenBatch | None:
    if not members:
        return None
    outcome = _outcome_from(members) if "value" in members else None
    asked = members["x"], members.get("keys"), members.get("wanted", members["told"])
    return OpenBatch(*asked, members["told"], outcome, members.get("foreign"), members.get("foreign_x"))


def _take_over(
    search: Search, ledger: Ledger, members: Arrays, shape: OutcomeShape, batches: list[OpenBatch], target: float | None
) -> None:
    """An algorithm that has been revised starts again. It is shown the answer and the points of its open turn."""
    task, found = search.task, []
    if "front/x" in members:
        found.append((members["front/x"], Outcome(members["front/value"], members["front/violation"])))
    elif "best/x" in members and np.isfinite(members["best/value"]) and not shape.objectives:
        found.append((members["best/x"][None], Outcome(members["best/value"][None], members["best/violation"][None])))
    found = [(x, outcome if shape.constrained else Outcome(outcome.fun)) for x, outcome in found]
    for batch in batches:
        x = np.asarray(task.space.domain().clip(jax.numpy.asarray(batch.x)))
        slots = np.setdiff1d(batch.free_slots(), ledger.rows.slot)
        ledger.enqueue(x[slots], None if batch.keys is None else batch.keys[slots], ALGORITHM, slots)
        if batch.outcome is not None and batch.told.any():
            x = x if batch.foreign is None else np.where(batch.foreign[:, None], batch.foreign_x, x)  # type: ignore[arg-type]
            found.append((x[batch.told], in_shape(batch.outcome.take(batch.told), shape, float)))
            search.note(*found[-1])
    for x, outcome in found:
        ledger.add_to_inject(told := ToldPoints(x, np.full(len(x), EARLIER), outcome))
        ledger.keep(told)
    run = search.state.run
    if jax.device_get(run.progress).done:  # it starts with no calls, which must not change the answer
        while search.counts.turn == START:
            search.close_batch()
        search.extend(task.budget, target, run)

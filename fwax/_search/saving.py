"""A campaign as the named members of a checkpoint, and back. docs/formats.md lists them.

Every name is spelt out here, so that renaming a field elsewhere does not change the files. A swarm's members are
named by its own fields, which the samples in tests/data hold still.
"""

import json
from collections.abc import Collection
from dataclasses import replace

import jax
import numpy as np

from fwax._algorithms.interface.algorithm import Algorithm, revision
from fwax._algorithms.interface.progress import Progress
from fwax._algorithms.polish import Polish
from fwax._base.stream import as_numpy, is_key
from fwax._base.types import Json, PyTree
from fwax._evaluators.evaluator import Finished, Job
from fwax._problems.outcomes import Outcome, OutcomeShape
from fwax._problems.task import Task
from fwax._runs import pausing
from fwax._runs.generations import History, RunState
from fwax._runs.pausing import START
from fwax._search.campaign import Campaign
from fwax._search.open_batch import OpenBatch
from fwax._search.outstanding import LOOSE, rows_in
from fwax._search.search import Search
from fwax._storage.checkpoint import Checkpoint
from fwax._storage.descriptions import describe, same_algorithm, unordered

Arrays = dict[str, np.ndarray]
_OUTCOME_MEMBERS = ("value", "violation", "constraints", "equalities", "skipped")


def identity_of(algorithm: Algorithm, task: Task, key: jax.Array, polish: bool) -> dict[str, Json]:
    """The header's `run`: what a call must share with a file to resume from it, and the budget and target."""
    identity = {
        "algorithm": describe(algorithm),
        "bounds": describe(task.space.bounds()),
        "dtype": task.space.dtype.name,
        "budget": task.budget,
        "target": task.target,
        "x0": describe(task.x0),
        "seed": [str(jax.random.key_impl(key)), as_numpy(key).tolist()],
        "maximize": task.maximize,
        "stochastic": task.stochastic,
        "noisy": task.noisy,
        "scale": describe(task.scale),
        "tolerance": task.tolerance,
        "polish": polish,
    }
    return json.loads(json.dumps(identity))


def require_same_run(saved: Checkpoint, identity: dict[str, Json], algorithm: Algorithm, free: Collection[str]) -> None:
    """Refuse the checkpoint of another run. The entries named in `free` may differ."""
    theirs = saved.header["run"]

    def differs(name: str) -> bool:
        if name == "algorithm":
            return not same_algorithm(theirs[name], algorithm)
        if name == "budget":
            return identity[name] < theirs[name]
        unrecorded = name == "tolerance" and theirs[name] is None
        return not unrecorded and unordered(theirs.get(name)) != unordered(identity[name])

    if differing := [name for name in identity if name not in free and differs(name)]:
        then = "".join(f", where {name} was {theirs.get(name)}" for name in differing if name in ("budget", "dtype"))
        cure = "Repeat that run's call" + (", with that budget or a larger one" if "budget" in differing else "")
        raise saved.refusal(f"is from a run that differs in {' and '.join(differing)}{then}. {cure}")


def saved_key(saved: Checkpoint) -> jax.Array:
    generator, words = saved.header["run"]["seed"]
    return jax.random.wrap_key_data(jax.numpy.array(words, np.uint32), impl=generator)


def checkpoint_of(campaign: Campaign, identity: dict[str, Json], pending: Job | None = None) -> Checkpoint:
    arrays: Arrays = {}
    searches = []
    for number, search in enumerate(campaign.searches):
        entry, members = _search_members(search)
        searches.append({"kind": "polish" if number else "global", **entry})
        arrays |= _inside(f"search{number}", members)
    if len(campaign.known):
        x, outcome = campaign.known.take()
        members = _outcome_members(outcome._replace(skipped=None))
        arrays |= _inside("known", {"x": x, "unshown": campaign.known.unshown, **members})
    if len(campaign.queued):
        arrays["queued/x"] = campaign.queued
    if (first := campaign.first) is not None:
        arrays |= _inside("first", {"x": first.job.x, "keys": first.job.keys, **_outcome_members(first.outcome)})
    if pending is not None and len(pending.x):
        arrays |= _inside(
            "pending", {"x": pending.x, "row": rows_in(campaign.search.batch_if_open, pending), "keys": pending.keys}
        )
    header = {
        "run": identity | {"budget": campaign.task.budget, "target": campaign.task.target},
        "searches": searches,
        "spares": campaign.spares.made,
        "known given": campaign.known.was_given,
        "idle": campaign.idle,
        "failed": campaign.nfailed,
        "first failure": campaign.first_error,
        "log": None if campaign.log is None else {"path": str(campaign.log.path), "rows before": campaign.log.before},
    }
    return Checkpoint(header, arrays)


def campaign_from(saved: Checkpoint, algorithm: Algorithm, task: Task) -> Campaign:
    """The saved campaign, with the budget and target that it had."""
    header, key = saved.header, saved_key(saved)
    task = replace(task, budget=header["run"]["budget"], target=header["run"]["target"])
    if header["searches"][0]["revision"] > revision(algorithm):
        raise ValueError(f"checkpoint {saved.name} comes from a newer fwax ({header.get('fwax')}); upgrade fwax")
    try:
        searches = [
            _search_from(saved, number, Polish() if number else algorithm, task, key)
            for number in range(len(header["searches"]))
        ]
        campaign = Campaign(algorithm, task, key, header["run"]["polish"], searches)
        if known := saved.under("known"):
            campaign.known.add(known["x"], _outcome_from(known), show=False)
            campaign.known.unshown = known["unshown"]
            campaign.known.was_given = campaign.search.expects_foreign = header["known given"]
        if first := saved.under("first"):
            campaign.first = Finished(Job(first["x"], first.get("keys"), np.zeros(0, int)), _outcome_from(first))
        campaign.queued = saved.arrays.get("queued/x", campaign.queued)
        if header["searches"][0]["revision"] < revision(algorithm):
            _take_over_points(saved, campaign)
    except KeyError as member:
        raise saved.refusal(f"is damaged: it lacks {member}") from None
    campaign.spares.made, campaign.nfailed = header.get("spares", 0), header.get("failed", 0)
    campaign.first_error, campaign.idle = header.get("first failure", ""), header.get("idle", 0)
    return campaign


def pending_from(saved: Checkpoint, campaign: Campaign) -> Job | None:
    """The points that were out when the file was saved, handed out again."""
    if not (members := saved.under("pending")):
        return None
    rows, tickets = members["row"], np.full(len(members["row"]), LOOSE)
    if saved.header["searches"][0]["revision"] < revision(campaign.algorithm):
        rows = tickets.copy()
    if (rows >= 0).any():
        tickets[rows >= 0] = campaign.hand_out(rows[rows >= 0]).tickets
    job = Job(members["x"], members.get("keys"), tickets)
    campaign.outstanding.add(job.take(rows < 0))
    return job


def _outcome_members(outcome: Outcome | None) -> Arrays:
    return {} if outcome is None else dict(zip(_OUTCOME_MEMBERS, outcome, strict=True))


def _outcome_from(members: Arrays) -> Outcome:
    return Outcome(members["value"], *map(members.get, _OUTCOME_MEMBERS[1:]))


def _inside(folder: str, members: dict[str, PyTree]) -> Arrays:
    return {f"{folder}/{name}": as_numpy(array) for name, array in members.items() if array is not None}


def _swarm_name(path: jax.tree_util.KeyPath) -> str:
    return "/".join(filter(None, ["swarm", jax.tree_util.keystr(path, simple=True, separator="/")]))


def _search_members(search: Search) -> tuple[dict[str, Json], dict[str, PyTree]]:
    state, batch, shape = search.state, search.batch_if_open, search.shape or OutcomeShape()
    (swarm, progress, history), turn, told = state.run, int(state.turn), int(state.told_count)
    entry = {
        "revision": revision(search.algorithm),
        **{name: int(count) for name, count in (("budget", progress.budget), ("nfev", progress.nfev))},
        **{name: int(count) for name, count in (("nit", progress.nit), ("skipped", progress.skipped))},
        "turn": turn,
        "told": told,
        "objectives": shape.objectives,
        "constrained": shape.constrained,
        "constraints": shape.constraints,
        "equalities": shape.equalities,
    }
    members: dict[str, PyTree] = {
        "x0": state.x0,
        "best/x": progress.position,
        "best/value": progress.fun,
        "best/violation": progress.violation,
        "best/score": progress.score,
        "best/key": progress.key_words,
        "history/value": history.fun,
        "history/nfev": history.nfev,
    }
    if turn != START:
        members |= {_swarm_name(path): leaf for path, leaf in jax.tree.leaves_with_path(swarm)}
    for number, done in enumerate(pausing.told_in_turn(search.algorithm, search.task, state)):
        members |= _inside(f"told{number}", {"x": done.x, "told": done.live, **_outcome_members(done.outcome)})
    if batch is not None and not search.counts.done:
        asked = {"x": np.asarray(state.batch.x)[: len(batch.x)], "keys": batch.keys, "wanted": batch.wanted}
        told_rows = {"told": batch.told, "foreign": batch.foreign, "foreign_x": batch.foreign_x}
        members |= _inside("batch", asked | told_rows | _outcome_members(batch.outcome))
    return entry, members


def _search_from(saved: Checkpoint, number: int, algorithm: Algorithm, task: Task, key: jax.Array) -> Search:
    entry, members = saved.header["searches"][number], saved.under(f"search{number}")
    task = replace(task, budget=entry["budget"], x0=members.get("x0"))
    run = _run_from(entry, members, task) if "best/x" in members else None
    if entry["revision"] < revision(algorithm):
        # Its swarm is of no use any more, so it starts again from what `_take_over_points` makes known.
        return Search.begin(algorithm, replace(task, x0=None) if entry["nfev"] else task, key, run)

    search = Search.begin(algorithm, task, key, run)
    shape = OutcomeShape(tuple(entry["objectives"]), entry["constrained"], entry["constraints"], entry["equalities"])
    if run is not None:
        if entry["turn"] != START:
            layout = pausing.layout_of(algorithm, task, search.state, shape).swarm
            run = run._replace(swarm=jax.tree.map_with_path(lambda *leaf: _swarm_leaf(saved, members, *leaf), layout))
        state = replace(search.state, run=run, turn=np.int32(entry["turn"]))
        search = Search(algorithm, task, state)
    search.shape = shape if entry["turn"] != START or entry["told"] or "batch/value" in members else None
    told = [_batch_from(saved.under(f"search{number}/told{index}")) for index in range(entry["told"])]
    search.restore(told, _batch_from(saved.under(f"search{number}/batch")) if "batch/x" in members else None)
    return search


def _run_from(entry: dict[str, Json], members: Arrays, task: Task) -> RunState:
    progress = Progress(
        budget=np.int32(entry["budget"]),
        goal=task.space.dtype.type(0 if task.target is None else task.sign.flat[0] * task.target),
        has_goal=np.bool_(task.target is not None),
        nfev=np.int32(entry["nfev"]),
        nit=np.int32(entry["nit"]),
        skipped=np.int32(entry["skipped"]),
        position=members["best/x"],
        score=members["best/score"],
        fun=members["best/value"],
        violation=members["best/violation"],
        key_words=members.get("best/key", np.zeros(2, np.uint32)) if task.stochastic else None,
    )
    return RunState(None, progress, History(members["history/value"], members["history/nfev"]))


def _swarm_leaf(saved: Checkpoint, members: Arrays, path: jax.tree_util.KeyPath, like: PyTree) -> PyTree:
    leaf: PyTree = members.get(_swarm_name(path))
    if leaf is not None and is_key(like):
        leaf = jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(jax.numpy.zeros((), like.dtype)))
    if leaf is None or (leaf.shape, leaf.dtype) != (like.shape, like.dtype):
        raise saved.refusal(f"does not fit this algorithm's state, at {_swarm_name(path)}")
    return leaf


def _batch_from(members: Arrays) -> OpenBatch:
    told, foreign = members["told"], members.get("foreign")
    return OpenBatch.of(members["x"], members.get("keys"), members.get("wanted", told))._replace(
        handed=told,
        told=told,
        outcome=_outcome_from(members) if "value" in members else None,
        foreign=foreign,
        foreign_x=members.get("foreign_x"),
    )


def _take_over_points(saved: Checkpoint, campaign: Campaign) -> None:
    """For an algorithm that has been revised: its best point and its open batch become known, or are queued."""
    search, best, members = campaign.searches[0], saved.under("search0/best"), saved.under("search0/batch")
    if best and np.isfinite(best["value"]):
        violation = best["violation"][None] if saved.header["searches"][0]["constrained"] else None
        campaign.known.add(best["x"][None], Outcome(best["value"][None], violation))
    if members:
        batch = _batch_from(members)
        x = np.asarray(search.task.space.domain().clip(jax.numpy.asarray(batch.x)))
        campaign.queued = x[batch.wanted & ~batch.told]
        if batch.outcome is not None and batch.told.any():
            search.note(x[batch.told], batch.outcome.take(batch.told))
            campaign.known.add(x[batch.told], batch.outcome.take(batch.told))
    if search.nfev >= search.counts.budget and len(campaign.searches) > 1:
        search.close_batch()

"""Opens a campaign's log, and tells the campaign what the log holds beyond the checkpoint."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fwax._evaluators.evaluator import Finished, Job
from fwax._problems.outcomes import Outcome
from fwax._search.campaign.campaign import Campaign
from fwax._search.campaign.known import outcome_in
from fwax._search.campaign.ledger import EARLIER, OUT
from fwax._search.campaign.points import COARSEST, inside, positions_of, recognised
from fwax._storage.checkpoint import Checkpoint
from fwax._storage.evaluations import Evaluations, read_logged
from fwax._storage.log import Line, Log

# The rows that a checkpoint lacks are put in order and told, about this many numbers at a time.
_MOST_NUMBERS_AT_ONCE = 2**20


def keep_log(campaign: Campaign, path: Path, saved: Checkpoint | None = None, is_asynchronous: bool = False) -> None:
    """From here on the campaign logs what it is told. A saved one first takes up its later rows.

    Args:
        is_asynchronous: It may have handed out points that it would not make again.
    """
    log = saved_log(campaign, path, saved)
    log.open()
    if saved and (entry := saved.header["log"]):
        if "unnumbered" in entry and (Path(entry["path"]).name == path.name or _has_first_call(campaign, path)):
            _take_unnumbered(campaign, path, entry["unnumbered"], is_asynchronous or campaign.task.is_fit)
        highest = -1
        for table in _later_rows(campaign, log, saved):
            _replay(campaign, table)
            highest = max(highest, int(np.max(table.number)))  # type: ignore[arg-type]
        campaign.ledger.skip_numbers(saved.header["next number"], highest)
    campaign.keep_log(log)


def saved_log(campaign: Campaign, path: Path, saved: Checkpoint | None) -> Log:
    entry = (saved and saved.header["log"]) or {}
    unwritten = (Line(*line) for line in entry.get("unwritten", ()))
    return Log(path, campaign.task.space, campaign.has_several_objectives, entry.get("run"), unwritten)


def _later_rows(campaign: Campaign, log: Log, saved: Checkpoint) -> Iterator[Evaluations]:
    """The run's rows for points that had no value at the save, or were numbered after it, in the order of numbers."""
    space, in_hand, found = campaign.task.space, saved.under("ledger"), list[Evaluations]()
    for table in read_logged(log.path, space):
        if table.run is None or table.number is None:
            break
        is_ours, is_later = table.run == log.run, table.number >= saved.header["next number"]
        if in_hand:
            is_open = in_hand["status"] <= OUT
            # Two copies of a search can give one number to different points.
            rows = np.flatnonzero(is_ours & np.isin(table.number, in_hand["number"][is_open]))
            is_later[rows] = _matches(campaign, table.numbers[rows], in_hand["x"][is_open]) >= 0
        if len(rows := np.flatnonzero(is_ours & is_later)):
            found.append(table.take(rows))
        if sum(each.numbers.size for each in found) > _MOST_NUMBERS_AT_ONCE:
            yield _in_order(found)
            found = []
    if found:
        yield _in_order(found)


def _in_order(tables: list[Evaluations]) -> Evaluations:
    """One table, without the second of two equal rows."""
    table = _joined(tables)
    return table.take(np.unique(np.c_[table.number, table.values, table.numbers[:, 0]], axis=0, return_index=True)[1])


def _joined(tables: list[Evaluations]) -> Evaluations:
    columns = zip(*(table[:-1] for table in tables), strict=True)
    return Evaluations(*(None if parts[0] is None else np.concatenate(parts) for parts in columns))  # type: ignore[arg-type]


def _replay(campaign: Campaign, table: Evaluations) -> None:
    """The campaign asks as it did before, and is told the rows. Those that it does not ask for count all the same."""
    table, start = table.take(np.flatnonzero(inside(campaign.task.space, table.numbers))), 0
    while start < len(table.numbers):
        waiting = _waiting(campaign)
        rows = table.take(np.arange(start, min(start + (len(waiting.x) or len(table.numbers)), len(table.numbers))))
        places = np.where(_were_asked(rows), _matches(campaign, rows.numbers, waiting.x), -1)
        alike = np.arange(np.argmax(np.append((places >= 0) != (places[0] >= 0), True)))
        if places[0] >= 0:
            _tell(campaign, waiting.take(places[alike]), rows.take(alike))
        else:
            _take_unmatched(campaign, rows.take(alike))
        start += len(alike)


def _waiting(campaign: Campaign) -> Job:
    campaign.advance()
    return campaign.pending.join(campaign.queued)


def _matches(campaign: Campaign, numbers: np.ndarray, x: np.ndarray) -> np.ndarray:
    """For each row the position that it stands for, or -1. A spreadsheet may have rounded it."""
    space = campaign.task.space
    places = recognised(space, numbers, asked := space.numbers(x), 0)
    rows, left = np.flatnonzero(places < 0), np.setdiff1d(np.arange(len(x)), places)
    found = recognised(space, numbers[rows], asked[left], COARSEST)
    places[rows[found >= 0]] = left[found[found >= 0]]
    return places


def _were_asked(table: Evaluations) -> np.ndarray:
    return np.ones(len(table.numbers), bool) if table.seconds is None else ~np.isnan(table.seconds)


def _take_unmatched(campaign: Campaign, table: Evaluations) -> None:
    """Rows that were asked for cost budget, as far as it lasts. The others become known."""
    x, is_paid = positions_of(campaign.task.space, table.numbers), _were_asked(table)
    is_paid &= np.cumsum(is_paid) <= campaign.room
    if is_paid.any():
        _tell(campaign, campaign.add_points(x[is_paid], EARLIER), table.take(is_paid))
    if not is_paid.all():
        campaign.add_known(x[~is_paid], _outcome(campaign, table.take(~is_paid)))


def _tell(campaign: Campaign, job: Job, table: Evaluations) -> None:
    outcome, failed = _outcome(campaign, table), table.blank
    assert failed is not None
    for rows, failure in ((~failed, ""), (failed, "noted in the log")):
        if rows.any():
            campaign.tell(Finished(job.take(rows), outcome.take(rows), failure=failure))


def _outcome(campaign: Campaign, table: Evaluations) -> Outcome:
    """A log that is shared may have columns for constraints that only another run has."""
    counts = campaign.ledger.constraint_counts or np.max(table.filled, axis=0)  # type: ignore[arg-type]
    parts = zip((table.constraints, table.equalities), counts, strict=True)
    constraints, equalities = (part[:, :count] if count and part is not None else None for part, count in parts)
    table = table._replace(constraints=constraints, equalities=equalities)
    return outcome_in(table, campaign.task, campaign.has_several_objectives, "the log")


def _take_unnumbered(campaign: Campaign, path: Path, held: int, takes_any: bool) -> None:
    """A checkpoint from before rows had numbers knows only how many it `held`. The others are found by their points."""
    space, blocks = campaign.task.space, list(read_logged(path, campaign.task.space))
    blocks = [table if table.run is None else table.take(~(table.run > 0)) for table in blocks]
    if (left := sum(len(table.numbers) for table in blocks) - held) <= 0:
        return
    table = _joined(blocks)
    free = np.flatnonzero(inside(space, table.numbers))
    told = recognised(space, space.numbers(campaign.ledger.told.x), table.numbers[free], COARSEST)
    free = np.delete(free, told[told >= 0])[::-1]  # of equal rows, the latest is found
    while left > 0:
        waiting = _waiting(campaign)
        found = recognised(space, space.numbers(waiting.x), table.numbers[free], COARSEST)
        if not len(places := np.flatnonzero(found >= 0)[:left]):
            break
        _tell(campaign, waiting.take(places), table.take(rows := free[found[places]]))
        free, left = free[~np.isin(free, rows)], left - len(rows)
    if takes_any:
        _replay(campaign, table.take(free[:left][::-1]))


def _has_first_call(campaign: Campaign, path: Path) -> bool:
    """Whether a log of another name is the checkpoint's own."""
    if (first := campaign.ledger.first) is None:
        return False
    row = np.append(campaign.task.space.numbers(first.job.x[0]), first.outcome.fun[0])
    tables = (np.c_[table.numbers, table.values] for table in read_logged(path, campaign.task.space))
    return any(np.isclose(table, row, rtol=1e-6, atol=0).all(axis=1).any() for table in tables)

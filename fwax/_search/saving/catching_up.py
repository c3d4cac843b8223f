"""Opens a campaign's log, and tells the campaign what the log holds beyond the checkpoint."""

import contextlib
from pathlib import Path

import numpy as np

from fwax._base.checks import warn
from fwax._evaluators.evaluator import Finished, Job
from fwax._problems.outcomes import Outcome
from fwax._problems.space import Space
from fwax._search.campaign.campaign import Campaign
from fwax._search.campaign.known import outcome_in
from fwax._search.campaign.ledger import EARLIER, OUT, QUEUED, Told
from fwax._search.campaign.points import COARSEST, inside, positions_of, recognised
from fwax._search.campaign.ranking import best_rows
from fwax._storage.checkpoint import Checkpoint
from fwax._storage.evaluations import Evaluations, read_logged
from fwax._storage.journal import Journal, receipts_for
from fwax._storage.log import Line, Log
from fwax._storage.receipts import NO_RECEIPTS, Backlog, looks_rounded

_MOST_NUMBERS_AT_ONCE = 2**17


def keep_log(campaign: Campaign, path: Path, saved: Checkpoint | None = None, takes_any: bool = True) -> list[Told]:
    """Returns rows to check against the objective, if there is a doubt that they are this campaign's.

    Args:
        takes_any: The campaign may have handed out points that it would not make again, as an asynchronous one does.
    """
    space, entry = campaign.task.space, saved and saved.header["log"]
    log, held, lines_held, sample = Log(path, space, campaign.search.has_several_objectives), None, range(0), []
    receipts = saved.arrays.get("log/receipts", NO_RECEIPTS) if saved else NO_RECEIPTS
    entry = entry if entry and (Path(entry["path"]).name == path.name or _has_most(path, space, receipts)) else {}
    if saved and entry and not saved.header.get("ended"):
        held, lines_held = receipts, range(*entry.get("lines held", [0]))
    with contextlib.closing(Backlog(read_logged(path, space), held, lines_held)) as backlog:
        if backlog.is_rounded:
            warn(
                f"log {path} has been rounded since its checkpoint, so the rows at its end are taken for the new ones. "
                "If it has been sorted too, begin a search with it as known="
            )
        if backlog.left:
            sample = _catch_up(campaign, backlog, str(path), takes_any or backlog.is_rewritten)
        journal = Journal(log, space, backlog.receipts)
    campaign.keep_journal(journal)
    if unwritten := [Line(*line) for line in entry.get("unwritten", ())]:
        is_logged = np.isin(receipts_for(unwritten)[:, 1], backlog.receipts[:, 1])
        journal.add_receipts(lost := [line for line, found in zip(unwritten, is_logged, strict=True) if not found])
        log.write(lost)
    return sample


def _has_most(path: Path, space: Space, receipts: np.ndarray) -> bool:
    """Whether a log of another name is the checkpoint's own."""
    with contextlib.closing(Backlog(read_logged(path, space), None)) as backlog:
        return bool(2 * np.isin(receipts[:, -1], backlog.receipts[:, -1]).sum() > len(receipts))


def _catch_up(campaign: Campaign, backlog: Backlog, source: str, takes_any: bool) -> list[Told]:
    """The campaign asks as it did before and is told from the log. Where that leads no further, it is told the rest."""
    ledger, space, count, has_doubt = campaign.ledger, campaign.task.space, 1, False
    best: Told | None = None
    latest: Told | None = None
    while backlog.left:
        places = ledger.places(OUT)
        if (found := backlog.claim(space.numbers(ledger.rows.x[places]), only_timed=False)).max(initial=-1) < 0:
            campaign.advance()
            places = ledger.ready()[: campaign.room]
            found = backlog.claim(space.numbers(ledger.rows.x[places]), only_timed=True)
        if (found >= 0).any():
            table, count = backlog.read(found[found >= 0]), 1
            latest = _tell(campaign, ledger.hand_out(places[found >= 0]), table, source)
        elif not takes_any:
            warn(f"log {source} has {backlog.left:,} rows that this run would not have asked for, so they are not used")
            return [taken for taken in (best, latest) if taken]
        elif len(rows := backlog.next_rows(count)):
            # Rounded rows are taken one by one, since each may be the run's own next point.
            count = 1 if backlog.is_rounded else min(2 * count, 1 + _MOST_NUMBERS_AT_ONCE // space.dim)
            table = backlog.read(rows)
            table = table.take(inside(space, table.numbers, f"log {source}"))
            _take_free(campaign, table.take(is_held := backlog.may_be_held(table)), source)
            if not is_held.all():
                latest, has_doubt = _take_loose(campaign, table.take(~is_held), source) or latest, True
        if latest is not None:
            both = (best or latest).join(latest)
            best = _best(campaign, both.x, both.outcome)
    return [taken for taken in (best, latest) if taken and has_doubt and not backlog.is_rounded]


def _tell(campaign: Campaign, job: Job, table: Evaluations, source: str) -> Told | None:
    """Returns the best of the rows."""
    outcome, failed = outcome_in(table, campaign.task, campaign.search.has_several_objectives, source), table.blank
    assert failed is not None
    for rows, failure in ((~failed, ""), (failed, "noted in the log")):
        if rows.any():
            campaign.tell(Finished(job.take(rows), outcome.take(rows), failure=failure))
    return _best(campaign, job.x, outcome)


def _best(campaign: Campaign, x: np.ndarray, outcome: Outcome) -> Told | None:
    best = Told(x, np.full(len(x), EARLIER), outcome).take(best_rows(outcome, campaign.task.sign)[:1])
    return None if np.isnan(best.outcome.fun).any() else best


def _take_loose(campaign: Campaign, table: Evaluations, source: str) -> Told | None:
    """Rows that the campaign would not ask for again. Those that were asked for cost budget, as far as it lasts."""
    ledger, space, taken = campaign.ledger, campaign.task.space, None
    out, rounded = ledger.places(OUT), np.flatnonzero(looks_rounded(table.numbers))
    if not np.isnan(np.asarray(table.seconds)).any():  # they were asked for, so they may be the queue's next
        out = np.append(out, ledger.ready()[: campaign.room])
    found = recognised(space, table.numbers[rounded], space.numbers(ledger.rows.x[out]), COARSEST)
    if len(pending := rounded[found >= 0]):
        taken = _tell(campaign, ledger.hand_out(out[found[found >= 0]]), table.take(pending), source)
        table = table.take(np.delete(np.arange(len(table.numbers)), pending))
    x, is_paid = positions_of(space, table.numbers), ~np.isnan(np.asarray(table.seconds))
    is_paid &= np.cumsum(is_paid) <= campaign.room
    if is_paid.any():
        campaign.add_points(x[is_paid], EARLIER)
        taken = _tell(campaign, ledger.hand_out(ledger.places(QUEUED)[-is_paid.sum() :]), table.take(is_paid), source)
    return _take_free(campaign, table.take(~is_paid), source) or taken


def _take_free(campaign: Campaign, table: Evaluations, source: str) -> Told | None:
    """Rows that cost no budget."""
    if not len(table.numbers):
        return None
    outcome = outcome_in(table, campaign.task, campaign.search.has_several_objectives, source)
    campaign.add_known(x := positions_of(campaign.task.space, table.numbers), outcome)
    return _best(campaign, x, outcome)

"""All that fwax knows of earlier versions of the checkpoint: it turns their members into today's."""

import collections
import re
import time
import zlib

import numpy as np

from fwax._algorithms.mofoa import MOFOA
from fwax._base.types import Json
from fwax._storage.descriptions import same_algorithm
from fwax._storage.log import RUNS

Arrays = dict[str, np.ndarray]

_QUEUED, _OUT = 0, 1
_ALGORITHM, _USER, _KNOWN = 0, 2, 4

_FIT_LEAVES = 18  # those at the end of a fit's swarm, which are not the algorithm's own

_RENAMED = {
    r"course/swarm(.*)": r"swarm\1",
    r"course/tally/position": "best/x",
    r"course/tally/fun": "best/value",
    r"course/tally/(score|violation)": r"best/\1",
    r"course/history": "history/value",
    r"course/history_nfev": "history/nfev",
    r"told/(\d+)/x": r"told\1/x",
    r"told/(\d+)/live": r"told\1/told",
    r"told/(\d+)/outcome/fun": r"told\1/value",
    r"told/(\d+)/outcome/violation": r"told\1/violation",
    r"pause/(x|keys)": r"batch/\1",
    r"pause/live": "batch/wanted",
    r"answered": "batch/told",
    r"outcome/fun": "batch/value",
    r"outcome/violation": "batch/violation",
}


def migrated(header: dict[str, Json], arrays: Arrays) -> tuple[dict[str, Json], Arrays]:
    for migrate in (_from_version_1, _from_version_2, _from_version_3)[header["version"] - 1 :]:
        header, arrays = migrate(header, arrays)
    return header, arrays


def former_default(header: dict[str, Json]) -> MOFOA | None:
    """A call of `pareto` that names no algorithm goes on with a run that began when MOFOA was the default."""
    return MOFOA() if same_algorithm(header["run"]["algorithm"], MOFOA()) else None


def _from_version_3(header: dict[str, Json], arrays: Arrays) -> tuple[dict[str, Json], Arrays]:
    """The log's rows had no run and no number. Of the hashes that stood for them, only the count is kept.

    A noisy run's retest did not count its failures, which are now the fifth leaf from the end of its swarm.
    """
    leaves = [f"search0/swarm/{number}" for number in range(sum(name.startswith("search0/swarm/") for name in arrays))]
    if header["run"]["noisy"] and leaves:
        last = [np.zeros_like(arrays[leaves[-5]]), *(arrays[name] for name in leaves[-4:])]
        arrays = arrays | {f"search0/swarm/{len(leaves) - 4 + place}": leaf for place, leaf in enumerate(last)}
    elif header["run"].get("residuals") and leaves and header["searches"][0].get("residuals"):
        own = _fit_of_version_3([arrays[name] for name in leaves[-_FIT_LEAVES:]], header["searches"][0]["equalities"])
        arrays = arrays | dict(zip(leaves[-_FIT_LEAVES:], own, strict=True))
    if log := header["log"]:
        # The file may be opened again before it is saved again, and must then name the same run.
        run = RUNS[zlib.crc32(b"".join([repr(header).encode(), *map(np.ndarray.tobytes, arrays.values())])) % len(RUNS)]
        unwritten = [[*line, 0] for line in log.get("unwritten", ())]
        held = log.get("unnumbered", len(arrays.get("log/receipts", ())) - len(unwritten))
        log = {"path": log["path"], "run": run, "unwritten": unwritten}
        log |= {} if header.get("ended") else {"unnumbered": held}
    return header | {"log": log}, arrays


def _fit_of_version_3(leaves: list[np.ndarray], equalities: int) -> list[np.ndarray]:
    """A fit's probes were in three tables, each variable counted its own tries, and equalities had no slopes."""
    centre, at_centre, lacks_centre, ends, at_ends, lacking, steps, sides, tries, changes = leaves[2:12]
    table = np.pad(np.concatenate([at_centre[None], *at_ends]), ((0, 0), (0, equalities)))
    probes = centre, ends, np.append(lacks_centre, lacking), table
    tilts = np.zeros((len(centre), equalities), changes.dtype)
    return [*leaves[:2], *probes, steps, sides, tries.max(), changes, tilts, *leaves[12:], leaves[-1]]


def _from_version_2(header: dict[str, Json], arrays: Arrays) -> tuple[dict[str, Json], Arrays]:
    """Version 2 named a swarm's leaves, kept three lists of points, and knew its log by the number of lines."""
    leaves, members = collections.Counter[str](), {}
    for name, array in arrays.items():  # the leaves were written in their order
        if found := re.match(r"search\d+/swarm", name):
            name, leaves[found[0]] = f"{found[0]}/{leaves[found[0]]}", leaves[found[0]] + 1
        if not name.startswith(("pending/", "queued/", "known/")):
            members[name] = array
    if "known/x" in arrays:
        origin = np.full(len(arrays["known/x"]), _KNOWN if header["known given"] else _ALGORITHM)
        known = {name[6:]: array for name, array in arrays.items() if name.startswith("known/")} | {"origin": origin}
        unshown = known.pop("unshown")
        members |= {f"told/{name}": array for name, array in known.items()}
        members |= {f"unshown/{name}": array[unshown] for name, array in known.items() if len(unshown)}
    rows = _rows_of_version_2(arrays, header["run"]["stochastic"])
    members |= {f"ledger/{name}": array for name, array in rows.items()}

    log = header.get("log")
    if log:
        last = len(header["searches"]) - 1
        turn = [*(f"told{n}" for n in range(header["searches"][last]["told"])), "batch"]
        masks = (
            (arrays.get(f"search{last}/{name}/{part}", np.zeros(1, bool)) for part in ("told", "skipped"))
            for name in turn
        )
        nfev = header["searches"][last]["nfev"] + int(sum((told & ~skipped).sum() for told, skipped in masks))
        log = {"path": log["path"], "unnumbered": log["rows before"] + nfev}
    counts = {"failed": 0, "spares": 0, "idle": 0, "sources": []}
    numbers = {
        "next number": len(rows.get("x", ())),
        "last ask": len(arrays.get("pending/x", ())) - header.get("last asked", 0),
    }
    kept = {name: value for name, value in header.items() if name not in ("known given", "last asked")}
    return counts | kept | numbers | {"log": log}, members


def _rows_of_version_2(arrays: Arrays, stochastic: bool) -> Arrays:
    """The pending points, and then the queued ones that are not among them."""
    if not (lists := [arrays[name] for name in ("pending/x", "queued/x") if name in arrays]):
        return {}
    pending, queued = arrays.get("pending/x", lists[0][:0]), arrays.get("queued/x", lists[0][:0])
    names = [{row.tobytes() for row in x} for x in (pending, queued)]
    x = np.concatenate([pending, queued[[row.tobytes() not in names[0] for row in queued]]])
    number = np.arange(len(x))
    rows = {
        "number": number,
        "x": x,
        "origin": np.array([_USER if row.tobytes() in names[1] else _ALGORITHM for row in x]),
        "status": np.where(number < len(pending), _OUT, _QUEUED),
        "slot": np.append(arrays.get("pending/row", number[:0]), np.full(len(x) - len(pending), -1)),
        "sent": np.full(len(x), time.time()),
    }
    if stochastic:
        rows["keys"] = np.random.default_rng(0).integers(2**32, size=(len(x), 2), dtype=np.uint32)
        rows["keys"][: len(pending)] = arrays.get("pending/keys", rows["keys"][: len(pending)])
    return rows


def _from_version_1(header: dict[str, Json], arrays: Arrays) -> tuple[dict[str, Json], Arrays]:
    run = header["run"]
    searches: list[dict[str, Json]] = []
    members: Arrays = {}
    reserve = run.get("polish", 0)
    for number, leg in enumerate(header["legs"]):
        old = {name.removeprefix(f"{number}/"): array for name, array in arrays.items() if name[0] == str(number)}
        if number and "course/history" not in old and "outcome/fun" not in old:
            break  # a polish with no value yet begins again
        new = {
            re.sub(was, now, name): old[name]
            for was, now in _RENAMED.items()
            for name in old
            if re.fullmatch(was, name)
        }
        started = "course/history" in old
        search = {
            "kind": "polish" if number else "global",
            "revision": 1,
            "budget": int(old["course/tally/budget"]) if started else reserve if number else run["budget"] - reserve,
            "nfev": int(old.get("course/tally/nfev", 0)),
            "nit": int(old.get("course/tally/nit", 0)),
            "skipped": 0,
            "turn": leg["turn"] if started else -1,
            "told": leg["told"],
            "objectives": leg["objectives"],
            "constrained": bool(run.get("constraints")) or any(name.endswith("outcome/violation") for name in old),
            "constraints": 0,
            "equalities": 0,
        }
        if number:
            _carry_over(searches[0], members, search, new)
        elif run["x0"] is not None:
            new["x0"] = np.array(run["x0"]["array"][1], run["x0"]["array"][0])
        searches.append(search)
        members |= {f"search{number}/{name}": array for name, array in new.items()}

    if header.get("asked") and "search0/batch/x" in members:
        rows = np.flatnonzero(members["search0/batch/wanted"] & ~members["search0/batch/told"])
        members |= {"pending/x": arrays["0/pause/inside"][rows], "pending/row": rows}
    objective = {"compiled": header.get("compiled")} if "objective" in header else None
    new_header = {
        "run": run | {"polish": reserve > 0, "tolerance": None, "noisy": False, "scale": None},
        "searches": searches,
        "last asked": len(members.get("pending/row", ())),
        "objective": objective,
    }
    return new_header, members


def _carry_over(first: dict[str, Json], members: Arrays, polish: dict[str, Json], arrays: Arrays) -> None:
    """In version 1 the polish counted from nothing. Now it goes on from the first search's counts and best point."""
    for count in ("budget", "nfev"):
        polish[count] += first["nfev"]
    polish["nit"] += first["nit"]
    arrays["x0"] = members["search0/best/x"]
    carried = ["history/value", "history/nfev"]
    if "best/score" not in arrays or arrays["best/score"] >= members["search0/best/score"]:
        carried += ["best/x", "best/value", "best/score", "best/violation"]
    arrays |= {name: members[f"search0/{name}"] for name in carried}

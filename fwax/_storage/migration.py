"""Turns the members of a version 1 checkpoint into those of version 2."""

import re

import numpy as np

from fwax._base.types import Json

Arrays = dict[str, np.ndarray]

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


def from_version_1(header: dict[str, Json], arrays: Arrays) -> tuple[dict[str, Json], Arrays]:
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
    objective = (
        {"compiled": header.get("compiled"), "fingerprint": header["objective"]} if "objective" in header else None
    )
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

"""The file that `checkpoint=` and `AskTell.save` write. docs/formats.md describes it."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.interface.arena import Answer
from fwax._base.stream import as_numpy, is_key
from fwax._base.version import VERSION
from fwax._problems.outcomes import Outcome
from fwax._search.replay import Pause, Plan, course_layout
from fwax._search.walk import Position, Walk
from fwax._storage.descriptions import describe, same_algorithm
from fwax._storage.files import write_atomically

FORMAT, FORMAT_VERSION = "fwax checkpoint", 1
_UNREADABLE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    TypeError,
    ValueError,
    NotImplementedError,
    RuntimeError,
)


def checked_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or Path(path).expanduser().is_dir():
        raise ValueError(f"a checkpoint must be the path of a file, not {path!r}")
    return Path(path).expanduser()


def identity_of(plan: Plan) -> dict[str, Any]:
    """What a checkpoint must share with a call for the call to resume from it."""
    return {
        "algorithm": describe(plan.algorithm),
        "bounds": describe(plan.space.bounds()),
        "dtype": plan.space.dtype.name,
        "budget": plan.terms.budget,
        "target": plan.terms.target,
        "x0": describe(plan.terms.start),
        "seed": [str(jax.random.key_impl(plan.key)), as_numpy(plan.key).tolist()],
        "maximize": plan.maximize.value,
        "stochastic": plan.stochastic.value,
    }


def save_checkpoint(path: Path, identity: dict[str, Any], legs: Sequence[Walk], **notes: Any) -> None:
    arrays: dict[str, Any] = {}
    places = []
    for index, leg in enumerate(legs):
        now = leg.position
        parts = {name: getattr(now, name) for name in ("course", "told", "pause", "answered", "outcome")}
        arrays |= {f"{index}/{_name(keys)}": as_numpy(leaf) for keys, leaf in jax.tree.leaves_with_path(parts)}
        places.append({"turn": now.turn, "told": len(now.told), "objectives": now.objectives, "done": now.done})
    header = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "fwax": VERSION,
        "run": identity,
        "legs": places,
        **notes,
    }
    buffer = io.BytesIO()
    np.savez(buffer, header=np.frombuffer(json.dumps(header).encode(), np.uint8), allow_pickle=False, **arrays)
    write_atomically(path, buffer.getvalue())


class Checkpoint:
    """A file that has been read whole, with every checksum verified."""

    def __init__(self, path: Path) -> None:
        self.path, content = path, path.read_bytes()
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                members = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
            self._arrays = {name: np.load(io.BytesIO(member), allow_pickle=False) for name, member in members.items()}
            self.header = json.loads(self._arrays["header"].tobytes())
            known, newer = self.header["format"] == FORMAT, self.header["version"] > FORMAT_VERSION
        except _UNREADABLE:
            known = newer = False
        if not known:
            raise self.refusal("is cut short, damaged or not a fwax checkpoint")
        if newer:
            raise ValueError(f"checkpoint {path} comes from a newer fwax ({self.header.get('fwax')}); upgrade fwax")

    def refusal(self, cause: str) -> ValueError:
        return ValueError(f"checkpoint {self.path} {cause}. It is left as it is; to start afresh, name another file")

    def require(self, identity: dict[str, Any], plan: Plan, ignore: Sequence[str] = ()) -> None:
        """Refuse a checkpoint of another run."""
        saved, wanted = self.header["run"], json.loads(json.dumps(identity))
        if same_algorithm(saved["algorithm"], plan.algorithm):
            wanted["algorithm"] = saved["algorithm"]
        differing = [name for name in wanted if name not in ignore and saved.get(name) != wanted[name]]
        if differing:
            then = "".join(f", where {name} was {saved.get(name)}" for name in differing if name in ("budget", "dtype"))
            raise self.refusal(f"is from a run that differs in {' and '.join(differing)}{then}. Repeat that run's call")

    def key(self) -> jax.Array:
        impl, data = self.header["run"]["seed"]
        return jax.random.wrap_key_data(jnp.array(data, np.uint32), impl=impl)

    def restore(self, index: int, walk: Walk) -> None:
        """Put a walk where leg `index` of the saved run stood."""
        place, prefix = self.header["legs"][index], f"{index}/"
        arrays = {name.removeprefix(prefix): array for name, array in self._arrays.items() if name.startswith(prefix)}
        objectives = tuple(place["objectives"])

        def leaf(keys: Any, layout: Any) -> jax.Array:
            saved = arrays.get(f"course/{_name(keys)}")
            if saved is not None and is_key(layout):
                saved = jax.random.wrap_key_data(saved, impl=layout.dtype._impl)
            if saved is None or (saved.shape, saved.dtype) != (layout.shape, layout.dtype):
                raise self.refusal(f"does not fit this algorithm's state, at {_name(keys)}")
            return jnp.asarray(saved)

        def outcome(name: str) -> Outcome:
            return Outcome(arrays[f"{name}/fun"], arrays.get(f"{name}/violation"))

        started = "course/history" in arrays
        told = (f"told/{batch}" for batch in range(place["told"]))
        walk.position = Position(
            course=jax.tree.map_with_path(leaf, course_layout(walk.plan, objectives)) if started else None,
            turn=place["turn"],
            told=tuple(Answer(arrays[f"{n}/x"], arrays[f"{n}/live"], outcome(f"{n}/outcome")) for n in told),
            pause=Pause(*(arrays.get(f"pause/{name}") for name in Pause._fields)) if "pause/x" in arrays else None,
            answered=arrays.get("answered"),
            outcome=outcome("outcome") if "outcome/fun" in arrays else None,
            objectives=objectives,
            done=place["done"],
        )


def _name(keys: Any) -> str:
    return jax.tree_util.keystr(keys, simple=True, separator="/")

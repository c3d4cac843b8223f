"""The file that `checkpoint=` and `AskTell.save` write: a header and named arrays. docs/formats.md lists them."""

import contextlib
import io
import json
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fwax._base.types import Json
from fwax._base.version import VERSION
from fwax._storage.migration import migrated

FORMAT, FORMAT_VERSION = "fwax checkpoint", 4


class Checkpoint(NamedTuple):
    """The content of a file, in the present version. `name` is what messages call it."""

    header: dict[str, Json]
    arrays: dict[str, np.ndarray]
    name: str = ""

    def under(self, prefix: str) -> dict[str, np.ndarray]:
        """The arrays in one folder, by their names within it."""
        start = f"{prefix}/"
        return {name.removeprefix(start): array for name, array in self.arrays.items() if name.startswith(start)}

    def refusal(self, cause: str) -> ValueError:
        return ValueError(f"checkpoint {self.name} {cause}. It is left as it is; to start afresh, name another file")

    def to_bytes(self) -> bytes:
        header = {"format": FORMAT, "version": FORMAT_VERSION, "fwax": VERSION} | self.header
        buffer = io.BytesIO()
        np.savez(buffer, header=np.frombuffer(json.dumps(header).encode(), np.uint8), allow_pickle=False, **self.arrays)
        return buffer.getvalue()


def read_checkpoint(content: bytes, name: str) -> Checkpoint:
    """Read a file of any released version whole, with every checksum verified."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = {member.removesuffix(".npy"): archive.read(member) for member in archive.namelist()}
        arrays = {member: np.load(io.BytesIO(data), allow_pickle=False) for member, data in members.items()}
        header = json.loads(arrays.pop("header").tobytes())
        known, newer = header["format"] == FORMAT, header["version"] > FORMAT_VERSION
        if known and not newer:
            header, arrays = migrated(header, arrays)
    except Exception:  # a damaged archive can raise almost anything
        known = newer = False
    if not known:
        raise Checkpoint({}, {}, name).refusal("is cut short, damaged or not a fwax checkpoint")
    if newer:
        raise ValueError(f"checkpoint {name} comes from a newer fwax ({header.get('fwax')}); upgrade fwax")
    return Checkpoint(header, arrays, name)


def require_replaceable(path: Path) -> None:
    """Refuse to save over a file that holds anything but a checkpoint."""
    with contextlib.suppress(Exception), np.load(path) as members:
        if json.loads(members["header"].tobytes())["format"] == FORMAT:
            return
    if path.exists() and path.stat().st_size:
        raise ValueError(f"{path} is not a saved search, or is damaged. It is left as it is; name another file")

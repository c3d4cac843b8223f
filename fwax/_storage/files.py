"""Writing that a kill cannot leave half done."""

import os
import stat
import time
from collections.abc import Callable
from pathlib import Path

# On Windows a virus scanner or an indexer can hold a file for a moment.
_PAUSES = (0.01, 0.05, 0.2, 0.5, 1.0)


def checked_path(name: str, path: object) -> Path:
    """The path of a file that fwax reads as well as writes."""
    if isinstance(path, str | os.PathLike):
        found = Path(path).expanduser()
        if found.is_file() or not found.exists():
            return found
    raise ValueError(f"{name} must be the path of a regular file, not {path!r}")


def optional_path(name: str, path: object) -> Path | None:
    return None if path is None else checked_path(name, path)


def write_atomically(path: Path, content: bytes) -> None:
    """Afterwards, even after a crash, `path` holds either its old content or the new, and has its old mode.

    A pipe or a device is written to, since replacing it would cut off its reader.
    """
    if path.exists() and not path.is_file():
        path.write_bytes(content)
        return
    path = path.resolve()  # write through a link, not over it
    path.parent.mkdir(parents=True, exist_ok=True)
    mode = stat.S_IMODE(path.stat().st_mode) if path.exists() else None
    # A fixed name, so that the next write clears away what a kill left behind.
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.unlink(missing_ok=True)
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode or 0o666)) as file:
            if mode is not None:
                partial.chmod(mode)  # whatever the umask
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        patiently(lambda: partial.replace(path))
    finally:
        partial.unlink(missing_ok=True)


def patiently(action: Callable[[], object]) -> None:
    """Do something to a file, and try again a few times if that is denied."""
    for pause in _PAUSES:
        try:
            action()
        except PermissionError:
            time.sleep(pause)
        else:
            return
    action()

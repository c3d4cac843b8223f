"""Writing that neither a kill nor a second writer can leave half done."""

import contextlib
import glob
import io
import os
import secrets
import stat
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock

# On Windows a virus scanner or an indexer can hold a file for a moment.
_PAUSES = (0.01, 0.05, 0.2, 0.5, 1.0)
# A writer holds a lock for about this long, so one that waits looks again as often.
_LOCK_SECONDS = 0.001


def checked_path(name: str, path: object) -> Path:
    """The path of a file that fwax reads as well as writes."""
    if isinstance(path, str | os.PathLike):
        found = Path(path).expanduser()
        if not _is_special(found):
            return found
    raise ValueError(f"{name} must be the path of a regular file, not {path!r}")


def optional_path(name: str, path: object) -> Path | None:
    return None if path is None else checked_path(name, path)


def _is_special(path: Path) -> bool:
    """Whether something other than a regular file is there, such as a pipe, a device or a folder."""
    return path.exists() and not path.is_file()  # in this order, since another writer may make it meanwhile


def write_atomically(path: Path, content: bytes) -> None:
    """Afterwards, even after a crash, `path` holds either its old content or the new, and has its old mode.

    A pipe or a device is written to, since replacing it would cut off its reader.
    """
    if _is_special(path):
        path.write_bytes(content)
        return
    with replacing(path) as file:
        file.write(content)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[io.BufferedWriter]:
    """A new file, which takes the place of `path` once the block has ended without an error."""
    path = path.resolve()  # write through a link, not over it
    path.parent.mkdir(parents=True, exist_ok=True)
    mode = stat.S_IMODE(path.stat().st_mode) if path.exists() else None
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        first_mode = 0o666 if mode is None else mode | 0o600
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, first_mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if mode is not None:  # whatever the umask
            with contextlib.suppress(OSError):  # some file systems have no modes
                partial.chmod(mode)
        patiently(lambda: partial.replace(path))
    except FileNotFoundError:  # another writer has just finished, and cleared ours away: its content stands
        if not path.exists():
            raise
    finally:
        partial.unlink(missing_ok=True)
    for left_by_a_kill in path.parent.glob(f".{glob.escape(path.name)}.????????.partial"):
        with contextlib.suppress(OSError):
            left_by_a_kill.unlink()


@contextlib.contextmanager
def locked(path: Path) -> Iterator[io.FileIO]:
    """The file, open for reading and appending, and made if need be. Other writers wait until the block ends."""
    while True:
        with io.FileIO(path, "a+") as file:
            try:
                with contextlib.suppress(OSError):  # some network file systems have no locks
                    filelock.lock_descriptor(file.fileno(), poll_interval=_LOCK_SECONDS)
                # The writer before may have put a longer file in its place.
                if os.fstat(file.fileno()).st_size == path.stat().st_size:
                    yield file
                    return
            finally:
                if not file.closed:  # closing would leave the lock to a child that was forked meanwhile
                    with contextlib.suppress(OSError):
                        filelock.unlock_descriptor(file.fileno())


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

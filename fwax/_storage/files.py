"""Writing that neither a kill nor a second writer can leave half done."""

import contextlib
import io
import os
import stat
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

if sys.platform != "win32":
    import fcntl

# On Windows a virus scanner or an indexer can hold a file for a moment.
_PAUSES = (0.01, 0.05, 0.2, 0.5, 1.0)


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
    # Writers take turns at one name, so that the next clears away what a kill left behind. Windows has no turns.
    writer = f".{os.getpid()}-{threading.get_ident()}" if sys.platform == "win32" else ""
    partial = path.with_name(f".{path.name}{writer}.partial")
    if partial.is_symlink():
        partial.unlink(missing_ok=True)
    with locked(partial, 0o666 if mode is None else mode | 0o600) as file:
        try:
            file.truncate(0)
            with open(file.fileno(), "ab", closefd=False) as buffered:
                yield buffered
            os.fsync(file.fileno())
            if mode is not None:
                partial.chmod(mode)  # whatever the umask
            if sys.platform == "win32":
                file.close()  # it cannot move an open file
            patiently(lambda: partial.replace(path))
        except BaseException:
            with contextlib.suppress(OSError):
                if file.closed or os.path.samestat(os.fstat(file.fileno()), partial.stat()):
                    partial.unlink()
            raise


def locked(path: Path, mode: int = 0o666) -> io.FileIO:
    """The file, open for reading and appending, and made if need be. Other writers wait until it is closed."""
    while True:
        file = io.FileIO(path, "a+", opener=lambda name, flags: os.open(name, flags, mode))
        try:
            if sys.platform != "win32":
                with contextlib.suppress(OSError):  # some network file systems have no locks
                    fcntl.flock(file, fcntl.LOCK_EX)
            # The writer before may have moved it, or put another file in its place.
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                return file
        except FileNotFoundError:
            pass
        except BaseException:
            file.close()
            raise
        file.close()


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

"""How much memory a computation may use."""

from pathlib import Path

import psutil

from fwax._base.devices import default_device


def device_memory() -> int:
    """Bytes on the default device: the accelerator's limit, or else the machine's or its container's."""
    reported = (default_device().memory_stats() or {}).get("bytes_limit")
    if reported:
        return int(reported)
    physical = psutil.virtual_memory().total
    try:
        return min(physical, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (ValueError, OSError):
        return physical


def require_memory(needed: int, what: str, cure: str) -> None:
    if needed > device_memory():
        raise ValueError(
            f"{what} needs about {needed / 2**30:,.1f} GiB of memory, past this device's limit of "
            f"{device_memory() / 2**30:,.1f} GiB; {cure}"
        )

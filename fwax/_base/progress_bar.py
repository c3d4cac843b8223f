"""A progress bar that appears only where someone is watching."""

import importlib.util
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import tqdm


def progress_bar(total: int | None, wanted: bool | None, unit: str, initial: int = 0) -> "tqdm.tqdm | None":
    """A tqdm bar, or None. Unless `wanted` decides, it shows on a terminal or in a notebook, after a moment."""
    notebook = "ipykernel" in sys.modules
    if not (notebook or (sys.stderr is not None and sys.stderr.isatty()) if wanted is None else wanted):
        return None
    import tqdm

    style = importlib.import_module("tqdm.notebook") if notebook and importlib.util.find_spec("ipywidgets") else tqdm
    delay, leave, scaled = *((0, True) if wanted else (2, False)), total is None or total >= 10_000
    return style.tqdm(total=total, initial=initial, unit=unit, unit_scale=scaled, delay=delay, leave=leave)

"""JAX remembers a NumPy array's converted form for as long as any program holds it, whatever the precision.

So a jitted function that closes over NumPy data fails in float32 once it has run in float64, and the other way round.
"""

import functools
import gc
import weakref


def forget_conversions() -> None:
    """Make JAX convert every NumPy array anew. Call this where the precision changes. Compiled programs stay."""
    for cache in _caches():
        for reference in gc.get_referents(cache):
            converted = reference() if isinstance(reference, weakref.ref) else None
            if type(converted).__name__ == "TypedNdArray" and reference.__callback__ is not None:
                reference.__callback__(reference)  # what happens when the converted form is freed


@functools.cache
def _caches() -> list[object]:
    """The cache lives in jaxlib, which gives it no name and no way to clear it."""
    return [each for each in gc.get_objects() if type(each).__name__ == "WeakKeyWeakValueCache"]

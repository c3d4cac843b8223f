"""The default algorithm, which lights the fireworks of `fwax.kinds` in turn. docs/shaped.md states its rules."""

from fwax._algorithms.shaped.algorithm import ShapedFWA

__all__ = ["ShapedFWA"]

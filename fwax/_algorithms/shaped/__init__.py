"""The default algorithm, with one module for each kind of firework. docs/shaped.md states it exactly."""

from fwax._algorithms.shaped.algorithm import ShapedFWA

__all__ = ["ShapedFWA"]

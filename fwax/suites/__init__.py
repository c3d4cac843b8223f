"""Benchmark suites. Each gives a `Problem` whose `fun(x)` is the error: the value less the known minimum."""

from fwax.suites._bbob import bbob
from fwax.suites._cec2010 import cec2010
from fwax.suites._cec2013 import cec2013
from fwax.suites._classic import classic

__all__ = ["bbob", "cec2010", "cec2013", "classic"]

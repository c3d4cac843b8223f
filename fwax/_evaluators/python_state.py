"""The Python objects that a problem's functions can change: all that would be pickled along with them."""

import contextlib
import hashlib
import random
import sys
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fwax._problems.problem import Problem, parts_of

Generator = np.random.BitGenerator | random.Random


class PythonState(NamedTuple):
    """A digest of those objects, which is None if some cannot be pickled; and the random generators among them."""

    digest: bytes | None
    generators: list[Generator]


def python_state(problem: Problem) -> PythonState:
    import cloudpickle

    digest, generators = hashlib.sha256(), list[Generator]()

    class Reader(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            if type(value).__module__.partition(".")[0] in ("jax", "jaxlib"):  # no call changes these
                return int, (id(value),)
            if isinstance(value, Generator):
                generators.append(value)
            return super().reducer_override(value)

    constraints = parts_of(problem).constraints
    functions = [problem.fun, *(each.function.value for each in constraints if each.function)]
    try:
        with _with_their_globals(functions):
            Reader(types.SimpleNamespace(write=digest.update)).dump((problem.fun, problem.args, constraints))
    except Exception:
        return PythonState(None, generators)
    return PythonState(digest.digest(), generators)


@contextlib.contextmanager
def _with_their_globals(functions: list[Any]) -> Iterator[None]:
    """Otherwise a function that can be imported would be pickled as its bare name."""
    import cloudpickle

    names = {getattr(getattr(each, "func", each), "__module__", "") for each in functions}
    with contextlib.ExitStack() as registered:
        for name in (names & sys.modules.keys()) - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            registered.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        yield

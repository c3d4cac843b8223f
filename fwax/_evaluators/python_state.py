"""The Python objects that a problem's functions can change: all that would be pickled along with them."""

import contextlib
import hashlib
import pickle
import random
import sys
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fwax._problems.problem import Problem, parts_of, task_of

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
            # No call changes JAX's objects, and a module would bring in all that it holds.
            if type(value).__module__.partition(".")[0] in ("jax", "jaxlib") or isinstance(value, types.ModuleType):
                return int, (id(value),)
            if isinstance(value, Generator) and not isinstance(value, random.SystemRandom):
                generators.append(value)
            return super().reducer_override(value)

    constraints = parts_of(problem).constraints
    functions = [problem.fun, *(each.function.value for each in constraints if each.function)]
    arguments = [problem.args, *(each.own_args for each in constraints)]
    global_generators = np.random.get_bit_generator(), random.getstate()  # type: ignore[attr-defined]
    try:
        with _with_their_globals(functions):
            Reader(types.SimpleNamespace(write=digest.update)).dump((functions, arguments, global_generators))
    except Exception:
        return PythonState(None, generators)
    return PythonState(digest.digest(), generators)


class OwnStreams:
    """Each worker process has a copy of the functions' random generators, so all would draw the same numbers.

    A generator may also be a mere seed, as scikit-learn's `random_state` is. So unless the problem is noisy, it is
    seeded anew only once a call has drawn from it.
    """

    def __init__(self, problem: Problem) -> None:
        generators = [*python_state(problem).generators, np.random.get_bit_generator(), random]  # type: ignore[attr-defined]
        self._copies = [(each, None if task_of(problem).noisy else _state_of(each)) for each in generators]

    def reseed_used(self) -> None:
        copies, self._copies = self._copies, []
        for generator, state in copies:
            if state == _state_of(generator):
                self._copies.append((generator, state))
            elif isinstance(generator, np.random.BitGenerator):
                generator.state = type(generator)().state
            else:
                generator.seed()


def _state_of(generator: Any) -> object:
    return pickle.dumps(generator.state) if isinstance(generator, np.random.BitGenerator) else generator.getstate()


@contextlib.contextmanager
def _with_their_globals(functions: list[Any]) -> Iterator[None]:
    """Otherwise a function that can be imported would be pickled as its bare name."""
    import cloudpickle

    names = {getattr(getattr(each, "func", each), "__module__", "") for each in functions}
    names = {name for name in names if str(name).partition(".")[0] not in ("jax", "numpy", "builtins")}
    with contextlib.ExitStack() as registered:
        for name in (names & sys.modules.keys()) - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            registered.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        yield

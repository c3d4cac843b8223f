"""The papers' baselines, from the libraries that keep them."""

import itertools
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from fwax._base.checks import import_extra, one_of, whole_number
from fwax._base.types import Json

BatchFunction = Callable[[np.ndarray], np.ndarray]


def _cma_es(fun: BatchFunction, bounds: np.ndarray, budget: int, seed: int, settings: dict[str, Json]) -> None:
    """Restarts double the population (Auger and Hansen 2005). It searches the unit cube, to suit any widths."""
    cma, rng = import_extra("cma", "baselines"), np.random.default_rng(seed)
    low, width = bounds[:, 0], bounds[:, 1] - bounds[:, 0]
    restarts, sigma = settings.pop("restarts", None), settings.pop("sigma0", 0.3)
    dim = max(2, len(low))  # pycma needs two variables, so one may be idle
    options = {"bounds": [0, 1], "verbose": -9, "seed": np.nan, "randn": lambda *shape: rng.standard_normal(shape)}
    options |= {"signals_filename": "", **settings}
    start = options.pop("x0")
    for restart in itertools.count() if restarts is None else range(1 + whole_number("restarts", restarts, least=0)):
        mean = rng.uniform(0, 1, dim)
        if start is not None and not restart:
            mean[: len(low)] = (start - low) / width
        search = cma.CMAEvolutionStrategy(mean, sigma, options)
        while True:
            points = search.ask()
            values = fun(low + np.array(points)[:, : len(low)] * width)
            if "tolfun" not in options:  # these are absolute, and would end the search of a tiny objective at once
                scale = min(1.0, float(np.abs(values).max()))
                tolerances = {"tolfun": 1e-11 * scale, "tolfunhist": options.get("tolfunhist", 1e-12 * scale)}
                search.opts.set(tolerances)
                options |= tolerances
            search.tell(points, values.tolist())
            if search.stop():
                break
        options["popsize"] = min(2 * search.popsize, max(search.popsize, budget))


def _de(fun: BatchFunction, bounds: np.ndarray, budget: int, seed: int, settings: dict[str, Json]) -> None:
    """DE/rand/1/bin (Storn and Price 1997), a generation at a time. SciPy's `popsize` is per variable.

    SciPy stops once all its points have one value, so it is started again, unless the user has set a tolerance.
    """
    classic = {"strategy": "rand1bin", "mutation": 0.5, "recombination": 0.9, "init": "random"}
    options = {**classic, "popsize": min(10, max(1, round(100 / len(bounds)))), "tol": 0, "polish": False, **settings}
    for restart in range(1 if settings.keys() & {"tol", "atol"} else budget):
        import_extra("scipy.optimize", "baselines").differential_evolution(
            lambda points: fun(points.reshape(len(bounds), -1).T),
            bounds,
            **{"maxiter": budget, "seed": seed + restart, "updating": "deferred", "vectorized": True, **options},
        )
        options["x0"] = None


def _minion(
    name: str, fun: BatchFunction, bounds: np.ndarray, budget: int, seed: int, settings: dict[str, Json]
) -> None:
    raised: list[BaseException] = []

    def on_lists(points: list[list[float]]) -> list[float]:
        try:
            flat = np.fromiter(itertools.chain.from_iterable(points), float, len(points) * len(bounds))
            return fun(flat.reshape(len(points), len(bounds))).tolist()
        except BaseException as error:
            raised.append(error)
            raise

    pairs, start = list(map(tuple, bounds.tolist())), settings.pop("x0")
    starts = None if start is None else [start.tolist()]
    minionpy = import_extra("minionpy", "baselines")
    try:
        minionpy.Minimizer(on_lists, pairs, starts, algo=name, maxevals=budget, seed=seed, options=settings).optimize()
    except Exception:
        if not raised:
            raise
    if raised:  # an exception loses its type on the way through C++
        raise raised[0]


def _abc(fun: BatchFunction, bounds: np.ndarray, budget: int, seed: int, settings: dict[str, Json]) -> None:
    """Karaboga and Akay's (2009) usual colony of 50 bees, so 25 food sources, and their limit of sources times D."""
    sources = settings.get("population_size", 25)
    _minion("ABC", fun, bounds, budget, seed, {"population_size": sources, "limit": sources * len(bounds), **settings})


def _shrinking(
    name: str, size: int, fun: BatchFunction, bounds: np.ndarray, budget: int, seed: int, settings: dict[str, Json]
) -> None:
    """A first population of `size` per variable, and no tolerance to end it before the budget does."""
    _minion(name, fun, bounds, budget, seed, {"population_size": size * len(bounds), "x_tol": -1.0, **settings})


class Library(NamedTuple):
    """`settings` lists the names that it takes, where it would pass over a wrong one in silence."""

    package: str
    solve: Callable[[BatchFunction, np.ndarray, int, int, dict[str, Json]], None]
    settings: str


_MINION_SETTINGS = "population_size bound_strategy"
_SHADE_SETTINGS = "minimum_population_size memory_size archive_size_ratio mutation_strategy reduction_strategy"
_SRTDE_SETTINGS = "population_size memory_size success_rate"
BASELINES = {
    "cma-es": Library("cma", _cma_es, "restarts sigma0"),
    "de": Library("scipy", _de, "strategy popsize mutation recombination init tol atol polish"),
    "abc": Library("minionpy", _abc, f"{_MINION_SETTINGS} limit"),
    "l-shade": Library("minionpy", partial(_shrinking, "LSHADE", 18), f"{_MINION_SETTINGS} {_SHADE_SETTINGS}"),
    "l-srtde": Library("minionpy", partial(_shrinking, "LSRTDE", 20), _SRTDE_SETTINGS),
    "rdex": Library(
        "minionpy", partial(_shrinking, "RDEX", 18), f"{_SRTDE_SETTINGS} eb_hybrid_rate_init perturbation_rate"
    ),
}


@dataclass(frozen=True, init=False)
class Baseline:
    """Another library's optimizer, with settings, for `bench`. It needs the extra `baselines`.

    Args:
        name: "cma-es" (pycma), "de" (SciPy), or minionpy's "abc", "l-shade", "l-srtde" or "rdex".
        settings: Options by that library's names. "cma-es" also takes `restarts` and `sigma0`, in widths of the box.

    Example:
        >>> fwax.experiments.Baseline("cma-es", restarts=0, popsize=50).settings
        {'restarts': 0, 'popsize': 50}
    """

    name: str
    settings: Mapping[str, Json]

    def __init__(self, name: str, **settings: Json) -> None:
        name = one_of("baseline", str(name).lower(), BASELINES)
        with warnings.catch_warnings(action="ignore"):  # pycma's, about plotting
            library = import_extra(BASELINES[name].package, "baselines")
        known = [*BASELINES[name].settings.split(), *(library.CMAOptions() if name == "cma-es" else ())]
        for setting in settings:
            one_of(f"each setting of {name}", setting, known)
        self.__dict__.update(name=name, settings=settings)


def solve_with(
    baseline: Baseline, fun: BatchFunction, bounds: np.ndarray, budget: int, seed: int, start: np.ndarray | None
) -> None:
    """The libraries get only the variables that are free, since some refuse a fixed one."""
    free = bounds[:, 0] < bounds[:, 1]
    settings = {**baseline.settings, "x0": None if start is None else np.clip(start, *bounds.T)[free]}

    def of_free(points: np.ndarray) -> np.ndarray:
        whole = np.tile(bounds[:, 0], (len(points), 1))
        whole[:, free] = points
        return fun(whole)

    if free.any():
        BASELINES[baseline.name].solve(fun if free.all() else of_free, bounds[free], budget, seed, settings)
    else:
        fun(bounds.T[:1])

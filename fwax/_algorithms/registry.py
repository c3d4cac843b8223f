"""Algorithms by name."""

import functools
from collections.abc import Callable, Iterator, Mapping

from fwax._algorithms.afwa import AFWA
from fwax._algorithms.bbfwa import BBFWA
from fwax._algorithms.coffwa import CoFFWA
from fwax._algorithms.cultural_fwa import CulturalFWA
from fwax._algorithms.dynfwa import DynFWA
from fwax._algorithms.efwa import EFWA
from fwax._algorithms.elite_fwa import EliteFWA
from fwax._algorithms.fwa import FWA
from fwax._algorithms.gfwa import GFWA
from fwax._algorithms.gpu_fwa import GPUFWA
from fwax._algorithms.ifwa import IFWA
from fwax._algorithms.interface.algorithm import Algorithm
from fwax._algorithms.lotfwa import LoTFWA
from fwax._algorithms.mfwa import MFWA
from fwax._algorithms.mgfwa import MGFWA
from fwax._algorithms.shaped import ShapedFWA
from fwax._algorithms.spso import SPSO2007, SPSO2011
from fwax._base.checks import one_of
from fwax.kinds import Kind

Factory = Callable[..., Algorithm]
DEFAULT_ALGORITHM = "shaped"


class _Registry(Mapping[str, Factory]):
    """A read-only mapping whose keys ignore letter case."""

    def __init__(self, factories: dict[str, Factory]) -> None:
        self._factories = factories

    def __getitem__(self, name: str) -> Factory:
        return self._factories[str(name).lower()]

    def __iter__(self) -> Iterator[str]:
        return iter(self._factories)

    def __len__(self) -> int:
        return len(self._factories)

    def __repr__(self) -> str:
        return f"ALGORITHMS({', '.join(self)})"


ALGORITHMS: Mapping[str, Factory] = _Registry(
    {
        "fwa": FWA,
        "efwa": EFWA,
        "ifwa-fs": functools.partial(IFWA, selection="fitness"),
        "ifwa-bs": functools.partial(IFWA, selection="best"),
        "elite-fwa": EliteFWA,
        "dynfwa": DynFWA,
        "afwa": AFWA,
        "mfwa": MFWA,
        "coffwa": CoFFWA,
        "gfwa": GFWA,
        "gpu-fwa": GPUFWA,
        "cultural-fwa": CulturalFWA,
        "bbfwa": BBFWA,
        "lotfwa": LoTFWA,
        "mgfwa": MGFWA,
        "spso2007": SPSO2007,
        "spso2011": SPSO2011,
        "shaped": ShapedFWA,
    }
)


def resolve(algorithm: Algorithm | type[Algorithm] | str) -> Algorithm:
    """Accept an algorithm, its class or its name."""
    if isinstance(algorithm, str):
        return ALGORITHMS[one_of("algorithm", algorithm.lower(), ALGORITHMS)]()
    if isinstance(algorithm, type) and issubclass(algorithm, Algorithm):
        return algorithm()
    if isinstance(algorithm, Kind):
        raise ValueError(f"{algorithm!r} is a kind of firework; pass algorithm=fwax.ShapedFWA(kinds=[...]) with it")
    if not isinstance(algorithm, Algorithm):
        raise ValueError(f"algorithm must be a name such as 'gfwa' or an object such as fwax.GFWA(), not {algorithm!r}")
    return algorithm

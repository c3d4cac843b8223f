"""Derivative-free optimizers built on the Fireworks Algorithm, in JAX.

Start with `minimize`. `run`, `run_many` and each algorithm's `init` and `step` are pure JAX functions, and
`AskTell` serves objectives that live elsewhere.
"""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from fwax import kinds, operators, suites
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
from fwax._algorithms.guided_descent import GuidedDescent
from fwax._algorithms.ifwa import IFWA
from fwax._algorithms.interface.algorithm import Algorithm
from fwax._algorithms.interface.arena import Arena
from fwax._algorithms.interface.procedure import Stage
from fwax._algorithms.interface.state import Info, State, Swarm
from fwax._algorithms.lotfwa import LoTFWA
from fwax._algorithms.mfwa import MFWA
from fwax._algorithms.mgfwa import MGFWA
from fwax._algorithms.mofoa import MOFOA
from fwax._algorithms.pareto_fwa import ParetoFWA
from fwax._algorithms.registry import ALGORITHMS
from fwax._algorithms.shaped import ShapedFWA
from fwax._algorithms.spso import SPSO2007, SPSO2011
from fwax._base.version import VERSION as _VERSION
from fwax._fitting.fit import fit
from fwax._problems.problem import Problem
from fwax._problems.variables import Box, Choice
from fwax._runs.diagnose import Diagnostics, diagnose
from fwax._runs.optimizer import optimizer
from fwax._runs.result import Result, Status
from fwax._runs.run import run
from fwax._runs.run_many import run_many
from fwax._search.ask_tell import AskTell
from fwax._search.minimize import minimize, pareto
from fwax._search.scipy_method import scipy_method
from fwax._storage.pickles import register_former_homes as _register_former_homes

if _TYPE_CHECKING:
    from fwax import experiments, plots

_register_former_homes(globals())

__version__ = _VERSION


def __getattr__(name: str) -> object:
    """These are imported on first use, since a search needs none of them and Optuna is an extra."""
    if name in ("experiments", "optuna", "plots"):
        return __import__(f"fwax.{name}", fromlist=["__name__"])
    raise AttributeError(f"module 'fwax' has no attribute {name!r}")


__all__ = [
    "AFWA",
    "ALGORITHMS",
    "BBFWA",
    "EFWA",
    "FWA",
    "GFWA",
    "GPUFWA",
    "IFWA",
    "MFWA",
    "MGFWA",
    "MOFOA",
    "SPSO2007",
    "SPSO2011",
    "Algorithm",
    "Arena",
    "AskTell",
    "Box",
    "Choice",
    "CoFFWA",
    "CulturalFWA",
    "Diagnostics",
    "DynFWA",
    "EliteFWA",
    "GuidedDescent",
    "Info",
    "LoTFWA",
    "ParetoFWA",
    "Problem",
    "Result",
    "ShapedFWA",
    "Stage",
    "State",
    "Status",
    "Swarm",
    "diagnose",
    "experiments",
    "fit",
    "kinds",
    "minimize",
    "operators",
    "optimizer",
    "pareto",
    "plots",
    "run",
    "run_many",
    "scipy_method",
    "suites",
]

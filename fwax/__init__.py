"""tmp"""

from fwax import operators, suites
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
from fwax._algorithms.lotfwa import LoTFWA
from fwax._algorithms.mfwa import MFWA
from fwax._algorithms.mgfwa import MGFWA
from fwax._algorithms.registry import ALGORITHMS
from fwax._algorithms.spso import SPSO2007, SPSO2011
from fwax._drivers.diagnose import Diagnostics, diagnose
from fwax._drivers.result import Result, Status
from fwax._drivers.run import run
from fwax._drivers.run_many import run_many
from fwax._problems.problem import Problem
from fwax._problems.variables import Box, Choice
from fwax._protocol.algorithm import Algorithm, Stage
from fwax._protocol.arena import Arena
from fwax._protocol.state import Info, State, Swarm

__all__ = ["AFWA", "ALGORITHMS", "Algorithm", "Arena", "BBFWA", "Box", "Choice", "CoFFWA", "CulturalFWA", "DynFWA", "EFWA", "EliteFWA", "FWA", "GFWA", "GPUFWA", "IFWA", "Info", "LoTFWA", "MFWA", "MGFWA", "Problem", "Result", "SPSO2007", "SPSO2011", "Stage", "State", "Status", "Swarm", "operators", "run", "run_many", "suites"]

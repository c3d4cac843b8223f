"""The kinds of firework that `ShapedFWA` lights, and what it takes to add one.

Example:
    >>> kinds = [fwax.kinds.Gaussian(), fwax.kinds.Differential(share=2)]
    >>> len(fwax.ShapedFWA(kinds=kinds).kinds)
    2
"""

from fwax._base.seeded import Seeded
from fwax.kinds._axial import Axial
from fwax.kinds._cutting import Cutting
from fwax.kinds._default import default
from fwax.kinds._differential import Differential
from fwax.kinds._gauss_newton.kind import GaussNewton
from fwax.kinds._gaussian.kind import Gaussian
from fwax.kinds._guided.kind import Guided
from fwax.kinds._kind import Claim, Context, Kind, Proposal, Report, Sparks, Start
from fwax.kinds._mirrored import Mirrored
from fwax.kinds._surrogate.kind import Surrogate
from fwax.kinds._tangential import Tangential

__all__ = [
    "Axial",
    "Claim",
    "Context",
    "Cutting",
    "Differential",
    "GaussNewton",
    "Gaussian",
    "Guided",
    "Kind",
    "Mirrored",
    "Proposal",
    "Report",
    "Seeded",
    "Sparks",
    "Start",
    "Surrogate",
    "Tangential",
    "default",
]

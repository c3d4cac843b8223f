"""Lets pickles from earlier releases load. A pickle names each class by the module that held it at the time."""

import sys
import types
from collections.abc import Mapping

_FORMER_HOMES = {
    "fwax._drivers": (),
    "fwax._drivers.diagnose": ("Diagnostics",),
    "fwax._drivers.result": ("Result", "Status"),
    "fwax._protocol": (),
    "fwax._protocol.algorithm": ("Algorithm", "Stage"),
    "fwax._protocol.arena": ("Arena",),
    "fwax._protocol.state": ("Info", "Swarm"),
}


def register_former_homes(public: Mapping[str, object]) -> None:
    for name, classes in _FORMER_HOMES.items():
        module = sys.modules[name] = types.ModuleType(name)
        vars(module).update({cls: public[cls] for cls in classes}, __path__=[])

"""The default algorithm with one part switched off at a time. Most differ only in numbers, and share a compilation."""

from dataclasses import replace
from itertools import dropwhile

import fwax
from fwax.kinds import Axial, Differential, Gaussian, Guided, Kind

WHOLE = "nothing"
NO_LIMIT = 1e30


def variants(dim):
    """The part that is off, and the algorithm without it."""
    usual = fwax.kinds.default(dim)

    def changed(sort, start=None, **settings):
        def is_meant(kind):
            return isinstance(kind, sort) and start in (None, kind.start)

        return [replace(kind, **settings) if is_meant(kind) else kind for kind in usual]

    lists = {
        WHOLE: usual,
        "Guided fireworks": [kind for kind in usual if not isinstance(kind, Guided)],
        "Quick fireworks": changed(Gaussian, "anywhere", share=0),
        "Patient fireworks": changed(Gaussian, "central", share=0),
        "Refining fireworks": changed(Gaussian, "best", share=0),
        "Differential fireworks": changed(Differential, share=0),
        "Axial fireworks": changed(Axial, share=0),
        "The long life": changed(Differential, long_life=0),
        "Haste": changed(Gaussian, haste=0),
        "The reward": changed(Kind, reward=1),
        "Loser-out": changed(Kind, horizon=NO_LIMIT),
    }
    # The first kind opens the run, so it needs a share.
    lists = {part: list(dropwhile(lambda kind: not kind.share, kinds)) for part, kinds in lists.items()}
    return {part: fwax.ShapedFWA(kinds=kinds, frugal=True) for part, kinds in lists.items()}

"""Points of a discrete space that have not been evaluated, for when an algorithm only repeats itself."""

import numpy as np

from fwax._problems.space import Space
from fwax._search.campaign.ledger import Ledger

# This many points are drawn for each that is wanted, since some have been tried.
_DRAWS_PER_POINT = 8


def untried_points(space: Space, ledger: Ledger, best: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Up to `count` positions, from neighbours of the `best` one to points anywhere."""
    low, high = np.asarray(space.limits)
    first, last = np.where(space.flags("log"), [low, high], space.position(np.stack([low, high])))
    sizes = np.round(last - first).astype(np.int64) + 1

    def positions(steps: np.ndarray) -> np.ndarray:
        whole = first + steps
        return np.where(space.flags("log"), space.position(whole), whole).astype(space.dtype)

    if space.size <= _DRAWS_PER_POINT * (ledger.known_count + len(ledger.rows.x) + count):
        varying = np.flatnonzero(sizes > 1)
        steps = np.zeros((int(space.size), space.dim))
        steps[:, varying] = np.indices(sizes[varying]).reshape(len(varying), len(steps)).T
        x = rng.permutation(positions(steps))
    else:
        draws = _DRAWS_PER_POINT * count
        moves = rng.random((draws, space.dim)) < space.dim ** -rng.random((draws, 1))
        x = np.where(moves, positions(rng.integers(sizes, size=moves.shape)), best)
    x = x[~ledger.look_up(x)[0]]
    return x[ledger.novel(x)[:count]]

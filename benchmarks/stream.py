"""Writes the fast random stream to standard output, laid out as runs consume it, for a test battery.

    python benchmarks/stream.py blocks | dieharder -g 200 -d 102

"blocks" is one generation's 6,000 draws after another, run after run. "across" takes the same few draws from
neighbouring seeds and generations, which is where a weak derivation of keys would show.
"""

import argparse
import contextlib
import itertools
import os

import jax
import numpy as np

from fwax._base.stream import fast_key

# (runs, generations, draws) per chunk, and the order of these axes in the output.
LAYOUTS = {"blocks": ((1, 500, 6_000), (0, 1, 2)), "across": ((1_000, 500, 4), (2, 1, 0))}


@jax.jit(static_argnames="layout")
def chunk(index, layout):
    (runs, generations, draws), order = LAYOUTS[layout]

    def words(seed, generation):
        turn_key = jax.random.fold_in(jax.random.fold_in(fast_key(jax.random.key(seed)), generation), 0)
        return jax.random.bits(jax.random.split(turn_key, 3)[0], (draws,))

    seeds = index * runs + np.arange(runs)
    return jax.vmap(jax.vmap(words, (None, 0)), (0, None))(seeds, np.arange(generations)).transpose(order)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("layout", choices=LAYOUTS)
    layout = parser.parse_args().layout
    with contextlib.suppress(BrokenPipeError), os.fdopen(1, "wb") as output:
        for index in itertools.count():
            output.write(np.asarray(chunk(index, layout)).data)

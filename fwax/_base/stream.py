"""A counter-based random stream that XLA can fuse into whatever consumes it.

It is an implementation of JAX's key interface, so operators call `jax.random` as usual and work with either
generator. Draw i of a key is two rounds of a 32-bit mixer over i and the key's two words.
"""

import functools
import math

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
from jax import lax

from fwax._base.layout import LARGE_BATCH, materialized
from fwax._base.types import Array

_word = np.uint32
# A GPU makes up to so many keys one by one.
_FEW_KEYS = 4
# Fractional parts of the golden ratio and of the roots of 2 and 3: they keep zero from being a fixed point.
_GOLDEN, _ROOT_2, _ROOT_3 = _word(0x9E3779B9), _word(0x6A09E667), _word(0xBB67AE85)


def _mix(x: jax.Array) -> jax.Array:
    """A bijection of 32-bit words, with low-bias constants from Wellons's hash-prospector project."""
    x = (x ^ (x >> _word(16))) * _word(0x21F0AAAD)
    x = (x ^ (x >> _word(15))) * _word(0x735A2D97)
    return x ^ (x >> _word(15))


def _counter(shape: tuple[int, ...]) -> jax.Array:
    if math.prod(shape) > 2**31:
        raise ValueError(f"one key gives at most 2^31 fast draws, not {shape}; pass rng='jax' to the algorithm")
    return lax.iota(_word, math.prod(shape)).reshape(shape)


def _fold_in(words: jax.Array, index: jax.typing.ArrayLike) -> jax.Array:
    """Three Feistel rounds: distinct indices, like distinct parents, always give distinct keys."""
    first = words[0] + _mix(words[1] ^ (index * _GOLDEN + _ROOT_2))
    second = words[1] + _mix(first + _ROOT_3)
    return jnp.stack([first ^ _mix(second + _GOLDEN), second], axis=-1)


def _split(words: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    def as_a_table() -> jax.Array:
        return _fold_in(words, _counter(shape))

    def one_by_one() -> jax.Array:
        return jnp.stack([jax.jit(_fold_in)(words, _word(index)) for index in range(shape[0])])

    # A table of keys costs a GPU a kernel. A stack that is taken apart again costs none.
    is_few = len(shape) == 1 and 0 < shape[0] <= _FEW_KEYS
    return lax.platform_dependent(cuda=one_by_one, default=as_a_table) if is_few else as_a_table()


def _seed(seed: jax.Array) -> jax.Array:
    return _fold_in(jnp.stack([seed.astype(_word), _word(0)]), jnp.zeros((), _word))


def _random_bits(words: jax.Array, bit_width: int, shape: tuple[int, ...]) -> jax.Array:
    def draw(words: jax.Array, backwards: bool = False) -> jax.Array:
        def laid_out(layout: tuple[int, ...]) -> jax.Array:
            index = ~_counter(layout) if backwards else _counter(layout)
            return _mix(_mix(index + words[0]) ^ words[1]).reshape(shape)

        size = math.prod(shape)
        if size < LARGE_BATCH or size == max(shape):
            return laid_out(shape)
        # A GPU would spend a kernel on a counter with several axes, and a CPU is slow to reshape a flat one's draws.
        return lax.platform_dependent(cuda=lambda: laid_out((size,)), default=lambda: laid_out(shape))

    if bit_width < 64:
        return draw(words).astype(f"uint{bit_width}")
    # In a loop that makes 64-bit numbers, the mixer would get half of the vector lanes.
    halves = draw, functools.partial(draw, backwards=True)
    high, low = (materialized(half, words) if math.prod(shape) >= LARGE_BATCH else half(words) for half in halves)
    return (high.astype(np.uint64) << np.uint64(32)) | low.astype(np.uint64)


_FAST = jax.extend.random.define_prng_impl(
    key_shape=(2,),
    seed=_seed,
    split=_split,
    random_bits=_random_bits,
    fold_in=_fold_in,
    name="fwax",
    tag="fwax",
)


def is_key(array: object) -> bool:
    return hasattr(array, "dtype") and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def as_numpy(array: Array) -> np.ndarray:
    """An array, or a key's words, on the host."""
    return np.asarray(jax.random.key_data(array) if is_key(array) else array)


def threefry_key(words: Array) -> jax.Array:
    """The key with these words, whichever generator JAX is set to use."""
    # `jnp.asarray` would compile something, which a forked worker cannot do.
    return jax.random.wrap_key_data(words, impl="threefry2x32")  # type: ignore[arg-type]


def typed_key(key: jax.Array) -> jax.Array:
    """Accept one JAX key, typed or raw."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if is_key(key) and shape == ():
        return key
    if dtype == np.uint32 and shape == (2,):
        return threefry_key(key)
    if dtype == np.uint32 and shape == (4,):  # a raw key of JAX's other generators
        return jax.random.wrap_key_data(key)
    raise ValueError(f"key must be one JAX key, such as jax.random.key(0), not {key!r}; use vmap for many")


def fast_key(key: jax.Array) -> jax.Array:
    """The fast stream's key that stands for a JAX key of any kind."""
    data = jax.random.key_data(key)
    words = jnp.stack([data[0], data[1] if len(data) > 1 else _word(0)])
    for extra in (_word(0), *data[2:]):
        words = _fold_in(words, jnp.asarray(extra))
    return jax.random.wrap_key_data(words, impl=_FAST)


def standard_key(key: jax.Array) -> jax.Array:
    """A threefry key drawn from `key`, for users' code: it pickles, and every sampler takes it."""
    # Fused into a split under vmap, so long a chain of mixers can stall LLVM's vectorizer for good.
    return threefry_key(materialized(lambda key: jax.random.bits(key, (2,), np.uint32), key))

"""The walls, the unit of length and the sorts of variable, in the one place that every kind takes them from."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np

from fwax import operators as ops
from fwax._base.types import DType
from fwax._problems.space import Space
from fwax._problems.task import OPEN_WIDTH

# A search cannot live with floats that are farther apart than this many widths.
_COARSEST = 1e-3
# Within this many widths of 0, steps get no finer.
_NEAR_ZERO = 1e-3
# An open variable that starts nearer to 0 than this is taken to be in small units.
_SMALL_START = 0.01
# A magnitude's unit of length is so many times its size.
_LENGTH_PER_SIZE = 5.0
# A converged search knows a variable to this share of its size.
_PRECISIONS = {"float64": 1e-6, "float32": 1e-4}
_HAIR = 1e-5  # covers the rounding of a fixed variable's logarithm


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ScaledDomain:
    """A domain whose `width`, the unit of amplitudes, is not the distance between the walls where a side is open.

    Attributes:
        is_open: Whether any side is.
        is_discrete: Whether any variable is an integer or has options.
        whole: The variables that are rounded to whole numbers as they stand, options among them.
        options: For each variable with unordered options, its index and their number.
        shapes: Those of the arrays that the variables come in, which are called layers.
        is_free: For each layer, whether it is a matrix with no walls and one first amplitude. Empty if none is.
        whole_logs: The variables that are logarithms of whole numbers.
        guesses_widths: Whether an open variable that starts very near 0 has been given a width to match.
        logs: The variables that are logarithms.
    """

    lower: jax.Array
    upper: jax.Array
    width: jax.Array
    is_open: bool = field(metadata={"static": True})
    is_discrete: bool = field(metadata={"static": True})
    whole: tuple[int, ...] = field(metadata={"static": True})
    options: tuple[tuple[int, int], ...] = field(metadata={"static": True})
    shapes: tuple[tuple[int, ...], ...] = field(default=(), metadata={"static": True})
    whole_logs: tuple[int, ...] = field(default=(), metadata={"static": True})
    guesses_widths: bool = field(default=False, metadata={"static": True})
    logs: tuple[int, ...] = field(default=(), metadata={"static": True})
    is_free: tuple[bool, ...] = field(default=(), metadata={"static": True})

    @property
    def dim(self) -> int:
        return self.lower.shape[-1]

    @property
    def dtype(self) -> DType:
        return self.lower.dtype

    @property
    def box(self) -> ops.Domain:
        return ops.Domain(self.lower, self.upper)

    @property
    def unit(self) -> jax.Array:
        """The width, but 1 for a fixed variable, so that one can divide by it."""
        return jnp.where(self.width > 0, self.width, 1)

    @property
    def room(self) -> jax.Array:
        """The distance between the walls, in widths."""
        vast = float(np.finfo(self.dtype).max) ** 0.45
        return jnp.clip((self.upper - self.lower) / self.unit, 1, vast) if self.is_open else jnp.ones_like(self.width)

    @property
    def plain_width(self) -> jax.Array:
        """The width if nothing had been guessed."""
        return jnp.where(self.room > 1, jnp.maximum(self.width, OPEN_WIDTH), self.width)

    @property
    def is_whole(self) -> np.ndarray:
        return np.isin(np.arange(self.dim), self.whole)

    @property
    def is_option(self) -> np.ndarray:
        return np.isin(np.arange(self.dim), [index for index, _ in self.options])

    @property
    def is_linear(self) -> np.ndarray:
        """Whether a variable's position is a quantity, and not a logarithm or an option's number."""
        return ~(np.isin(np.arange(self.dim), self.logs) | self.is_option)

    def as_row(self) -> "ScaledDomain":
        """The same with a leading axis, to go with a batch of points."""
        return replace(self, lower=self.lower[None], upper=self.upper[None], width=self.width[None])

    def only(self, variables: np.ndarray | slice) -> "ScaledDomain":
        """The domain of some variables, taken as ordered."""
        whole = tuple(np.flatnonzero(self.is_whole[variables]).tolist())
        lower, upper, width = self.lower[variables], self.upper[variables], self.width[variables]
        return replace(
            self, lower=lower, upper=upper, width=width, whole=whole, options=(), shapes=(lower.shape,), whole_logs=()
        )

    def split(self, x: jax.Array) -> list[jax.Array]:
        """A position as its layers."""
        pieces = jnp.split(x, np.cumsum([*map(math.prod, self.shapes)])[:-1])
        return [piece.reshape(shape) for piece, shape in zip(pieces, self.shapes, strict=True)]

    def joined(self, layers: Iterable[jax.Array]) -> jax.Array:
        """The reverse of `split`. One number stands for a whole layer."""
        return jnp.concatenate([jnp.broadcast_to(*pair).ravel() for pair in zip(layers, self.shapes, strict=True)])

    def contains(self, x: jax.Array) -> jax.Array:
        return self.box.contains(x)

    def clip(self, x: jax.Array) -> jax.Array:
        return self.box.clip(x)

    def as_evaluated(self, x: jax.Array) -> jax.Array:
        """Rows as the objective gets them: inside the walls, and with whole numbers rounded."""

        def rounded(x: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
            return jnp.clip(jnp.round(x), jnp.ceil(lower)[None], jnp.floor(upper)[None])

        x = self.as_row().clip(x)
        if self.whole_logs:
            logs = jnp.log(rounded(jnp.exp(x), jnp.exp(self.lower - _HAIR), jnp.exp(self.upper + _HAIR)))
            x = jnp.where(np.isin(np.arange(self.dim), self.whole_logs)[None], logs, x)
        return jnp.where(self.is_whole[None], rounded(x, self.lower, self.upper), x)

    def around(self, x: jax.Array) -> ops.Domain:
        """Where to scatter: the whole box, but along an open variable one width about `x`."""
        if not self.is_open:
            return self.box
        lower = jnp.maximum(self.lower, jnp.minimum(x - self.width / 2, self.upper - self.width))
        return ops.Domain(lower, jnp.minimum(lower + self.width, self.upper))

    def lengths_at(self, x: jax.Array) -> jax.Array:
        """The widths. But a variable that cannot change its sign is a magnitude, whose steps go with its size."""
        is_magnitude = ((self.lower >= 0) | (self.upper <= 0)) & (x != 0) & self.is_linear
        return jnp.where(is_magnitude, jnp.minimum(_LENGTH_PER_SIZE * jnp.abs(x), self.width), self.width)

    def grown_for(self, x: jax.Array) -> "ScaledDomain":
        """Once a search has gone so far out that a width is lost in rounding, the distance is the new width.

        A guessed width keeps up with `x`.
        """
        if not self.is_open:
            return self
        lost = (self.room > 1) & (self.resolution(x) > _COARSEST)
        width = jnp.clip(jnp.abs(x), self.width, self.plain_width) if self.guesses_widths else self.width
        return replace(self, width=jnp.where(lost, jnp.minimum(jnp.abs(x), self.upper - self.lower), width))

    def guessed_for(self, x0: jax.Array) -> "ScaledDomain":
        """A start that is very near 0 along an open variable is taken for a quantity in small units."""
        is_small = (self.room > 1) & (jnp.abs(x0) < _SMALL_START) & (jnp.abs(x0) > np.finfo(x0.dtype).tiny ** 0.6)
        return replace(self, width=jnp.where(is_small, jnp.abs(x0), self.width))

    def resolution(self, x: jax.Array) -> jax.Array:
        """The shortest step from `x` that is worth taking, as an amplitude: about one float, however wide the box."""
        floor = _NEAR_ZERO * jnp.minimum(self.unit, 1)
        return np.finfo(x.dtype).eps * jnp.maximum(jnp.abs(x), floor) / self.unit


def precision_at(resolution: jax.Array) -> jax.Array:
    """The amplitude to which a converged search knows a variable: a small share of its size, and of its width."""
    share = _PRECISIONS[resolution.dtype.name]
    return jnp.clip(share, resolution, resolution * (share / float(np.finfo(resolution.dtype).eps)))


def scaled_domain(space: Space, width: jax.Array | None) -> ScaledDomain:
    """`width` is needed only if a side is open."""
    domain, counts = space.domain(), space.option_counts()
    whole = tuple(np.flatnonzero(space.flags("integer") & ~np.asarray(space.flags("log"))).tolist())
    options = tuple((index, int(counts[index])) for index in np.flatnonzero(counts > 2).tolist())
    width = domain.width if width is None else width
    shapes = tuple(variable.shape for variable in space.variables)
    is_discrete = bool(np.any(space.flags("integer")))
    logs = tuple(np.flatnonzero(space.flags("log")).tolist())
    whole_logs = tuple(np.flatnonzero(space.flags("integer") & np.asarray(space.flags("log"))).tolist())
    sorts = space.is_open, is_discrete, whole, options, shapes, whole_logs
    return ScaledDomain(domain.lower, domain.upper, width, *sorts, logs=logs)

"""All that an algorithm may know about a problem without calling it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.checks import checked_budget, flag, flags, real_number, whole_number
from fwax._base.pytrees import is_traced
from fwax._base.types import Array, Bounds, DType, Numbers, Point, Scalar
from fwax._problems.domain import Domain
from fwax._problems.making import make_space, with_frozen
from fwax._problems.space import Space
from fwax._problems.starts import open_bounds

# With no `tolerance`, an equality must hold at least so closely, unless its rounding is coarser.
DEFAULT_TOLERANCE = 1e-6
# With no scale, an open coordinate is taken to range over this much, or over its size in x0 if that is more.
OPEN_WIDTH = 5.0
# With more variables, a fit's slopes would not fit in memory.
MOST_FITTED_VARIABLES = 2_000
_MOST_HITS = 1_000_000
_MOST_OPTIMA = 10_000


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Task:
    """A problem without its functions, and the terms of one run on it.

    Attributes:
        tolerance: How closely equalities must hold.
        adapts_tolerance: The user gave none, so it follows each equality's size and rounding.
        maximize: One flag, or one per objective.
        stochastic: Each evaluation gets a key.
        shares_key: The evaluations of one batch get the same.
        repeats_share_key: So do the repeats of a retest, since the user's own loop makes the keys.
        constrained: It is known beforehand that there are constraints.
        noisy: The value at a point varies from call to call.
        scale: The size of the first steps along each coordinate, if the user gave one.
        has_even_scale: The variables of each array have one scale.
        batch_size: The one that suited the first budget and the device, for an algorithm that chooses by those.
        target: With the user's sign.
        x0: A position to evaluate first.
        pays_per_point: A row that is not live is a call saved, where a pure function would compute it anyway.
        few_calls: The run began with so small a budget of such calls that a model of all its points pays.
        direction: If given, it stands in for `maximize`, as the `sign` itself.
        residuals: The objective returns residuals, whose squares are summed.
        reports_one_call: Under noise, the answer's value is that of its last call, which gave its `aux`.
        fault: Whether the bounds, the scale and any other term are bad, if they are traced and so could not be refused.
        confirm: The run ends once so many searches from independent starts have converged to the best value.
        optima: The most local optima to return. Like `x0`, these two are there for `start` alone.
    """

    space: Space
    tolerance: Scalar
    maximize: bool | tuple[bool, ...] = field(metadata={"static": True})
    stochastic: bool = field(metadata={"static": True})
    noisy: bool = field(metadata={"static": True})
    scale: Numbers = None
    budget: Numbers = None
    target: Numbers = None
    x0: Numbers = None
    pays_per_point: bool = field(default=False, metadata={"static": True})
    direction: np.ndarray | None = None
    residuals: bool = field(default=False, metadata={"static": True})
    shares_key: bool = field(default=False, metadata={"static": True})
    repeats_share_key: bool = field(default=False, metadata={"static": True})
    constrained: bool = field(default=False, metadata={"static": True})
    has_even_scale: bool = field(default=True, metadata={"static": True})
    batch_size: int | None = field(default=None, metadata={"static": True})
    few_calls: bool = field(default=False, metadata={"static": True})
    adapts_tolerance: bool = field(default=False, metadata={"static": True})
    reports_one_call: bool = field(default=False, metadata={"static": True})
    fault: Array | None = None
    confirm: Scalar | None = None
    optima: int | None = field(default=None, metadata={"static": True})

    @property
    def keying(self) -> bool | str:
        """`stochastic`, as the user wrote it."""
        return "shared" if self.shares_key else self.stochastic

    @property
    def is_fit(self) -> bool:
        """Whether the run keeps each residual. Noise hides their slopes, and very many slopes do not fit in memory."""
        return self.residuals and not (self.noisy or self.stochastic) and self.space.dim <= MOST_FITTED_VARIABLES

    @property
    def sign(self) -> np.ndarray:
        """The factor that turns each objective into one to minimize."""
        return np.where(self.maximize, -1, 1).astype(self.space.dtype) if self.direction is None else self.direction

    def either_way(self) -> "Task":
        """The same task with its sign as data, so that minimizing and maximizing share their compiled programs."""
        return replace(self, maximize=False, direction=self.sign)

    @property
    def has_own_lengths(self) -> bool:
        """Whether the box's widths do not say how far to step, so that `home` differs from the domain."""
        return self.scale is not None or self.space.is_open

    def centre(self) -> jax.Array:
        """`x0`, or else the middle of the domain. Only `start` may use it."""
        domain = self.space.domain()
        return domain.lower + domain.width / 2 if self.x0 is None else jnp.asarray(self.x0, domain.dtype)

    def home(self, first_share: Scalar) -> Domain:
        """A finite box for a search to begin in, whose widths are its units of length. Only `start` may use it.

        It is the domain, but for coordinates with an open side or a `scale`. Those get a range that holds `x0`,
        inside the limits, of which `first_share` is the `scale`.
        """
        domain = self.space.domain()
        if not self.has_own_lengths:
            return domain
        centre = self.centre()
        if self.scale is None:
            width = jnp.where(self.space.open_variables(), jnp.maximum(OPEN_WIDTH, jnp.abs(centre)), domain.width)
        else:
            width = jnp.minimum(jnp.asarray(self.scale, domain.dtype) / first_share, domain.width)
        lower = jnp.maximum(domain.lower, jnp.minimum(centre - width / 2, domain.upper - width))
        return Domain(lower, jnp.minimum(lower + width, domain.upper))

    def seeking(self, confirm: int | None, optima: int | None) -> "Task":
        """Add what the user asks of the run's optima."""
        return replace(
            self,
            confirm=None if confirm is None else whole_number("confirm", confirm, most=_MOST_HITS),
            optima=None if optima is None else whole_number("optima", optima, most=_MOST_OPTIMA),
        )

    def for_run(self, budget: Scalar, target: Scalar | None = None, x0: Point = None) -> "Task":
        """Add a run's terms. They are checked in the precision that holds at this call."""
        if self.space.dtype == np.float32 and self.space.past_float32:
            raise ValueError(self.space.past_float32)
        x0 = self.x0 if x0 is None else self.space.encode(x0)
        task = replace(
            self,
            budget=checked_budget(budget),
            target=None if target is None else real_number("target", target),
            x0=None if x0 is None else x0.astype(self.space.dtype),
        )
        return replace(task, fault=_faults(task)) if is_traced(task) else task


def _faults(task: Task) -> jax.Array:
    """What would have been refused, had it not been traced."""
    space, scale = task.space, jnp.asarray(1 if task.scale is None else task.scale)
    sound_bounds = jnp.all(space.limits[0] <= space.limits[1]) & jnp.isfinite(space.domain().width).all()
    sound_scale = jnp.all(jnp.isfinite(scale) & (scale >= 0)) & jnp.any(scale > 0)
    target, x0 = (0 if term is None else term for term in (task.target, task.x0))
    sound_terms = jnp.isfinite(x0).all() & ~jnp.isnan(target) & (task.budget >= 1) & (task.tolerance >= 0)
    return ~jnp.stack([sound_bounds, sound_scale, sound_terms])


def make_task(
    bounds: Bounds,
    *,
    maximize: bool | Sequence[bool] = False,
    x0: Point = None,
    scale: Numbers = None,
    stochastic: bool | str = False,
    noisy: bool = False,
    residuals: bool = False,
    tolerance: Scalar | None = None,
    dtype: DType | None = None,
    constrained: bool = False,
) -> Task:
    """Without `bounds`, the space is that of `x0`."""
    space = make_space(*open_bounds(x0, dtype)) if bounds is None else make_space(bounds, dtype).with_dtypes_of(x0)
    space = with_frozen(space, x0, scale)
    limit = DEFAULT_TOLERANCE if tolerance is None else real_number("tolerance", tolerance, least=0)
    shares_key = isinstance(stochastic, str)
    if shares_key and stochastic != "shared":
        raise ValueError(f'stochastic must be True or False, or "shared" for one key per batch, not {stochastic!r}')
    kinds = flags("maximize", maximize), shares_key or flag("stochastic", stochastic), flag("noisy", noisy)
    if (residuals := flag("residuals", residuals)) and np.any(kinds[0]):
        raise ValueError("residuals=True minimizes their sum of squares; leave out maximize, or return one number")
    lengths = None if scale is None else space.lengths(scale)
    task = Task(space, limit, *kinds, lengths, residuals=residuals, shares_key=shares_key, constrained=constrained)
    varies, parts = (np.ndim, scale) if lengths is None or is_traced(lengths) else (np.ptp, space.unravel(lengths))
    is_even = not any(map(varies, jax.tree.leaves(parts)))
    return replace(task, adapts_tolerance=tolerance is None, has_even_scale=is_even)

"""What a kind of firework must offer, and what it is told."""

from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.chunks import Devices
from fwax._base.settings import Settings, number, option
from fwax._base.types import PyTree, Scalar
from fwax.kinds._domain import ScaledDomain
from fwax.kinds._outputs import Outputs
from fwax.operators._allocation import SHRINK, shrunk_gap
from fwax.operators._points import Points

WIDE = 0.2  # the largest first amplitude
AMPLE_BUDGET = 1500.0  # evaluations per variable, from which several kinds can each have a full life
# From so many variables on, a population that forms a ring is a better use of a vast budget than restarts are.
FEWEST_FOR_A_RING = 15
_USUAL_ALLOWANCE = 50.0  # evaluations per squared number of variables
_WINDOW_PER_VARIABLE = 30.0  # a window has so many evaluations for each variable
_WINDOW_BATCHES = 10  # a window also has so many batches
_ROUNDING = 8  # units in the last place


class Start(NamedTuple):
    """Where a firework is lit: a point `x`, and its first `amplitudes` along each variable, as shares of the width.

    Attributes:
        sparks: For a run's first firework, the batch that its kind's `open_run` proposed. Otherwise None.
        is_new: Whether `x` is the best point, but came from outside, so that no firework has searched around it.

    Example:
        >>> start = fwax.kinds.Start(x=jnp.zeros(2), amplitudes=jnp.full(2, 0.2))
        >>> start.amplitudes.shape
        (2,)
    """

    x: jax.Array
    amplitudes: jax.Array
    sparks: "Sparks | None" = None
    is_new: jax.Array | bool = False


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Context:
    """The run as a firework sees it, before the present batch. fwax makes it.

    Attributes:
        domain: The box, with `lower`, `upper`, `dim`, `dtype` and `clip(x)`. Its `width` is the unit of length, which
            stays modest where a side is open. `around(x)` is the box, but one width about `x` along open variables.
        batch_size: The rows of a batch.
        budget: The evaluations that the whole run may make.
        best: The best point of the run so far, as `Points` with one row.
        allowance: The evaluations that this firework may make.
        used: Those that it has made.
        spent: Those that all fireworks of its kind have made, its own among them.
        leads: Whether this firework found the best point.
        refined_later: Whether another kind will refine the best point, so that this one may leave the last digits.
        constraint_counts: The numbers of inequalities and of equalities.
        tolerance: How closely the equalities must hold.
        residual_count: With `residuals=True`, their number.
        devices: Those that share the work of a batch, for a kind that `burns_alone`.
    """

    domain: ScaledDomain
    batch_size: int = field(metadata={"static": True})
    budget: jax.Array
    best: Points
    allowance: jax.Array
    used: jax.Array
    spent: jax.Array
    leads: jax.Array
    refined_later: jax.Array
    constraint_counts: tuple[int, int] = field(metadata={"static": True})
    tolerance: jax.Array
    residual_count: int = field(default=0, metadata={"static": True})
    devices: Devices = field(default=(), metadata={"static": True})


class Proposal(NamedTuple):
    """What `Kind.ask` returns.

    Attributes:
        x: The sparks, in `batch_size` rows: an array, or `Seeded` rows.
        notes: Any arrays that `tell` will need, such as the random draws. They come back as `Sparks.notes`.
        wanted: How many of the first rows are worth a costly evaluation. By default all are.
        slack: The rounding that each inequality and then each equality is allowed; 0 for inequalities that leave an
            interior. A spark that is so near the edge of the others counts as meeting them.

    Example:
        >>> fwax.kinds.Proposal(jnp.zeros((8, 2))).wanted is None
        True
    """

    x: PyTree
    notes: PyTree = None
    wanted: jax.Array | None = None
    slack: jax.Array | None = None


class Sparks(NamedTuple):
    """A batch as it came back. Learn from its `x`, which need not be what was proposed. fwax makes it.

    Attributes:
        x, value, live: As in `Points`. Lower values are better. A failed or infeasible point has a huge one, so do sums
            on the ranks. Under equalities the values are penalised ones, which `Context.best` cannot be compared with.
        rank: Each spark's place in the order of values, from 0.
        outputs: The objective's and each constraint's own values, as `fun`, `constraints` and `equalities`, and a
            fit's `residuals`.
        notes: The proposal's.
        foreign: The rows that hold an unrelated point, such as a late result, or None where that cannot happen.
        repaired: The rows that were moved to meet the equalities, or None where there are none.
    """

    x: jax.Array
    value: jax.Array
    live: jax.Array
    rank: jax.Array
    outputs: Outputs
    notes: PyTree = None
    foreign: jax.Array | None = None
    repaired: jax.Array | None = None

    def best(self) -> Points:
        """The best spark, as `Points` with one row."""
        return Points(self.x, self.value, self.live).best()

    def value_at(self, rank: Scalar) -> jax.Array:
        """The value of the spark with this rank."""
        return jnp.max(jnp.where(self.rank == rank, self.value, -jnp.inf))


class Report(NamedTuple):
    """What `Kind.tell` says of its firework. `Report()` leaves all decisions to the programme.

    The programme also ends a firework that has spent its allowance, has stalled, or cannot catch the best point.

    Attributes:
        ended: It has nothing more to gain.
        settled: It has got the last digits, so that its best point needs no refining once it has `converged`.
        promising: It has seen a sign, other than a best point, that its kind suits the problem.
        window: The evaluations over which its progress is judged. By default, 30 per variable and 10 batches.
        allowance: The evaluations that it may make, if not `Context.allowance`.
        values: The values by which its progress is judged, if not the sparks' own.
        misled: It has seen that its kind does not suit the problem, which cuts that kind's share tenfold.
        width: Other widths for the variables, if it has found that `domain.guesses_widths` wrongly.
        converged: It knows a local optimum to about six digits, though it may burn on for the last digits.
        bottom: That optimum's value, if not the best of this batch.
        margin: How far that value may be from the true one. By default it follows from the batches' spread of values.

    Example:
        >>> fwax.kinds.Report(ended=True).settled
        False
    """

    ended: jax.Array | bool = False
    settled: jax.Array | bool = False
    promising: jax.Array | bool = False
    window: Scalar | None = None
    allowance: Scalar | None = None
    values: jax.Array | None = None
    misled: jax.Array | bool = False
    width: jax.Array | None = None
    converged: jax.Array | bool = False
    bottom: Scalar | None = None
    margin: Scalar | None = None


class Claim(NamedTuple):
    """The finer terms of a kind's claim on the budget, which depend on the problem's size.

    Attributes:
        first: Its first firework's allowance. Each later one also gets as much as the kind has spent.
        longest: The largest allowance, as a share of the budget.
        reserve: When so few evaluations are left, they go to this kind.
        long_life: The share of the remaining budget that it needs in one life, if it does.
        is_thorough: While it leads, no other kind gets a long life.
        refines: It has its share only while the best point is unsettled.
        follows_up: It is lit at each best point that another kind finds.
        for_noise: It takes over as soon as noise is seen.
        narrowest: Its smallest first amplitude, as a share of the largest.
        is_costly: Its batches take far longer than cheap calls do. So a pure run with no constraints lights it only at
            set times, and a `vmap` of runs need not pay for it in every generation.

    Example:
        >>> fwax.kinds.Claim(first=500).longest
        1.0
    """

    first: Scalar
    longest: Scalar = 1.0
    reserve: Scalar = 0.0
    long_life: Scalar = 0.0
    is_thorough: bool = False
    refines: bool = False
    follows_up: bool = False
    for_noise: bool = False
    narrowest: float = 0.03
    is_costly: bool = False


class Kind(Settings):
    """A kind of firework: a frozen pytree of settings, with pure `init`, `ask` and `tell`. Subclass it to add one.

    `ShapedFWA` lights one firework after another, each time of the kind that is furthest behind its share of the
    budget. A subclass declares its settings as an `Algorithm` does. Kinds that differ only in `start` and in settings
    typed `float` share one state and one compiled copy of their code. docs/kinds.md builds a kind step by step.

    The other methods, and these attributes of the class, are optional. fwax's own kinds use nothing more.

    Attributes:
        models_constraints: It follows equalities by itself, so its sparks are not moved to meet them.
        checks_widths: If it opens the run, open variables get guessed widths, which its `Report` may correct.
        reports_convergence: Its `Report` says when it has `converged`. `confirm` and `optima` need such a kind.
        burns_alone: As the only kind of a list, it burns once, for the whole budget. Its reports are then not read,
            and `Seeded` sparks are never held all at once.

    Args:
        share: Its claim on the budget, against the other kinds' shares.
        reward: The factor on its share while it holds the best point, or reports that it is promising.
        delay: Evaluations per variable that it counts as owing at the start. They set the opening order.
        horizon: A firework ends if this many times its last window's gain would not bring it to the best point.
        start: Where its fireworks are lit. "anywhere" is a random place with a random amplitude, "central" a random
            place away from the walls with a wide amplitude, and "best" the best point so far with a narrow one.

    Example:
        >>> class Anywhere(fwax.kinds.Kind):
        ...     def init(self, start, context):
        ...         return ()
        ...     def ask(self, key, state, context):
        ...         region = context.domain.around(context.best.x[0])
        ...         return fwax.kinds.Proposal(ops.scatter(key, context.batch_size, region))
        ...     def tell(self, state, sparks, context):
        ...         return state, fwax.kinds.Report()
        >>> fwax.ShapedFWA(kinds=[fwax.kinds.Gaussian(), Anywhere(share=0.1)]).kinds[1].share
        0.1
    """

    models_constraints: ClassVar[bool] = False
    checks_widths: ClassVar[bool] = False
    reports_convergence: ClassVar[bool] = False
    burns_alone: ClassVar[bool] = False

    share: float = number(1.0, least=0)
    reward: float = number(3.0, above=0)
    delay: float = number(0.0)
    horizon: float = number(20.0, above=0)
    start: str = option("anywhere", ("anywhere", "central", "best"))

    def __post_init__(self) -> None:
        super().__post_init__()
        # A compiled program knows a list or an array by its identity, and would not notice a change made in place.
        vars(self).update(
            {name: value.copy() for name, value in vars(self).items() if type(value) in (list, np.ndarray)}
        )

    def init(self, start: Start, context: Context) -> PyTree:
        """A new firework's state: any pytree of arrays."""
        raise NotImplementedError(f"{type(self).__name__} must define init(start, context)")

    def ask(self, key: jax.Array, state: PyTree, context: Context) -> Proposal:
        """The next sparks, the most valuable first."""
        raise NotImplementedError(f"{type(self).__name__} must define ask(key, state, context)")

    def tell(self, state: PyTree, sparks: Sparks, context: Context) -> tuple[PyTree, Report]:
        """The state after its sparks' values, with unchanged shapes, and a report."""
        raise NotImplementedError(f"{type(self).__name__} must define tell(state, sparks, context)")

    def claim_budget(self, dim: int, batch_size: int, budget: jax.Array) -> Claim:
        """How long its fireworks may burn, and when they are urgent."""
        return Claim(usual_allowance(dim))

    def relight(self, state: PyTree, start: Start, context: Context) -> PyTree:
        """`init`, for a kind that hands something on from one firework to the next."""
        return self.init(start, context)

    def refresh(self, state: PyTree, start: Start, context: Context) -> PyTree:
        """`init` at the best point once the objective has changed, for a kind that can keep what it has learnt."""
        return self.init(start, context)

    def open_run(self, key: jax.Array, start: Start, domain: ScaledDomain, batch_size: int) -> Proposal | None:
        """The run's first batch, if this kind is first and makes its own. `init` gets it back as `start.sparks`."""
        return None

    def watch_sparks(self, state: PyTree, sparks: Sparks, context: Context) -> PyTree:
        """The state after any firework's batch, and before `tell`, for a kind that learns from all of them."""
        return state

    def estimate_optimum(self, state: PyTree) -> jax.Array:
        """The answer under noise, of a kind that `burns_alone` or is `for_noise`."""
        raise TypeError(f"{type(self).__name__} must define estimate_optimum(state)")


def usual_batch(dim: int) -> int:
    """CMA-ES's population, made even, and somewhat larger from 20 variables on."""
    return 2 * max(3, 2 + int(1.5 * np.log(dim)), min(dim // 2, 16))


def usual_allowance(dim: int) -> float:
    return _USUAL_ALLOWANCE * dim * dim


def usual_window(context: Context, batches: Scalar = _WINDOW_BATCHES) -> Scalar:
    return _WINDOW_PER_VARIABLE * context.domain.dim + batches * context.batch_size


def share_used(context: Context) -> jax.Array:
    """The share of the allowance that is spent once the present batch is."""
    return (context.used + context.batch_size).astype(context.domain.dtype) / context.allowance


def are_level(worst: jax.Array, best: jax.Array) -> jax.Array:
    """Whether two values differ by rounding only."""
    return shrunk_gap(worst, best) <= _ROUNDING * np.finfo(best.dtype).eps * jnp.abs(best * SHRINK)

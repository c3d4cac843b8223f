"""The kinds that the default algorithm lights, and their claims on the budget."""

from collections.abc import Sequence
from dataclasses import replace

from fwax._base.checks import flag, whole_number
from fwax.kinds._axial import Axial
from fwax.kinds._cutting import Cutting
from fwax.kinds._differential import Differential
from fwax.kinds._gauss_newton.kind import GaussNewton
from fwax.kinds._gaussian.kind import MANY_VARIABLES, Gaussian
from fwax.kinds._guided.kind import Guided, largest_batch
from fwax.kinds._kind import Kind, usual_batch
from fwax.kinds._mirrored import Mirrored
from fwax.kinds._surrogate.kind import LARGEST_BUDGET, Surrogate
from fwax.kinds._tangential import Tangential

_MOST_MODELLED_VARIABLES = 60  # past so many, a quadratic model's fit takes too long
_MOST_TANGENTIAL_VARIABLES = 500  # past so many, a tangential firework's step takes too long
_CHEAP_MODEL_SIZE = 8  # past so many variables, the guided kind's share falls as their square
# From so many variables a mirrored firework takes the whole run: by whether they are noisy, and a network's weights.
_MIRRORED_FROM = {(True, True): 30, (True, False): 100, (False, True): 1_000, (False, False): 10_000}
_FEWEST_AXIAL_VARIABLES = 15  # in the ablation, axial fireworks win with 20 variables but not with 10
_ALWAYS_MIRRORED = 100_000  # from so many variables it does so even with constraints or integers
_FEW_PER_VARIABLE = 30  # calls are few up to so many for each variable
_FEW_REAL = 100  # so many calls are few for any number of real variables
_FEW_DISCRETE = 300  # so many are few if some variables are discrete
_MOST_SURROGATE_VARIABLES = 30  # past so many, a few calls teach a Gaussian process nothing
_SURVEY_SHARE = 1.0  # the Gaussian kind's, when many optima are sought
_SURVEY_DELAY = 1000.0  # its delay then, which leaves a small budget to the model
_SHARPEST = 10  # the rise in curvature at which a guided firework leaves the run to a surrogate one


def default(
    dim: int,
    *,
    batch_size: int | None = None,
    discrete: bool = False,
    constraints: bool = False,
    equalities: bool = False,
    residuals: bool = False,
    noisy: bool = False,
    network: bool = False,
    few_calls: bool = False,
) -> list[Kind]:
    """The kinds that `ShapedFWA` chooses for a problem. Edit them to make a variant.

    Args:
        dim: The number of variables.
        batch_size: `ShapedFWA`'s.
        discrete: Some variables are integers or options, which a quadratic model cannot follow.
        constraints, equalities: There are inequalities, or equalities. Models pay most under either.
        residuals: The problem is a fit, with `residuals=True`.
        noisy: The objective is noisy or stochastic.
        network: The variables are several arrays with no bounds, at least one of them a matrix.
        few_calls: The budget is small and each call is costly, so that a surrogate firework is worth its time.

    Example:
        >>> [type(kind).__name__ for kind in fwax.kinds.default(5)]
        ['Guided', 'Gaussian', 'Gaussian', 'Differential', 'Gaussian']
    """
    dim, equalities = whole_number("dim", dim), flag("equalities", equalities)
    is_plain = not (flag("discrete", discrete) or flag("constraints", constraints) or equalities)
    least = _MIRRORED_FROM[flag("noisy", noisy), flag("network", network)] if is_plain else _ALWAYS_MIRRORED
    if flag("residuals", residuals) and is_plain:
        return [GaussNewton()]
    if dim >= least and not flag("residuals", residuals):
        return [Mirrored(rank=1 if network else None)]
    few_calls = flag("few_calls", few_calls) and not noisy
    kinds = in_turn(dim, batch_size, discrete, constraints, equalities, residuals, few_calls)
    return [kind for kind in kinds if kind.share > 0]


def are_few(calls: int, dim: int, discrete: bool) -> bool:
    """Whether a budget of costly calls is small enough for a surrogate firework."""
    most = min(max(_FEW_PER_VARIABLE * dim, _FEW_DISCRETE if discrete else _FEW_REAL), LARGEST_BUDGET)
    return bool(calls <= most) and dim <= _MOST_SURROGATE_VARIABLES


def in_turn(
    dim: int,
    batch_size: int | None,
    discrete: bool,
    constraints: bool,
    equalities: bool,
    residuals: bool,
    few_calls: bool = False,
) -> list[Kind]:
    """The default's kinds where it lights several. Those with no share keep the state's layout fixed."""
    if flag("residuals", residuals):
        others = in_turn(dim, batch_size, discrete, constraints, equalities, residuals=False)
        if constraints or equalities:
            return [GaussNewton(share=0.01 if equalities else 0.3), *others]
        # A model of each residual leaves nothing for a model of their sum to do.
        others = [replace(kind, share=0) if isinstance(kind, Guided) else kind for kind in others]
        return [GaussNewton(share=0.3 if discrete else 2, follows_up=True), *others]
    if few_calls:
        usual = in_turn(dim, batch_size, discrete, constraints, equalities, residuals)
        return _with_surrogate(usual, constraints or equalities)
    remembers = whole_number("batch_size", batch_size or usual_batch(dim)) <= largest_batch(dim)
    if flag("constraints", constraints) or equalities:
        guided = Guided(share=0.4, reward=4, delay=-300, follows_up=True)
        patient_delay, refining_delay = 300, 150
    else:
        guided = Guided(share=0.1 * min(1, _CHEAP_MODEL_SIZE / dim) ** 2 if remembers else 0, reward=10)
        patient_delay, refining_delay = 100, 75 if dim > MANY_VARIABLES else 250
    others = [
        Gaussian(share=0.25),
        Gaussian(share=0.4, delay=patient_delay, start="central", patience=1),
        Differential(share=0.35, delay=200),
        Gaussian(share=0.1, reward=1, delay=refining_delay, start="best"),
    ]
    # A large batch has room for many moves along each axis. An equality forbids such moves.
    if dim >= _FEWEST_AXIAL_VARIABLES or not remembers:
        others.insert(1, Axial(share=0 if equalities else 0.05, delay=50))
    if dim > _MOST_TANGENTIAL_VARIABLES:
        return others
    if flag("discrete", discrete) or dim > _MOST_MODELLED_VARIABLES:
        share = 0.2 if constraints or equalities else 0
        return [Tangential(share=share, reward=4, follows_up=True), *others]
    # A guided firework stalls at a kink in a constraint, so a cutting one goes on from where the first has ended.
    others.append(Cutting(share=0.05 if constraints and not equalities else 0, delay=-295, start="best"))
    return [guided, *others] if remembers else [*others, guided]


def for_survey(kinds: Sequence[Kind]) -> tuple[Kind, ...]:
    """Of the default's kinds, the model that can tell an optimum goes first. One Gaussian entry follows it."""
    models = [kind for kind in kinds if isinstance(kind, Guided | Tangential)]
    gaussian = Gaussian(share=_SURVEY_SHARE, delay=_SURVEY_DELAY, patience=1)
    return (*models, gaussian) if isinstance(kinds[0], Guided) else (gaussian, *models)


def _with_surrogate(kinds: list[Kind], is_constrained: bool) -> list[Kind]:
    """It comes after a model that opens the run. It has no model of constraints, and so no share under them."""
    first, *others = kinds
    surrogate = Surrogate(share=0 if is_constrained else 0.01, reward=1)
    if isinstance(first, Guided) and not is_constrained:
        first = replace(first, sharpest=_SHARPEST)
    return [surrogate, first, *others] if isinstance(first, Gaussian) else [first, surrogate, *others]

"""The parts that fireworks algorithms are made of. All are pure functions with fixed shapes.

In the examples, `ops` is this module, `key` is a JAX key, and `domain` is the box [-20, 20] x [-20, 20].
"""

from fwax._problems.domain import Domain
from fwax.operators._allocation import amplitude_shares, spark_counts, spark_shares, transfer_shares
from fwax.operators._amplitude import adaptive_amplitude, dynamic_amplitude, linear_floor, nonlinear_floor
from fwax.operators._approximation import approximation_elite, elite_sample
from fwax.operators._draws import dimension_mask, pick, roulette, scatter
from fwax.operators._explosion import explode
from fwax.operators._fronts import archive_selection, dominance, shifted_selection, strength_fitness
from fwax.operators._guiding import elite_centroid, guiding_vector
from fwax.operators._mapping import local_mapping, modulo_mapping, random_mapping, wrap_mapping
from fwax.operators._mutation import (
    attract_repulse,
    binomial_crossover,
    cultural_sparks,
    differential_mutants,
    elite_span,
    gaussian_sparks,
    random_sparks,
    scaling_sparks,
)
from fwax.operators._points import Points, Slots, counted_slots, even_slots
from fwax.operators._ranking import lowest, ranks
from fwax.operators._selection import (
    best_selection,
    crowded,
    distance_selection,
    elite_random_selection,
    fitness_selection,
    independent_selection,
    is_core,
    losers,
)

__all__ = [
    "Domain",
    "Points",
    "Slots",
    "adaptive_amplitude",
    "amplitude_shares",
    "approximation_elite",
    "archive_selection",
    "attract_repulse",
    "best_selection",
    "binomial_crossover",
    "counted_slots",
    "crowded",
    "cultural_sparks",
    "differential_mutants",
    "dimension_mask",
    "distance_selection",
    "dominance",
    "dynamic_amplitude",
    "elite_centroid",
    "elite_random_selection",
    "elite_sample",
    "elite_span",
    "even_slots",
    "explode",
    "fitness_selection",
    "gaussian_sparks",
    "guiding_vector",
    "independent_selection",
    "is_core",
    "linear_floor",
    "local_mapping",
    "losers",
    "lowest",
    "modulo_mapping",
    "nonlinear_floor",
    "pick",
    "random_mapping",
    "random_sparks",
    "ranks",
    "roulette",
    "scaling_sparks",
    "scatter",
    "shifted_selection",
    "spark_counts",
    "spark_shares",
    "strength_fitness",
    "transfer_shares",
    "wrap_mapping",
]

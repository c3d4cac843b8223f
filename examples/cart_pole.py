"""Swing a pole up on a cart by model-predictive control, inside one `lax.scan`, beside the cross-entropy method.

    python examples/cart_pole.py

At each of 120 steps a search improves a plan of 30 pushes with 192 simulations. The first push is applied, and the rest
of the plan is the next search's `x0`. The equations are those of Barto, Sutton and Anderson (1983), with no friction.
"""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np

import fwax

STEPS, HORIZON, BUDGET, SECONDS = 120, 30, 192, 0.04
HANGING = np.array([0, 0, np.pi, 0], np.float32)


def moved(state, push):
    """A cart of 1 kg with a pole of 0.1 kg and 1 m. A push of 1 is 10 N, and the angle is from upright."""
    place, speed, angle, spin = state
    sin, cos = jnp.sin(angle), jnp.cos(angle)
    drive = (10 * push + 0.05 * spin**2 * sin) / 1.1
    turning = (9.81 * sin - cos * drive) / (0.5 * (4 / 3 - 0.1 * cos**2 / 1.1))
    speed, spin = speed + SECONDS * (drive - 0.05 * turning * cos / 1.1), spin + SECONDS * turning
    place, angle = place + SECONDS * speed, angle + SECONDS * spin
    cost = 5 * (1 - jnp.cos(angle)) + 0.5 * place**2 + 0.05 * (speed**2 + spin**2) + 0.1 * push**2
    return jnp.stack([place, speed, angle, spin]), cost


def plan_cost(plan, state):
    return jnp.sum(jax.lax.scan(moved, state, plan)[1])


def by_fireworks(algorithm, key, plan, state, scale=0.2):
    problem = fwax.Problem(plan_cost, fwax.Box(-1, 1, shape=HORIZON), args=(state,), x0=plan, scale=scale)
    return fwax.run(key, problem, algorithm, BUDGET).x


def by_cross_entropy(key, plan, state, scale=0.3, batch=32):
    """A normal distribution is fitted to the best eighth of each batch, and its last mean is the plan."""

    def generation(normal, key):
        plans = jnp.clip(normal[0] + normal[1] * jax.random.normal(key, (batch, HORIZON)), -1, 1)
        elites = plans[jax.lax.top_k(-jax.vmap(plan_cost, (0, None))(plans, state), batch // 8)[1]]
        return (elites.mean(axis=0), elites.std(axis=0)), None

    return jax.lax.scan(generation, (plan, jnp.full(HORIZON, scale)), jax.random.split(key, BUDGET // batch))[0][0]


PLANNERS = {
    "cross-entropy": by_cross_entropy,
    "GFWA": functools.partial(by_fireworks, fwax.GFWA(sparks=31, growth=1, shrinkage=0.7)),
    "default": functools.partial(by_fireworks, fwax.ShapedFWA(batch_size=16, kinds=[fwax.kinds.Gaussian()])),
}


@functools.partial(jax.jit, static_argnums=0)
def episode(planner, key):
    """The summed cost, and the last state."""

    def step(carry, key):
        state, plan = carry
        plan = planner(key, plan, state)
        state, cost = moved(state, plan[0])
        return (state, jnp.append(plan[1:], plan[-1])), cost

    (state, _), costs = jax.lax.scan(step, (HANGING, jnp.zeros(HORIZON)), jax.random.split(key, STEPS))
    return costs.sum(), state


def measured(planner, seeds=32):
    """Each seed's cost, and the processor's seconds for a step."""
    jax.block_until_ready(episode(planner, jax.random.key(0)))
    began = time.process_time()
    costs = np.array([episode(planner, jax.random.key(seed))[0] for seed in range(seeds)])
    return costs, (time.process_time() - began) / seeds / STEPS


if __name__ == "__main__":
    for name, planner in PLANNERS.items():
        costs, seconds = measured(planner)
        summary = f"median {np.median(costs):.0f}, mean {costs.mean():.0f}, worst {costs.max():.0f}"
        print(f"{name}: {summary}; {1e3 * seconds:.2f} ms a step")

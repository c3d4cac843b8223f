"""The forms that a GPU gets, run on the CPU: loops for linear algebra, joined arrays and blocks of generations."""

import pytest
from helpers import run_python

AS_ON_A_GPU = """
import jax, jax.numpy as jnp, numpy as np
from scipy import stats

jax.lax.platform_dependent = lambda *given, default, **forms: forms.get("cuda", default)(*given)
jax.config.update("jax_enable_x64", {float64})
import fwax

rotation = stats.ortho_group.rvs(12, random_state=0)
valley = lambda x: np.logspace(0, 4, 12) @ (rotation @ (x - 1)) ** 2
problem = fwax.Problem(valley, [(-5, 5)] * 12, {terms})

def run(key):
    return fwax.run(key, problem, fwax.ShapedFWA(frugal=True), 1_500).fun

keys = jax.random.split(jax.random.key(0), 3)
assert "lapack" not in jax.jit(jax.vmap(run)).lower(keys).as_text()
print(float(jax.jit(jax.vmap(run))(keys).max()))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("float64", "terms", "most"), [(False, "", 1e-4), (True, "constraints=lambda x: x[:3] - 1", 1e-8)]
)
def test_the_default_solves_a_narrow_valley(float64, terms, most):
    assert float(run_python("-c", AS_ON_A_GPU.format(float64=float64, terms=terms))) < most

import jax
import numpy as np
from helpers import KEY, PLANE, QUICK, jax_sphere

import fwax


def test_a_large_pytree_prints_in_a_few_lines():
    x = {"z": "<b>relu", **{f"layer{n}": np.ones((300, 300)) for n in range(99)}}
    result = fwax.Result(x, 0.25, 0.5, 600, 60, fwax.Status.INFEASIBLE, None, None, False)
    lines = str(result).splitlines()
    assert len(lines) < 16 and max(map(len, lines)) < 120
    assert [line.strip() for line in lines[:4:3]] == ["success: False", "x: z: '<b>relu'"]
    assert all(word in str(result) for word in ("No feasible", "fun: 0.25", "violation: 0.5", "nfev: 600", "92 more"))
    assert "&lt;b&gt;relu" in result._repr_html_() and "<b>" not in result._repr_html_()


def test_a_batch_of_runs_prints_also_under_tracing():
    texts = []

    def run(key):
        result = fwax.run(key, fwax.Problem(jax_sphere, PLANE), **QUICK)
        texts.append(str(result))
        return result

    assert "success: 40 of 40 runs" in str(jax.vmap(run)(jax.random.split(KEY, 40))) and "nfev" in texts[0]

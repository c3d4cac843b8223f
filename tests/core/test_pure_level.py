import gc
import sys
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, KEY, compilations, jax_sphere, run_python

import fwax
from fwax._base import programs


@pytest.mark.slow
def test_ten_thousand_curve_fits_in_one_compilation():
    chex.clear_trace_counter()
    times = np.linspace(0, 2, 8, dtype=np.float32)

    def misfit(p, observed):
        return jnp.sum((p[0] * jnp.exp(-p[1] * times) - observed) ** 2)

    @jax.jit
    @jax.vmap
    @chex.assert_max_traces(n=1)
    def fit(key, observed):
        return fwax.run(
            key, fwax.Problem(misfit, [(0, 4)] * 2, args=(observed,)), fwax.BBFWA(sparks=16, shrinkage=0.8), 900
        ).x

    keys = jax.random.split(KEY, 10_000)
    for seed in range(2):
        truth = np.random.default_rng(seed).uniform(0.5, 3, (10_000, 2))
        with compilations() as compiled:
            found = fit(keys, truth[:, :1] * np.exp(-truth[:, 1:] * times))
        assert len(compiled) == 1 - seed
        assert np.mean(np.abs(found - truth).max(axis=1) < 0.01) > 0.99


def test_vmap_over_bounds():
    def run(high):
        return fwax.run(KEY, fwax.Problem(jax_sphere, fwax.Box(-5, high, (2,))), fwax.BBFWA(sparks=20), 4_000).x

    np.testing.assert_allclose(jax.vmap(run)(jnp.array([0.0, 1, 5])), [[0, 0], [1, 1], [1.5, 1.5]], atol=1e-3)


def test_steps_compile_once_and_stop_at_the_target():
    problem, algorithm = fwax.Problem(jax_sphere, BOX), fwax.GFWA()
    state, _ = algorithm.step(KEY, algorithm.init(KEY, problem, budget=1e5, target=0.01), problem)
    keys = list(jax.random.split(KEY, 200))
    with compilations() as compiled:
        for key in keys:
            state, _ = algorithm.step(key, state, problem)
    assert not compiled and state.done and state.best_fun <= 0.01 and state.nfev < 30_000


def test_memory_does_not_depend_on_the_budget():
    def shapes(budget):
        return jax.eval_shape(lambda: fwax.run(KEY, fwax.Problem(jax_sphere, BOX), "bbfwa", budget))

    assert jax.tree.leaves(shapes(100)) == jax.tree.leaves(shapes(2e9))


def test_a_bad_key_or_problem_is_named():
    with pytest.raises(ValueError, match="key must be"):
        fwax.run(0, fwax.Problem(jax_sphere, BOX), "gfwa", 10)
    with pytest.raises(ValueError, match="problem must be"):
        fwax.run(KEY, jax_sphere, "gfwa", 10)


def test_importing_changes_no_setting_and_loads_no_extra():
    run_python(
        "-c",
        "import sys, jax; before = dict(jax.config.values); import fwax\n"
        "assert before.items() <= jax.config.values.items()\n"
        "assert not jax._src.xla_bridge.backends_are_initialized()\n"
        "fwax.minimize(sum, [(0, 1)], algorithm='bbfwa', budget=9); assert not jax.config.jax_enable_x64\n"
        "assert not {'scipy', 'matplotlib', 'loky', 'tqdm'} & set(sys.modules), set(sys.modules)",
    )


@pytest.mark.slow
def test_old_programs_are_released():
    def fun(x):
        return jnp.sum(x)

    fwax.BBFWA().init(KEY, fwax.Problem(fun, BOX), budget=1)
    program = weakref.ref(programs.jitted(jax_sphere, "a kind of call"))
    for kind in range(programs._MOST_ALIVE):
        programs.jitted(jax_sphere, kind)
    gc.collect()
    assert program() is None
    with compilations() as compiled:
        fwax.BBFWA().init(KEY, fwax.Problem(fun, BOX), budget=1)
    assert compiled


@pytest.mark.slow
def test_a_gradient_can_be_taken_around_a_run():
    @jax.grad
    def slope(centre, algorithm):
        problem = fwax.Problem(lambda x: jnp.sum((x - centre) ** 2), [(-2, 2)] * 2)
        return problem.fun(jax.lax.stop_gradient(fwax.run(KEY, problem, algorithm, 30_000).x))

    np.testing.assert_allclose(slope(3.0, fwax.BBFWA(sparks=300)), 4, rtol=1e-3)
    assert jax.eval_shape(lambda centre: slope(centre, "shaped"), 3.0).shape == ()


@pytest.mark.slow
@pytest.mark.parametrize(("setting", "lowered"), [(None, "HIGHEST"), ("default", None), ("tensorfloat32", "HIGH")])
def test_an_objectives_products_keep_their_digits_unless_the_user_says_otherwise(setting, lowered):
    matrix = np.ones((7, 5), np.float32)

    def fun(x):
        return jnp.sum(jax.jit(jnp.matmul)(matrix, x) ** 2), matrix @ x

    problem = fwax.Problem(fun, BOX, constraints=lambda x: matrix @ x, has_aux=True)
    with jax.default_matmul_precision(setting):
        runs = jax.jit(jax.vmap(lambda key: fwax.run(key, problem, fwax.BBFWA(sparks=10), 100)))
        program = jax.export.export(runs, platforms=["cuda"])(jax.random.split(KEY, 2)).mlir_module()
    products = [line for line in program.splitlines() if "dot_general" in line and "7x5xf32" in line]
    assert len(products) >= 3
    assert all(f"[{lowered}, {lowered}]" in line if lowered else "HIGH" not in line for line in products)


def test_run_many_refuses_more_results_than_fit():
    with pytest.raises(ValueError, match=r"1,000,000,000 runs needs about .* limit of"):
        fwax.run_many(KEY, fwax.Problem(jax_sphere, BOX), "bbfwa", 100, runs=10**9)


@pytest.mark.slow
def test_run_many_slices_by_the_memory_that_the_objective_needs(monkeypatch):
    module, programs_run = sys.modules["fwax._runs.run_many"], []

    def watched(program, *arguments):
        programs_run.append(program.lower(*arguments).compile().memory_analysis().temp_size_in_bytes)
        return program(*arguments)

    monkeypatch.setattr(module, "device_memory", lambda: 2**24)
    monkeypatch.setattr(module, "in_users_mesh", watched)
    problem = fwax.Problem(lambda x: jnp.sort(jnp.cos(x[0] * jnp.arange(2_000.0)))[9], BOX)
    sliced, whole = (fwax.run_many(KEY, problem, fwax.BBFWA(sparks=10), 11, 200, runs_at_once=n) for n in (None, 200))
    assert programs_run[0] < 1.2 * 2**22 < programs_run[1] / 2
    np.testing.assert_allclose(sliced.x, whole.x)


@pytest.mark.slow
def test_run_many_compiles_once_where_its_guess_fits():
    problem = fwax.Problem(lambda x: jnp.sum(x), BOX)
    fwax.run_many(KEY, fwax.Problem(jax_sphere, BOX), fwax.BBFWA(sparks=10), 11, 3)
    with compilations() as compiled:
        for _ in range(2):
            fwax.run_many(KEY, problem, fwax.BBFWA(sparks=10), 11, 3)
    assert len(compiled) == 1

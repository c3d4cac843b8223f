"""Peers for noise, options and no bounds. Each takes a case and a seed, and gives the figure that its bed ranks."""

import numpy as np


def pycma_wide(case, seed):
    """The usual advice for noise: ten points per variable in a batch, and the mean as the answer."""
    import cma

    lower, upper, seen = np.array(case.lower, float), np.array(case.upper, float), case.as_seen(seed)
    start = lower + (upper - lower) * np.random.default_rng(seed).uniform(0.1, 0.9, len(lower))
    options = {"bounds": [lower, upper], "CMA_stds": upper - lower, "popsize": 10 * len(lower)}
    search = cma.CMAEvolutionStrategy(start, 0.2, options | {"seed": seed, "verbose": -9})
    for _ in range(case.budget // search.popsize):
        points = search.ask()
        search.tell(points, seen.fun(np.array(points)).tolist())
    return float(case.fun(search.result.xfavorite[None])[0])


def pycma_calls(case, seed):
    """The calls that it needs to reach the target from `x0`, with a first step of 2 and restarts."""
    import cma

    options = {"ftarget": case.target, "maxfevals": case.budget, "seed": seed, "verbose": -9}
    search = cma.fmin2(
        None, case.x0, 2, options, parallel_objective=lambda x: case.fun(np.array(x)).tolist(), restarts=9
    )[1]
    return search.countevals


def tpe(case, seed):
    import optuna

    def objective(trial):
        def value(index, low, high):
            if index < case.options:
                return trial.suggest_categorical(str(index), range(high + 1))
            return (trial.suggest_int if case.integer[index] else trial.suggest_float)(str(index), low, high)

        point = [value(index, *ends) for index, ends in enumerate(zip(case.lower, case.upper, strict=True))]
        return float(case.fun(np.array([point], float))[0])

    optuna.logging.set_verbosity(optuna.logging.CRITICAL)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.optimize(objective, n_trials=case.budget)
    return study.best_value


def catcma(case, seed):
    """CatCMA with Margin, which also knows of integers."""
    from cmaes import CatCMAwM

    ends, wholes = list(zip(case.lower, case.upper, strict=True)), int(np.sum(case.integer))
    integers = [list(range(low, high + 1)) for low, high in ends[case.options : wholes]]
    search, values = CatCMAwM(ends[wholes:], integers, [high + 1 for _, high in ends[: case.options]], seed=seed), []
    while len(values) < case.budget and min(values, default=np.inf) > case.target:
        asked = [search.ask() for _ in range(search.population_size)]
        told = case.fun(np.array([[*each.c.argmax(axis=1), *each.z, *each.x] for each in asked])).tolist()
        search.tell(list(zip(asked, told, strict=True)))
        values += told
    return min(values[: case.budget])


SPECIAL_PEERS = {"pycma wide": pycma_wide, "pycma from x0": pycma_calls, "Optuna TPE": tpe, "CatCMA": catcma}

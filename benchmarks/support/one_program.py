"""CEC 2013 with the function's number as an argument, so that an algorithm compiles once for the whole suite."""

import functools

import jax

import fwax


@functools.cache
def _any_function(dim):
    functions = [fwax.suites.cec2013(number, dim).fun for number in range(1, 29)]
    return lambda x, number: jax.lax.switch(number - 1, functions, x)


def cec2013_problem(number, dim=30):
    return fwax.Problem(_any_function(dim), [(-100, 100)] * dim, args=(number,))

"""Design FIR and IIR filters with cultural FWA, and check them with scipy.signal.

    python examples/filters.py

The survey (section 9.2) prints no specification, so these are fwax's. The cost is the squared distance from 1
in the pass band and from 0 in the stop band. Least squares solves the FIR problems exactly and at once; the
IIR problem has no such solution.
"""

import jax
import jax.numpy as jnp
import numpy as np
from drawing import parser_for, picture
from scipy import signal

import fwax

STEP = np.arange(101)
FREQUENCIES = STEP * np.pi / 100
COSINES = np.cos(np.outer(FREQUENCIES, np.arange(11))) * np.append(1, np.full(10, 2))
DELAYS = np.exp(-1j * np.outer(FREQUENCIES, np.arange(3)))
# (pass band, stop band)
LOW_PASS = (STEP <= 20, STEP >= 30)
BAND_PASS = ((STEP >= 40) & (STEP <= 60), (STEP <= 30) | (STEP >= 70))
ALGORITHM = fwax.CulturalFWA(final_floor=1e-5)


def misfit(response, passed, stopped):
    return ((passed | stopped) * (response - passed) ** 2).sum()


def fir_cost(half, *bands):
    return misfit(jnp.matmul(COSINES, half), *bands)


def design_fir(bands):
    """21 symmetric taps."""
    half = fwax.minimize(fir_cost, [(-1, 1)] * 11, args=bands, algorithm=ALGORITHM, budget=100_000).x
    return np.concatenate([half[:0:-1], half])


def least_squares_cost(bands):
    used = bands[0] | bands[1]
    return misfit(COSINES @ np.linalg.lstsq(COSINES[used], bands[0][used])[0], *bands)


def as_sections(design):
    """Rows of (b0, b1, b2, 1, a1, a2), as scipy.signal takes them."""
    ones, gain = jnp.ones((2, 1)), jnp.stack([design["gain"], 1])[:, None]
    return jnp.hstack([gain, gain * design["zeros"], ones, design["poles"]])


def iir_cost(design, *bands):
    sections = as_sections(design)
    return misfit(jnp.abs(jnp.prod((DELAYS @ sections[:, :3].T) / (DELAYS @ sections[:, 3:].T), axis=1)), *bands)


def instability(design):
    a1, a2 = design["poles"].T
    return jnp.concatenate([jnp.abs(a2), jnp.abs(a1) - a2]) - 0.999


def design_iir(bands, runs=16):
    """Two second-order sections: the best of several runs, since this cost has many local minima."""
    pair = fwax.Box([-2, -1], [2, 1], shape=(2, 2))
    problem = fwax.Problem(
        iir_cost, {"gain": fwax.Box(1e-3, 1, log=True), "zeros": pair, "poles": pair}, bands, constraints=instability
    )
    results = fwax.run_many(jax.random.key(0), problem, ALGORITHM, budget=100_000, runs=runs)
    best = np.argmin(np.where(results.success, results.fun, np.inf))
    return np.array(as_sections(jax.tree.map(lambda rows: rows[best], results.x)), float)


def checked_by_scipy(coefficients, bands):
    """The cost and the magnitude response, computed without any of the code above."""
    respond = signal.freqz if coefficients.ndim == 1 else signal.sosfreqz
    magnitude = np.abs(respond(coefficients, worN=FREQUENCIES)[1])
    return misfit(magnitude, *bands), magnitude


if __name__ == "__main__":
    options, responses = parser_for(__doc__).parse_args(), {}
    for name, bands in {"FIR low-pass": LOW_PASS, "FIR band-pass": BAND_PASS}.items():
        cost, responses[name] = checked_by_scipy(design_fir(bands), bands)
        print(f"{name}: cost {cost:.8f}, exact least squares {least_squares_cost(bands):.8f}")
    sections = design_iir(LOW_PASS)
    cost, responses["IIR low-pass"] = checked_by_scipy(sections, LOW_PASS)
    print(
        f"IIR low-pass: cost {cost:.5f}, largest pole {np.abs(signal.sos2zpk(sections)[1]).max():.3f} (stable below 1)"
    )
    if options.figure:
        with picture(options.figure) as axes:
            for name, magnitude in responses.items():
                axes.plot(STEP / 100, magnitude, label=name)
            axes.set(xlabel="frequency / Nyquist frequency", ylabel="magnitude")
            axes.legend()

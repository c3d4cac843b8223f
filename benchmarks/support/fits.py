"""Twenty curve fits in the manner of NIST's: ill-conditioned, with local minima, and near a wall of a wide box."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares


def _decays(b, t):
    return sum(height * np.exp(-rate * t) for height, rate in zip(b[::2], b[1::2], strict=True))


def _bell(b, t):
    return b[0] * np.exp(-(((t - b[1]) / b[2]) ** 2))


def _line(b, t):
    return b[0] / (1 + ((t - b[1]) / b[2]) ** 2)


def _step(b, t):
    return b[0] / (1 + np.exp((b[1] - t) / b[2]))


def _ratio(top, bottom, t):
    return sum(b * t**i for i, b in enumerate(top)) / (1 + sum(b * t ** (i + 1) for i, b in enumerate(bottom)))


# Name: the curve, typical parameters, the range of t, and the noise as a share of the curve's deviation.
CURVES = {
    "two decays": (_decays, [5, 0.4, 2, 1.3], (0, 8), 1e-3),
    "three decays": (_decays, [1, 0.2, 3, 1.1, 2, 4.5], (0, 6), 1e-4),
    "far decays": (_decays, [900, 30, 12, 0.8, 0.5, 0.02], (0.01, 100), 1e-4),
    "rise and fall": (lambda b, t: b[0] + _decays(b[1:], t), [0.4, 6, 0.3, -5, 1.2], (0, 15), 3e-3),
    "stretched decay": (lambda b, t: b[0] * np.exp(-((t / b[1]) ** b[2])) + b[3], [40, 7, 0.6, 3], (0.1, 50), 1e-2),
    "ringing": (lambda b, t: _decays(b[:2], t) * np.cos(b[2] * t + b[3]) + b[4], [3, 0.4, 3, 1, 0.5], (0, 8), 3e-2),
    "peak on a slope": (lambda b, t: _bell(b, t) + b[3] + b[4] * t, [8, 520, 9, 20, -0.02], (450, 600), 2e-2),
    "two peaks": (lambda b, t: _bell(b, t) + _bell(b[3:], t), [10, 35, 8, 6, 55, 11], (0, 100), 2e-2),
    "two lines": (lambda b, t: _line(b, t) + _line(b[3:], t) + b[6], [4, 12, 1.5, 7, 21, 2.5, 1], (0, 35), 2e-2),
    "peak on a decay": (lambda b, t: _bell(b, t) + _decays(b[3:], t), [30, 60, 7, 120, 0.03], (0, 120), 2e-2),
    "quadratic ratio": (lambda b, t: _ratio(b[:3], b[3:], t), [2, -0.3, 0.04, -0.05, 0.004], (0, 60), 3e-3),
    "cubic ratio": (lambda b, t: _ratio(b[:4], b[4:], t), [50, 30, -8, 2, 0.3, -0.1, 0.05], (0, 12), 1e-3),
    "inhibition": (lambda b, t: b[0] * t / (b[1] + t + t**2 / b[2]), [300, 0.02, 0.5], (0.001, 3), 2e-2),
    "dose response": (lambda b, t: b[0] + b[1] / (1 + (b[2] / t) ** b[3]), [5, 90, 3e-3, 1.6], (1e-5, 1), 2e-2),
    "two steps": (lambda b, t: _step(b, t) + _step(b[3:], t), [40, 20, 3, 70, 55, 6], (0, 100), 1e-2),
    "Gompertz": (lambda b, t: b[0] * np.exp(-b[1] * np.exp(-b[2] * t)) + b[3], [800, 25, 0.15, 30], (0, 60), 1e-2),
    "two powers": (lambda b, t: b[0] * t ** b[1] + b[2] * t ** b[3], [3, 0.5, 0.02, 2.1], (0.1, 60), 1e-3),
    "Arrhenius": (lambda b, t: b[0] * (t / 300) ** b[1] * np.exp(-b[2] / t), [4e5, 1.5, 3500], (300, 700), 1e-3),
    "diode": (lambda b, t: b[0] * np.expm1(t / b[1]) + t / b[2], [2e-7, 0.05, 40], (0, 0.7), 1e-3),
    "pulse": (lambda b, t: b[0] * t ** b[1] * np.exp(-t / b[2]) + b[3], [0.05, 3.5, 4, 1], (0.5, 60), 1e-2),
}


class Fit(NamedTuple):
    """`excess` maps rows of parameters to their sum of squares over the least one, less 1."""

    excess: Any
    lower: np.ndarray
    upper: np.ndarray


class Data(NamedTuple):
    """A curve, the data to fit it to, their least sum of squares, and the box."""

    curve: Any
    t: np.ndarray
    y: np.ndarray
    least: float
    lower: np.ndarray
    upper: np.ndarray


def make_data(name, instance, curves=CURVES):
    """Each instance has its own parameters, noise and box. The least sum is Levenberg-Marquardt's from the truth."""
    curve, typical, (first, last), noise, box, *_ = *curves[name], None
    rng = np.random.default_rng([instance, list(curves).index(name)])
    truth = typical * rng.uniform(0.9, 1.1, len(typical))
    t = np.geomspace(first, last, 50) if 0 < 1_000 * first < last else np.linspace(first, last, 50)
    y = curve(truth, t) + noise * np.std(curve(truth, t)) * rng.normal(size=len(t))
    tight = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15)
    found = least_squares(lambda shares: curve(shares * truth, t) - y, np.ones(len(truth)), method="lm", **tight)
    # NIST's starting values, which set the box, are often a few times too large.
    far = 10 * found.x * truth * 4 ** rng.uniform(size=len(truth))
    lower, upper = (np.minimum(far, 0), np.maximum(far, 0)) if box is None else np.array(box, float).T
    return Data(curve, t, y, 2 * found.cost, lower, upper)


def make_fit(name, instance):
    curve, t, y, least, lower, upper = make_data(name, instance)

    def excess(rows):
        with np.errstate(all="ignore"):
            return np.sum((curve(rows.T[..., None], t) - y) ** 2, axis=1) / least - 1

    return Fit(excess, lower, upper)

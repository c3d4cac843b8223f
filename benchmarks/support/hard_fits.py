"""Fits with periodic terms of unknown period, with nearly collinear parameters, and with sizes from 1e-12 to 1e12."""

import numpy as np


def _wave(height, period, phase, t):
    return height * np.sin(2 * np.pi * t / period + phase)


def _season(b, t):
    return b[0] * np.cos(2 * np.pi * t / b[2]) + b[1] * np.sin(2 * np.pi * t / b[2])


TURN = (-np.pi, np.pi)

# Name: the curve, typical parameters, the range of t, the noise as a share of the curve's deviation, and the box.
# Without one, the box is from 0 to some tens of times each parameter.
CURVES = {
    "a wave": (lambda b, t: _wave(*b[:3], t) + b[3], [2, 9, 1, 5], (0, 100), 0.1, [(0, 10), (5, 100), TURN, (-20, 20)]),
    "a wave on a trend": (
        lambda b, t: _wave(*b[:3], t) + b[3] + b[4] * t,
        [3, 12, -1, 300, 0.2],
        (0, 100),
        0.05,
        [(0, 20), (5, 100), TURN, (0, 1000), (-2, 2)],
    ),
    "two seasons": (
        lambda b, t: b[0] + _season(b[1:], t) + _season(b[4:], t),
        [10, 3, 1, 12, -1, 1.5, 40],
        (0, 100),
        0.1,
        None,
    ),
    "two waves": (
        lambda b, t: _wave(*b[:3], t) + _wave(*b[3:], t),
        [2, 11, 0.5, 1, 27, -2],
        (0, 100),
        0.05,
        [(0, 5), (5, 100), TURN] * 2,
    ),
    "a chirp": (
        lambda b, t: b[0] * np.sin(b[1] * t + b[2] * t**2),
        [1.5, 2, 0.2],
        (0, 8),
        0.1,
        [(0, 5), (0, 6), (0, 0.6)],
    ),
    "close decays": (
        lambda b, t: b[0] * np.exp(-b[1] * t) + b[2] * np.exp(-b[3] * t),
        [1, 1, 2, 1.4],
        (0, 4),
        1e-6,
        None,
    ),
    "a far cubic": (
        lambda b, t: b[0] + b[1] * t + b[2] * t**2 + b[3] * t**3,
        [-8e6, 1e4, -6, 1e-3],
        (1990, 2020),
        1e-3,
        None,
    ),
    "a shifted power": (lambda b, t: b[0] * (b[1] + t) ** (-1 / b[2]), [-2000, 40, 0.9], (7, 13), 1e-3, None),
    "a thermistor": (lambda b, t: b[0] * np.exp(b[1] / (t + b[2])), [0.008, 5000, 300], (40, 130), 1e-4, None),
    "picoseconds": (lambda b, t: b[0] * np.exp(-t / b[1]) + b[2], [1e12, 2e-12, 3e10], (0, 1e-11), 1e-2, None),
    "a terahertz line": (
        lambda b, t: b[0] / (1 + ((t - b[1]) / b[2]) ** 2) + b[3],
        [4e-12, 1e12, 5e10, 1e-12],
        (5e11, 1.5e12),
        2e-2,
        None,
    ),
    "sizes unknown": (lambda b, t: b[0] * t / (b[1] + t), [3e-9, 2e7], (1e5, 2e8), 1e-2, [(1e-12, 1e12)] * 2),
    "a leaky diode": (
        lambda b, t: np.log(b[0] * np.expm1(t / b[1]) + t / b[2]),
        [2e-12, 0.04, 1e9],
        (0.01, 0.7),
        1e-3,
        [(0, 1e-3), (0.01, 1), (1, 1e12)],
    ),
}

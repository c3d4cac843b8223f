"""Fit a NIST StRD nonlinear regression file, with no starting guess, and compare with its certified values.

    python examples/nist_fit.py path/to/Thurber.dat

The files are public data from NIST/ITL: https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml
"""

import re
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from drawing import parser_for, picture

import fwax


def rational(b, x, top):
    return jnp.polyval(b[:top][::-1], x) / (1 + x * jnp.polyval(b[top:][::-1], x))


def peak(height, centre, width, x):
    return height * jnp.exp(-(((x - centre) / width) ** 2))


MODELS = {
    "BoxBOD": lambda b, x: -b[0] * jnp.expm1(-b[1] * x),
    "Chwirut2": lambda b, x: jnp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "Eckerle4": lambda b, x: b[0] / b[1] * jnp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": lambda b, x: b[0] * jnp.exp(-b[1] * x) + peak(*b[2:5], x) + peak(*b[5:8], x),
    "Kirby2": lambda b, x: rational(b, x, top=3),
    "Lanczos3": lambda b, x: sum(b[i] * jnp.exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "Misra1a": lambda b, x: -b[0] * jnp.expm1(-b[1] * x),
    "Rat43": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Thurber": lambda b, x: rational(b, x, top=4),
}


class Dataset(NamedTuple):
    name: str
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    certified_errors: np.ndarray
    certified_rss: float

    def box(self):
        """From 0 to ten times the largest listed value, on the certified value's side of 0."""
        far = 10 * np.abs([*self.starts, self.certified]).max(axis=0) * np.sign(self.certified)
        return fwax.Box(np.minimum(far, 0), np.maximum(far, 0))


def read_dataset(path):
    content = Path(path).read_bytes()
    text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "latin-1")
    text = "\n".join(text.splitlines())

    def find(pattern, what):
        if not (found := re.findall(pattern, text, re.MULTILINE)):
            raise ValueError(f"{path} has no {what}; pass an unchanged NIST StRD .dat file")
        return found

    name = find(r"Dataset Name:\s*(\w+)", "'Dataset Name:' line")[0]
    if name not in MODELS:
        raise ValueError(f"{path} holds {name}, which has no model here; add it to MODELS ({', '.join(MODELS)})")
    parameters = np.array(find(r"^\s*b\d+\s*=\s*(\S+)\s+(\S+)\s+(\S+)\s+(\S+)", "parameter rows"), float).T
    rss = float(find(r"Residual Sum of Squares:\s*(\S+)", "certified sum of squares")[0])
    count = int(find(r"Number of Observations:\s*(\d+)", "number of observations")[0])
    numbers = np.array(find(r"^Data:\s+y\s+x\s*$([\s\S]*)", "'Data: y x' table")[0].split(), float)
    if len(numbers) != 2 * count:
        raise ValueError(f"{path} promises {count} observations but holds {len(numbers) / 2:g}; get a fresh copy")
    return Dataset(name, numbers[1::2], numbers[::2], parameters[:2], *parameters[2:], rss)


def residuals(b, name, x, y):
    return MODELS[name](b, x) - y


def fit(data, seed=0):
    arguments = data.name, data.x, data.y
    return fwax.minimize(
        residuals, data.box(), args=arguments, residuals=True, budget=5_000, dtype="float64", seed=seed
    )


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("file", type=Path)
    options = parser.parse_args()
    try:
        data = read_dataset(options.file)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    result = fit(data)
    print(f"{data.name:8}{'found':>18}{'certified':>18}{'error':>18}{'certified':>18}")
    for index, row in enumerate(zip(result.x, data.certified, result.x_error, data.certified_errors, strict=True), 1):
        print(f"b{index:<7}" + "".join(f"{number:18.9g}" for number in row))
    print(f"{'RSS':8}{result.fun:18.10g}{data.certified_rss:18.10g}")
    if options.figure:
        with picture(options.figure) as axes:
            grid = np.linspace(data.x.min(), data.x.max(), 400)
            axes.plot(data.x, data.y, ".", label="observed")
            axes.plot(grid, MODELS[data.name](result.x, grid), label="fitted")
            axes.set(title=f"NIST {data.name}", xlabel="x", ylabel="y")
            axes.legend()

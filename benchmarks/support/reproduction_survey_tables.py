"""Our saved results beside the survey's figures and claims."""

import numpy as np
from scipy import stats

from fwax.experiments._results import SOLVED, cell_of_runs
from support.reproduction_survey import ELITE, GPU_AMPLITUDES, GPU_FWA, SECONDS, SHIFT
from support.tables import print_table

# The means of Table 7 (Tan, Yu, Zheng and Ding 2013).
PRINTED_GPU = {
    "GPU-FWA": (1.31e-9, 1.49e-7, 3.46, 19.2, 7.02, -8.09e3, 1.33, 3.63e-2),
    "FWA": (7.41, 99.1, 363, 401, 29.3, -1.03e4, 0.729, 7.48),
    "PSO": (3.81e-8, 3.52e-11, 2.34e4, 131, 316, -6.49e3, 1.10, 1.83),
}


def shift():
    saved = {key: cell_of_runs(errors, zero_below=SOLVED).mean for key, errors in SHIFT.read().items()}
    if len(saved) < 6 * 13 * 7:
        print("The shift experiment is not complete; run it with --run shift.")
        return
    names, functions = (list(dict.fromkeys(key[part] for key in saved)) for part in (0, 1))
    means = np.array([[[saved[name, f, str(index)] for index in range(7)] for f in functions] for name in names])
    ranks, of = stats.rankdata(means, axis=0).mean(axis=1), dict(zip(names, means, strict=True))
    rows = [
        [
            name,
            *(f"{rank:.1f}" for rank in ranks[row]),
            *(int(np.sum(of[name][:, 6] < of[rival][:, 6])) for rival in ("FWA", "SPSO2007")),
            f"{of[name][0, 0]:.2g}",
            f"{of[name][0, 6]:.2g}",
        ]
        for row, name in enumerate(names)
    ]
    header = [
        "Algorithm",
        *(f"Rank at {index}" for index in range(7)),
        "Beats FWA at 6",
        "Beats SPSO at 6",
        "Sphere at 0",
        "Sphere at 6",
    ]
    print_table(header, rows)


def by_function(ledger, summary):
    """The algorithms' names, and an array of algorithms by the 13 functions."""
    saved = ledger.read()
    names = list(dict.fromkeys(name for name, _ in saved))
    return names, np.array([[summary(saved[name, str(number)]) for number in range(1, 14)] for name in names])


def elites():
    names, means = by_function(ELITE, lambda errors: cell_of_runs(errors, zero_below=SOLVED).mean)
    ranks = dict(zip(names, stats.rankdata(means, axis=0).mean(axis=1), strict=True))
    kinds = dict.fromkeys(name.rstrip("0123456789") for name in names)
    rows = ([kind, *(f"{ranks[f'{kind}{samples}']:.1f}" for samples in (3, 5, 10))] for kind in kinds)
    print_table(["Average rank", "K = 3", "K = 5", "K = 10"], rows)


def seconds():
    names, times = by_function(SECONDS, np.median)
    rows = (
        [name, f"{times[row].sum():.2f}", *(int(np.sum(pick(times, axis=0) == row)) for pick in (np.argmin, np.argmax))]
        for row, name in enumerate(names)
    )
    print_table(["Algorithm", "Seconds for all 13", "Fastest on", "Slowest on"], rows)


def gpu_fwa():
    saved = GPU_FWA.read()

    def mean(name, number, index):
        values = saved.get((f"{name} 1.0" if name == "GPU-FWA" else name, str(number), str(index)))
        return "-" if values is None else f"{np.mean(values):.3g}"

    rows = (
        [
            f"F{n}",
            *(f"{mean(name, n, 0)} / {printed[n - 1]:.3g}" for name, printed in PRINTED_GPU.items()),
            *(mean(name, n, 4) for name in PRINTED_GPU),
        ]
        for n in range(1, 9)
    )
    print_table(["Function", *PRINTED_GPU, *(f"{name}, shifted" for name in PRINTED_GPU)], rows)
    rows = (
        [f"F{n}", *(" / ".join(mean(f"GPU-FWA {a}", n, index) for index in (0, 4)) for a in GPU_AMPLITUDES[1:])]
        for n in range(1, 9)
    )
    print_table(["Function", *(f"Amplitude {amplitude:g}" for amplitude in GPU_AMPLITUDES[1:])], rows)


TABLES = {"shift": shift, "elites": elites, "seconds": seconds, "gpu-fwa": gpu_fwa}

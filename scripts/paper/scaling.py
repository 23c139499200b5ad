"""Single-thread CPU time against the number of directions, joint beside SAGE."""

import time

import numpy as np

import sagecal_cli
from paper.common import Setting, print_table, read_column

#: The options that converge, and those that make a given number of iterations. One iteration
#: moves every direction once.
METHODS = {
    "Joint": ({"algorithm": "joint"}, lambda count: {"iterations": count}),
    "SAGE, `lm`": ({"step": "lm"}, lambda count: {"sweeps": count, "iterations": 1}),
    "SAGE, `als`": ({}, lambda count: {"sweeps": count, "iterations": 1}),
}
#: Few enough that no method has yet converged, after which its iterations would cost less or more.
ITERATIONS = 5
SPEED_OF_LIGHT_M_S = 299792458
CENTRE_DEG = (120, 48)


def run(setting: Setting) -> None:
    counts = (2, 4) if setting.quick else (2, 4, 8, 16, 32)
    seeds = range(1 if setting.quick else 3)
    results = np.median([[measure(setting, k, seed) for k in counts] for seed in seeds], axis=0)
    for what, column in (("Per iteration", 0), ("To convergence", 1)):
        print(f"{what}, in CPU milliseconds per cell:\n")
        times_ms = 1000 * results[:, :, column]
        rows = []
        for count, row_ms, iterations in zip(counts, times_ms, results[:, :, 2], strict=True):
            notes = [f" ({value:.0f})" if column else "" for value in iterations]
            cells = [
                f"{ms:.{2 if ms < 10 else 0}f}{note}"
                for ms, note in zip(row_ms, notes, strict=True)
            ]
            rows.append([count, *cells, *(f"{ratio:.1f}" for ratio in row_ms[0] / row_ms[1:])])
        exponents = np.polyfit(np.log(counts), np.log(times_ms.clip(1e-3)), 1)[0]
        exponents = [*exponents, *(exponents[0] - exponents[1:])]
        rows.append(["Exponent", *(f"{value:.2f}" for value in exponents)])
        print_table(["K", *METHODS, "Joint / `lm`", "Joint / `als`"], rows)


def measure(setting: Setting, direction_count: int, seed: int) -> list[tuple[float, float, float]]:
    """Return each method's seconds per iteration, and seconds and iterations to convergence.

    Building the sums and subtracting the model cost the same for every method. They are left
    out, by taking differences from a run of one iteration.
    """
    arrays = one_cell(setting, direction_count, seed)
    outcomes = []
    for options, exactly in METHODS.values():
        runs = [options | exactly(1), options | exactly(1 + ITERATIONS), options]
        (one_s, _), (more_s, _), (all_s, iterations) = quickest(arrays, runs, setting.quick)
        each_s = (more_s - one_s) / ITERATIONS
        outcomes.append((each_s, all_s - one_s + each_s, iterations))
    return outcomes


def one_cell(setting: Setting, direction_count: int, seed: int) -> tuple[np.ndarray, ...]:
    """Simulate equal point sources, and return the arguments of `sagecal_cli.solve`."""
    # A sunflower pattern: the field grows with the count, and neighbours stay about 1.5° apart.
    index = np.arange(direction_count)
    offset_deg = 0.85 * np.sqrt(index + 0.5) * np.exp(2.4j * index)
    ra_deg, dec_deg = CENTRE_DEG[0] + 1.5 * offset_deg.real, CENTRE_DEG[1] + offset_deg.imag
    sky = setting.catalogue("field", {f"S{k}": (ra_deg[k], dec_deg[k], 1) for k in index})
    ms = setting.work / f"{direction_count}-{seed}.ms"
    shape = {"station_count": 64, "duration": 3, "integration": "10min", "channel_width": "9MHz"}
    constant = {"channel_count": 2, "gain_interval": 3, "gain_channels": 2, "smearing": "none"}
    result = sagecal_cli.simulate(ms, sky=sky, noise_rms=0.1, seed=seed, **shape, **constant)

    ra0, dec0 = result.observation.phase_centre_rad
    hour, dec = np.radians(ra_deg) - ra0, np.radians(dec_deg)
    l = np.cos(dec) * np.sin(hour)
    m = np.sin(dec) * np.cos(dec0) - np.cos(dec) * np.sin(dec0) * np.cos(hour)
    path_m = np.column_stack([l, m, np.sqrt(1 - l**2 - m**2) - 1]) @ read_column(ms, "UVW").T
    turns = path_m[..., None] * result.observation.freq_hz / SPEED_OF_LIGHT_M_S
    coherency = (np.exp(2j * np.pi * turns)[..., None, None] * np.eye(2)).astype(np.complex64)
    vis = read_column(ms, "DATA").reshape(coherency.shape[1:])
    return vis, coherency, read_column(ms, "ANTENNA1"), read_column(ms, "ANTENNA2")


def quickest(arrays: tuple, runs: list[dict], quick: bool) -> list[tuple[float, int]]:
    """Return each run's least CPU time, and its iterations. Short runs are repeated most."""
    best = [(np.inf, 0)] * len(runs)
    repeats, until = (1, 0.0) if quick else (2, time.process_time() + 1)
    while repeats > 0 or time.process_time() < until:
        repeats -= 1
        for index, options in enumerate(runs):
            began = time.process_time()
            solution = sagecal_cli.solve(*arrays, threads=1, noise="gaussian", **options)
            best[index] = min(best[index], (time.process_time() - began, solution.sweeps))
    return best

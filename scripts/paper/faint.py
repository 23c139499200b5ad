"""The flux left in faint sources, against the number of sweeps."""

import numpy as np

import sagecal_cli
from paper.common import (
    BOTH_OVERHEAD,
    CS1,
    FAINT_SKY,
    Setting,
    calibrate,
    new_figure,
    print_table,
    read_column,
    rms,
    subtraction_error,
)

INTERVALS = {"30 s": 1, "10 min": 20}


def run(setting: Setting) -> None:
    counts = (1, 4) if setting.quick else (1, 2, 3, 4, 6, 8, 16, 32)
    results = {name: measure(setting, slots, counts) for name, slots in INTERVALS.items()}
    header = [f"{name}: {what}" for name in results for what in ("faint flux left", "error (Jy)")]
    rows = [
        [count, *(text for left, error in outcomes for text in (f"{left:.1%}", f"{error:.0f}"))]
        for count, *outcomes in zip((*counts, "converged"), *results.values(), strict=True)
    ]
    print_table(["Sweeps", *header], rows)

    figure = new_figure(8, 2.8)
    kept, errors = figure.subplots(1, 2)
    for name, outcomes in results.items():
        kept.semilogx(counts, 100 * outcomes[:-1, 0], "o-", base=2, label=f"{name} intervals")
        errors.loglog(counts, outcomes[:-1, 1], "o-")
    for axes, label in (
        (kept, "faint flux left (%)"),
        (errors, "error on the bright sources (Jy)"),
    ):
        axes.set(xlabel="sweeps", ylabel=label)
        axes.set_xticks(counts, map(str, counts))
        axes.set_xticks([], minor=True)
    kept.legend()
    setting.save(figure, "faint")


def measure(setting: Setting, slots: int, counts: tuple[int, ...]) -> np.ndarray:
    """Return the share of the faint sky left, and the error, for each count and at convergence.

    Two observations differ only in the faint sky. The difference of their residuals is what is
    left of it, free of the noise and of whatever remains of the bright sources.
    """
    sky = setting.two_sources()
    cells = {"duration": slots * (1 if setting.quick else 24), "gain_interval": slots}
    # Both sizes of cell sample the same four hours. The noise stays that of 30 s.
    cells["integration"] = f"{600 / slots}s"
    observation = CS1 | cells | {"sky": sky, "start": BOTH_OVERHEAD, "true_column": "TRUE"}
    full, bare = (setting.work / f"{name}{slots}.ms" for name in ("full", "bare"))
    sagecal_cli.simulate(full, faint_column="FAINT", **observation, **FAINT_SKY)
    sagecal_cli.simulate(bare, **observation)
    faint = read_column(full, "FAINT").astype(complex)
    paper = {"step": "lm", "iterations": 3}
    outcomes = []
    for options in (*(paper | {"sweeps": count} for count in counts), {}):
        calibrate([full, bare], sky=sky, interval=slots, corrected_column="none", **options)
        left = read_column(full, "RESIDUAL_DATA") - read_column(bare, "RESIDUAL_DATA")
        share = np.vdot(faint, left).real / np.vdot(faint, faint).real
        outcomes.append((share, rms(subtraction_error(full))))
    return np.array(outcomes)

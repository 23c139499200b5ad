"""Peeling beside SAGE, for two sources with flux ratios of 1, 10 and 100."""

import sagecal_cli
from paper.common import (
    BOTH_OVERHEAD,
    CS1,
    FLUX_JY,
    Setting,
    calibrate,
    print_table,
    rms,
    subtraction_error,
)

METHODS = {
    "Peeling": {"algorithm": "peel"},
    "Peeling with a prior": {"algorithm": "peel", "peel_prior": True, "initial": 1},
    "Peeling twice": {"algorithm": "peel", "sweeps": 2},
}


def run(setting: Setting) -> None:
    rows = []
    for slots in (1,) if setting.quick else (1, 20):
        for ratio in (1, 10, 100):
            sky, ms = setting.two_sources(FLUX_JY / ratio), setting.work / f"{slots}-{ratio}.ms"
            cells = {"duration": slots * (1 if setting.quick else 24), "gain_interval": slots}
            # Both sizes of cell sample the same four hours. The noise stays that of 30 s.
            cells["integration"] = f"{600 / slots}s"
            sagecal_cli.simulate(
                ms, sky=sky, start=BOTH_OVERHEAD, true_column="TRUE", **CS1 | cells
            )
            errors_jy = []
            for options in ({}, *METHODS.values()):
                calibrate(ms, sky=sky, interval=slots, corrected_column="none", **options)
                errors_jy.append(rms(subtraction_error(ms)))
            sage_jy, *others = errors_jy
            compared = [f"{error_jy:.0f} ({error_jy / sage_jy:.2f})" for error_jy in others]
            rows.append([f"{slots / 2:g} min", ratio, f"{sage_jy:.0f}", *compared])
    print_table(["Interval", "Flux ratio", "SAGE", *METHODS], rows)

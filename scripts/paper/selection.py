"""AIC and MDL on all 24 hours, and how often each rule is wrong."""

import shutil
from pathlib import Path

import numpy as np

import sagecal_cli
from paper.common import (
    BOTH_HIGH,
    BOTH_OVERHEAD,
    CS1,
    FAINT_SKY,
    NO_COLUMNS,
    Setting,
    calibrate,
    new_figure,
    print_table,
)

RULES = ("aic", "mdl")
SKIES = {"noise only": {}, "with faint sources": FAINT_SKY}
ELEVATION_EDGES_DEG = (0, 5, 7, 10, 90)


def run(setting: Setting) -> None:
    whole_day(setting)
    error_rates(setting)


def dropped(ms: Path, sky: Path, rule: str, interval: int) -> np.ndarray:
    """Return whether Cas A and Cyg A were dropped, as (cell, 2)."""
    summary = calibrate(ms, sky=sky, select=rule, interval=interval, **NO_COLUMNS)
    cells = summary["observations"][0]["cells"]
    return np.array([[name in cell["dropped"] for name in ("CasA", "CygA")] for cell in cells])


def whole_day(setting: Setting) -> None:
    """Solve single samples. One is taken every few minutes, with the noise of 30 s."""
    sky, minutes = setting.two_sources(), 180 if setting.quick else 3
    day = CS1 | {"start": BOTH_HIGH, "duration": "24h", "integration": f"{minutes}min"}
    figure, rows = new_figure(8, 3), []
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (name, faint) in zip(panels, SKIES.items(), strict=True):
        result = sagecal_cli.simulate(setting.work / f"{name}.ms", sky=sky, **day, **faint)
        elevation_deg = np.degrees(result.elevation_rad[:, 1])
        hours = (np.arange(len(elevation_deg)) + 0.5) * minutes / 60
        band = np.digitize(elevation_deg, ELEVATION_EDGES_DEG[1:])
        axes.plot(hours, elevation_deg, color="0.5", label="elevation of Cyg A")
        for level, rule in zip((-4, -9), RULES, strict=True):
            cas, cyg = dropped(result.ms, sky, rule, 1).T
            counts = [f"{cyg[band == k].sum()} of {(band == k).sum()}" for k in range(4)]
            rows.append([name, rule, *counts, f"{cas.sum()} of {len(cas)}"])
            axes.plot(hours[cyg], np.full(cyg.sum(), level), "|", label=f"dropped by {rule}")
        axes.set(title=name, xlabel="hours", xlim=(0, 24), xticks=range(0, 25, 6), ylim=(-13, 80))
    panels[0].set_ylabel("degrees")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    setting.save(figure, "selection")
    header = ["Sky", "Rule", "Cyg A dropped below 5°", "5° to 7°", "7° to 10°", "above 10°"]
    print_table([*header, "Cas A dropped"], rows)


def error_rates(setting: Setting) -> None:
    """The catalogue always has Cyg A at full flux, and the data have less of it, or none."""
    catalogue, ms = setting.two_sources(), setting.work / "rates.ms"
    cell_count = 3 if setting.quick else 200
    fluxes_jy = (0, 1000) if setting.quick else (0, 100, 200, 400, 700, 1000)
    level = CS1 | {"start": BOTH_OVERHEAD, "attenuation": "none"}
    rows = []
    for slots in (1,) if setting.quick else (1, 10):
        shares = []
        for seed, flux_jy in enumerate(fluxes_jy):
            # Slots of 3 s keep the sources overhead. The noise stays that of 30 s.
            cells = {"duration": slots * cell_count, "gain_interval": slots, "integration": "3s"}
            sagecal_cli.simulate(ms, sky=setting.two_sources(flux_jy), seed=seed, **level | cells)
            gone = np.array([dropped(ms, catalogue, rule, slots)[:, 1].mean() for rule in RULES])
            shares.append(gone if flux_jy else 1 - gone)
            shutil.rmtree(ms)
        for rule, wrong in zip(RULES, np.transpose(shares), strict=True):
            rows.append([slots, rule, *(f"{share:.1%}" for share in wrong)])
    header = ["Samples per baseline", "Rule", "Kept, though absent"]
    print_table([*header, *(f"Dropped at {flux_jy} Jy" for flux_jy in fluxes_jy[1:])], rows)

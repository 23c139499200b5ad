"""SAGE beside the normal algorithm on 18 simulated hours of Cas A and Cyg A."""

import shutil
import sys
from pathlib import Path

import numpy as np

import sagecal_cli
from paper.common import (
    BOTH_HIGH,
    CS1,
    FAINT_SKY,
    FLUX_JY,
    POSITIONS_DEG,
    RUNS,
    START,
    Setting,
    calibrate,
    new_figure,
    print_table,
    rms,
)

SIZE = 64
PIXEL_DEG = 0.15
#: "At the source" is within this many pixels of it, which is about the width of the beam.
CORE_PIXELS = 4
INTERVAL = "10min"
PAPER_PEAKS = {"SAGE 4 × 3": "0.1%", "Normal 12": "1%", "Normal 24": "0.1%"}

#: For each run and source, the corrected residual images: (frequency, y, x).
Images = dict[str, dict[str, np.ndarray]]


def run(setting: Setting) -> None:
    draw_tracks(setting)
    freq_mhz = np.linspace(47, 53, 2 if setting.quick else 30)
    images = residual_images(setting, freq_mhz, FAINT_SKY)
    print("Data in Jy: the gains are near 1.\n")
    print_peaks(images)
    draw_images(setting, images)
    draw_rms(setting, freq_mhz, images)
    print(f"Data in a correlator's units: the gains are near the start, {START}.\n")
    print_peaks(residual_images(setting, freq_mhz[::10], FAINT_SKY | {"gain_scale": START}))
    print("The same, without the faint sources.\n")
    print_peaks(residual_images(setting, freq_mhz[::10], {"gain_scale": START}))


def residual_images(setting: Setting, freq_mhz: np.ndarray, variant: dict) -> Images:
    """Simulate each sub-band, calibrate it in every way, and image what is left."""
    sky, ms = setting.two_sources(), setting.work / "band.ms"
    duration = "10min" if setting.quick else "18h"
    observation = CS1 | variant | {"start": BOTH_HIGH, "duration": duration}
    bands = []
    for mhz in freq_mhz:
        sagecal_cli.simulate(ms, sky=sky, **observation | {"frequency": f"{mhz}MHz"})
        bands.append({run: calibrate_and_image(ms, sky, options) for run, options in RUNS.items()})
        shutil.rmtree(ms)
        print(f"{len(bands)} of {len(freq_mhz)} sub-bands done", file=sys.stderr)
    return {
        run: {source: np.array([band[run][source] for band in bands]) for source in POSITIONS_DEG}
        for run in RUNS
    }


def calibrate_and_image(ms: Path, sky: Path, options: dict) -> dict[str, np.ndarray]:
    """Return the residual round each source, corrected with that source's gains."""
    gains = ms.with_name("gains.h5")
    common = {"sky": sky, "interval": INTERVAL, "solutions": gains, "corrected_column": "none"}
    calibrate(ms, **common, **options)
    pixels = {}
    for source in POSITIONS_DEG:
        sagecal_cli.apply(ms, data_column="RESIDUAL_DATA", solutions=gains, correct=source)
        view = {"sky": sky, "direction": source, "size": SIZE, "pixel": PIXEL_DEG}
        pixels[source] = sagecal_cli.image(ms, data_column="CORRECTED_DATA", **view).pixels
    return pixels


def print_peaks(images: Images) -> None:
    y, x = np.indices((SIZE, SIZE)) - SIZE // 2
    core = np.hypot(x, y) <= CORE_PIXELS

    def percent(pixels: np.ndarray) -> str:
        return f"{100 * np.abs(pixels).max() / FLUX_JY:.3f}%"

    rows = []
    for run, by_source in images.items():
        means = [cube.mean(axis=0) for cube in by_source.values()]
        spread = [f"{np.median([rms(plane) for plane in cube]):.1f}" for cube in by_source.values()]
        at_source, anywhere = [percent(mean[core]) for mean in means], map(percent, means)
        rows.append(
            [run, PAPER_PEAKS.get(run, ""), *at_source, ", ".join(anywhere), ", ".join(spread)]
        )
    header = ["Run", "Paper's peak", "Peak at Cas A", "Peak at Cyg A"]
    print_table([*header, "Peak in each image", "Rms in each image (Jy)"], rows)


def draw_tracks(setting: Setting) -> None:
    day = CS1 | {"start": BOTH_HIGH, "duration": "24h", "integration": "10min"}
    result = sagecal_cli.simulate(setting.work / "day.ms", sky=setting.two_sources(), **day)
    hours = (np.arange(len(result.elevation_rad)) + 0.5) / 6
    figure = new_figure(8, 2.8)
    angles = {"azimuth": result.azimuth_rad, "elevation": result.elevation_rad}
    for axes, (name, angle_rad) in zip(figure.subplots(1, 2), angles.items(), strict=True):
        axes.plot(hours, np.degrees(angle_rad), ".", markersize=3, label=list(POSITIONS_DEG))
        axes.axvspan(18, 24, color="0.9", zorder=0, label="not used")
        axes.set(xlabel="hours", ylabel=f"{name} (degrees)", xlim=(0, 24), xticks=range(0, 25, 6))
    axes.set_ylim(0, 90)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    setting.save(figure, "tracks")


def draw_images(setting: Setting, images: Images) -> None:
    figure = new_figure(11, 4.6)
    panels = figure.subplots(2, len(images), sharex=True, sharey=True)
    edge = SIZE * PIXEL_DEG / 2
    for column, (run, by_source) in zip(panels.T, images.items(), strict=True):
        for axes, (source, cube) in zip(column, by_source.items(), strict=True):
            mean = cube.mean(axis=0)
            limit = np.abs(mean).max()
            style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "origin": "lower"}
            figure.colorbar(axes.imshow(mean, extent=(edge, -edge, -edge, edge), **style))
            axes.set_title(f"{source}, {run}", fontsize=10)
    figure.supxlabel("east (degrees); colours in Jy/beam, each on its own scale", fontsize=10)
    figure.supylabel("north (degrees)", fontsize=10)
    setting.save(figure, "residuals")


def draw_rms(setting: Setting, freq_mhz: np.ndarray, images: Images) -> None:
    figure = new_figure(8, 3)
    for axes, source in zip(figure.subplots(1, 2), POSITIONS_DEG, strict=True):
        for (run, by_source), style in zip(images.items(), ("o-", "s-", "x-", "k:"), strict=True):
            values = [rms(plane) for plane in by_source[source]]
            axes.plot(freq_mhz, values, style, markersize=4, linewidth=1, label=run)
        axes.set(title=source, xlabel="frequency (MHz)", ylabel="rms (Jy/beam)", yscale="log")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    setting.save(figure, "rms")

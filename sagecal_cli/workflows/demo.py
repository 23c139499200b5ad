"""A small simulated observation, calibrated two ways to show what solving by direction gains."""

import importlib.util
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Event, Listener, Notice, ignore, info
from sagecal_cli.io.output_files import FOLDER, atomic_path
from sagecal_cli.pipeline.safeguards import check_outputs
from sagecal_cli.workflows.calibrate import calibrate
from sagecal_cli.workflows.report import REPORT_MODULES
from sagecal_cli.workflows.simulate import simulate

NOISE_JY = 0.5
_INTERVAL_SLOTS = 20
CATALOGUE = """\
format = Name, Type, Patch, Ra, Dec, I, ReferenceFrequency='150e6', SpectralIndex='[-0.7]', \
MajorAxis, MinorAxis, Orientation
centre_a, POINT, Centre, 08:13:36, +48.13.00, 12
centre_b, POINT, Centre, 08:14:10, +48.19.30, 5
north_core, POINT, North, 08:15:00, +49.40.00, 9
north_lobe, GAUSSIAN, North, 08:15:25, +49.42.00, 11, , , 150, 60, 40
east, POINT, East, 08:22:30, +47.55.00, 8
south_a, POINT, South, 08:10:40, +46.50.00, 4
south_b, POINT, South, 08:11:20, +46.44.00, 3
west, POINT, West, 08:04:30, +48.45.00, 30
"""
OBSERVATION = {
    "centre": "08:13:36,+48.13.00",
    "station_count": 36,
    "duration": 12 * _INTERVAL_SLOTS,
    "integration": "30s",
    "gain_interval": _INTERVAL_SLOTS,
    "gain_channels": 8,
    "phase_scatter": 1.0,
    "noise_rms": NOISE_JY,
    "faint_count": 25,
    "faint_flux": 0.1,
    "faint_radius": 1.8,
}


@dataclass(frozen=True)
class Demo:
    """The rms of each real and imaginary part, in Jy, at each stage, and the last summary."""

    data_rms_jy: float
    one_direction_rms_jy: float
    residual_rms_jy: float
    summary: dict[str, Any]


def demo(folder: Path, listener: Listener = ignore) -> Demo:
    """Simulate and calibrate in ``folder``. The data of an earlier demo there are used again."""
    check_outputs([("FOLDER", folder, FOLDER)], [])
    ms, sky = folder / "obs.ms", folder / "sky.skymodel"
    earlier = sky.is_file() and sky.read_bytes() == CATALOGUE.encode()
    if not earlier:
        _start(folder, sky)
    told: set[Event] = set()

    def tell(event: Event) -> None:
        """Pass on once what each of the three jobs says, such as that it compiles."""
        if event not in told:
            told.add(event)
            listener(event)

    if not ms.exists():
        text = f"Simulating {ms}: five directions, each with its own gains"
        listener(info("demo-step", text, step=1))
        simulate(ms, sky=sky, listener=tell, **OBSERVATION)

    def only_news(event: Event) -> None:
        """The solve for comparison is meant to be poor, so advice on it would mislead."""
        if isinstance(event, Notice) and event.level == "info" and "remedy" not in event.values:
            tell(event)

    listener(info("demo-step", "For comparison, solving first for one gain per station", step=2))
    common: dict[str, Any] = {"sky": sky, "interval": _INTERVAL_SLOTS}
    unwritten: dict[str, Any] = {"residual_column": "none", "corrected_column": "none"}
    solutions = folder / "one-direction.h5"
    single = calibrate(
        ms, directions=1, solutions=solutions, listener=only_news, **common, **unwritten
    )
    listener(info("demo-step", "Solving for one gain per station and direction", step=3))
    can_plot = all(map(importlib.util.find_spec, REPORT_MODULES))
    report = folder / "report.html" if can_plot else None
    summary = calibrate(ms, summary=folder / "summary.json", report=report, listener=tell, **common)
    return Demo(
        data_rms_jy=_rms_jy(summary, "cost_before"),
        one_direction_rms_jy=_rms_jy(single, "cost_after"),
        residual_rms_jy=_rms_jy(summary, "cost_after"),
        summary=summary,
    )


def _start(folder: Path, sky: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        occupied = any(not entry.name.startswith(".") for entry in folder.iterdir())
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}.\nName a new folder.") from error
    if occupied:
        raise InputError(f"{folder}: this folder holds other files.\nName a new or empty one.")
    with atomic_path(sky) as temporary:
        temporary.write_text(CATALOGUE)


def _rms_jy(summary: dict[str, Any], cost: str) -> float:
    (band,) = summary["observations"]
    return math.sqrt(band[cost] / (2 * sum(cell["samples"] for cell in band["cells"])))

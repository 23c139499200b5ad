"""A small simulated observation, calibrated two ways to show what the better way gains."""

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
#: A wide band on a large array, whose gains are otherwise nearly calibrated.
UNDER_AN_IONOSPHERE = OBSERVATION | {
    "diffractive_scale": "4km",
    "diameter": 20_000,
    "duration": 3 * _INTERVAL_SLOTS,
    "integration": "8s",
    "channel_count": 24,
    "channel_width": "2MHz",
    "smearing": "none",
    "gain_interval": 1,
    "gain_channels": 1,
    "gain_scatter": 0,
    "phase_scatter": 0.1,
}


@dataclass(frozen=True)
class Demo:
    """The rms of each real and imaginary part, in Jy, at each stage, and the last summary."""

    data_rms_jy: float
    compared_rms_jy: float
    residual_rms_jy: float
    summary: dict[str, Any]


def demo(folder: Path, listener: Listener = ignore, *, ionosphere: bool = False) -> Demo:
    """Simulate and calibrate in ``folder``. The data of the same demo there are used again.

    The solve for comparison has one direction or, under an ``ionosphere``, plain intervals.
    """
    catalogue = CATALOGUE + "# These sources are seen through an ionosphere.\n" * ionosphere
    check_outputs([("FOLDER", folder, FOLDER)], [])
    ms, sky = folder / "obs.ms", folder / "sky.skymodel"
    earlier = sky.is_file() and sky.read_bytes() == catalogue.encode()
    if not earlier:
        _start(folder, sky, catalogue)
    told: set[Event] = set()

    def tell(event: Event) -> None:
        """Pass on once what each of the three jobs says, such as that it compiles."""
        if event not in told:
            told.add(event)
            listener(event)

    if not ms.exists():
        text = f"Simulating {ms}: five directions, each with its own gains"
        listener(info("demo-step", text, step=1))
        simulate(ms, sky=sky, listener=tell, **UNDER_AN_IONOSPHERE if ionosphere else OBSERVATION)

    def only_news(event: Event) -> None:
        """The solve for comparison is meant to be poor, so advice on it would mislead."""
        if isinstance(event, Notice) and event.level == "info" and "remedy" not in event.values:
            tell(event)

    plain: dict[str, Any] = {"sky": sky, "interval": _INTERVAL_SLOTS}
    compared, best = plain | {"directions": 1, "solutions": folder / "one-direction.h5"}, plain
    texts = "one gain per station", "one gain per station and direction"
    if ionosphere:
        compared = plain | {"smearing": "none", "solutions": folder / "intervals.h5"}
        best = {"sky": sky, "smearing": "none", "mode": "ionosphere"}
        texts = f"gains that are constant for {_INTERVAL_SLOTS} time slots", "the ionosphere"
    listener(info("demo-step", f"For comparison, solving first for {texts[0]}", step=2))
    unwritten: dict[str, Any] = {"residual_column": "none", "corrected_column": "none"}
    poor = calibrate(ms, listener=only_news, **compared, **unwritten)
    listener(info("demo-step", f"Solving for {texts[1]}", step=3))
    can_plot = all(map(importlib.util.find_spec, REPORT_MODULES))
    report = folder / "report.html" if can_plot else None
    summary = calibrate(ms, summary=folder / "summary.json", report=report, listener=tell, **best)
    return Demo(
        data_rms_jy=_rms_jy(summary, "cost_before"),
        compared_rms_jy=_rms_jy(poor, "cost_after"),
        residual_rms_jy=_rms_jy(summary, "cost_after"),
        summary=summary,
    )


def _start(folder: Path, sky: Path, catalogue: str) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        occupied = any(not entry.name.startswith(".") for entry in folder.iterdir())
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}.\nName a new folder.") from error
    if occupied:
        raise InputError(f"{folder}: this folder holds other files.\nName a new or empty one.")
    with atomic_path(sky) as temporary:
        temporary.write_text(catalogue)


def _rms_jy(summary: dict[str, Any], cost: str) -> float:
    (band,) = summary["observations"]
    return math.sqrt(band[cost] / (2 * sum(cell["samples"] for cell in band["cells"])))

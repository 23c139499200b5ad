"""A sky of 30,000 components in 120 directions, predicted by this code and by release 0.1.0."""

import dataclasses
import io
import subprocess
import sys
import tarfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from casacore import tables

import sagecal_cli
from bench import cases
from bench.page.figures import Record
from bench.trials import Bench, TrialError, Usage

_RELEASE_COMMIT = "fa24594"
_FIELD_DEG = 3.0
#: The widths of an imager's Gaussians, in arcseconds.
_SCALES = (12, 24, 48, 96, 192)


@dataclass(frozen=True)
class Sky:
    """``patch_deg`` is the rms size of a patch. With 0, the directions are facets of the field."""

    array: cases.Shape
    patch_deg: float
    smearing: str = "channel"
    components: int = 30_000
    directions: int = 120


def _lofar(slots: int, channels: int, width_hz: float) -> cases.Shape:
    return cases.Shape(slots=slots, channels=channels, width_hz=width_hz)


_SKA_LOW = cases.Shape(512, 288, 500.0, slots=2, channels=4, width_hz=108_500.0)
SKIES = {
    "LOFAR, patches, 8 × 24 kHz": Sky(_lofar(80, 8, 24_414.0625), 0.05),
    "LOFAR, facets, 4 × 49 kHz, time smearing": Sky(_lofar(80, 4, 48_828.125), 0, "both"),
    "LOFAR, facets, 64 × 49 kHz": Sky(_lofar(24, 64, 48_828.125), 0),
    "LOFAR, facets, 240 × 195 kHz": Sky(_lofar(6, 240, 195_312.5), 0),
    "SKA-Low, facets, 4 × 108 kHz": Sky(_SKA_LOW, 0),
}


def small(sky: Sky) -> Sky:
    array = dataclasses.replace(sky.array, stations=12, remote=3, slots=min(sky.array.slots, 6))
    return dataclasses.replace(sky, array=array, components=2400, directions=10)


def catalogue(sky: Sky, seed: int) -> tuple[str, float]:
    """Return a list such as WSClean saves, and its absolute flux at 150 MHz.

    Components crowd round sources. A fifth are Gaussians, a tenth are negative, and each has a
    polynomial spectrum of its own.
    """
    rng, count = np.random.default_rng(seed), sky.components
    centre_deg = cases.spiral_deg(sky.directions, _FIELD_DEG)
    source_deg = (
        _FIELD_DEG * np.sqrt(rng.random(count // 4)) * np.exp(2j * np.pi * rng.random(count // 4))
    )
    if sky.patch_deg:
        scatter_deg = sky.patch_deg * rng.normal(size=(count // 4, 2)) @ [1, 1j]
        source_deg = rng.choice(centre_deg, count // 4) + scatter_deg
    offset_deg = rng.choice(source_deg, count) + 0.004 * rng.normal(size=(count, 2)) @ [1, 1j]
    direction = abs(offset_deg[:, None] - centre_deg).argmin(axis=1)
    flux_jy = 0.002 * (rng.pareto(1.2, count) + 0.3) * np.where(rng.random(count) < 0.1, -1, 1)
    terms_jy = flux_jy[:, None] * rng.normal([-0.8, 0.7], [0.7, 3], (count, 2))
    width = rng.choice(_SCALES, count) * (rng.random(count) < 0.2)
    lines = [
        "format = Name, Type, Patch, Ra, Dec, I, SpectralIndex, LogarithmicSI, "
        "ReferenceFrequency='150e6', MajorAxis, MinorAxis, Orientation"
    ]
    for k, offset in enumerate(offset_deg):
        ra_deg, dec_deg = cases.position_deg(offset)
        kind, size = ("GAUSSIAN", f"{width[k]},{width[k]},0") if width[k] else ("POINT", ",,")
        spectrum = f"{flux_jy[k]},[{terms_jy[k, 0]},{terms_jy[k, 1]}],false,"
        lines.append(f"c{k},{kind},D{direction[k]:03d},{ra_deg}deg,{dec_deg}deg,{spectrum},{size}")
    return "\n".join([*lines, ""]), float(abs(flux_jy).sum())


def release(folder: Path) -> Path:
    """Put the package of release 0.1.0 into ``folder``, from the history of this checkout."""
    if not (folder / "sagecal_cli").exists():
        command = ["git", "archive", _RELEASE_COMMIT, "sagecal_cli"]
        done = subprocess.run(command, cwd=Path(__file__).parents[3], capture_output=True)
        if done.returncode:
            raise TrialError(f"needs a clone whose history has commit {_RELEASE_COMMIT}")
        with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
            archive.extractall(folder, filter="data")
    return folder


def compare(bench: Bench, sky: Sky, seed: int, earlier: Path) -> Record:
    """Time whole runs of ``predict``. The largest difference is given over the sky's flux."""
    with bench.folder() as folder:
        shape = dataclasses.replace(sky.array, directions=1, sources=1, seed=seed)
        case = cases.simulate("sky", shape, folder)
        text, flux_jy = catalogue(sky, seed)
        case.sky.write_text(text)
        job = ["predict", "obs.ms", "--sky", case.sky, "--smearing", sky.smearing]
        job += ["--output-column", "MODEL_DATA", "--threads", bench.threads]

        def trial(variables: dict[str, str]) -> tuple[Usage, np.ndarray]:
            with bench.copy_of(case) as copy:
                usage = bench.run([sys.executable, "-m", "sagecal_cli", *job], copy, variables)
                with tables.table(str(copy / "obs.ms"), ack=False) as table:
                    return usage, table.getcol("MODEL_DATA")

        ours = {"PYTHONPATH": str(Path(sagecal_cli.__file__).parents[1])}
        now, model = bench.median(lambda: trial(ours))
        before, exact = trial({"PYTHONPATH": str(earlier)})
    return {
        "wall_s": now.wall_s,
        "cpu_s": now.cpu_s,
        "earlier_wall_s": before.wall_s,
        "earlier_cpu_s": before.cpu_s,
        "difference": float(abs(model - exact).max() / flux_jy),
        "samples": case.rows * case.channels,
    }

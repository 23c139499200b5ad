"""What a simulated observation is made of."""

from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import ClassVar

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Extent
from sagecal_cli.options.ionosphere import LENGTH
from sagecal_cli.options.quantities import DATE, FREQUENCY, POSITION, TIME, Position
from sagecal_cli.options.resources import ResourceSettings
from sagecal_cli.options.schema import (
    ANY_PATH,
    BANDWIDTH,
    COLUMN,
    DURATION,
    NAME,
    OUTPUT_FILE,
    Kind,
    choice,
    integer,
    number,
    option,
    section,
)
from sagecal_cli.options.sky import SkySettings

MAX_SIMULATED_STATIONS = 4096


@dataclass(frozen=True)
class ArraySettings:
    """The stations. None leaves a value to the kind of array."""

    GROUP: ClassVar[str] = "Array"

    array: str = option(
        Kind("NAME", NAME.parse, accepts=ANY_PATH),
        "random",
        "The stations: random, cs1 (16 dipoles like LOFAR's test station), a text file of "
        "positions, or a Measurement Set. The phase centre, times, channels and feeds of a "
        "Measurement Set replace the defaults too.",
    )
    station_count: int | None = option(
        integer(2, MAX_SIMULATED_STATIONS), None, "Stations in a random array. Default: 20."
    )
    diameter: float | None = option(
        number(1, 1e6), None, "The size of a random array, in metres. Default: 3000."
    )
    latitude: float | None = option(
        number(-90, 90),
        None,
        "The latitude of a random or cs1 array, in degrees. Default: 53, or the declination of "
        "the phase centre if that would stay below 30° of elevation.",
    )
    feed: str | None = option(choice("linear", "circular"), None, "The feeds. Default: linear.")

    def __post_init__(self) -> None:
        if self.array != "random" and (self.station_count or self.diameter):
            raise InputError("--station-count and --diameter need --array random.")
        if self.array not in ("random", "cs1") and self.latitude is not None:
            raise InputError(f"{self.array} says where its stations are. Leave out --latitude.")


@dataclass(frozen=True)
class ScheduleSettings:
    """Where, when and at which frequencies the array observes."""

    GROUP: ClassVar[str] = "Observation"

    centre: Position | None = option(
        POSITION, None, "The phase centre. Default: the flux-weighted centre of the catalogue."
    )
    start: datetime | None = option(
        DATE, None, "The start, in UTC. Default: such that the phase centre transits half way."
    )
    duration: Extent | None = option(
        DURATION,
        None,
        "The length of the observation, as a number of time slots or a time such as 2h. Default: "
        "60.",
    )
    integration: Extent | None = option(TIME, None, "The length of a time slot. Default: 10s.")
    frequency: Extent | None = option(
        FREQUENCY,
        None,
        "The centre of the band. Default: the catalogue's reference frequency, or else 150MHz.",
    )
    channel_count: int | None = option(
        integer(1, 65536), None, "The number of channels. Default: 8."
    )
    channel_width: Extent | None = option(
        FREQUENCY, None, "The width and spacing of the channels. Default: 200kHz."
    )


@dataclass(frozen=True)
class TrueGainSettings:
    """The true gains."""

    GROUP: ClassVar[str] = "Gains"

    gain_scatter: float = option(
        number(0, 100),
        0.15,
        "The rms difference between each element of a Jones matrix and that of the identity "
        "matrix.",
    )
    phase_scatter: float = option(
        number(0, 100), 0.5, "The rms of a further phase, common to the four elements, in radians."
    )
    drift_time: Extent = option(
        TIME, Extent(3600, "s"), "The time over which the gains change by about their scatter."
    )
    drift_bandwidth: Extent = option(
        FREQUENCY,
        Extent(1e8, "Hz"),
        "The bandwidth over which the gains change by about their scatter. Default: 100MHz.",
    )
    diffractive_scale: Extent | None = option(
        LENGTH,
        None,
        "Add a turbulent ionosphere, whose phase at 150 MHz differs by one radian rms over this "
        "distance, such as 7km. Default: no ionosphere.",
    )
    gain_interval: Extent | None = option(
        DURATION, None, "Hold the gains constant over this many slots, or this time. Default: 1."
    )
    gain_channels: Extent | None = option(
        BANDWIDTH,
        None,
        "Hold the gains constant over this many channels, or this bandwidth. Default: 1.",
    )
    gain_scale: float = option(
        number(1e-12, 1e12), 1.0, "Multiply all gains by this, for data in a correlator's units."
    )
    attenuation: str | None = option(
        choice("none", "dipole"),
        None,
        "How the response falls toward the horizon. Default: dipole for cs1, otherwise none.",
    )


@dataclass(frozen=True)
class DisturbanceSettings:
    """Whatever the catalogue does not describe."""

    GROUP: ClassVar[str] = "Noise and faint sky"

    noise_rms: float | None = option(
        number(0, 1e12),
        None,
        "The noise in each real and imaginary part, in Jy. Default: 1% of the catalogue's flux.",
    )
    outliers: float = option(
        number(0, 1), 0.0, "The share of samples with unflagged interference, 100 times the noise."
    )
    flagged: float = option(number(0, 1), 0.0, "The share of samples that are flagged.")
    faint_count: int = option(integer(0, 10**5), 0, "Add this many uncatalogued point sources.")
    faint_flux: float | None = option(
        number(0, 1e12),
        None,
        "The flux of the brightest uncatalogued source, in Jy. The faintest has a tenth of it. "
        "Default: 1% of the flux of the median direction.",
    )
    faint_radius: float | None = option(
        number(0, 180),
        None,
        "The uncatalogued sources lie within this many degrees of the phase centre. Default: as "
        "far out as the catalogue and at least 1, or all over the sky with --attenuation dipole.",
    )

    def __post_init__(self) -> None:
        if not self.faint_count and (self.faint_flux, self.faint_radius) != (None, None):
            raise InputError("--faint-flux and --faint-radius need --faint-count.")
        if self.outliers and self.noise_rms == 0:
            raise InputError("--outliers are a multiple of the noise. Give --noise-rms above 0.")


@dataclass(frozen=True)
class TruthSettings:
    """Where the truth is kept, so that a calibration can be scored."""

    GROUP: ClassVar[str] = "Truth"

    true_gains: Path | None = option(
        OUTPUT_FILE,
        None,
        "Save the gains here: .h5 is H5parm, any other name SAGECal's text. Default: x.true.h5 "
        "beside x.ms.",
    )
    true_column: str | None = option(
        COLUMN,
        None,
        "Also write the catalogue's sources, with their gains and without noise, to this column.",
    )
    faint_column: str | None = option(
        COLUMN, None, "Also write the uncatalogued sources alone, with their gains, to this column."
    )


@dataclass(frozen=True)
class SimulateSettings:
    GROUP: ClassVar[str] = "Simulation"

    sky: SkySettings = section(SkySettings)
    seed: int = option(integer(0, 2**63), 0, "The same seed and options give the same data.")
    smearing: str = option(
        choice("none", "channel", "both"), "channel", "The smearing in the data, as in calibrate."
    )
    array: ArraySettings = section(ArraySettings)
    schedule: ScheduleSettings = section(ScheduleSettings)
    gains: TrueGainSettings = section(TrueGainSettings)
    disturbance: DisturbanceSettings = section(DisturbanceSettings)
    truth: TruthSettings = section(TruthSettings)
    resources: ResourceSettings = section(ResourceSettings)

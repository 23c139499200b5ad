"""The beam and the mounts that a job asks for, from what a Measurement Set says of them."""

from pathlib import Path

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, listing, unused_option, warning
from sagecal_cli.core.observation import EARTH_RADIUS_M, FIXED_FRAMES, Observation
from sagecal_cli.io.ms.cells import open_table, reading
from sagecal_cli.io.ms.lofar import LOFAR_FIELDS, OSKAR_FIELDS, field_direction
from sagecal_cli.model.beams.beam import Beam
from sagecal_cli.model.feeds import Mounts
from sagecal_cli.options.model import ModelSettings, is_cube

_MWA_POINTING = "MWA_TILE_POINTING"
#: Many sets of these arrays say that the mounts are alt-azimuth, although nothing moves.
_FIXED_ARRAYS = "LOFAR MWA LWA OVRO_MMA AARTFAAC NENUFAR OSKAR SKA-LOW SKA1-LOW HERA PAPER"
_MEERKAT_BANDS_HZ = {"L": (855e6, 1713e6), "UHF": (543e6, 1089e6)}


class TelescopeTables:
    """The subtables that describe the dishes or tiles of one observation."""

    def __init__(self, path: Path, observation: Observation, listener: Listener) -> None:
        self._path, self._observation, self._listener = path, observation, listener
        with reading(path, "the main table's keywords"), open_table(path) as main:
            keywords = main.getkeywords().items()
        self._places = {
            name: place.removeprefix("Table: ")
            for name, place in keywords
            if isinstance(place, str)
        }
        radius_m = np.linalg.norm(observation.stations.position_m, axis=1)
        # Stations that took no part often have no position, and no mount or diameter either.
        self._is_placed = (radius_m > EARTH_RADIUS_M[0]) & (radius_m < EARTH_RADIUS_M[1])
        mounts = self._column("ANTENNA", "MOUNT") or [""] * len(radius_m)
        names = ("ALT-AZ", "ALTAZ", "ALT_AZ", "AZ-EL", "AZEL")
        self._is_alt_az = np.isin([str(mount).strip().upper() for mount in mounts], names)
        self._is_alt_az &= self._is_placed

    def _column(self, name: str, column: str) -> list:
        """Return a column's cells, or none if the set lacks it."""
        if name not in self._places:
            return []
        with reading(self._path, f"table {name}"), open_table(self._places[name]) as table:
            rows = range(table.nrows() if column in table.colnames() else 0)
            return [
                table.getcell(column, n) if table.iscelldefined(column, n) else None for n in rows
            ]

    def turning_mounts(self, is_asked: bool) -> Mounts | None:
        """Return the mounts, unless they leave the sky's polarisation as it is."""
        if not is_asked:
            return self.mounts() if self._is_alt_az.any() and not self._is_fixed_array() else None
        mounts = self.mounts()
        if mounts.is_alt_az.any() or mounts.receptor_rad.any():
            return mounts
        reason = f"on {self._path}, which has no alt-azimuth mount and no receptor angle"
        self._listener(unused_option("--parallactic-angle", reason))
        return None

    def _is_fixed_array(self) -> bool:
        names = " ".join(self._column("OBSERVATION", "TELESCOPE_NAME")).upper()
        has_table = self._places.keys() & {LOFAR_FIELDS, OSKAR_FIELDS, _MWA_POINTING}
        return bool(has_table) or any(name in names for name in _FIXED_ARRAYS.split())

    def _pointing_rad(self) -> tuple[float, float]:
        """DELAY_DIR stays where the dishes pointed when the phase centre is shifted."""
        observation = self._observation
        with reading(self._path, "table FIELD"), open_table(self._places["FIELD"]) as table:
            row = observation.field_id
            if table.iscelldefined("DELAY_DIR", row) and table.getcell("DELAY_DIR", row).any():
                direction_rad, frame = field_direction(table, "DELAY_DIR", row)
                if frame in FIXED_FRAMES and np.isfinite(direction_rad).all():
                    return direction_rad
        text = (
            f"{self._path}, table FIELD: DELAY_DIR gives no J2000 direction, so the dishes are "
            "taken to point at the phase centre."
        )
        self._listener(warning("pointing-unknown", text, ms=str(self._path)))
        return observation.phase_centre_rad

    def _placed(self, values: np.ndarray) -> np.ndarray:
        """Give each station without a position the values of the first that has one."""
        if not self._is_placed.any():
            raise InputError(
                f"{self._path}, table ANTENNA: no POSITION is on the Earth's surface, so the angle "
                "of the beam or the feeds is not known.\nGive the stations their ITRF positions."
            )
        own = np.arange(len(values))
        return values[np.where(self._is_placed, own, self._is_placed.argmax())]

    def mounts(self) -> Mounts:
        stations = self._observation.stations
        receptor_rad = np.zeros(len(stations))
        columns = "ANTENNA_ID", "SPECTRAL_WINDOW_ID", "RECEPTOR_ANGLE"
        rows = list(zip(*(self._column("FEED", name) for name in columns), strict=False))
        # The last to be written wins: the first row of this window, or else the first of any.
        rows = sorted(rows, key=lambda row: row[1] not in (-1, self._observation.spw_id))
        for station, _, angles_rad in reversed(rows):
            if 0 <= station < len(stations) and angles_rad is not None and len(angles_rad):
                receptor_rad[station] = angles_rad[0]
        receptor_rad = self._placed(receptor_rad)
        if not np.isfinite(receptor_rad).all():
            raise InputError(
                f"{self._path}, table FEED: a RECEPTOR_ANGLE is not finite.\n"
                "Correct it, or give --parallactic-angle off."
            )
        position_m, is_alt_az = self._placed(stations.position_m), self._placed(self._is_alt_az)
        return Mounts(self._pointing_rad(), position_m, is_alt_az, receptor_rad)

    def round_beam(self, shape: str) -> Beam:
        # The beams are imported where they are used, since start-up time counts.
        from sagecal_cli.model.beams.dishes import RoundBeam

        diameter_m = np.array(self._column("ANTENNA", "DISH_DIAMETER"))
        is_known = np.isfinite(diameter_m) & (diameter_m > 0)
        is_lacking = ~is_known & (self._is_placed | ~is_known.any())
        if is_lacking.any():
            names = [self._observation.stations.names[n] for n in np.flatnonzero(is_lacking)]
            raise InputError(
                f"{self._path}, table ANTENNA: DISH_DIAMETER gives no diameter for "
                f"{listing(names)}, which --beam-model {shape} needs.\nWrite it there, in metres."
            )
        diameter_m[~is_known] = diameter_m[is_known][0]
        return RoundBeam(shape, self._pointing_rad(), diameter_m)

    def turning_beam(self, settings: ModelSettings, mounts: Mounts) -> Beam:
        from sagecal_cli.io.beam_cubes import read_cube
        from sagecal_cli.model.beams.dishes import CubePattern, MeerkatPattern, TurningBeam

        model, feed, freq_hz = (
            settings.beam_model,
            self._observation.feed,
            self._observation.freq_hz,
        )
        if not mounts.is_alt_az.any():
            text = (
                f"{self._path}, table ANTENNA: no MOUNT is ALT-AZ, so the beam does not turn "
                "against the sky. If it should, correct that column."
            )
            self._listener(warning("beam-not-turning", text, ms=str(self._path)))
        x, y = (-1 if axis.startswith("-") else 1 for axis in settings.beam_axes.split(","))
        if is_cube(model):
            cube = read_cube(model, feed, freq_hz, self._listener)
            return TurningBeam(CubePattern(cube), (x, y), mounts, feed)
        self._require_linear_feeds(model)
        pattern = MeerkatPattern(self._meerkat_band(model))
        low_hz, high_hz = pattern.measured_hz
        if freq_hz[0] < low_hz or freq_hz[-1] > high_hz:
            text = (
                f"{self._path}: katbeam's model runs from {low_hz / 1e6:g} to {high_hz / 1e6:g} "
                "MHz. Channels beyond that get the beam of its nearest frequency, scaled with the "
                "wavelength."
            )
            self._listener(warning("beam-extrapolated", text, low_hz=low_hz, high_hz=high_hz))
        return TurningBeam(pattern, (x, y), mounts, feed)

    def _meerkat_band(self, model: str) -> str:
        low_hz, high_hz = self._observation.freq_hz[[0, -1]]
        named = model.partition("-")[2].upper()
        bands = [
            band
            for band, (first_hz, last_hz) in _MEERKAT_BANDS_HZ.items()
            if first_hz <= low_hz and high_hz <= last_hz and named in ("", band)
        ]
        if not bands:
            raise InputError(
                f"{self._path}: --beam-model {model} has no beam for {low_hz / 1e6:g} to "
                f"{high_hz / 1e6:g} MHz. Its L band is 856 to 1712 MHz, and its UHF band 544 to "
                "1088 MHz.\nGive the data's band, FITS files of the beam, or airy."
            )
        if len(bands) > 1:
            text = (
                f"{self._path}: these channels lie in both of MeerKAT's bands, and are taken for "
                "the L band. Give --beam-model meerkat-l or meerkat-uhf."
            )
            self._listener(warning("beam-band-assumed", text, ms=str(self._path), band=bands[0]))
        return bands[0]

    def _require_linear_feeds(self, model: str) -> None:
        if self._observation.feed != "linear":
            raise InputError(
                f"{self._path}: its correlations are circular, and --beam-model {model} is of "
                "linear feeds.\nGive the beam of this telescope."
            )

    def mwa_beam(self, model: str) -> Beam:
        from sagecal_cli.model.beams.mwa import DEAD, DIPOLES, MwaBeam

        self._require_linear_feeds(model)
        delays = self._column(_MWA_POINTING, "DELAYS")
        if not delays:
            raise InputError(
                f"{self._path} has no DELAYS in a table {_MWA_POINTING}, which say where the tiles "
                f"point.\n--beam-model {model} needs a set as Birli or Cotter writes it."
            )
        for row, own in enumerate(delays):
            if np.shape(own) != (DIPOLES,) or not 0 <= own.min() < DEAD or own.max() > DEAD:
                raise InputError(
                    f"{self._path}, table {_MWA_POINTING}, row {row}: DELAYS is {own}.\nWrite the "
                    f"{DIPOLES} delays of the pointing there, each from 0 to {DEAD - 1}."
                )
        start_s = np.zeros(1)
        if len(np.unique(delays, axis=0)) > 1:
            spans_s = self._column(_MWA_POINTING, "INTERVAL")
            if not spans_s or any(span is None for span in spans_s):
                raise InputError(
                    f"{self._path}, table {_MWA_POINTING}: it has several pointings, and no "
                    "INTERVAL for each.\nCalibrate each pointing in a set of its own."
                )
            start_s = np.array([np.min(span) for span in spans_s])
        order = np.argsort(start_s)
        position_m = self._placed(self._observation.stations.position_m).mean(axis=0)
        file = None if model == "mwa" else Path(model)
        return MwaBeam(position_m, start_s[order], np.array(delays)[order], file)

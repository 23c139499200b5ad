"""What every catalogue reader returns, and the checks that they share."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import info, unused_option, warning
from sagecal_cli.io.catalogues.table import Rows
from sagecal_cli.io.catalogues.text import Place, TextFile, quoted
from sagecal_cli.sky.model import Shape, Sources

#: The most that a right ascension and a declination can be, with room for rounding.
_REACH_RAD = np.array([2 * math.pi, math.pi / 2]) + 1e-4
#: No interferometer observes below this in Hz, or above it in MHz.
_LOWEST_FREQ_HZ = 1e6
#: Room for the rounding of a source that is wholly polarised.
_MOST_POLARISED = 1.01
#: Positions that fit radians lie, as degrees, well within this of RA 0, Dec 0.
_NEAR_ORIGIN_DEG = 15


class MovingSource(NamedTuple):
    """The Sun, the Moon or a planet, which has no fixed position."""

    place: Place
    name: str
    flux_jy: float


@dataclass(frozen=True, eq=False)
class Catalogue:
    """A catalogue as its file has it.

    Attributes
    ----------
    patch : int (source,); an index into ``patch_names``, which are in file order, or -1.
    declared_patches : those that have a row of their own.
    line : int (source,); where each source is in the file.
    skipped : the names of sources that were left out, with a warning.
    """

    path: Path
    format: str
    sources: Sources
    patch: np.ndarray
    patch_names: tuple[str, ...]
    declared_patches: frozenset[str]
    line: np.ndarray
    skipped: frozenset[str]
    moving: tuple[MovingSource, ...]


class Collector:
    """Gathers a file's batches of sources into a `Catalogue`.

    ``angle_unit`` and ``gaussian_widths`` are the user's options. ``half_widths`` is what the file
    itself says of its Gaussians, from each of some lines on.
    """

    def __init__(self, file: TextFile, angle_unit: str | None, gaussian_widths: str | None) -> None:
        self.file, self.angle_unit, self.gaussian_widths = file, angle_unit, gaussian_widths
        self.half_widths = {0: False}
        self.moving: list[MovingSource] = []
        self.declared_patches: set[str] = set()
        self._patches: dict[str, int] = {"": -1}
        self._columns: dict[str, list[np.ndarray]] = {}
        self._skipped: set[str] = set()
        self._notes: dict[tuple[str, str, str], tuple[int, str, int]] = {}

    def note(self, code: str, rows: Rows, mask: np.ndarray, text: str, remedy: str = "") -> None:
        """Warn once, at the end, about all the rows that this text applies to."""
        if mask.any():
            row, key = int(mask.argmax()), (code, text, remedy)
            if key not in self._notes:
                self._notes[key] = (rows.numbers[row], rows.text("name")[row], 0)
            number, name, count = self._notes[key]
            self._notes[key] = (number, name, count + int(mask.sum()))

    def patch_indices(self, names: Sequence[str]) -> np.ndarray:
        """Number patches in the order in which they are first named."""
        known = self._patches
        for name in dict.fromkeys(names):
            known.setdefault(name, len(known) - 1)
        return np.fromiter(map(known.__getitem__, names), np.int32, len(names))

    def add(
        self,
        rows: Rows,
        sources: Sources,
        patch: np.ndarray | None = None,
        bare: np.ndarray | None = None,
    ) -> None:
        """Check a batch and keep it. ``bare`` (source, 2) marks positions that have no unit yet."""
        columns = {f.name: getattr(sources, f.name) for f in dataclasses.fields(sources)}
        usable = np.ones(len(rows), bool)
        for values in columns.values():
            if values.dtype == float:
                usable &= np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
        self.note(
            "source-not-finite",
            rows,
            ~usable,
            "has a value that is NaN or infinite, and is left out",
        )
        self._skipped.update(sources.name[~usable])
        self._check(rows.take(usable), sources.take(usable))
        columns["line"] = np.array(rows.numbers, np.int32)
        columns["patch"] = np.full(len(rows), -1, np.int32) if patch is None else patch
        columns["bare"] = np.zeros((len(rows), 2), bool) if bare is None else bare
        for key, values in columns.items():
            self._columns.setdefault(key, []).append(values[usable])

    def _check(self, rows: Rows, sources: Sources) -> None:
        rows.refuse(
            sources.spectral_terms.any(axis=1) & (sources.ref_freq_hz <= 0),
            "name",
            "has a spectral index but no reference frequency.",
            "Give the frequency, in Hz, at which its flux holds.",
        )
        rows.refuse(
            sources.ref_freq_hz < 0, "name", "has a negative reference frequency.", "Give it in Hz."
        )
        depends = sources.spectral_terms.any(axis=1) | (sources.rotation_measure_rad_m2 != 0)
        self.note(
            "low-reference-frequency",
            rows,
            depends & (sources.ref_freq_hz > 0) & (sources.ref_freq_hz < _LOWEST_FREQ_HZ),
            "has a reference frequency below 1 MHz, from which its spectrum is extrapolated",
            "Give the frequency in Hz, not in MHz or GHz.",
        )
        # A component with no I, or a negative one, only corrects others and has no such bound.
        flux_jy = sources.stokes_jy[:, 0]
        polarised_jy = np.linalg.norm(sources.stokes_jy[:, 1:], axis=1)
        self.note(
            "over-polarised",
            rows,
            (flux_jy > 0) & (polarised_jy > _MOST_POLARISED * flux_jy),
            "is more than 100% polarised",
            "Unless it is a clean component, check the order and the units of its cells.",
        )

    def finish(self, format: str) -> Catalogue:
        for (code, text, remedy), (number, name, count) in self._notes.items():
            others = f" The same holds for {count - 1:,} more." if count > 1 else ""
            subject = f"source {quoted(name)}" if name else "the row"
            message = f"{subject} {text}.{others} {remedy}".rstrip()
            self.file.warn(code, message, number, source=name, count=count)
        if not sum(map(len, self._columns.get("name", ()))):
            raise InputError(
                f"{self.file.path}: the catalogue has no usable source.\n"
                "Check that it is the right file, and that it is complete."
            )
        # One column at a time, so that the catalogue is never in memory twice.
        columns = {key: _joined(self._columns.pop(key)) for key in list(self._columns)}
        line, patch, bare = columns.pop("line"), columns.pop("patch"), columns.pop("bare")
        self._refuse_totals(columns["name"][-1], columns["stokes_jy"][:, 0], int(line[-1]))
        columns["ra_rad"], columns["dec_rad"] = self._positions_rad(
            np.stack([columns["ra_rad"], columns["dec_rad"]], axis=1), bare, line
        )
        halved = self._halved(columns["shape"] == Shape.GAUSSIAN, line)
        for key in ("major_rad", "minor_rad"):
            columns[key][halved] *= 2
        return Catalogue(
            self.file.path,
            format,
            Sources(**columns),
            patch,
            tuple(itertools.islice(self._patches, 1, None)),
            frozenset(self.declared_patches),
            line,
            frozenset(self._skipped),
            tuple(self.moving),
        )

    def _halved(self, gaussian: np.ndarray, line: np.ndarray) -> np.ndarray:
        """Return the Gaussians whose sizes are half widths."""
        starts, says = np.array(list(self.half_widths.items())).T
        chosen, path = self.gaussian_widths, self.file.path
        if chosen and not gaussian.any():
            self.file.listener(unused_option("--gaussian-widths", f"on {path}, with no Gaussian"))
        declared = says[np.searchsorted(starts, line) - 1] == 1
        halved = gaussian & (chosen == "half" if chosen else declared)
        if count := int(halved.sum()):
            text = f"{path}: the sizes of {count:,} Gaussian(s) are doubled"
            if not chosen:
                text += (
                    ", since its header is that of PyBDSF or SAGECal's converter, which write half "
                    "widths. Confirm it with --gaussian-widths half. To take them as written, as "
                    "SAGECal 0.8 and sagecal-cli 0.1.0 do, or to use their gains or finish their "
                    "jobs, give --gaussian-widths full"
                )
            notice = info if chosen else warning
            self.file.listener(
                notice("half-widths-doubled", f"{text}.", file=str(path), count=count)
            )
        return halved

    def _refuse_totals(self, name: str, flux_jy: np.ndarray, number: int) -> None:
        """A spreadsheet's last row of sums would otherwise be the brightest source."""
        named = name.lower().rstrip(":") in ("total", "totals", "sum")
        if named and math.isclose(flux_jy[-1], flux_jy[:-1].sum(), rel_tol=0.01):
            raise self.file.at(number).error(
                f"{quoted(name)} is the sum of the rows above it, and not a source.",
                "Remove the row, or start it with #.",
            )

    def _positions_rad(
        self, positions: np.ndarray, bare: np.ndarray, line: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if self.angle_unit and not bare.any():
            reason = f"on {self.file.path}, where every position has its unit"
            self.file.listener(unused_option("--angle-unit", reason))
        bare = bare & (positions != 0)
        if bare.any() and (self.angle_unit or self._bare_unit(positions, bare, line)) == "deg":
            positions[bare] = np.radians(positions[bare])
        beyond = np.abs(positions) > _REACH_RAD
        if beyond.any():
            row, axis = divmod(int(beyond.argmax()), 2)
            raise self.file.at(int(line[row])).error(
                f"a {('right ascension', 'declination')[axis]} of "
                f"{math.degrees(positions[row, axis]):.6g} degrees is not on the sky.",
                "Check the order of the cells, and the unit"
                + (" given with --angle-unit." if bare[row, axis] and self.angle_unit else "."),
            )
        ra_rad, dec_rad = positions.T
        # Twice, since a tiny negative angle wraps to exactly 2π.
        return ra_rad % math.tau % math.tau, dec_rad.clip(-math.pi / 2, math.pi / 2)

    def _bare_unit(self, positions: np.ndarray, bare: np.ndarray, line: np.ndarray) -> str:
        too_large = (bare & (np.abs(positions) > _REACH_RAD)).any(axis=1)
        if not too_large.any():
            row, axis = divmod(int(bare.argmax()), 2)
            raise self.file.at(int(line[row])).error(
                f"the position {positions[row, axis]:.10g} has no unit. DP3 takes such a number "
                "for radians and LSMTool for degrees, and all those in this file fit both.",
                "Give --angle-unit rad or --angle-unit deg.",
            )
        place = self.file.at(int(line[too_large.argmax()]))
        text = (
            f"{place}: too large for radians, so all positions without a unit are read as degrees."
        )
        doubt = _doubt_about_degrees(positions, bare, too_large, line)
        if doubt:
            text += (
                f" But {doubt}. Write each unit, as in 2.1rad, or confirm with --angle-unit deg."
            )
        notice = warning if doubt else info
        self.file.listener(notice("degrees-assumed", text, file=str(place.path), line=place.number))
        return "deg"


def _doubt_about_degrees(
    positions: np.ndarray, bare: np.ndarray, too_large: np.ndarray, line: np.ndarray
) -> str:
    """Say what suggests that not all bare numbers are degrees, if anything does."""
    small = bare.any(axis=1) & ~too_large
    near_origin = (np.abs((positions[too_large] + 180) % 360 - 180) < _NEAR_ORIGIN_DEG).all(axis=1)
    # Small numbers are to be expected of a field that covers the origin, unless they are most.
    if small.any() and (small.sum() > too_large.sum() or not near_origin.any()):
        return f"line {line[small.argmax()]} may be in radians"
    spelled = (~bare & (positions != 0)).any(axis=1)
    if spelled.any():
        return f"line {line[spelled.argmax()]} spells an angle with its unit, so units may be mixed"
    return ""


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    if parts[0].ndim == 2:
        width = max(part.shape[1] for part in parts)
        parts = [
            part if part.shape[1] == width else np.pad(part, ((0, 0), (0, width - part.shape[1])))
            for part in parts
        ]
    return np.concatenate(parts)

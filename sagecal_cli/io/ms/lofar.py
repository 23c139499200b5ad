"""The station beam, from the tables and keywords that LOFAR and OSKAR add to a Measurement Set."""

from pathlib import Path
from typing import Any

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, ignore, info, listing, unused_option, warning
from sagecal_cli.core.observation import FIXED_FRAMES, Observation
from sagecal_cli.io.ms.cells import Table, open_table, reading
from sagecal_cli.io.ms.metadata import BEAM_DIRECTION, BEAM_MODE, applied_beam
from sagecal_cli.model.beams.array_factor import AntennaField
from sagecal_cli.model.beams.beam import Beam
from sagecal_cli.model.beams.lofar import LofarBeam, Pointing
from sagecal_cli.model.beams.oskar import OskarBeam
from sagecal_cli.options.model import OSKAR_DIPOLES

LOFAR_FIELDS, OSKAR_FIELDS = "LOFAR_ANTENNA_FIELD", "PHASED_ARRAY"
_APPLIED_MODES = {
    "none": "none",
    "arrayfactor": "array",
    "array_factor": "array",
    "element": "element",
    "full": "full",
    "default": "full",
}
_RADIANS = {"rad": 1.0, "deg": np.pi / 180}
_REMEDY = "Use a Measurement Set whose beam tables are whole, or no beam."


def open_beam(
    ms_path: Path | str,
    observation: Observation,
    mode: str,
    data_column: str | None,
    listener: Listener = ignore,
    applied: str = "divide",
    model: str = "none",
) -> Beam | None:
    """Return the beam that ``mode`` names, as the data in ``data_column`` have seen the sky.

    None counts as not corrected for any beam, and so does the default, DATA, if it is absent.
    ``applied`` and ``model`` are the values of ``--applied-beam`` and ``--beam-model``. Without a
    model, the set's tables say which it is.
    """
    if mode == "none":
        return None
    path = Path(ms_path)
    with reading(path, "the main table's keywords"), open_table(path) as main:
        subtables = main.getkeywords()
        is_present = data_column in main.colnames()
        keywords = applied_beam(main, data_column)
    if not is_present and data_column not in (None, "DATA"):
        raise InputError(
            f"{path} has no column {data_column}, whose keywords would tell which beam has been "
            "applied.\nGive --data-column one that it has."
        )
    if model == "none":
        model = "oskar" if OSKAR_FIELDS in subtables and LOFAR_FIELDS not in subtables else "lofar"
    fields_table = LOFAR_FIELDS if model == "lofar" else OSKAR_FIELDS
    if fields_table not in subtables:
        raise InputError(
            f"{path} has no table {fields_table}, which describes the stations for the beam "
            f"{model}.\nName this telescope's beam with --beam-model, such as airy, meerkat or mwa."
        )
    if model != "lofar" and mode != "array" and observation.feed != "linear":
        raise InputError(
            f"{path}: its correlations are circular, and the dipoles of {model} are linear.\n"
            "Give --beam array."
        )

    def subtable(name: str) -> Table:
        return open_table(subtables[name].removeprefix("Table: "))

    with reading(path, "table ANTENNA"), subtable("ANTENNA") as table:
        has_reference = "LOFAR_PHASE_REFERENCE" in table.colnames()
        reference_m = table.getcol("LOFAR_PHASE_REFERENCE" if has_reference else "POSITION")
    place = f"{path}, table {fields_table}"
    with reading(path, f"table {fields_table}"), subtable(fields_table) as table:
        if model == "lofar":
            stations = _stations(table, reference_m, place, observation)
        else:
            stations = _oskar_stations(table, place, observation)
    pairs = zip(observation.stations.names, stations, strict=True)
    blind = [name for name, fields in pairs if not any(len(f.element_m) for f in fields)]
    if blind and mode != "element":
        text = (
            f"{place}: ELEMENT_FLAG is set for every element of {listing(blind)}, "
            "so the model is zero on those baselines. Flag their data, or mend the table."
        )
        listener(warning("all-elements-flagged", text, ms=str(path), stations=blind))
    with reading(path, "table FIELD"), subtable("FIELD") as table:
        tile = "LOFAR_TILE_BEAM_DIR" if "LOFAR_TILE_BEAM_DIR" in table.colnames() else "DELAY_DIR"
        station_rad, tile_rad = (
            _direction(table, column, observation.field_id, path) for column in ("DELAY_DIR", tile)
        )
    place, divide = f"{path}, column {data_column}", applied == "divide"
    pointing = Pointing(station_rad, tile_rad, *_applied(keywords, place))
    last_time_s = float(observation.slot_time_s[-1])
    beam: Beam
    if model == "lofar" or mode == "array":
        beam = LofarBeam(stations, pointing, mode, last_time_s, divide)
    else:
        fields = [field for (field,) in stations]
        beam = OskarBeam(fields, pointing, mode, OSKAR_DIPOLES[model], last_time_s, divide)
    if beam.is_applied and divide:
        text = (
            f"{place}: the beam has been applied, so the model is divided by it. DP3 does not do "
            "that: to exchange gains with its usebeammodel, give --applied-beam ignore."
        )
        listener(info("applied-beam-divided", text, ms=str(path), column=data_column))
    elif not (beam.is_applied or divide):
        reason = f"on {place}, to which no part of --beam {mode} has been applied"
        listener(unused_option("--applied-beam", reason))
    return beam


def _stations(
    table: Table, reference_m: np.ndarray, place: str, observation: Observation
) -> list[list[AntennaField]]:
    """Return the fields of each station. A joined core station has two."""
    stations: list[list[AntennaField]] = [[] for _ in reference_m]
    for row in range(table.nrows()):
        station = table.getcell("ANTENNA_ID", row)
        if not 0 <= station < len(stations):
            continue
        position_m = table.getcell("POSITION", row)
        # As in DP3, the flag of an element's X dipole stands for both.
        is_working = ~table.getcell("ELEMENT_FLAG", row)[:, 0]
        offset_m = table.getcell("ELEMENT_OFFSET", row)[is_working]
        has_tiles = table.getcell("NAME", row).upper().startswith("HBA")
        field = AntennaField(
            station,
            position_m,
            table.getcell("COORDINATE_AXES", row),
            position_m - reference_m[station] + offset_m,
            table.getcell("TILE_ELEMENT_OFFSET", row) if has_tiles else np.zeros((0, 3)),
        )
        if not all(np.isfinite(part).all() for part in (field.axes, field.element_m, field.tile_m)):
            raise InputError(f"{place}, row {row}: a position or axis is not finite.\n{_REMEDY}")
        stations[station].append(field)
    for name, fields in zip(observation.stations.names, stations, strict=True):
        if not fields:
            raise InputError(f"{place}: no row describes station {name}.\n{_REMEDY}")
    return stations


def _oskar_stations(table: Table, place: str, observation: Observation) -> list[list[AntennaField]]:
    """Return the one field of each station.

    Rows go with those of ANTENNA. If stations were taken out of that alone, they go by position.
    """
    rows = list(range(table.nrows()))
    if len(rows) != len(observation.stations):
        listed_m = np.reshape([table.getcell("POSITION", row) for row in rows], (-1, 3))
        rows = []
        for name, own_m in zip(
            observation.stations.names, observation.stations.position_m, strict=True
        ):
            (near,) = np.nonzero(np.linalg.norm(listed_m - own_m, axis=1) < 1.0)
            if not len(near):
                raise InputError(f"{place}: no row describes station {name}.\n{_REMEDY}")
            rows.append(int(near[0]))
    stations = []
    for station, row in enumerate(rows):
        offset_m, flags = (table.getcell(name, row) for name in ("ELEMENT_OFFSET", "ELEMENT_FLAG"))
        if len(offset_m) == 3 and len(flags) == 2:  # OSKAR's order, and the reverse of LOFAR's.
            offset_m, flags = offset_m.T, flags.T
        position_m, axes = (table.getcell(name, row) for name in ("POSITION", "COORDINATE_AXES"))
        if offset_m.shape != (len(flags), 3) or not np.isfinite([*offset_m, *axes]).all():
            raise InputError(f"{place}, row {row}: its elements or axes are unusable.\n{_REMEDY}")
        working_m = offset_m[~flags[:, 0]]
        stations.append([AntennaField(station, position_m, axes, working_m, np.zeros((0, 3)))])
    return stations


def field_direction(table: Table, column: str, row: int) -> tuple[tuple[float, float], str]:
    """Return a direction of the table FIELD, and its frame."""
    measure = table.getcolkeywords(column).get("MEASINFO", {})
    frame = measure.get("Ref", "J2000")
    if "VarRefCol" in measure:
        code = table.getcell(measure["VarRefCol"], row)
        names, codes = measure.get("TabRefTypes", ["J2000"]), measure.get("TabRefCodes", [0])
        frame = dict(zip(codes, names, strict=True)).get(code, code)
    ra_rad, dec_rad = table.getcell(column, row).ravel()[:2]
    return (float(ra_rad), float(dec_rad)), frame


def _direction(table: Table, column: str, row: int, path: Path) -> tuple[float, float]:
    (ra_rad, dec_rad), frame = field_direction(table, column, row)
    if frame not in FIXED_FRAMES or not np.isfinite(ra_rad + dec_rad):
        raise InputError(
            f"{path}, table FIELD, column {column}: the beam must point in a fixed J2000 "
            f"direction, not at ({ra_rad:g}, {dec_rad:g}) in frame {frame}.\nUse --beam none."
        )
    return ra_rad, dec_rad


def _applied(keywords: dict[str, Any], place: str) -> tuple[str, tuple[float, float]]:
    """Return which beam DP3 has taken out of a column, and towards where."""
    written = keywords.get(BEAM_MODE, "none")
    mode = _APPLIED_MODES.get(str(written).lower())
    if mode is None:
        raise InputError(
            f'{place}: {BEAM_MODE} is "{written}".\nSet it to None, ArrayFactor, Element or Full.'
        )
    if mode == "none":
        return mode, (0.0, 0.0)
    try:
        measure = keywords[BEAM_DIRECTION]
        ra, dec = (measure[key]["value"] * _RADIANS[measure[key]["unit"]] for key in ("m0", "m1"))
        if measure["refer"] in FIXED_FRAMES and np.isfinite(ra + dec):
            return mode, (float(ra), float(dec))
    except (KeyError, TypeError):
        pass
    raise InputError(
        f"{place}: the beam has been applied, but {BEAM_DIRECTION} does not give a J2000 "
        "direction.\nSet that keyword to where DP3's applybeam corrected the data."
    )

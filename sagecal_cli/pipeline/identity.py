"""What a job keeps in order to resume: its identity, and the record of each solved work unit.

The identity lets it resume only from its own state, and keeps it from being done twice.

These are stored formats. Every key and every hashed value is listed here, so that none follows
the name or the place of a field in the code.

Version 2 of the identity is the resolved plan: for each band and each column, what decides the
values written. Version 1, of release 0.1.0, is the options as they were spelt.

Version 3 of a record has an array over the cells for each key, and "jones" holds the 1, 2 or 4
independent elements of each matrix. "tables" lists the tables of parameters, which have keys such
as "table.tec". "parts" likewise lists keys such as "part.tec", and may be left out. "learned" has
the scales that were taken from the data. Version 2 has whole matrices and no tables. Version 1 has
no key "version", and a value for each cell, behind the block's number and a dot, as in "0.jones".
There the history is whole, under "cost_history", and what a cell lacks is None or left out.
"""

import hashlib
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, info, warning
from sagecal_cli.core.gains import Gains
from sagecal_cli.core.observation import Observation
from sagecal_cli.core.plan import make_grid
from sagecal_cli.gains.corrupt import elements_of, matrices_of
from sagecal_cli.gains.model import form_of
from sagecal_cli.io.ms.ledger import Ledger, Recipe
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.io.ms.resume import band_name
from sagecal_cli.io.output_files import content_digest
from sagecal_cli.io.solutions.grid import GainGrid
from sagecal_cli.io.solutions.stored import StoredGains
from sagecal_cli.model.provider import column_sums, columns_of
from sagecal_cli.options.model import ModelSettings, beam_files
from sagecal_cli.options.schema import values_of
from sagecal_cli.sky.model import Direction, Shapelet, Sky, Sources
from sagecal_cli.solvers.batch import CellRecords, SolvedUnit

if TYPE_CHECKING:
    from sagecal_cli.pipeline.band import CalibrationBand
    from sagecal_cli.pipeline.calibration import Calibration
    from sagecal_cli.sky.image import ModelImage

VERSION, RECORD_VERSION = 2, 3
# The key in the log of the initial gains' digest.
_START = "initial gains"

# The keys of a record, each with the field of `CellRecords` that it fills.
_RECORD = {
    key: key
    for key in (
        *("jones", "status", "mode", "sweeps", "cost_before", "cost_after", "history"),
        *("sample_count", "unknown_count", "restarted", "heavy_tails", "stopped_early", "dropped"),
        *("significance", "station_cost", "station_samples", "degrees_of_freedom", "noise_scale"),
        *("outlier_count", "consensus_iterations", "consensus_misfit", "fold_jones", "absorbed"),
    )
}

# The keys of a model image, which are the fields of `ModelImage`.
_IMAGE = (
    *("name", "first", "centre_rad", "origin_lm", "step_lm", "xy", "stokes", "flux_jy"),
    *("freq_hz", "width_hz", "is_series"),
)

# Options by their public keywords, with the value at which each is left out.
MODEL: dict[str, Any] = {"model_column": [], "smearing": "channel", "sky_tolerance": 1e-4}
MODEL |= {"beam": "none", "applied_beam": "divide"}
MODEL |= {"beam_model": "none", "beam_axes": "x,y", "parallactic_angle": "auto"}
MODEL |= {"image_flux": "apparent"}
CORRECTION = {"correct_phases": False, "correct_ridge": 0.0}
FIT: dict[str, Any] = {
    "uv_min": None,
    "uv_max": None,
    "baselines": None,
    "whiten": False,
    "algorithm": "sage",
    "step": "als",
    "sweeps": None,
    "iterations": None,
    "mode": "full",
    "noise": "auto",
    "stop": "converged",
    "select": "none",
    "peel_prior": False,
    "consensus": None,
    "consensus_inverses": None,
    "consensus_loose": False,
    "spatial_order": None,
    "cross_fit": None,
    **dict.fromkeys(("smooth", "smooth_time", "smooth_at", "smooth_exponent", "smooth_distance")),
    **dict.fromkeys(("layer_height", "layer_index", "layer_time", "diffractive_scale")),
    **dict.fromkeys(("slow_rms", "window")),
    "smooth_factor": [],
    "tie": [],
    "direction_channels": [],
}
_STREAM = CORRECTION | {"data_column": "DATA", "field": [], "spw": [], "flag_invalid": False}
_VERSION_1: dict[str, Mapping[str, Any]] = {
    "apply": _STREAM | {"output_column": None},
    "predict": _STREAM | MODEL | {"output_column": None, "operation": "replace"},
    "calibrate": {
        **_STREAM,
        **MODEL,
        # legacy now adds this option to command lines that may have begun a job in that release.
        **{key: value for key, value in FIT.items() if key != "consensus_loose"},
        **dict.fromkeys(("subintervals", "beta", "freeze", "penalty", "keep"), []),  # noqa: RUF024
        # That release lacked these, so a job with any of them is none of its jobs.
        **dict.fromkeys(("only", "subtract", "column_position"), []),  # noqa: RUF024
        **dict.fromkeys(("measure_suppression", "correct_residual", "flag_outliers"), False),
        **dict.fromkeys(("residual_column", "corrected_column", "weight_column")),
        "interval": "300s",
        "channels": None,
        "correct": None,
    },
}


def chosen(values: Mapping[str, Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of the listed ``options`` whose values count."""
    return {key: values[key] for key in options if values.get(key) not in (None, options[key])}


def chosen_slots(observation: Observation) -> dict[str, list[int]]:
    """Return the range of ``--times``, if there is one, for a fingerprint or a file of gains."""
    slots = observation.slots
    return {"slots": [slots.start, slots.stop]} if slots else {}


def model_plan(values: Mapping[str, Any], sky: Sky | None) -> dict[str, Any]:
    """Return what decides the model's visibilities. The names of sources and patches do not."""
    if not (sky and sky.directions):
        return {"parallactic_angle": "on"} if values.get("parallactic_angle") == "on" else {}
    arrays = [value for key, value in source_arrays(sky.sources).items() if key != "name"]
    places = [(item.ra_rad, item.dec_rad, item.sources) for item in sky.directions]
    options = chosen(values, MODEL)
    options.pop("model_column", None)
    if files := beam_files(str(options.get("beam_model", "none"))):
        # They are known by what they hold, so that they may be moved.
        options["beam_model"] = _digest(list(map(content_digest, files)))
    if sky.images:
        entries = [_image_entry(image) | {"name": None} for image in sky.images]
        options["images"] = _digest([list(entry.values()) for entry in entries])
    return options | {"sky": _digest([arrays, places])}


def sums_plan(model: ModelSettings) -> dict[str, Any]:
    """Return how columns add up to directions, however spelt, unless each is one by itself."""
    sums = [[[sign, name] for sign, name in terms] for _, terms in column_sums(model)]
    return {} if sums == [[[1, name]] for name in columns_of(model)] else {"sums": sums}


@np.errstate(invalid="ignore")
def gains_plan(gains: Gains | GainGrid | float | None) -> Any:
    """Describe gains to six digits, so that they are the same as text and as an H5parm."""
    if not isinstance(gains, Gains | GainGrid):
        return gains
    slabs = [gains.jones] if isinstance(gains, Gains) else gains.in_turn()
    shape = gains.jones.shape if isinstance(gains, Gains) else (*gains.shape, 2, 2)
    sums, weight = np.zeros(2), np.cos(np.arange(2 * math.prod(shape[1:])) ** 1.5)
    for index, jones in enumerate(itertools.chain.from_iterable(slabs)):
        reals = np.ascontiguousarray(jones, complex).view(float).ravel()
        if np.isfinite(total := weight @ reals):
            sums[0] += (2 + np.cos(index)) * total
            continue
        valid = np.isfinite(reals)
        sums += (2 + np.cos(index)) * np.array([weight[valid] @ reals[valid], weight @ ~valid])
    axes = np.round(gains.time_s, 2), np.round(gains.freq_hz)
    return [*shape, *(f"{value:.6g}" for value in sums), _digest(axes)]


def source_arrays(sources: Sources) -> dict[str, Any]:
    """Return the properties of sources under their stored keys, in the order that is hashed."""
    return {
        "name": sources.name,
        "ra_rad": sources.ra_rad,
        "dec_rad": sources.dec_rad,
        "stokes_jy": sources.stokes_jy,
        "ref_freq_hz": sources.ref_freq_hz,
        "spectrum": sources.spectrum,
        "spectral_terms": sources.spectral_terms,
        "rotation": sources.rotation,
        "rotation_measure_rad_m2": sources.rotation_measure_rad_m2,
        "polarised_fraction": sources.polarised_fraction,
        "polarisation_angle_rad": sources.polarisation_angle_rad,
        "shape": sources.shape,
        "frame": sources.frame,
        "major_rad": sources.major_rad,
        "minor_rad": sources.minor_rad,
        "orientation_rad": sources.orientation_rad,
        "shapelet": [item and (item.scale_rad, item.coefficients) for item in sources.shapelet],
    }


def _image_entry(image: "ModelImage") -> dict[str, Any]:
    return {key: getattr(image, key) for key in _IMAGE}


def sky_entry(sky: Sky) -> dict[str, Any]:
    """Return a sky as arrays and JSON values."""
    entry = source_arrays(sky.sources)
    for number, image in enumerate(sky.images):
        entry |= {f"image.{number}.{key}": value for key, value in _image_entry(image).items()}
    return entry | {
        "name": entry["name"].tolist(),
        "shapelet": [item and (item[0], item[1].tolist()) for item in entry["shapelet"]],
        "directions": [(d.name, d.ra_rad, d.dec_rad, d.sources.tolist()) for d in sky.directions],
    }


def sky_from_entry(entry: Mapping[str, Any]) -> Sky:
    from sagecal_cli.sky.image import ModelImage

    shapelets = [item and Shapelet(item[0], np.array(item[1])) for item in entry["shapelet"]]
    sources = Sources(
        name=np.array(entry["name"], object),
        ra_rad=entry["ra_rad"],
        dec_rad=entry["dec_rad"],
        stokes_jy=entry["stokes_jy"],
        ref_freq_hz=entry["ref_freq_hz"],
        spectrum=entry["spectrum"],
        spectral_terms=entry["spectral_terms"],
        rotation=entry["rotation"],
        rotation_measure_rad_m2=entry["rotation_measure_rad_m2"],
        polarised_fraction=entry["polarised_fraction"],
        polarisation_angle_rad=entry["polarisation_angle_rad"],
        shape=entry["shape"],
        frame=entry["frame"],
        major_rad=entry["major_rad"],
        minor_rad=entry["minor_rad"],
        orientation_rad=entry["orientation_rad"],
        shapelet=np.array(shapelets, object),
    )
    directions = (
        Direction(name=name, ra_rad=ra_rad, dec_rad=dec_rad, sources=np.array(members, int))
        for name, ra_rad, dec_rad, members in entry["directions"]
    )
    images = (
        ModelImage(**{key: entry[f"image.{number}.{key}"] for key in _IMAGE})
        for number in itertools.takewhile(lambda n: f"image.{n}.xy" in entry, itertools.count())
    )
    return Sky(sources, tuple(directions), images=tuple(images))


def version_1(
    job: str, values: Mapping[str, Any], sky: Sky | None, gains: Iterable[GainGrid] | None = None
) -> dict[str, Any]:
    """Return what release 0.1.0 knew a job by, but for the initial gains of a calibration."""
    known = {"job": job} | chosen(values, _VERSION_1[job])
    if sky is not None:
        directions = [
            (item.name, item.ra_rad, item.dec_rad, item.sources, item.subtract, item.subintervals)
            for item in sky.directions
        ]
        known["sky"] = _digest([list(source_arrays(sky.sources).values()), directions])
        known |= {"misread": True} if sky.was_misread else {}
    if gains is not None:
        known["gains"] = _digest([(_as_of_version_1(item), item.time_s) for item in gains])
    return known


def _as_of_version_1(gains: GainGrid) -> Iterator[np.ndarray] | None:
    """That release took one file, of matrices. Any other gains need not be read to differ."""
    tables = gains.factors[0].file.stored.tables
    is_new = gains.factors[1:] or any(table.is_parameter for table in tables)
    return None if is_new else gains.in_turn()


def initial_digest(initial: Iterable[Gains | float | None]) -> str:
    """Return the digest, as of version 1, of what some bands start from."""
    return _digest([_listed(item) if isinstance(item, StoredGains) else item for item in initial])


def _listed(gains: StoredGains) -> list[Any]:
    extents = ["None" if x is None else x for x in (gains.interval_s, gains.bandwidth_hz)]
    return [
        *(gains.jones, gains.time_s, gains.freq_hz),
        *(gains.stations.names, gains.stations.position_m),
        *(gains.direction_names, gains.direction_rad),
        *(gains.mode, extents, gains.subintervals, gains.nominal, gains.doubts),
    ]


def _digest(values: Any) -> str:
    digest = hashlib.sha256()

    def feed(value: Any) -> None:
        if isinstance(value, np.ndarray) and value.dtype != object:
            digest.update(value.tobytes())
        elif isinstance(value, np.ndarray) and set(map(type, value)) == {str}:
            feed(",".join(value))  # It gives the same bytes, far sooner for a catalogue's names.
        elif isinstance(value, np.ndarray | tuple | list | Iterator):
            for item in value:
                feed(item)
        elif isinstance(value, float):
            # The last digits of a derived position can differ from one processor to the next.
            digest.update(f"{value:.9g},".encode())
        elif value is not None:
            digest.update(f"{value},".encode(errors="replace"))

    feed(values)
    return digest.hexdigest()[:32]


def recipe(
    command: str,
    column: str | None,
    model: ModelSettings,
    values: Mapping[str, Any],
    sky: Sky | None,
) -> Recipe:
    """Return the head of a job's undo record, and its model. ``values`` are its options."""
    head = {"command": command, "column": column, "model_columns": list(columns_of(model))}
    if not (column and sky):
        return head, {}
    options = {key: values[key] for key in MODEL if key in values}
    options["model_column"] = [name for name, _ in column_sums(model)]
    return head, {"options": options} | sky_entry(sky)


def _fits(job: "Calibration", bands: Sequence["CalibrationBand"]) -> list[dict[str, Any]]:
    """Return what decides the gains of each band."""
    values = values_of(job.settings)
    # A job must still be known when it has changed its initial gains, or it would subtract twice.
    own_start = _replaces_its_inputs(job, bands)
    shared = model_plan(values, job.model.sky) | chosen(values, FIT)
    shared |= sums_plan(job.model.settings)
    shared |= {"job": "calibrate", "inputs": job.input_columns, "frozen": job.frozen}
    shared["beta"] = sorted(
        (job.model.names.index(b.name), b.value) for b in job.settings.solver.beta
    )
    if not shared.get("uv_min"):
        shared.pop("uv_min", None)
    if shared.get("mode") == "ionosphere" and job.model.columns:
        # In the other modes a column's position only picks its gains from a file.
        shared["places"] = _digest([job.model.column_rad.get(name) for name in job.model.columns])
    if job.ensemble:
        shared |= {"sub_bands": job.ensemble.digest, "penalty": job.ensemble.penalty.tolist()}
    fits = []
    for band in bands:
        observation, grid, subintervals = band.observation, band.grid, band.subintervals
        if observation.whole and (interval := job.settings.cells.fixed_interval):
            # Work on times that overlap must be known as the same, however short either range is.
            grid = make_grid(observation.whole, interval, job.settings.channels)
            subintervals = tuple(min(n, grid.slots_per_interval) for n in job.subintervals)
        fit = shared | {
            "slots": int(grid.slots_per_interval),
            "blocks": np.bincount(grid.block_of(observation.freq_hz)).tolist(),
            "subintervals": list(map(int, subintervals)),
            "initial": "own" if own_start else gains_plan(band.initial),
        }
        if job.settings.cells.direction_channels:  # The blocks then do not tell --channels.
            fit["channels"] = str(job.settings.cells.channels)
        if grid.scans is not None and len(grid.scans) > 1:
            fit["scans"] = grid.scans.tolist()
        if band.wide and len(band.wide.members) > 1:
            fit["band"] = band.wide.digest
        if band.known_files:
            fit["known"] = [list(file.digest) for file in band.known_files]
        fits.append(fit)
    return fits


def ledger_arguments(job: "Calibration", bands: Sequence["CalibrationBand"]) -> dict[str, Any]:
    output, values = job.settings.output, values_of(job.settings)
    effects: dict[str, dict[str, Any]] = {}
    for band, *earlier, fit in zip(
        bands, *itertools.starmap(_fits, job.with_bands(bands)), strict=True
    ):
        observation = band.observation
        if earlier:
            fit["steps"] = earlier
        for column in filter(None, (output.residual, output.corrected)):
            plan = fit | {"factor": band.subtraction.factor(column).tolist()}
            if column == output.corrected:
                plan["correct"] = band.subtraction.corrected
                plan |= chosen(values, CORRECTION)
            effects.setdefault(column, {})[band_name(observation)] = plan
        if "FLAG" in output.columns:
            flags = {"invalid": output.flag_invalid, "outliers": output.flag_outliers}
            effects.setdefault("FLAG", {})[band_name(observation)] = fit | flags
        for column in output.weight_columns:
            effects.setdefault(column, {})[band_name(observation)] = fit
    command = job.command(bands[0].ms_path)
    return {
        "fingerprint": {"version": VERSION, "columns": effects}
        | chosen_slots(bands[0].observation),
        "former": _former(job, bands),
        "observations": [band.observation for band in bands],
        "input_columns": job.input_columns,
        "output_columns": job.output_columns,
        "weight_columns": output.weight_columns,
        "data_column": job.settings.data.data_column,
        "redo": output.redo,
        "recipe": recipe(command, job.reversible_column, job.model.settings, values, job.model.sky),
    }


def _former(job: "Calibration", bands: Sequence["CalibrationBand"]) -> Iterator[dict[str, Any]]:
    """Yield what release 0.1.0 would have known the job by, as it is spelt and in other ways."""
    if bands[0].known or bands[0].wide:  # It had no such jobs.
        return
    grid, first = bands[0].grid, bands[0].initial
    known = version_1("calibrate", values_of(job.settings), job.model.sky)
    if job.ensemble:
        known["sub_bands"] = job.ensemble.digest
    if job.settings.cells.is_auto:
        known["chosen"] = [grid.slots_per_interval, *bands[0].subintervals]
    starts = [None if first is None else initial_digest([first])]
    if _replaces_its_inputs(job, bands):
        starts.append("its own solutions")
    elif len(job.initial_paths(bands)) > 1:
        starts.append(_initial_digest(bands))
    intervals = {known.get("interval")}
    lengths = {(band.grid.slots_per_interval, band.grid.slot_s) for band in bands}
    if len(lengths) == 1 and grid.scans is None:
        seconds = f"{grid.slots_per_interval * grid.slot_s:.6g}s"
        intervals |= {str(grid.slots_per_interval), None if seconds == "300s" else seconds}
    for start, interval, measured in itertools.product(starts, intervals, (None, True)):
        spelt = known | {"initial": start, "interval": interval, "measure_suppression": measured}
        yield {key: value for key, value in spelt.items() if value is not None}


def check_start(job: "Calibration", bands: Sequence["CalibrationBand"], ledger: Ledger) -> None:
    """Refuse to go on from other initial gains, in a job whose fingerprint leaves them out."""
    if not _replaces_its_inputs(job, bands):
        return
    start, earlier = {"digest": _initial_digest(bands)}, ledger.recall(_START)
    if earlier is None:
        ledger.remember(_START, start)
        return
    is_solved = all(ledger.recall(unit.key) for band in bands for unit in band.units)
    if earlier != start and not is_solved and not job.settings.output.redo:
        raise InputError(
            f"{job.initial_paths(bands)[0]} has changed since an unfinished job began with it on "
            f"{bands[0].ms_path}, in place.\nPut the file back as it was, or give --redo to solve "
            "the rest from the new gains."
        )


def keep_weights(
    job: "Calibration", ms: MeasurementSet, ledger: Ledger, listener: Listener
) -> None:
    """See that a job has one kind of weights throughout.

    They are not in the fingerprint: with other weights, a job in place would subtract twice.
    """
    if (begun := ledger.earlier_weights or ms.weights) == ms.weights:
        return
    text = f"{ms.path}: this job began with the weights of {begun}"
    is_in_place = not {*job.input_columns, "FLAG"}.isdisjoint(job.output_columns)
    if job.settings.data.weights == "auto" or is_in_place:
        text += ", and is finished with them."
        listener(warning("weights-kept", text, ms=str(ms.path), weights=begun))
        ms.weights = begun
    else:
        ledger.start_afresh()
        text += ", so it starts afresh."
        listener(info("starting-afresh", text, ms=str(ms.path), changed="--weights"))


def _initial_digest(bands: Sequence["CalibrationBand"]) -> str:
    return initial_digest(band.initial for band in bands)


def _replaces_its_inputs(job: "Calibration", bands: Sequence["CalibrationBand"]) -> bool:
    """Say whether a job works in place, and also saves its gains over its initial ones."""
    named, ms_path = job.initial_path(bands[0].ms_path), bands[0].ms_path
    if not named or set(job.input_columns).isdisjoint(job.settings.output.columns):
        return False
    saved = {path.resolve() for path in (job.solutions_path(ms_path), *job.solution_paths(bands))}
    return any(path.resolve() in saved for path in (named, *job.initial_paths(bands)))


def to_record(solved: SolvedUnit, elements: np.ndarray | None = None) -> dict[str, Any]:
    """Return a work unit's cells as the ledger keeps them. ``elements`` are those of its gains."""
    arrays = {key: getattr(solved.records, name) for key, name in _RECORD.items()}
    texts = {key: arrays[key].tolist() for key in ("status", "mode")}
    if elements is None:
        elements = elements_of(solved.records.jones, form_of(solved.records.jones))
    arrays |= {"jones": elements} | {f"table.{kind}": v for kind, v in solved.tables.items()}
    head = {"version": RECORD_VERSION, "non_finite": solved.non_finite, "learned": solved.learned}
    arrays |= {f"part.{name}": values for name, values in solved.parts.items()}
    head |= {"parts": list(solved.parts)} if solved.parts else {}
    return head | {"tables": list(solved.tables)} | arrays | texts


def from_record(record: Mapping[str, Any], blank: CellRecords) -> SolvedUnit:
    """Fill a work unit's ``blank`` cells from a record of any version."""
    version = record.get("version", 1)
    if version > RECORD_VERSION:
        raise InputError(
            "The unfinished job was begun by a newer sagecal-cli.\nFinish it with that version."
        )
    if version > 2:
        record = {**record, "jones": matrices_of(record["jones"])}
    for key, name in _RECORD.items() if version > 1 else ():
        if (values := getattr(blank, name)).size and np.size(record[key]):
            values[:] = record[key]
    blocks = sorted(int(key.partition(".")[0]) for key in record if key.endswith(".jones"))
    for n, block in enumerate(blocks):
        blank.fold_jones[n] = record[f"{block}.jones"]
        for key, name in _RECORD.items():
            values, value = getattr(blank, name), record.get(f"{block}.{key}")
            if values.size and value is not None:
                values[n] = value
        history = np.array([record[f"{block}.cost_history"]], float)
        blank[n : n + 1].set_history(np.array([history.size]), history)
    tables = {kind: record[f"table.{kind}"] for kind in record.get("tables", ())}
    parts = {name: record[f"part.{name}"] for name in record.get("parts", ())}
    return SolvedUnit(blank, record["non_finite"], None, tables, record.get("learned", {}), parts)

"""The combinations in which an option has no effect, of which `read_settings` warns.

These rules need only the settings. Where it depends on a file, the file's reader gives the notice.
"""

import fnmatch
from collections.abc import Callable
from typing import Any, NamedTuple

from sagecal_cli.gains.models import MODES


class _Rule(NamedTuple):
    """In ``commands``, each of ``options`` does nothing if ``holds`` is true of the settings."""

    commands: str
    options: str
    holds: Callable[[Any], object]
    reason: str


def _solver(settings: Any) -> Any:
    return getattr(settings, "solver", settings)


def _is_not_refitted(settings: Any) -> bool:
    solver = _solver(settings)
    counted = solver.sweeps or solver.iterations or solver.algorithm == "peel"
    return bool(counted and solver.noise == "auto")


def _writes_no_visibilities(settings: Any) -> bool:
    return not (settings.output.residual or settings.output.corrected)


def _names_frozen(items: tuple[Any, ...], settings: Any) -> bool:
    names, held = [item.name for item in items if hasattr(item, "name")], settings.start.freeze
    return any(name in held or fnmatch.fnmatchcase(name, each) for name in names for each in held)


def _has_no_amplitudes(model: Any) -> bool:
    return bool(model.has_fixed_amplitude)


def _has_no_size(settings: Any) -> bool:
    """Whether no gain of the job could have another amplitude than 1."""
    return _has_no_amplitudes(MODES[settings.solver.mode]) and not settings.start.freeze


RULES = (
    _Rule(
        "calibrate solve",
        "noise flag_outliers weight_column",
        _is_not_refitted,
        "on outliers that only the residual shows: with --sweeps, --iterations or peeling, "
        "--noise auto does not fit again. Give --noise student, or let the fit converge",
    ),
    _Rule(
        "calibrate solve",
        "step",
        lambda s: _solver(s).algorithm == "joint",
        "with --algorithm joint, which solves all directions at once",
    ),
    _Rule(
        "calibrate",
        "algorithm step sweeps iterations",
        lambda s: s.faint_sky.consensus,
        "on the consensus, which runs until it has converged. It sets only the separate fits "
        "that the consensus starts from",
    ),
    _Rule(
        "calibrate",
        "smooth smooth_at smooth_exponent smooth_distance",
        lambda s: MODES[s.solver.mode].laws,
        "with this --mode, whose law already sets how a gain changes across the band",
    ),
    _Rule(
        "calibrate",
        "channels",
        lambda s: MODES[s.solver.mode].laws and str(s.cells.channels) not in ("1", "all"),
        "with this --mode, whose law gives each channel a gain of its own",
    ),
    _Rule(
        "calibrate",
        "layer_height layer_index layer_time diffractive_scale slow_rms window",
        lambda s: not MODES[s.solver.mode].has_layer,
        "without --mode ionosphere",
    ),
    _Rule(
        "calibrate",
        "smooth_at smooth_exponent smooth_distance smooth_factor",
        lambda s: MODES[s.solver.mode].has_layer,
        "with --mode ionosphere, whose slow gains have one width",
    ),
    _Rule(
        "calibrate",
        "initial",
        lambda s: MODES[s.solver.mode].has_layer and not s.start.freeze,
        "with --mode ionosphere, which finds its own start. To solve on top of gains, give --known",
    ),
    _Rule(
        "calibrate",
        "initial",
        lambda s: isinstance(s.start.initial, float) and _has_no_size(s),
        "as a number, with a --mode that has no amplitudes",
    ),
    _Rule(
        "calibrate",
        "beta",
        lambda s: _names_frozen(s.solver.beta, s),
        "for a direction that --freeze holds",
    ),
    _Rule(
        "calibrate",
        "penalty",
        lambda s: _names_frozen(s.faint_sky.penalty, s),
        "for a direction that --freeze holds",
    ),
    _Rule(
        "calibrate",
        "correct correct_residual correct_phases correct_ridge",
        lambda s: not (s.output.corrected or s.output.new_set.output_ms),
        "when no corrected column is written. Name one with --corrected-column",
    ),
    _Rule(
        "calibrate",
        "correct_phases correct_ridge",
        lambda s: s.output.new_set.output_ms and not s.output.corrected,
        "on the set of --output-ms, unless --correct names a direction",
    ),
    _Rule(
        "calibrate predict apply",
        "average_time average_channels compress",
        lambda s: not getattr(s, "output", s).new_set.output_ms,
        "without --output-ms",
    ),
    _Rule(
        "predict apply",
        "allow_loss",
        lambda s: s.new_set.output_ms,
        "with --output-ms, which loses nothing",
    ),
    _Rule(
        "calibrate",
        "keep subtract",
        _writes_no_visibilities,
        "when neither a residual nor a corrected column is written",
    ),
    _Rule(
        "calibrate",
        "normalise",
        _has_no_size,
        "with a --mode that has no amplitudes",
    ),
    _Rule(
        "calibrate",
        "reference",
        lambda s: MODES[s.solver.mode].axes == (1,) and not s.start.freeze,
        "with a --mode that has no phases",
    ),
    _Rule("solutions", "zero_invalid", lambda s: s.adjustment.fill, "with --fill"),
    _Rule(
        "calibrate",
        "cross_fit",
        _writes_no_visibilities,
        "on the saved gains, and neither a residual nor a corrected column is written",
    ),
    _Rule("calibrate", "allow_loss", lambda s: not s.output.columns, "when no column is written"),
    _Rule(
        "calibrate",
        "redo",
        lambda s: not s.output.columns,
        "when no column is written, unless another job left an input half written",
    ),
    _Rule(
        "calibrate predict",
        "beam beam_model smearing sky_tolerance",
        lambda s: not s.sky.sky,
        "without --sky: a model column is taken as it is",
    ),
    _Rule(
        "calibrate predict", "angle_unit gaussian_widths", lambda s: not s.sky.sky, "without --sky"
    ),
    _Rule(
        "calibrate predict",
        "sky_tolerance",
        lambda s: s.model.sky_tolerance and s.model.beam != "none",
        "with a beam, under which the sum over sources is always exact",
    ),
    _Rule(
        "calibrate predict",
        "applied_beam",
        lambda s: not (s.model.has_stations and s.sky.sky),
        "without --sky and the --beam of LOFAR or SKA-Low",
    ),
    _Rule(
        "calibrate predict",
        "image_flux",
        lambda s: s.model.beam == "none" or not s.sky.sky,
        "without a model image in --sky, and --beam or --beam-model",
    ),
    _Rule(
        "calibrate predict",
        "beam_axes",
        lambda s: not s.model.has_pattern,
        "unless --beam-model is MeerKAT's or in FITS files",
    ),
    _Rule(
        "calibrate predict",
        "parallactic_angle",
        lambda s: s.model.has_stations or s.model.is_mwa,
        "with the beam of a station or a tile, whose dipoles are fixed to the ground",
    ),
    _Rule(
        "predict",
        "data_column",
        lambda s: s.operation == "replace" and not s.model.has_stations,
        "with --operation replace, which reads no data. Give --operation add or subtract",
    ),
    _Rule(
        "predict",
        "only",
        lambda s: set(s.only) & set(s.exclude),
        "for a direction that --exclude names too",
    ),
    _Rule(
        "image",
        "clusters directions patches add_sky peel angle_unit gaussian_widths",
        lambda s: not s.sky.sky,
        "without --sky",
    ),
    _Rule(
        "image",
        "sky clusters directions patches add_sky peel angle_unit gaussian_widths",
        lambda s: s.sky.sky and not (s.direction or s.png),
        "without --direction, or --png to mark the directions on",
    ),
    _Rule(
        "simulate",
        "drift_time drift_bandwidth",
        lambda s: not (s.gains.gain_scatter or s.gains.phase_scatter),
        "when --gain-scatter and --phase-scatter are 0",
    ),
    _Rule(
        "simulate",
        "faint_column",
        lambda s: not s.disturbance.faint_count,
        "without --faint-count, beyond making a column of zeros",
    ),
)

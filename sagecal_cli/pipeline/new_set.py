"""``--output-ms``: what a job checks and plans when its result is a new Measurement Set."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, Notice, info, listing, warning
from sagecal_cli.io import output_files
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.io.ms.new_set.bins import Bins, channels_per_bin, slots_per_bin
from sagecal_cli.io.ms.new_set.blocks import BLOCK_SAMPLES
from sagecal_cli.io.ms.new_set.ledger import NewSetLedger
from sagecal_cli.options.new_set import NewSetSettings
from sagecal_cli.pipeline.safeguards import Output, for_ms
from sagecal_cli.pipeline.work_unit import Band

# For each row and channel of a block: its sums, its means, a share of it, and casacore's copies.
_BLOCK_BYTES = 320
# A size in seconds or hertz that is met to within this share is met.
_NEAR = 0.05


def new_paths(settings: NewSetSettings, paths: Sequence[Path]) -> list[Output]:
    """Return the new set of each input, for `check_outputs`."""
    named = settings.output_ms
    assert named is not None
    if len(paths) > 1 and "{ms}" not in str(named):
        raise InputError(
            f"--output-ms {named}: every Measurement Set would be written to this one.\n"
            f"Put {{ms}} in its name, as in {named.parent / '{ms}.new'}."
        )
    return [("--output-ms", for_ms(named, path), output_files.FOLDER) for path in paths]


def with_room(settings: NewSetSettings, ms: MeasurementSet, bands: Sequence[Any]) -> list[Any]:
    """Add to the bands' memory what averaging and writing one block takes."""
    bins, samples = _bins(settings, ms, bands), 0
    for (_, number), stamps in ms.index.groups.items():
        if number in bins.channels:
            samples = max(samples, int(stamps.row_count.max()) * len(bins.channels[number]))
    more_bytes = _BLOCK_BYTES * (samples if settings.compress else min(samples, BLOCK_SAMPLES))
    return [dataclasses.replace(band, memory=band.memory.beside(more_bytes)) for band in bands]


def new_ledger(
    settings: NewSetSettings,
    ms: MeasurementSet,
    bands: Sequence[Band],
    listener: Listener,
    arguments: Mapping[str, Any],
    flags: Sequence[bool],
) -> NewSetLedger:
    """Return the ledger of a set's new one, once it is clear that the settings can be met.

    ``arguments`` are those of the job's `Ledger`, and ``flags`` its switches that add flags.
    """
    assert settings.output_ms is not None
    bins = _bins(settings, ms, bands)
    if settings.compress:
        _check_compression(bins)
    for notice in _notices(bins):
        listener(notice)
    return NewSetLedger(
        for_ms(settings.output_ms, ms.path),
        bins,
        arguments["recipe"][0]["command"],
        listener,
        {**arguments["fingerprint"], "flags": flags},
        arguments["input_columns"],
        arguments["data_column"],
        arguments["redo"],
    )


def _check_compression(bins: Bins) -> None:
    if bins.is_baseline_averaged:
        raise InputError(
            f"{bins.ms.path} is averaged by baseline, and Dysco needs every baseline in every time "
            "slot, with the same channels.\nLeave out --compress."
        )
    if len(shapes := {bins.cell_shape(number) for number in bins.channels}) > 1:
        raise InputError(
            f"{bins.ms.path}, table SPECTRAL_WINDOW: Dysco needs cells of one shape, and the new "
            f"set would have {' and '.join(map(str, sorted(shapes)))} channels and correlations.\n"
            "Write each window with --spw, or leave out --compress."
        )


def _bins(settings: NewSetSettings, ms: MeasurementSet, bands: Sequence[Band]) -> Bins:
    parts = [(b.observation, [piece for unit in b.units for piece in unit.pieces]) for b in bands]
    return Bins(ms, parts, settings)


def _notices(bins: Bins) -> Iterator[Notice]:
    """Tell where the averaging is not what was asked for, or leaves channels of unequal width."""
    settings, path = bins.settings, str(bins.ms.path)
    for observation, pieces in bins.parts:
        numbers = sorted({piece.description_id for piece in pieces})
        number = max(numbers, key=lambda n: len(bins.channels[n].bin_of))
        window, sizes = (
            bins.ms.subtables.description(number),
            np.bincount(bins.channels[number].bin_of),
        )
        slots = slots_per_bin(observation, settings.average_time)
        channels = channels_per_bin(observation, window, settings.average_channels)
        step_hz = np.median(np.diff(window.freq_hz) if len(window.freq_hz) > 1 else window.width_hz)
        for flag, asked, count, step, steps, unit in (
            ("--average-time", settings.average_time, slots, observation.slot_s, "slots", "s"),
            ("--average-channels", settings.average_channels, channels, step_hz, "channels", "Hz"),
        ):
            if asked and abs((count * step if asked.unit else count) / asked.size - 1) > _NEAR:
                text = f"{path}: {flag} {asked} comes to {count} of its {steps}, "
                text += f"or {count * step:.6g} {unit}."
                yield info("averaging-rounded", text, ms=path, option=flag, count=count)
        if sizes.min() < sizes.max():
            text = (
                f"{path}, window {window.spw_id}: its {sizes.sum()} channels do not divide into "
                f"bins of {channels}, so the narrowest new channel has {sizes.min()}. Some steps "
                "of DP3 need channels of equal width."
            )
            yield warning("channels-unequal", text, ms=path, spw=window.spw_id, count=channels)
    if bins.is_baseline_averaged and settings.average_time:
        counts, length_s = bins.baseline_bins
        lengths = np.unique(np.rint(length_s / bins.parts[0][0].slot_s).astype(int))
        if counts.max() > 1 and (lengths % lengths[0]).any():
            text = (
                f"{path}: the new rows last {listing(list(map(str, lengths)))} time slots, and DP3 "
                "misplaces the rows of a baseline-averaged set unless the shortest divides them "
                "all. For DP3, give another --average-time, or leave it out."
            )
            yield warning("rows-unaligned", text, ms=path, slots=lengths.tolist())

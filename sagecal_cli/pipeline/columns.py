"""What is written for one piece: the residual, its correction, flags, and notes for the summary."""

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sagecal_cli.core.chunk import Chunk, Sampling, Terms
from sagecal_cli.core.gains import ChunkGains
from sagecal_cli.core.observation import Observation
from sagecal_cli.gains.corrupt import (
    add_model,
    inverses,
    station_without_gain,
    undo_gains,
    without_gain,
)
from sagecal_cli.io.ms import steps
from sagecal_cli.io.ms.ledger import WayBack
from sagecal_cli.io.ms.read import Loaded
from sagecal_cli.io.ms.resume import Entry
from sagecal_cli.options.calibrate import OutputSettings
from sagecal_cli.options.correction import CorrectionSettings
from sagecal_cli.pipeline.work_unit import PieceOutput
from sagecal_cli.solvers.noise import Noise, Power

if TYPE_CHECKING:
    from sagecal_cli.model.known_factors import KnownProvider

#: Undoing a later job leaves errors. The trial is made with such, so that none is magnified much.
_NUDGE = 1e-6 * np.exp(1j * np.array([0, 1, 4, 9], np.float32))

#: A piece's coherencies, and their terms.
Model = tuple[np.ndarray, Terms]


@dataclass(frozen=True, eq=False)
class Subtraction:
    """How a calibration makes the columns of one band from its gains.

    Attributes
    ----------
    subtracted : for each direction, whether it is taken out of the residual.
    corrected : the direction that is corrected for.
    in_place : the column that is changed in place and can be undone, if any.
    """

    settings: OutputSettings
    correction: CorrectionSettings
    observation: Observation
    subtracted: tuple[bool, ...]
    corrected: int
    in_place: str | None
    has_uv_cut: bool

    def factor(self, column: str) -> np.ndarray:
        """Return how much of each direction an output column adds to the data, uncorrected."""
        factor = 0 - np.array(self.subtracted, float)
        if column == self.settings.corrected and not self.settings.correct_residual:
            factor[self.corrected] = 0
        return factor

    def output(
        self,
        loaded: Loaded,
        model: Model,
        gains: ChunkGains,
        interval: np.ndarray,
        known: "KnownProvider | None" = None,
    ) -> PieceOutput:
        """``interval`` gives each row's interval in its unit. ``model`` has any ``known`` gains."""
        settings, chunk = self.settings, loaded.chunk
        before = known.gains(chunk.sampling) if known else None
        factors = [gains, *(before.gaps() if before else ())]
        residual = add_model(
            chunk.vis, chunk.sampling, *model, gains, -np.array(self.subtracted, float)
        )
        columns = {settings.residual: residual} if settings.residual else {}
        note = {"uncorrected": 0} | _unsubtracted(loaded, factors)
        if (flagged := loaded.partial_flags()) is not None:
            note["feeds"] = _feeds_in_use(chunk, interval, len(self.observation.stations))
        if settings.corrected:
            whole = (
                (before.under(gains, [self.corrected]), 0) if before else (gains, self.corrected)
            )
            corrected = self._corrected(chunk.sampling, model, gains, whole, residual, flagged)
            columns[settings.corrected], note["uncorrected"] = corrected
        if settings.flag_invalid:
            lacking = np.any([without_gain(each, chunk.sampling) for each in factors], axis=0)
            columns["FLAG"] = invalid_flags(lacking, columns.values())
        if not (column := self.in_place):
            return PieceOutput(columns, note)
        if known and before:
            # An undo has only the plain model and the whole gain, so the trial is made with those.
            gains = before.under(gains, slice(None))
            model = known.plain.predict(chunk.sampling, chunk.models), known.plain.terms
        corrects = column == settings.corrected
        inverse = inverse_gains(gains, self.corrected, self.correction) if corrects else None
        change = Change(gains, self.factor(column), inverse)
        if corrects:
            left = change.uncorrectable(chunk.sampling)
            np.copyto(columns[column], chunk.vis, where=left[..., None])
            columns["FLAG"] = invalid_flags(left, ()) | columns.get("FLAG", False)
        way_back = change.way_back(loaded, self.observation, columns[column], model)
        return PieceOutput(columns, note, way_back)

    def _corrected(
        self,
        sampling: Sampling,
        model: Model,
        gains: ChunkGains,
        whole: tuple[ChunkGains, int],
        residual: np.ndarray,
        flagged: np.ndarray | None,
    ) -> tuple[np.ndarray, int]:
        """Return the corrected column, and how many of its samples are NaN for want of a gain.

        ``whole`` has the gain to undo, known factors included, and says which direction that is.
        """
        subtracted, undone = (
            np.array(self.subtracted, float),
            (*whole, self.correction),
        )

        def corrected_from(vis: np.ndarray) -> tuple[np.ndarray, int]:
            if self.settings.correct_residual or not subtracted[self.corrected]:
                return correct(vis, sampling, *undone)
            own = np.eye(1, len(subtracted), self.corrected)[0]
            restored = add_model(vis, sampling, *model, gains, own)
            return correct(restored, sampling, *undone, restored)

        corrected, uncorrected = corrected_from(residual)
        if flagged is not None:
            # Gains mix the correlations, so for the sake of the others the model stands in here.
            mended = add_model(None, sampling, *model, gains, 1 - subtracted)
            np.copyto(mended, residual, where=~flagged)
            np.copyto(corrected, corrected_from(mended)[0], where=~flagged)
        return corrected, uncorrected

    @np.errstate(all="ignore")
    def with_outliers(
        self,
        output: PieceOutput,
        chunk: Chunk,
        model: Model,
        gains: ChunkGains,
        cell: np.ndarray,
        noise: Noise,
    ) -> PieceOutput:
        """Add what ``--weight-column`` and ``--flag-outliers`` ask for.

        ``cell`` gives each sample's cell, and ``noise`` that cell's values. Both are (row, chan).
        """
        columns, sampling, weight = dict(output.columns), chunk.sampling, chunk.weight
        residual = add_model(chunk.vis, sampling, *model, gains, -np.ones(len(self.subtracted)))
        power = Power.of(
            residual, weight, sampling.baseline_index()[:, None] * np.int64(cell.max() + 1) + cell
        )
        # Where a station has no gains nothing was subtracted, and the residual proves nothing.
        solved, sets = (
            np.isfinite(gains.jones[..., 0, 0]).any(axis=3),
            (gains.row_set[:, None], gains.chan_set),
        )
        judged = solved[(*sets, sampling.ant1[:, None])] & solved[(*sets, sampling.ant2[:, None])]
        noise = dataclasses.replace(noise, scale=np.where(judged, noise.scale, np.nan))
        if self.settings.weight_column:
            columns[self.settings.weight_column] = weight * noise.factors(power)[..., None]
        if self.settings.flag_outliers:
            columns["FLAG"] = invalid_flags(noise.outliers(power), ()) | columns.get("FLAG", False)
        return dataclasses.replace(output, columns=columns)


def _feeds_in_use(chunk: Chunk, interval: np.ndarray, station_count: int) -> list[int]:
    """Return for each interval and station a bit for each of its feeds that has some weight."""
    used = chunk.weight.any(axis=1).reshape(-1, 2, 2)
    feeds = np.zeros((interval.max() + 1, station_count), int)
    np.bitwise_or.at(feeds, (interval, chunk.sampling.ant1), np.dot(used.any(axis=2), [1, 2]))
    np.bitwise_or.at(feeds, (interval, chunk.sampling.ant2), np.dot(used.any(axis=1), [1, 2]))
    return list(feeds.ravel().tolist())


def _unsubtracted(loaded: Loaded, factors: Sequence[ChunkGains]) -> dict[str, Any]:
    """Count the unflagged samples that lack a gain, and list the stations whose gain it is."""
    if all(np.isfinite(gains.jones).all() for gains in factors):
        return {}
    sampling, unflagged = loaded.chunk.sampling, loaded.unflagged()
    ends = sampling.ant1, sampling.ant2
    lacking = [
        np.any([station_without_gain(g, ant) for g in factors], axis=0) & unflagged for ant in ends
    ]
    stations = {p for ant, at in zip(ends, lacking, strict=True) for p in ant[at.any(1)].tolist()}
    count = int(np.count_nonzero(lacking[0] | lacking[1]))
    return {"unsubtracted": count, "without_gains": sorted(stations)}


@dataclass(frozen=True, eq=False)
class Change:
    """What a job does to one piece, and how that is undone.

    Every job turns a sample V into M_p⁻¹ (V + Σ_k factor_k · J_pk C_pqk J_qk^H) M_q⁻ᴴ, with M the
    gains that it corrects with, if any. In place it keeps the sky and each piece's gains in the
    Measurement Set. It also undoes each piece before writing it, and keeps the old values wherever
    they do not come back. So no kind of gain needs a rule of its own.

    Attributes
    ----------
    factor : (dir,); how much of each of the first directions of ``gains`` is added.
    inverse : M⁻¹ as gains of one direction, NaN where there is none; None if nothing is corrected.
    """

    gains: ChunkGains
    factor: np.ndarray
    inverse: ChunkGains | None

    def uncorrectable(self, sampling: Sampling) -> np.ndarray:
        """Return bool (row, chan). In place, such samples keep their values."""
        if self.inverse is None:
            return np.zeros(sampling.shape, bool)
        return without_gain(self.inverse, sampling)

    def undone(self, vis: np.ndarray, sampling: Sampling, model: Model | None) -> np.ndarray:
        """Return the values that ``vis`` came from."""
        back = undo_gains(vis, sampling, self.inverse, 0)[0] if self.inverse else vis.copy()
        if model:
            add_model(back, sampling, *model, self.gains, -self.factor, back)
        np.copyto(back, vis, where=self.uncorrectable(sampling)[..., None])
        return back

    def way_back(
        self,
        loaded: Loaded,
        observation: Observation,
        vis: np.ndarray,
        model: Model | None,
    ) -> WayBack:
        """Return what the ledger needs to make a piece that becomes ``vis`` reversible."""
        arranged = loaded.arrangement
        with np.errstate(all="ignore"):
            vis = vis + _NUDGE * steps.scale(vis)
        if (arranged.corr_index < 0).any():  # What is not stored will be read as zero.
            vis = np.where(arranged.corr_index[arranged.swapped.astype(int), None] < 0, 0, vis)
        entry = {
            "field": observation.field_id,
            "spw": observation.spw_id,
            "factor": self.factor,
            "jones": self.gains.jones[:, :, :, : len(self.factor)],
            "inverse": self.inverse and self.inverse.jones,
            "row_set": steps.packed(self.gains.row_set.astype(np.int32)),
            "chan_set": self.gains.chan_set,
        }
        return entry, self.undone(vis, loaded.chunk.sampling, model)

    @classmethod
    def from_entry(cls, entry: Entry) -> "Change":
        sets = steps.unpacked(entry["row_set"], np.int32), entry["chan_set"]
        inverse = None if entry["inverse"] is None else ChunkGains(entry["inverse"], *sets)
        return cls(ChunkGains(entry["jones"], *sets), entry["factor"], inverse)


def reversible_column(
    outputs: Sequence[str], data_column: str | None, model_columns: Sequence[str]
) -> str | None:
    """Return the column that a job changes in place, unless the job overwrites its own model."""
    return data_column if data_column in outputs and not {*model_columns} & {*outputs} else None


def correct(
    vis: np.ndarray,
    sampling: Sampling,
    gains: ChunkGains,
    direction: int,
    settings: CorrectionSettings,
    out: np.ndarray | None = None,
) -> tuple[np.ndarray, int]:
    """Return the corrected visibilities, and how many samples became NaN; see `undo_gains`."""
    own = _of_direction(gains, direction, settings)
    return undo_gains(vis, sampling, own, 0, out, settings.correct_ridge)


def inverse_gains(gains: ChunkGains, direction: int, settings: CorrectionSettings) -> ChunkGains:
    """Return what `correct` multiplies by, as gains of one direction; NaN where it cannot."""
    jones = _of_direction(gains, direction, settings).jones
    inverse = inverses(jones, settings.correct_ridge).reshape(jones.shape)
    return dataclasses.replace(gains, jones=inverse)


def _of_direction(gains: ChunkGains, direction: int, settings: CorrectionSettings) -> ChunkGains:
    jones = gains.jones[:, :, :, [direction]]
    if settings.correct_phases:
        # The sign of a complex number is z/|z|. It keeps invalid gains NaN and dropped ones 0.
        jones = np.sign(jones) * np.eye(2)
    return dataclasses.replace(gains, jones=jones)


def invalid_flags(invalid: np.ndarray, columns: Iterable[np.ndarray]) -> np.ndarray:
    """Return what ``--flag-invalid`` adds: these (row, chan), and any value that is not finite."""
    flag = np.repeat(invalid[..., None], 4, axis=2)
    for vis in columns:
        flag |= ~np.isfinite(vis)
    return flag


def flag_advice(flagged: bool, in_place: bool) -> str:
    """Say what to do about spoilt samples. A job in place cannot be run again to flag them."""
    if flagged:
        return "They are flagged."
    return "Flag them before imaging." if in_place else "--flag-invalid flags them."


def has_leakage(jones: np.ndarray, settings: CorrectionSettings) -> np.ndarray:
    """Return for each matrix whether correcting with it mixes the correlations."""
    leaks = (np.abs(jones[..., [0, 1], [1, 0]]) > 0).any(axis=-1)
    return np.asarray(leaks & (not settings.correct_phases))


def mixes_correlations(
    sampling: Sampling, gains: ChunkGains, direction: int, settings: CorrectionSettings
) -> np.ndarray:
    """Return bool (row, chan): whether correcting makes each correlation depend on the others."""
    leaks = has_leakage(gains.jones[:, :, :, direction], settings)
    by_set = leaks[gains.row_set, :, sampling.ant1] | leaks[gains.row_set, :, sampling.ant2]
    return np.asarray(by_set[:, gains.chan_set])

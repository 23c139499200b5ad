"""The one rule for work in place: what a job does to a column can be undone, or it is refused.

Every job turns a sample V into M_p⁻¹ (V + Σ_k factor_k · J_pk C_pqk J_qk^H) M_q⁻ᴴ, with M the gains
that it corrects with, if any. In place it keeps the sky and each piece's gains in the Measurement
Set (`io.ms.steps`). It also undoes each piece before writing it, and keeps the old values wherever
they do not come back. So no kind of gain needs a rule of its own.

What is left to refuse is overwriting a column that the new values do not come from, and spoiling
data for a reason that is known beforehand. ``--allow-loss`` lifts these refusals.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from sagecal_cli.core.chunk import Sampling, Terms
from sagecal_cli.core.errors import InputError
from sagecal_cli.core.gains import ChunkGains
from sagecal_cli.core.observation import Observation
from sagecal_cli.core.plan import Piece
from sagecal_cli.gains.corrupt import add_model, undo_gains
from sagecal_cli.gains.lookup import without_gain
from sagecal_cli.io.ms import steps
from sagecal_cli.io.ms.ledger import Recipe, WayBack
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.io.ms.read import Loaded
from sagecal_cli.io.ms.resume import Entry, marks_of
from sagecal_cli.sky.model import Sky
from sagecal_cli.workflows import fingerprint

#: To flag more than this share of what is unflagged is taken for a mistake.
_MOST_FLAGGED = 0.75
#: Undoing a later job leaves errors. The trial is made with such, so that none is magnified much.
_NUDGE = 1e-6 * np.exp(1j * np.array([0, 1, 4, 9], np.float32))


@dataclass(frozen=True, eq=False)
class Change:
    """What a job does to one piece.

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

    def undone(
        self, vis: np.ndarray, sampling: Sampling, model: tuple[np.ndarray, Terms] | None
    ) -> np.ndarray:
        """Return the values that ``vis`` came from. ``model`` is coherencies and their terms."""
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
        model: tuple[np.ndarray, Terms] | None,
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


def recipe(
    command: str,
    column: str | None,
    model_columns: Sequence[str],
    values: Mapping[str, Any],
    sky: Sky | None,
) -> Recipe:
    """Return the head of a job's step, and its model. ``values`` are the job's options."""
    head = {"command": command, "column": column, "model_columns": list(model_columns)}
    if not (column and sky):
        return head, {}
    options = {key: values[key] for key in fingerprint.MODEL if key in values}
    options["model_column"] = list(model_columns)
    return head, {"options": options} | fingerprint.sky_entry(sky)


def refuse_loss(problem: str, remedy: str) -> NoReturn:
    raise InputError(f"{problem}.\n{remedy}, or give --allow-loss to go ahead.")


def check_columns(
    ms: MeasurementSet, outputs: Sequence[str], data_column: str | None, models: Sequence[str]
) -> None:
    """Refuse to overwrite raw data, or a model without which some job could not be undone."""
    existing = [name for name in outputs if name in ms.table.colnames()]
    marks, remedy = marks_of(ms) if existing else {}, "Write another column"
    for name in existing:
        place, mark = f"{ms.path}: column {name}", marks.get(name)
        if name in models:
            refuse_loss(f"{place} is a model that the job reads, and would be lost", remedy)
        if name == data_column:
            continue
        is_given_up = mark and not (mark.complete or mark.in_place)
        is_raw = name == "DATA" and not is_given_up
        if is_raw and ((mark and mark.applied) or _holds_values(ms, name)):
            refuse_loss(f"{place} is not the job's input, so its data would be lost", remedy)
        for step in steps.steps_of(ms) if any(m.applied for m in marks.values()) else ():
            changed = marks.get(step.head["column"])
            if changed and step.path.name in changed.applied and name in step.head["model_columns"]:
                refuse_loss(
                    f"{place} is the model of a job that changed {step.head['column']} in place, "
                    "which could no longer be undone",
                    f"{remedy}, or run sagecal-cli undo first",
                )


def _holds_values(ms: MeasurementSet, column: str) -> bool:
    for piece in (piece for unit in ms.planned.values() for piece in unit.pieces):
        try:
            if np.nan_to_num(ms.fetch(column, ms.region(piece))).any():
                return True
        except InputError:  # Its cells were never filled.
            continue
    return False


def count_lacking(
    ms: MeasurementSet, pieces: Iterable[Piece], lacking: Callable[[Sampling], np.ndarray]
) -> np.ndarray:
    """Return how many unflagged samples lack a gain, and how many there are in all."""
    counts = np.zeros(2, int)
    for piece in pieces:
        loaded = ms.read(piece, None)
        unflagged = loaded.unflagged()
        counts += (unflagged & lacking(loaded.chunk.sampling)).sum(), unflagged.sum()
    return counts


def check_lacking(
    place: object, counts: np.ndarray, why: str, corrected: str | None, flag_invalid: bool
) -> None:
    """Refuse to leave NaN in a column that is ``corrected`` in place, or to flag nearly all."""
    lacking, total = counts
    problem = f"{place}: {lacking} of {total} unflagged samples {why}"
    if lacking > _MOST_FLAGGED * total and (corrected or flag_invalid):
        harm = "--flag-invalid would flag most of the data"
        harm = harm if flag_invalid else f"most of {corrected} would be spoilt"
        refuse_loss(f"{problem}, so {harm}", "Use gains for more of the stations")
    if lacking and corrected and not flag_invalid:
        refuse_loss(
            f"{problem}, and cannot be corrected in {corrected}",
            "Give --flag-invalid, which keeps their values and flags them, or write another column",
        )

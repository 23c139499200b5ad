"""The forms that a Jones matrix can be restricted to. Gains are (component, 2, 2, ant) here."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from sagecal_cli.kernels.stations import DIAGONAL, FULL, SCALAR

_IDENTITY = np.eye(2, dtype=np.float32)[:, :, None]
_ELEMENTS = {FULL: 4, DIAGONAL: 2, SCALAR: 1}


@dataclass(frozen=True)
class Mode:
    """A form from `kernels.stations`, and whether the gains have modulus 1."""

    form: int
    phase_only: bool = False

    @property
    def unknowns(self) -> float:
        """Complex parameters in one matrix. A phase counts as half."""
        return _ELEMENTS[self.form] / (2 if self.phase_only else 1)

    @property
    def name(self) -> str:
        return next(name for name, mode in MODES.items() if mode == self)

    def limited_to(self, correlations: Iterable[bool]) -> "Mode":
        """Return the most general form, up to this one, that some correlations determine."""
        xx, xy, yx, yy = correlations
        form = SCALAR if not (xx and yy) else FULL if xy or yx else DIAGONAL
        return Mode(min(form, self.form, key=_ELEMENTS.__getitem__), self.phase_only)

    def nearest(self, gains: np.ndarray, amplitude: np.ndarray) -> np.ndarray:
        """Return the nearest gains of this form. ``amplitude`` (component,) stands for 1."""
        gains = self._shaped(gains)
        if not self.phase_only:
            return gains
        return (_phasor(gains) * amplitude[:, None, None, None]).astype(gains.dtype)

    def tangent(self, step: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """Project a small change of ``gains`` on the changes that keep their form."""
        step = self._shaped(step)
        if not self.phase_only:
            return step
        turn = 1j * _phasor(gains)
        return turn * (turn.conj() * step).real

    def _shaped(self, gains: np.ndarray) -> np.ndarray:
        if self.form == SCALAR:
            gains = (gains[:, :1, :1] + gains[:, 1:, 1:]) / 2
        return gains if self.form == FULL else gains * _IDENTITY


def _phasor(values: np.ndarray) -> np.ndarray:
    size = np.abs(values)
    return values / np.where(size > 0, size, 1)


MODES = {
    "full": Mode(FULL),
    "diagonal": Mode(DIAGONAL),
    "scalar": Mode(SCALAR),
    "diagonal-phase": Mode(DIAGONAL, phase_only=True),
    "scalar-phase": Mode(SCALAR, phase_only=True),
}

"""Tracks of rotations, alone or behind a diagonal gain."""

import copy
import dataclasses

import numpy as np

from sagecal_cli.gains.curves import phasor, power
from sagecal_cli.gains.model import DIAGONAL, FULL, GainModel
from sagecal_cli.gains.tracks.curved import (
    TINY,
    Slopes,
    Tables,
    Track,
    TrackFrame,
)
from sagecal_cli.gains.tracks.elements import FreeElements
from sagecal_cli.gains.tracks.phases import Dispersion, Phases, referenced


class Rotations(Track):
    """Each gain is D · R(α), with R = [[cos α, −sin α], [sin α, cos α]] and D diagonal or 1.

    The cost of α is that of a phase whose pull is Re(a₀₀ + a₁₁) + i Re(a₁₀ − a₀₁).
    """

    def __init__(self, gains: np.ndarray, frame: TrackFrame, model: GainModel) -> None:
        super().__init__(gains)
        turned = phasor(np.angle(_doubled(gains)) / 2)
        self._is_common_free = not frame.polarisation
        self.angle = Phases(turned, frame, self._is_common_free)
        if model.laws:
            self.angle = Dispersion(turned, frame, model.laws, self._is_common_free)
        self._diagonal = None
        if model.rotation == "diagonal":
            # Rotations fill the cross hands, which show a phase between the feeds.
            crossed = dataclasses.replace(frame, polarisation=2)
            self._diagonal = FreeElements(_by_row(gains * self._matrix(turned)), crossed)
        self._join()

    def __copy__(self) -> "Rotations":
        own = object.__new__(Rotations)
        own.__dict__ = {
            k: copy.copy(v) if isinstance(v, Track) else v for k, v in vars(self).items()
        }
        return own

    @staticmethod
    def _matrix(turned: np.ndarray) -> np.ndarray:
        return np.concatenate([turned.real, -turned.imag, turned.imag, turned.real], axis=1)

    def _join(self) -> None:
        rows = 1 + 0j if self._diagonal is None else self._diagonal.gains.repeat(DIAGONAL, axis=1)
        self.gains = (rows * self._matrix(self.angle.gains)).astype(np.complex64)

    def _parts(self, z: np.ndarray, h: np.ndarray) -> list[tuple[Track, np.ndarray, np.ndarray]]:
        """Return the angle and the diagonal, each with its own z and h."""
        parts: list[tuple[Track, np.ndarray, np.ndarray]] = []
        if self._diagonal is not None:
            matrix, rows = self._matrix(self.angle.gains), self._diagonal.gains.repeat(DIAGONAL, 1)
            parts.append((self._diagonal, _by_row(z * matrix), _by_row(h * matrix**2)))
            z, h = z * rows.conj(), h * power(rows)
        turning = (z[:, :1] + z[:, 3:]).real + 1j * (z[:, 2:3] - z[:, 1:2]).real
        return [(self.angle, turning, h.sum(axis=1, keepdims=True) / 2), *parts]

    def explore(self, z: np.ndarray, h: np.ndarray, variance: float) -> None:
        if self._diagonal is None:
            self.angle.explore(*self._parts(z, h)[0][1:], variance)
            self._join()
        else:
            self.search(z, h, variance)

    def find_phases(self, z: np.ndarray, h: np.ndarray, variance: float) -> None:
        """A diagonal moves alone, since no angle can be told while the feeds' phases are wrong."""
        part, own_z, own_h = self._parts(z, h)[-1]
        part.find_phases(own_z, own_h, variance)
        self._join()

    def search(self, z: np.ndarray, h: np.ndarray, variance: float) -> None:
        if self._diagonal is None:
            self.angle.search(*self._parts(z, h)[0][1:], variance)
        else:
            # Without the diagonal's phases, the pulls tell only twice the angle.
            pull, weight = z + h * self.gains, h.mean(axis=1, keepdims=True)
            self.angle = Phases(0 * self.angle.gains, self.angle.frame, self._is_common_free)
            self.angle.search(_doubled(pull) / (weight + TINY), weight, variance)
            self.angle.halve()
            matrix = self._matrix(self.angle.gains)
            # Half a turn more, which the doubled angle cannot see, changes the diagonal's sign.
            self._diagonal.gains, curvature = _by_row(self.gains * matrix), _by_row(h * matrix**2)
            own = _by_row(pull * matrix) - curvature * self._diagonal.gains
            self._diagonal.search(own, curvature, variance)
        self._join()

    def weigh(self, z: np.ndarray, h: np.ndarray) -> None:
        for part, *slopes in self._parts(z, h):
            part.weigh(*slopes)

    def learn(
        self, slopes: Slopes, half: Slopes, variance: float, axis: int, widths: np.ndarray
    ) -> None:
        for (part, z, h), some in zip(self._parts(*slopes), self._parts(*half), strict=True):
            part.learn((z, h), some[1:], variance, axis, widths)
        self._join()

    def step(
        self, z: np.ndarray, h: np.ndarray, length: float, momentum: float, exact: bool = False
    ) -> None:
        for part, own_z, own_h in self._parts(z, h):
            part.step(own_z, own_h, length, momentum, exact)
        self._join()

    def penalty(self) -> float:
        return self.angle.penalty() + (self._diagonal.penalty() if self._diagonal else 0)

    def unknowns(self) -> np.ndarray:
        return np.asarray(
            self.angle.unknowns() + (self._diagonal.unknowns() if self._diagonal else 0)
        )

    def widths(self) -> dict[int, float]:
        return self.angle.widths()

    def finished(self, h: np.ndarray) -> tuple[np.ndarray, Tables]:
        turned, tables = self.angle.finished(h)
        if not tables:
            angle = self.angle.angle.astype(float)
            turned = np.exp(1j * (referenced(angle, h) if self._is_common_free else angle))
            tables = {"rotation": np.angle(turned)}
        if self._diagonal is None:
            return self._matrix(turned), tables
        rows = self._diagonal.gains.astype(complex)
        angle = np.angle(rows[:, :1])
        rows = rows * np.exp(1j * (referenced(angle, h) - angle))
        tables = {"amplitude": abs(rows), "phase": np.angle(rows)} | tables
        return rows.repeat(DIAGONAL, axis=1) * self._matrix(turned), tables


def _by_row(elements: np.ndarray) -> np.ndarray:
    return np.asarray(elements[:, ::2] + elements[:, 1::2])


def _doubled(elements: np.ndarray) -> np.ndarray:
    """Return, for matrices D · R(α), a positive number times exp(2iα)."""
    a, b, c, d = np.split(elements, FULL, axis=1)
    cosine = power(a) - power(b) + power(d) - power(c)
    return np.asarray(cosine + 2j * (c * d.conj() - a * b.conj()).real) / 2

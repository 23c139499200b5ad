"""Tracks of complex gains and of amplitudes."""

import numpy as np

from sagecal_cli.gains import search
from sagecal_cli.gains.curves import phasor, power
from sagecal_cli.gains.model import FULL
from sagecal_cli.gains.tracks.curved import FULL_ITERATIONS, TINY, CurvedTrack, TrackFrame

# Turning a gain moves its own ripples to rougher modes. So many times their penalty pays for it.
_TURNED_RIPPLES = 4.0
# No step is longer than this share of the gains.
_MOST_STEP = 0.5


class FreeElements(CurvedTrack):
    """Each element is a complex curve, times the phase of a delay that the prior does not see."""

    _SHARE = 1.0

    def __init__(self, gains: np.ndarray, frame: TrackFrame) -> None:
        super().__init__(gains, frame)
        self._carrier: np.ndarray | None = None

    def _set(self, coefficients: np.ndarray) -> None:
        self._coefficients, values = coefficients, self._curves.values(coefficients)
        self.gains = values if self._carrier is None else values * self._carrier

    def _linearised(self, z: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = z - h * self._half_of_common_step(z, h)
        return self._unturned(z), h

    def _unturned(self, values: np.ndarray) -> np.ndarray:
        return values if self._carrier is None else values * self._carrier.conj()

    def _half_of_common_step(self, z: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Every baseline has two stations, so a scale that all share is corrected twice over."""
        g = self.gains
        if g.shape[1] != FULL:
            size = (h * power(g)).sum(axis=0)
            return np.asarray(g * ((g.conj() * z).real.sum(axis=0) / (2 * size + TINY)))
        g, z, h = (each.reshape(-1, 2, *each.shape[2:]) for each in (g, z, h))
        size, pulled = (h * power(g)).sum(axis=0), (g.conj()[:, :, None] * z[:, None]).sum(axis=0)
        common = (pulled + pulled.conj().swapaxes(0, 1)) / (2 * (size + size[:, None]) + TINY)
        return np.asarray((g[:, :1] * common[0] + g[:, 1:] * common[1]).reshape(self.gains.shape))

    def _pull(self, z: np.ndarray, h: np.ndarray) -> np.ndarray:
        pull = z + h * self.gains
        if self._curves.freq is None:
            return np.asarray(pull)
        rows = pull.reshape(-1, 1 + (pull.shape[1] == FULL), *pull.shape[2:])
        angle = search.delay_phase(rows, self.frame.freq_hz, (1, *self._curves.coupled[:-1]))
        angle = np.broadcast_to(angle, (*rows.shape[:2], *angle.shape[2:]))
        self._carrier = phasor(angle.reshape(*pull.shape[:2], *angle.shape[2:]))
        return self._unturned(pull)

    def find_phases(self, z: np.ndarray, h: np.ndarray, variance: float) -> None:
        curves, wanted = self._curves, self._smoothed(self._pull(z, h), h, variance)
        before, after = (np.sqrt(curves.total(power(each))) for each in (self.gains, wanted))
        self._set(wanted * (before / (after + TINY)))

    def search(self, z: np.ndarray, h: np.ndarray, variance: float) -> None:
        """Go only part of the way, since all stations move at once and would swing to and fro."""
        size, wanted = self._size(self.gains), self._smoothed(self._pull(z, h), h, variance)
        now = self._smoothed(self._unturned(h * self.gains), h, variance)
        self._set(
            now + np.minimum(_MOST_STEP * size / self._size(wanted - now), 0.5) * (wanted - now)
        )

    def _smoothed(self, pull: np.ndarray, h: np.ndarray, variance: float) -> np.ndarray:
        self._weigh(h, h, variance / (power(self.gains).mean() + TINY))
        self._last_step, pull = np.zeros((), np.float32), self._curves.project(pull)
        return self._curves.solve(pull, h, self._stiffness, self._inverse, FULL_ITERATIONS)

    def _size(self, values: np.ndarray) -> np.ndarray:
        """Return the norm of each station's lines, over all elements."""
        return np.asarray(
            np.sqrt(power(values).sum((1, *self._curves.coupled), keepdims=True) + TINY)
        )

    def _trusted(self, step: np.ndarray) -> np.ndarray:
        """The model also gains the product of two stations' steps, which the slopes leave out."""
        size = self._size(self._coefficients)
        most = _MOST_STEP * np.maximum(size, size.mean(axis=0))
        return np.asarray(step * np.minimum(most / self._size(step), 1))

    def step(
        self, z: np.ndarray, h: np.ndarray, length: float, momentum: float, exact: bool = False
    ) -> None:
        super().step(z, h, length, momentum, exact)
        if self._coefficients.dtype.kind == "c" and self._roughness.any():
            self._turn_together()

    def _turn_together(self) -> None:
        """The data do not see a phase that all stations share, so it goes where the prior likes.

        Steps of single stations would take hundreds of sweeps to get it there.
        """
        curves, values = self._curves, self._curves.values(self._coefficients)
        is_joined = self.frame.polarisation > 1 or values.shape[1] == FULL
        axes = (0, 1) if is_joined else (0,)
        bending = curves.values(self._stiffness * self._coefficients)
        slope = curves.project((values.conj() * bending).imag.sum(axes, keepdims=True))
        own = (values.conj() * bending).real.mean(curves.coupled, keepdims=True)
        curvature = self._stiffness * curves.typical(power(values)) + _TURNED_RIPPLES * own
        turn = phasor(curves.values(-slope / (curvature.sum(axes, keepdims=True) + TINY)))
        turned = curves.project(values * turn)
        # What the modes cannot hold of the turned gains is lost to the fit.
        lost = self._typical * curves.total(power(curves.values(turned) - values * turn))
        rise = curves.total(self._stiffness * (power(turned) - power(self._coefficients))) + lost
        self._set(np.where(rise.sum(axes, keepdims=True) < 0, turned, self._coefficients))


class Amplitudes(FreeElements):
    """Each element is the size of a real curve."""

    _SHARE = 0.5

    def __init__(self, gains: np.ndarray, frame: TrackFrame, least: float) -> None:
        super().__init__(gains, frame)
        self._least, self._sign = least, np.ones((), np.float32)

    def _set(self, coefficients: np.ndarray) -> None:
        self._coefficients, values = coefficients, self._curves.values(coefficients)
        self._sign, self.gains = np.sign(values), abs(values).clip(self._least).astype(np.complex64)

    def _linearised(self, z: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return super()._linearised(z, h)[0] * self._sign, h

    def find_phases(self, z: np.ndarray, h: np.ndarray, variance: float) -> None:
        """It has none."""

    def _unturned(self, values: np.ndarray) -> np.ndarray:
        return values.real

    def _pull(self, z: np.ndarray, h: np.ndarray) -> np.ndarray:
        return np.asarray(np.maximum((z + h * self.gains).real, 0.1 * h * self.gains.real))

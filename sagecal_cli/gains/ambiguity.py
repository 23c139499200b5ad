"""The choice among gains that fit equally well.

J_p T gives the same model as J_p whenever T C T^H = C for all of a direction's coherencies. For
an unpolarised direction T is any unitary matrix. It is chosen in three steps:

1. The rotation that makes the gains most nearly diagonal, so that corrected XX stays XX.
2. The phase between X and Y that is zero on average over the stations. Where the stations
   disagree, the neighbouring solution decides.
3. The common phase that brings the gains nearest to the neighbouring solution or, without one,
   that is zero at a reference station.

The first two have an anchor of their own, so they do not drift along a chain of cells. Diagonal
gains have only the last two steps, and scalar gains the last. A polarised direction allows fewer T.
It gets the allowed one nearest to this choice as it is solved, and then only the last step.
"""

from dataclasses import dataclass

import numpy as np

from sagecal_cli.core.chunk import PAULI
from sagecal_cli.gains.model import DIAGONAL, FULL
from sagecal_cli.kernels.jones import turn_gains

# Polarised power below this share of the total cannot be told from the rounding of G.
_UNPOLARISED = 1e-6
# A source whose XY is below this share of its flux has little say in the phase between X and Y.
_LEAST_CROSS_HAND = 0.01
_ROUNDS = 4
_EYE = np.eye(2)


class Continuity:
    """Cells are solved independently. This turns each to match the one before, in order of time.

    It remembers the last good gains of each block of channels, and a block that has none yet
    follows the block below it. ``last`` (ant, dir, 2, 2) gives some to begin with.
    """

    def __init__(
        self,
        block_count: int,
        station_count: int,
        subintervals: tuple[int, ...],
        last: np.ndarray | None = None,
    ) -> None:
        self._subintervals = np.array(subintervals)
        self._last = np.zeros((block_count, station_count, len(subintervals), 2, 2), complex)
        self._last[:], self._known = (
            0 if last is None else last,
            np.full(block_count, last is not None),
        )

    def turn(
        self,
        jones: np.ndarray,
        free_turns: np.ndarray,
        reference: np.ndarray,
        blocks: np.ndarray,
        good: np.ndarray,
        initial: np.ndarray | float | None = None,
    ) -> np.ndarray:
        """Turn ``jones`` (cell, part, ant, dir, 2, 2) in place; return each T (cell, part, dir).

        ``free_turns`` and ``reference`` are (cell, dir): the real parameters of T, and the station
        for step 3. A cell that is not ``good`` guides no other. Cells without a neighbour follow
        their ``initial`` gains.
        """
        first = np.zeros((0, *self._last.shape[1:]), complex)
        if isinstance(initial, np.ndarray):
            first = np.array(np.broadcast_to(initial, jones.shape)[:, 0], complex, order="C")
        turns = np.zeros((*jones.shape[:2], jones.shape[3], 2, 2), complex)
        cells = (
            free_turns.astype(np.int64),
            reference.astype(np.int64),
            blocks.astype(np.int64),
            good,
        )
        turn_gains(jones, cells, self._subintervals, first, (self._last, self._known), turns)
        return turns


def reference_station(power: np.ndarray) -> np.ndarray:
    """Return the first station with half the largest model ``power`` (..., ant) or more."""
    return np.asarray((power >= power.max(axis=-1, keepdims=True) / 2).argmax(axis=-1))


@dataclass(frozen=True, eq=False)
class Freedom:
    """The matrices T = root · U · root⁻¹ that a polarised direction allows, for a unitary U.

    U is any, if ``projectors`` is None, and otherwise a sum of them with a phase each.
    """

    root: np.ndarray
    projectors: np.ndarray | None

    @classmethod
    def of(cls, pauli: np.ndarray, totals: np.ndarray, form: int) -> "Freedom":
        """Find the T for a direction with these terms, whose G adds up to ``totals``.

        In the basis where the mean coherency is the identity, what polarisation remains spans no
        axis (as for one source), one axis, or more. U may be anything, turn about that axis, or be
        only a phase.
        """
        if form != FULL or pauli[0] != 0 or not totals[0, 0] > 0:
            return ONLY_PHASE
        sigma = PAULI[pauli]
        levels, axes = np.linalg.eigh(np.einsum("t,tab->ab", totals[0] / totals[0, 0], sigma))
        if levels[0] < 1e-3 * levels[1]:
            return ONLY_PHASE
        root, inverse = ((axes * levels**power) @ axes.conj().T for power in (0.5, -0.5))
        mixing = np.einsum("nab,tba->nt", PAULI, inverse @ sigma @ inverse).real / 2
        whitened = mixing @ totals @ mixing.T
        powers, vectors = np.linalg.eigh(whitened[1:, 1:])
        rank = (powers > _UNPOLARISED * whitened[0, 0]).sum()
        if rank > 1:
            return ONLY_PHASE
        axis = np.einsum("n,nab->ab", vectors[:, -1], PAULI[1:])
        return cls(root, np.stack([_EYE + axis, _EYE - axis]) / 2 if rank else None)

    def turn(self, jones: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Return the T that brings J T nearest to ``target``, both (ant, 2, 2)."""
        cross = np.einsum("pia,pib->ab", (jones @ self.root).conj(), target @ self.root)
        if self.projectors is None:
            left, _, right = np.linalg.svd(cross)
            unitary = left @ right
        else:
            phases = _phasor(np.einsum("nab,ba->n", self.projectors, cross))
            unitary = np.einsum("n,nab->ab", phases, self.projectors)
        return self.root @ unitary @ np.linalg.inv(self.root)

    def anchored(self, jones: np.ndarray) -> np.ndarray:
        """Turn gains (ant, 2, 2) towards the diagonal of what an unpolarised source gets."""
        zero = np.zeros((1, 1), int)
        for _ in range(0 if self is ONLY_PHASE else _ROUNDS):
            ideal = np.array(jones[None, None, :, None], order="C")
            Continuity(1, len(jones), (1,)).turn(ideal, zero + FULL, zero, zero[0], zero[0] > 0)
            target = _normalised(ideal[0, 0, :, 0]) * _EYE
            if self.projectors is None:
                target = target * _source_xy_phase(self.root @ self.root, jones, target)
            jones = jones @ self.turn(jones, target)
        return jones


ONLY_PHASE = Freedom(_EYE, _EYE[None])


def _source_xy_phase(coherency: np.ndarray, jones: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the phases for the columns of ``target`` that a source's own XY calls for.

    With any other phase between X and Y, the gains would have to leak to fit the source.
    """
    to_jones = np.linalg.lstsq(target.reshape(-1, 2), _normalised(jones).reshape(-1, 2))[0]
    seen = to_jones @ coherency @ to_jones.conj().T
    wanted, found = (2 * c[0, 1] / c.trace().real for c in (coherency, seen))
    return np.array([1, _phasor(wanted * found.conj() + _LEAST_CROSS_HAND**2)])


@dataclass(frozen=True, eq=False)
class Alignment:
    """The turns that one cell's gains allow, small enough to send to another process.

    ``free_turns`` is that of the gain model, and ``polarised`` has the components with fewer.
    """

    free_turns: int
    polarised: dict[int, Freedom]

    def turned(self, jones: np.ndarray, target: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Return the J T with the least Σ weight |J T − target|². ``weight`` is (component, ant).

        Where T is not unitary this is one step towards the least, and stands still only there.
        """
        if not self.free_turns:
            return jones
        weighted = (jones * weight[:, :, None, None]).reshape(len(jones), -1, 2)
        cross = np.einsum("kna,knb->kab", weighted.conj(), target.reshape(weighted.shape))
        if self.free_turns == FULL:
            left, _, right = np.linalg.svd(cross)
            turn = left @ right
        else:
            diagonal = np.einsum("kaa->ka", cross)
            along = diagonal if self.free_turns == DIAGONAL else diagonal.sum(axis=1, keepdims=True)
            turn = _phasor(along)[:, None] * _EYE
        for k, freedom in self.polarised.items():
            metric = np.linalg.inv(freedom.root @ freedom.root)
            goal = jones[k] + (target[k] - jones[k]) @ metric
            turn[k] = freedom.turn(jones[k] * weight[k, :, None, None], goal)
        return jones[..., :1] * turn[:, None, :1] + jones[..., 1:] * turn[:, None, 1:]


def _phasor(values: np.ndarray) -> np.ndarray:
    return np.exp(1j * np.angle(values))


def _normalised(jones: np.ndarray) -> np.ndarray:
    """Give every station with data the same say, so that a wild one cannot decide."""
    size = np.sqrt(np.square(np.abs(jones)).sum(axis=(-2, -1), keepdims=True))
    return jones / np.where(size > 0, size, 1)

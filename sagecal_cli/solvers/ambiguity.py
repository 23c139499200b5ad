"""Choose among the gains that fit equally well. Matrices are (component, ant, 2, 2) here.

J_p T gives the same model as J_p whenever T C T^H = C for all the component's coherencies. For
an unpolarised direction T is any unitary matrix. It is chosen in three steps:

1. The rotation that makes the gains most nearly diagonal, so that corrected XX stays XX.
2. The phase between X and Y that is zero on average over the stations. Where the stations
   disagree, the neighbouring solution decides.
3. The common phase that brings the gains nearest to the neighbouring solution or, without one,
   that is zero at a reference station.

The first two have an anchor of their own, so they do not drift along a chain of cells. Polarised
directions and restricted forms allow fewer T, and get the allowed one nearest to that choice.
"""

from dataclasses import dataclass

import numpy as np

from sagecal_cli.core.chunk import PAULI
from sagecal_cli.kernels.stations import DIAGONAL, FULL
from sagecal_cli.solvers.problem import Problem

# Polarised power below this share of the total cannot be told from the rounding of G.
_UNPOLARISED = 1e-6
# A source whose XY is below this share of its flux has little say in the phase between X and Y.
_LEAST_CROSS_HAND = 0.01
_ROUNDS = 4
_EYE = np.eye(2)


@dataclass(frozen=True, eq=False)
class Freedom:
    """The matrices T = root · U · root⁻¹, for a unitary U.

    U is any, if ``projectors`` is None, and otherwise a sum of them with a phase each.
    """

    root: np.ndarray
    projectors: np.ndarray | None

    def nearest(self, jones: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Return the J T nearest to ``target``, both (ant, 2, 2)."""
        return jones @ self.turn(jones, target)

    def turn(self, jones: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Return the T of `nearest`."""
        cross = np.einsum("pia,pib->ab", (jones @ self.root).conj(), target @ self.root)
        if self.projectors is None:
            left, _, right = np.linalg.svd(cross)
            unitary = left @ right
        else:
            phases = _phasor(np.einsum("nab,ba->n", self.projectors, cross))
            unitary = np.einsum("n,nab->ab", phases, self.projectors)
        return self.root @ unitary @ np.linalg.inv(self.root)


_PHASE = Freedom(_EYE, _EYE[None])


def fix_ambiguity(
    problem: Problem, jones: np.ndarray, neighbour: np.ndarray | None, *, cautious: bool = False
) -> np.ndarray:
    """Return ``jones`` with the free components turned. Stations without data hold zeros.

    ``neighbour`` is (ant, dir, 2, 2), and each subinterval follows the one before it.
    ``cautious`` turns polarised components only by a phase.
    """
    direction = problem.sums.components.direction
    jones, position = jones.copy(), np.arange(len(jones)) - direction.searchsorted(direction)
    previous = np.zeros((direction[-1] + 1, *jones.shape[1:]), complex)
    if neighbour is not None:
        previous[:] = np.nan_to_num(neighbour.swapaxes(0, 1), posinf=0, neginf=0)
    polarised = polarised_components(problem)
    for index in range(position.max() + 1):
        chosen = problem.free & (position == index)
        plain = np.flatnonzero(chosen & ~polarised)
        jones[plain] = _turned(jones[plain], previous[direction[plain]], problem, plain)
        for k in np.flatnonzero(chosen & polarised).tolist():
            freedom = _PHASE if cautious else freedom_of(problem, k)
            jones[k] = _turned_within(freedom, jones[k], previous[direction[k]], problem, k)
        previous[direction[chosen]] = jones[chosen]
    return jones


def polarised_components(problem: Problem) -> np.ndarray:
    """Return bool (component,): those whose coherency limits the choice of T."""
    terms, form = problem.sums.components.terms, problem.mode.form
    if form == FULL:
        limiting = terms[:, 1] > 0
    else:
        limiting = (terms[:, 1] > 1) & (form == DIAGONAL) & problem.sums.correlations[1:3].any()
    return np.bincount(terms[limiting, 0], minlength=len(problem.free)) > 0


def _phasor(values: np.ndarray) -> np.ndarray:
    return np.exp(1j * np.angle(values))


def _normalised(jones: np.ndarray) -> np.ndarray:
    """Give every station with data the same say, so that a wild one cannot decide."""
    size = np.sqrt(np.square(np.abs(jones)).sum(axis=(2, 3), keepdims=True))
    return jones / np.where(size > 0, size, 1)


def _turned(
    jones: np.ndarray, previous: np.ndarray, problem: Problem, which: np.ndarray
) -> np.ndarray:
    """Take the three steps, as far as the form of the gains allows."""
    form, unit, previous = problem.mode.form, _normalised(jones), _normalised(previous)
    turn = np.broadcast_to(_EYE + 0j, (len(jones), 2, 2))
    if form == FULL:
        contrast = np.einsum("i,kpia,kpib->kab", [-1, 1], unit.conj(), unit)
        turn = np.linalg.eigh(contrast)[1]
        unit = times(unit, turn)
    if form in (FULL, DIAGONAL):
        between, before = (m[..., 0, 0] * m[..., 1, 1].conj() for m in (unit, previous))
        phase = _phasor((between * (1 + 2 * before.conj())).sum(axis=1))
        columns = np.stack([np.ones_like(phase), phase], axis=1)[:, None]
        turn, unit = turn * columns, unit * columns[:, None]
    overlap = np.einsum("kpia,kpia->k", unit.conj(), previous)
    power = problem.power[which]
    station = (power >= power.max(axis=1, keepdims=True) / 2).argmax(axis=1)
    reference = unit[np.arange(len(unit)), station, 0, 0].conj()
    return times(jones, turn * _phasor(np.where(overlap != 0, overlap, reference))[:, None, None])


def times(jones: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """Multiply every station's matrix by its component's ``turn``, from the right."""
    return jones[..., :1] * turn[:, None, :1] + jones[..., 1:] * turn[:, None, 1:]


def _turned_within(
    freedom: Freedom, jones: np.ndarray, previous: np.ndarray, problem: Problem, k: int
) -> np.ndarray:
    """Turn one polarised component towards the diagonal of what an unpolarised one would get."""
    for _ in range(1 if freedom is _PHASE else _ROUNDS):
        ideal = _turned(jones[None], previous[None], problem, np.array([k]))
        target = _normalised(ideal)[0] * _EYE
        if freedom.projectors is None:
            target = target * _source_xy_phase(freedom.root @ freedom.root, jones, target)
        jones = freedom.nearest(jones, target)
    return _PHASE.nearest(jones, _normalised(previous[None])[0]) if previous.any() else jones


def _source_xy_phase(coherency: np.ndarray, jones: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the phases for the columns of ``target`` that a source's own XY calls for.

    With any other phase between X and Y, the gains would have to leak to fit the source.
    """
    to_jones = np.linalg.lstsq(target.reshape(-1, 2), _normalised(jones[None]).reshape(-1, 2))[0]
    seen = to_jones @ coherency @ to_jones.conj().T
    wanted, found = (2 * c[0, 1] / c.trace().real for c in (coherency, seen))
    return np.array([1, _phasor(wanted * found.conj() + _LEAST_CROSS_HAND**2)])


def freedom_of(problem: Problem, k: int) -> Freedom:
    """Find the T that leave a polarised component's coherencies as they are.

    In the basis where the mean coherency is the identity, what polarisation remains spans no
    axis (as for one source), one axis, or more. U may be anything, turn about that axis, or be
    only a phase.
    """
    gram = problem.sums.own[k]
    pauli, totals = PAULI[gram.terms[:, 1]], gram.totals().real
    if problem.mode.form != FULL or gram.terms[0, 1] != 0 or not totals[0, 0] > 0:
        return _PHASE
    levels, axes = np.linalg.eigh(np.einsum("t,tab->ab", totals[0] / totals[0, 0], pauli))
    if levels[0] < 1e-3 * levels[1]:
        return _PHASE
    root, inverse = ((axes * levels**power) @ axes.conj().T for power in (0.5, -0.5))
    mixing = np.einsum("nab,tba->nt", PAULI, inverse @ pauli @ inverse).real / 2
    whitened = mixing @ totals @ mixing.T
    powers, vectors = np.linalg.eigh(whitened[1:, 1:])
    rank = (powers > _UNPOLARISED * whitened[0, 0]).sum()
    if rank > 1:
        return _PHASE
    axis = np.einsum("n,nab->ab", vectors[:, -1], PAULI[1:])
    return Freedom(root, np.stack([_EYE + axis, _EYE - axis]) / 2 if rank else None)

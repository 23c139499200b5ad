"""A prior that a station's gains change smoothly over the sky, for `consensus`.

As in Yatawatta (2022), each coefficient Z of the polynomials in frequency is drawn towards a sum
of modes Φ over the directions. The cost gains

    Σ strength_t · |Z_tk − Σ_g Φ_kg C_tg|²        over terms t, components k and stations

with C free. That paper sets the strength by hand. Here it is the noise over the variance of the
true gains about the modes, and that variance is learned by restricted maximum likelihood. So a
faint direction follows its neighbours only as far as the bright ones are seen to follow theirs.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander2d

from sagecal_cli.gains.ambiguity import Alignment

#: The variances that are tried, over that of the noise in a typical coefficient. Below the least
#: the modes are as good as exact.
_VARIANCES = np.logspace(-2, 8, 41)
_ALIGNMENTS = 10
_SMALL = 1e-10


def spatial_modes(lm: np.ndarray, order: int) -> np.ndarray:
    """Return (dir, mode): an orthonormal basis of polynomials with ``order`` terms in l and m."""
    centred = lm - lm.mean(axis=0)
    x, y = (centred / (np.abs(centred).max() or 1)).T
    left, size, _ = np.linalg.svd(legvander2d(x, y, [order - 1] * 2), full_matrices=False)
    return np.asarray(left[:, size > 1e-8 * size[0]])


def turned_alike(
    jones: np.ndarray, curvature: np.ndarray, modes: np.ndarray, alignment: Alignment
) -> np.ndarray:
    """Spend each component's ambiguity, with one turn for all sub-bands, on being smooth.

    ``jones`` is (sub-band, component, station, 2, 2), and ``modes`` is (component, mode).
    """
    shape, weight = jones.swapaxes(0, 1).shape, np.concatenate(list(curvature), axis=1)
    turned, root = np.concatenate(list(jones), axis=1), np.sqrt(weight.sum(axis=1))
    guide = np.broadcast_to(turned[root.argmax()], turned.shape)
    smoothing = modes @ np.linalg.pinv(modes * (root > 0)[:, None], _SMALL) * (root > 0)
    for _ in range(_ALIGNMENTS):
        turned = alignment.turned(turned, guide, weight)
        guide = np.einsum("jk,kpab->jpab", smoothing, turned)
    return turned.reshape(shape).swapaxes(0, 1)


@dataclass(frozen=True, eq=False)
class SpatialPrior:
    """The prior, ready to be fitted with. `learned` makes one.

    Attributes
    ----------
    modes : (component, mode)
    strength : (component, station, term); 0 for what is not solved.
    inverse : (component, station, term, term), of ADMM's normal matrix plus the strengths.
    normal : the same shape; ADMM's normal matrix.
    mode_inverse : (station, mode · term, mode · term), of the normal matrix of C.
    """

    modes: np.ndarray
    strength: np.ndarray
    normal: np.ndarray
    inverse: np.ndarray
    mode_inverse: np.ndarray

    @classmethod
    def learned(
        cls,
        modes: np.ndarray,
        coefficients: np.ndarray,
        curvature: np.ndarray,
        share: np.ndarray,
        noise: float,
    ) -> "SpatialPrior":
        """Learn the strengths from the ``coefficients`` of a consensus that had no such prior.

        ``curvature`` is the cost's in the coefficients, (component, station, term, term), of which
        ADMM's penalty is a ``share``. One free matrix lowers the cost of noise by ``noise``.
        """
        variance = noise * np.einsum("kptt->kpt", np.linalg.pinv(curvature, _SMALL))
        terms = zip(coefficients, variance.transpose(2, 0, 1), strict=True)
        scatter = np.array([_scatter(modes, *term) for term in terms])
        strength = (variance > 0) * noise / scatter
        normal = curvature * share[:, None, None, None]
        diagonal = strength[..., None] * np.eye(len(scatter))
        inverse = np.linalg.pinv(normal + diagonal, _SMALL)
        # What is left of the strengths when Z may follow C.
        left = diagonal @ inverse @ normal
        of_modes = np.einsum("kg,kh,kpts->pgths", modes, modes, left)
        size = modes.shape[1] * len(scatter)
        mode_inverse = np.linalg.pinv(of_modes.reshape(-1, size, size), _SMALL)
        return cls(modes, strength, normal, inverse, mode_inverse)

    def fitted(self, free: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the Z with the least of ADMM's penalty plus the prior, and the prior's cost.

        ``free`` is the Z with the least of the penalty alone, (term, component, station, 2, 2).
        """
        reals = free.reshape(*free.shape[:3], 4).view(float).transpose(1, 2, 0, 3)
        own, strength = self.inverse @ self.normal @ reals, self.strength[..., None]
        pull = np.einsum("kg,kptr->pgtr", self.modes, strength * own)
        amounts = (self.mode_inverse @ pull.reshape(len(pull), -1, 8)).reshape(pull.shape)
        smooth = np.einsum("kg,pgtr->kptr", self.modes, amounts)
        found = own + self.inverse @ (strength * smooth)
        cost = float((strength * (found - smooth) ** 2).sum())
        found = np.ascontiguousarray(found.transpose(2, 0, 1, 3))
        return found.view(complex).reshape(free.shape), cost


def _scatter(modes: np.ndarray, values: np.ndarray, variance: np.ndarray) -> float:
    """Return the likeliest variance about the modes of matrices (component, station, 2, 2).

    ``variance`` is that of their noise, or 0 where there is no matrix.
    """
    held = variance > 0
    reals = values.reshape(*held.shape, 4).view(float).swapaxes(0, 1)

    def misfit(scatter: float) -> float:
        root = np.sqrt(held / (scatter + variance)).T[..., None]
        left, size, _ = np.linalg.svd(root * modes, full_matrices=False)
        used, white = size > 1e-8 * size[:, :1], root * reals
        rest = white - left @ (used[..., None] * (left.swapaxes(1, 2) @ white))
        volume = np.log(scatter + variance[held]).sum() + 2 * np.log(size[used]).sum()
        return float(volume + (rest**2).sum())

    if held.sum(axis=0).max() <= modes.shape[1]:  # The modes fit anything, so nothing is learned.
        return np.inf
    return float(min(np.median(variance[held]) * _VARIANCES, key=misfit))

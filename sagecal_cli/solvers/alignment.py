"""Turn gains towards others without changing their model. Matrices are (component, ant, 2, 2)."""

from dataclasses import dataclass

import numpy as np

from sagecal_cli.kernels.stations import DIAGONAL, FULL
from sagecal_cli.solvers.ambiguity import Freedom, freedom_of, polarised_components, times
from sagecal_cli.solvers.problem import Problem


@dataclass(frozen=True, eq=False)
class Alignment:
    """The turns that one cell's gains allow; see `ambiguity`. It is small enough to travel."""

    form: int
    polarised: dict[int, Freedom]

    @classmethod
    def of(cls, problem: Problem) -> "Alignment":
        limited = np.flatnonzero(polarised_components(problem) & problem.free).tolist()
        return cls(problem.mode.form, {k: freedom_of(problem, k) for k in limited})

    def turned(self, jones: np.ndarray, target: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Return the J T with the least Σ weight |J T − target|². ``weight`` is (component, ant).

        Where T is not unitary this is one step towards the least, and stands still only there.
        """
        weighted = (jones * weight[:, :, None, None]).reshape(len(jones), -1, 2)
        cross = np.einsum("kna,knb->kab", weighted.conj(), target.reshape(weighted.shape))
        if self.form == FULL:
            left, _, right = np.linalg.svd(cross)
            turn = left @ right
        else:
            diagonal = np.einsum("kaa->ka", cross)
            along = diagonal if self.form == DIAGONAL else diagonal.sum(axis=1, keepdims=True)
            turn = np.exp(1j * np.angle(along))[:, None] * np.eye(2)
        for k, freedom in self.polarised.items():
            metric = np.linalg.inv(freedom.root @ freedom.root)
            goal = jones[k] + (target[k] - jones[k]) @ metric
            turn[k] = freedom.turn(jones[k] * weight[k, :, None, None], goal)
        return times(jones, turn)

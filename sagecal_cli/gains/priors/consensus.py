"""The pull of a sub-band's gains towards the polynomial that all share; see `solvers.consensus`."""

from dataclasses import dataclass

import numpy as np

from sagecal_cli.gains.start import Start


@dataclass(frozen=True, eq=False)
class ConsensusTarget:
    """ADMM's penalty ρ/2 · |J − target|², with ρ/2 a ``share`` (component,) of the curvature."""

    target: np.ndarray
    share: np.ndarray

    @classmethod
    def of(cls, term_count: int, start: Start) -> "ConsensusTarget | None":
        """A sub-band is first fitted on its own, when there is no polynomial yet."""
        return None if start.consensus is None else cls(*start.consensus)

    def pull(self, curvature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.target, self.share[:, None] * curvature

"""The priors, by the option that asks for each.

A prior adds Σ stiffness · |J − target|² to the cost, and so pulls each gain towards a target. The
M step then solves each station for the least of the two together.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from sagecal_cli.gains.priors.consensus import ConsensusTarget
from sagecal_cli.gains.start import Start


class Prior(Protocol):
    def pull(self, curvature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the target (component, ant, 2, 2) and the stiffness (component, ant).

        ``curvature`` (component, ant) is the rise in the cost of the data for each |δJ|².
        """


#: Each takes its option's value and what is known of a cell, and returns the cell's prior, if any.
PRIORS: dict[str, Callable[[Any, Start], Prior | None]] = {
    "consensus": ConsensusTarget.of,
}

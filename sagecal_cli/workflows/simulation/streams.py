"""Independent random numbers for each part of a simulation.

Changing one part, such as the noise, then leaves the others as they were.
"""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """The values are part of what a seed means: never renumber them."""

    ARRAY = 1
    GAINS = 2
    FAINT_SKY = 3
    NOISE = 4
    OUTLIERS = 5
    FLAGS = 6
    IONOSPHERE = 7

    def generator(self, seed: int, *keys: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(self, *keys)))

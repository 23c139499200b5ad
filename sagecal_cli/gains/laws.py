"""How the ionosphere and a clock turn a signal across the band, with DP3's signs."""

from collections.abc import Callable

import numpy as np

from sagecal_cli.core.observation import SPEED_OF_LIGHT_M_S

#: The angle that one TEC unit, second, rad/m² or radian gives at a frequency in Hz.
RADIANS_PER_UNIT: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "tec": lambda freq_hz: -8.44797245e9 / freq_hz,
    "clock": lambda freq_hz: 2 * np.pi * freq_hz,
    "rotationmeasure": lambda freq_hz: (SPEED_OF_LIGHT_M_S / freq_hz) ** 2,
}

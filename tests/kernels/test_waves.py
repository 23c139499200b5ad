import numpy as np
import pytest

from sagecal_cli.kernels.lanes import LANES, load, single, store
from sagecal_cli.kernels.runtime import kernel
from sagecal_cli.kernels.waves import central_phasor, decay, phasor, reduced, sinc

TOLERANCE = 2.4e-7  # two units in float32's last place, at 1


@kernel
def evaluate(x, out):
    for start in range(0, len(x), LANES):
        some = load(x, (start,), LANES)
        cos, sin = phasor(some)
        rest, sign = reduced(some)
        re, im = central_phasor(rest)
        values = cos, sin, re * sign, im * sign, sinc(single(some)), decay(single(some))
        for index, value in enumerate(values):
            store(out, (index, start), value)


@pytest.mark.parametrize("reach", [1e-30, 1e-3, 3, 200, 1e9])
def test_polynomials_match_numpy(reach):
    x = -reach * np.append(np.arange(LANES) / 6, np.random.default_rng(0).random(999 * LANES))
    x = np.maximum(x, -reach)
    out = np.empty((6, len(x)), np.float32)
    evaluate(x, out)
    angle, rounded = np.pi * np.fmod(x, 2), x.astype(np.float32).astype(float)
    expected = [*[np.cos(angle), np.sin(angle)] * 2, np.sinc(rounded), 2**rounded]
    assert np.abs(out - expected).max() < TOLERANCE

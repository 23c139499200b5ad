"""Between the prior's variances and the scales in which astronomers speak of them."""

import dataclasses
from typing import Any

import numpy as np

from sagecal_cli.gains.laws import RADIANS_PER_UNIT
from sagecal_cli.gains.priors.layer import QUOTED_HZ, UNIT_M, Layer
from sagecal_cli.gains.priors.smoothness import LENGTH_PER_WIDTH
from sagecal_cli.solvers.coupled.coupling import Ionosphere
from sagecal_cli.solvers.ionosphere.modes import SLOW_OCTAVES, TEC, Modes
from sagecal_cli.solvers.ionosphere.prior import LayerPrior

# Where the data show no slow gains, a given rms has this share between the feeds.
_BETWEEN_FEEDS = 0.1


def given_layer(sky: Ionosphere) -> dict[str, float]:
    """Return the fields of `Layer` that the user has fixed."""
    height, index = sky.given.layer_height, sky.given.layer_index
    return {k: v for k, v in {"height_m": height and height.size, "index": index}.items() if v}


def _matern(modes: Modes, scale_s: float) -> np.ndarray:
    """Return each octave's variance under a Matérn kernel of order 3/2."""
    x = 3**0.5 * np.abs(modes.time_s[:, None] - modes.time_s) / scale_s
    variance = np.einsum("tm,tm->m", modes.in_time, ((1 + x) * np.exp(-x)) @ modes.in_time)
    return np.asarray(np.add.reduceat(variance, modes.firsts) / modes.sizes).clip(1e-12)


def _at_unit_distance(prior: LayerPrior) -> float:
    """Return the variance of the phase difference across `UNIT_M`, at the quoted frequency."""
    modes = prior.modes
    factor = RADIANS_PER_UNIT["tec"](np.array(QUOTED_HZ)) / modes.radians_per_tec
    return float(prior.layer_variance() @ modes.sizes / len(modes.used) * factor**2)


def impose(prior: LayerPrior, sky: Ionosphere) -> None:
    """Replace what was learned by what was given."""
    modes, given = prior.modes, sky.given
    if given.layer_time:
        profile = _matern(modes, given.layer_time.size)[:, None]
        prior.strength = profile * (modes.sizes @ prior.strength) / len(modes.used)
    if given.diffractive_scale:
        prior.has_layer = True
        wanted = (UNIT_M / given.diffractive_scale.size) ** prior.layer.index
        prior.strength *= wanted / max(_at_unit_distance(prior), 1e-300)
    if given.slow_rms is None and not (sky.smooth_s or sky.smooth_hz):
        return
    # The amplitudes show the slow gains alone, and the phases are taken to be like them.
    own = prior.own[:, modes.is_amplitude].reshape(len(modes.sizes), -1, modes.across.shape[1])
    own = own * modes.sizes[:, None, None]
    total = own.sum() if given.slow_rms is None else given.slow_rms**2 * len(modes.used)
    in_time, feeds, across = own.sum(axis=(1, 2)), own.sum(axis=(0, 2)), own.sum(axis=(0, 1))
    if not own.any():
        in_time[0], across[:2] = 1, 1
        feeds[:] = [1 - _BETWEEN_FEEDS, _BETWEEN_FEEDS][: len(feeds)]
    if sky.smooth_s:
        kept = 1 / (1 + (modes.wavenumber * LENGTH_PER_WIDTH * sky.smooth_s) ** 4)
        in_time = np.add.reduceat(kept, modes.firsts)
    if sky.smooth_hz:
        wavenumber = np.pi * np.arange(len(across)) / max(np.ptp(modes.freq_hz), 1)
        across = 1 / (1 + (wavenumber * LENGTH_PER_WIDTH * sky.smooth_hz) ** 4)
    shares = np.einsum("t,p,f->tpf", in_time, feeds, across).reshape(len(in_time), -1)
    fast = prior.own[SLOW_OCTAVES:, TEC]
    prior.own = np.tile(shares * total / shares.sum() / modes.sizes[:, None], 2)
    prior.own[SLOW_OCTAVES:, TEC] = np.maximum(fast, prior.own[SLOW_OCTAVES:, TEC])


def described(prior: LayerPrior) -> dict[str, Any]:
    """Return the scales as JSON types. Those of the layer are None if the data show none."""
    modes, layer, variance = prior.modes, prior.layer, prior.layer_variance()
    scales: dict[str, Any] = {"layer": None, "diffractive_scale_m": None, "layer_time_s": None}
    if variance.any():
        scales["layer"] = dataclasses.asdict(layer)
        scales["diffractive_scale_m"] = UNIT_M * _at_unit_distance(prior) ** (-1 / layer.index)
    if len(clear := np.flatnonzero(variance > 3e-3 * variance.max())) > SLOW_OCTAVES:
        tried_s = modes.spacing_s * 2 ** np.arange(-1, 9, 0.125)
        misfits = [np.log(variance / _matern(modes, s))[clear].var() for s in tried_s]
        scales["layer_time_s"] = float(tried_s[np.argmin(misfits)])

    def rms(variances: np.ndarray, shapes: np.ndarray) -> float:
        return float(np.sqrt(abs(modes.sizes @ variances[:, shapes].sum(axis=1)) / len(modes.used)))

    return scales | {
        "slow_rms": rms(prior.own, modes.is_amplitude),
        "common_phase_rms": rms(prior.shared, ~modes.is_amplitude),
        "common_amplitude_rms": rms(prior.shared, modes.is_amplitude),
    }


def first_layer(sky: Ionosphere) -> Layer:
    return Layer(**given_layer(sky))

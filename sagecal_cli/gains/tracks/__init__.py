"""The M step where cells are coupled: one direction's gains as a *track* over time and frequency.

The station pass gives the gradient z and the curvature h of the cost in each element of each gain,
as (ant, element, time, block). A track turns them into those of its own parameters, and moves all
stations at once towards the least of that cost and its prior together.
"""

import numpy as np

from sagecal_cli.gains.model import GainModel
from sagecal_cli.gains.tracks.curved import Track, TrackFrame
from sagecal_cli.gains.tracks.elements import Amplitudes, FreeElements
from sagecal_cli.gains.tracks.phases import Dispersion, Phases
from sagecal_cli.gains.tracks.rotations import Rotations


def track_for(model: GainModel, gains: np.ndarray, frame: TrackFrame) -> Track:
    """Return a track of a gain model, which begins near ``gains``."""
    if model.rotation:
        return Rotations(gains, frame, model)
    if model.laws:
        return Dispersion(gains, frame, model.laws)
    if model.unit_modulus:
        return Phases(gains, frame)
    return (
        Amplitudes(gains, frame, model.least) if model.is_restricted else FreeElements(gains, frame)
    )

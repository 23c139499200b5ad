"""The gain models, by the names that ``--mode`` takes."""

from sagecal_cli.gains.model import GainModel
from sagecal_cli.gains.models import amplitude, complex_gain, dispersion, phase, rotation

MODES: dict[str, GainModel] = {
    "full": complex_gain.FULL_JONES,
    "diagonal": complex_gain.EACH_FEED,
    "scalar": complex_gain.BOTH_FEEDS,
    "diagonal-phase": phase.EACH_FEED,
    "scalar-phase": phase.BOTH_FEEDS,
    "diagonal-amplitude": amplitude.EACH_FEED,
    "scalar-amplitude": amplitude.BOTH_FEEDS,
    "tec": dispersion.TEC,
    "tec-phase": dispersion.TEC_PHASE,
    "delay": dispersion.DELAY,
    "tec-delay": dispersion.TEC_DELAY,
    "rotation": rotation.ANGLE,
    "rotation-diagonal": rotation.WITH_DIAGONAL,
    "faraday": rotation.FARADAY,
    "ionosphere": dispersion.IONOSPHERE,
}
#: A model must be listed in its simpler forms too, which cells that lack correlations get.
MODE_OF = {model: name for name, model in MODES.items()}
MODE_OF[dispersion.IONOSPHERE.limited_to((True, False, False, False))] = "ionosphere"

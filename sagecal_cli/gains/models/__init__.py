"""The gain models, by the names that ``--mode`` takes."""

from sagecal_cli.gains.model import GainModel
from sagecal_cli.gains.models import amplitude, complex_gain, phase

MODES: dict[str, GainModel] = {
    "full": complex_gain.FULL_JONES,
    "diagonal": complex_gain.EACH_FEED,
    "scalar": complex_gain.BOTH_FEEDS,
    "diagonal-phase": phase.EACH_FEED,
    "scalar-phase": phase.BOTH_FEEDS,
    "diagonal-amplitude": amplitude.EACH_FEED,
    "scalar-amplitude": amplitude.BOTH_FEEDS,
}
#: A model must be listed in its simpler forms too, which cells that lack correlations get.
MODE_OF = {model: name for name, model in MODES.items()}

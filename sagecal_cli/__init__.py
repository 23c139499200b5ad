"""Direction-dependent calibration of radio interferometers with the SAGE algorithm.

The names in ``__all__`` are the public interface, and keep working in later releases. The
sub-packages are not. Each name is imported on first use, so that the command line starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from sagecal_cli.core.errors import InputError, SagecalError
from sagecal_cli.core.events import Notice, Progress
from sagecal_cli.core.version import VERSION

if TYPE_CHECKING:
    from sagecal_cli.core.gains import Gains
    from sagecal_cli.io.catalogues.read import read_sky
    from sagecal_cli.sky.model import Sky
    from sagecal_cli.workflows.apply import apply
    from sagecal_cli.workflows.arrays import Solution, solve
    from sagecal_cli.workflows.calibrate import calibrate
    from sagecal_cli.workflows.image import image
    from sagecal_cli.workflows.predict import predict
    from sagecal_cli.workflows.simulate import simulate
    from sagecal_cli.workflows.solutions import read_solutions
    from sagecal_cli.workflows.undo import undo

__version__ = VERSION
__all__ = [
    "Gains",
    "InputError",
    "Notice",
    "Progress",
    "SagecalError",
    "Sky",
    "Solution",
    "apply",
    "calibrate",
    "image",
    "predict",
    "read_sky",
    "read_solutions",
    "simulate",
    "solve",
    "undo",
]

_HOMES = {
    "Gains": "core.gains",
    "Sky": "sky.model",
    "Solution": "workflows.arrays",
    "apply": "workflows.apply",
    "calibrate": "workflows.calibrate",
    "image": "workflows.image",
    "predict": "workflows.predict",
    "read_sky": "io.catalogues.read",
    "read_solutions": "workflows.solutions",
    "simulate": "workflows.simulate",
    "solve": "workflows.arrays",
    "undo": "workflows.undo",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""Direction-dependent calibration of radio interferometers with the SAGE algorithm.

The names in ``__all__`` are the public interface, and keep working in later releases. The
sub-packages are not. Each name is imported on first use, so that the command line starts quickly.
Their types are in ``__init__.pyi``, which ``scripts/generate_reference`` writes.
"""

import importlib
from typing import Any

from sagecal_cli.core.version import VERSION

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
    "screen",
    "simulate",
    "solve",
    "undo",
]

_HOMES = {
    "Gains": "core.gains",
    "InputError": "core.errors",
    "Notice": "core.events",
    "Progress": "core.events",
    "SagecalError": "core.errors",
    "Sky": "sky.model",
    "Solution": "workflows.arrays",
    "apply": "workflows.apply",
    "calibrate": "workflows.calibrate",
    "image": "workflows.image",
    "predict": "workflows.predict",
    "read_sky": "io.catalogues.read",
    "read_solutions": "workflows.solutions",
    "screen": "workflows.screen",
    "simulate": "workflows.simulate",
    "solve": "workflows.arrays",
    "undo": "workflows.undo",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    item = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if not isinstance(item, type):
        from sagecal_cli.options.keywords import show_keywords

        show_keywords(item)
    globals()[name] = item
    return item


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

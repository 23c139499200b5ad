"""The options as typed keywords of the public functions, which take them as ``**options``.

`help` and `inspect.signature` read what `show_keywords` sets. Editors and type checkers read
``sagecal_cli/__init__.pyi``, which ``scripts/generate_reference`` writes from the same options.
"""

import inspect
import pkgutil
from collections.abc import Sequence
from typing import Any, Literal, Never

from sagecal_cli.options.resources import ResourceSettings
from sagecal_cli.options.schema import FILE, Option, options_of, plain_value

#: The settings class of each public function that has options.
SETTINGS = {
    "apply": "solutions:ApplySettings",
    "calibrate": "calibrate:CalibrateSettings",
    "image": "image:ImageSettings",
    "predict": "solutions:PredictSettings",
    "screen": "solutions:ScreenSettings",
    "simulate": "simulate:SimulateSettings",
    "solve": "calibrate:SolverSettings",
    "undo": "solutions:UndoSettings",
}
_CONFIG = Option("config", FILE, None, help="", group="", repeatable=False)


def keywords_of(name: str) -> list[inspect.Parameter]:
    """Return a parameter for each option of the public function ``name``."""
    options = list(options_of(pkgutil.resolve_name(f"{__package__}.{SETTINGS[name]}")))
    if name == "solve":  # Its arrays are in memory already, so --memory does not apply.
        options += [option for option in options_of(ResourceSettings) if option.name == "threads"]
    return [_keyword(option) for option in [*options, _CONFIG]]


def _keyword(option: Option) -> inspect.Parameter:
    kind = option.kind
    accepted: Any = Literal[kind.choices] if kind.choices else kind.accepts
    if option.repeatable:
        accepted |= Sequence[accepted]
    return inspect.Parameter(
        option.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=option.default if option.repeatable else plain_value(option.default),
        annotation=accepted | None,
    )


def show_keywords(function: Any) -> None:
    """Put the options into a public function's signature. How it is called does not change."""
    if function.__name__ not in SETTINGS or hasattr(function, "__signature__"):
        return
    signature = inspect.signature(function)
    *own, rest = signature.parameters.values()
    # Any other keyword reaches the function, which refuses it with a suggestion.
    parameters = [*own, *keywords_of(function.__name__), rest.replace(annotation=Never)]
    function.__signature__ = signature.replace(parameters=parameters)
    function.__annotations__ |= {item.name: item.annotation for item in parameters}

"""The exceptions that callers may catch. Any other exception is a bug in this package."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class SagecalError(Exception):
    """The job could not finish. The message names the file, the place and the remedy."""

    exit_status = 1


class InputError(SagecalError):
    """Bad options or input, found before anything was written."""

    exit_status = 2


class AlreadyDoneError(InputError):
    """The job has run to its end on this column, in place, and would be done twice."""


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """Return ``' Did you mean "X"?'`` for the known name closest to ``name``, or nothing."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.6)
    return f' Did you mean "{by_folded[close[0]]}"?' if close else ""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module}, which could not be imported ({error}).\n"
            f"Install it with: pip install 'sagecal-cli[{extra}]'"
        ) from error

"""What identifies a job, so that a rerun resumes only from its own state."""

import dataclasses
import hashlib
from collections.abc import Collection
from typing import Any

import numpy as np

from sagecal_cli.core.options import changed_values


def fingerprint(
    job: str, settings: Any, leave_out: Collection[str], **inputs: Any
) -> dict[str, Any]:
    """Return the options that shape a job's columns, and digests of what it has read.

    Options at their default are left out, so that a later release with more options still
    recognises the job. ``inputs`` are dataclasses of arrays, such as a sky or gains: files are
    known by what they hold, not by their names, so ``leave_out`` should list their options.
    """
    options = {
        key: value for key, value in changed_values(settings).items() if key not in leave_out
    }
    digests = {}
    for name, value in inputs.items():
        if value is not None:
            digest = hashlib.sha256()
            _feed(digest, value)
            digests[name] = digest.hexdigest()[:32]
    return {"job": job} | options | digests


def _feed(digest: Any, value: Any) -> None:
    if dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            if field.compare:  # Otherwise a field that is added would disown older jobs.
                _feed(digest, getattr(value, field.name))
    elif isinstance(value, np.ndarray) and value.dtype != object:
        digest.update(value.tobytes())
    elif isinstance(value, np.ndarray | tuple | list):
        for item in value:
            if item is not None:
                _feed(digest, item)
    elif isinstance(value, float):
        # The last digits of a derived position can differ from one processor to the next.
        digest.update(f"{value:.9g},".encode())
    else:
        digest.update(f"{value},".encode(errors="replace"))

"""Say what a file holds."""

import os
from pathlib import Path
from typing import Any

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, ignore
from sagecal_cli.io.solutions.describe import describe_solutions
from sagecal_cli.io.solutions.files import is_solutions
from sagecal_cli.options.schema import changed_values, read_settings
from sagecal_cli.options.sky import GroupingSettings


def inspect(
    file: str | os.PathLike[str], *, listener: Listener = ignore, **options: Any
) -> dict[str, Any]:
    """Describe a Measurement Set, a catalogue, a model image or solutions, as JSON types."""
    path, settings = Path(file), read_settings("inspect", GroupingSettings, options, listener)
    if not path.exists():
        from sagecal_cli.io.catalogues.read import image_files

        if not image_files(path):
            raise InputError(f"{path}: there is no such file or folder.\nCheck the name.")
    is_sourcedb = (path / "SOURCES").is_dir()
    if is_sourcedb or not (path.is_dir() or (path.exists() and is_solutions(path))):
        from sagecal_cli.io.catalogues.describe import describe_sky

        return {"kind": "catalogue"} | describe_sky(path, listener=listener, **settings.reading)
    if changed_values(settings):
        raise InputError(
            f"{path}: this is not a catalogue.\nLeave out the options that are for catalogues."
        )
    if path.is_dir():
        from sagecal_cli.io.ms.describe import describe_ms

        return {"kind": "measurement_set"} | describe_ms(path)
    return {"kind": "solutions"} | describe_solutions(path)

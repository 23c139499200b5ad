"""``[[step]]`` in a TOML file: the settings of each solve of a chain.

A step's own keys win over the rest of its file. As ever, ``--config`` wins over ``--recipe``, and
flags win over both. Only ``solutions`` is different, since no two steps can share a file.
"""

import functools
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, Notice, ignore, info, unused_option
from sagecal_cli.options.calibrate import AdjustmentSettings, CalibrateSettings
from sagecal_cli.options.config import RECIPES, Entries, read_tables
from sagecal_cli.options.coupling import CouplingSettings
from sagecal_cli.options.fit import CellSettings, SolverSettings
from sagecal_cli.options.schema import (
    OUTPUT_FILE,
    Repeated,
    flag_of,
    options_of,
    parse_options,
    read_settings,
)

_OWN_SECTIONS = CellSettings, SolverSettings, CouplingSettings, AdjustmentSettings
#: The options that may differ between the steps.
STEP_OPTIONS = frozenset(
    {item.name for section in _OWN_SECTIONS for item in options_of(section)}
    | {"initial", "freeze", "solutions"}
)
STEP_FLAGS = frozenset(map(flag_of, STEP_OPTIONS))
# These are judged by the fit of the last step, whatever --noise the others have.
_OF_THE_LAST = ("flag_outliers", "weight_column")


def read_steps(options: Mapping[str, Any], listener: Listener) -> list[CalibrateSettings]:
    """Return the settings of each step, in order. A job without ``[[step]]`` has one.

    Every step names the job's columns, though only the last writes them.
    """
    read = functools.cache(read_tables)  # The file may be a pipe.
    outer = parse_options(CalibrateSettings, options, ignore, _outside(read))
    source, tables = _tables(options, outer.get("recipe"), read, listener)
    if source is None:
        return [read_settings("calibrate", CalibrateSettings, options, listener, _outside(read))]
    for number, table in enumerate(tables, 1):
        _check_keys(number, table)
    if outer.get("solutions") and source in RECIPES.values():  # The user cannot edit its names.
        tables = [{k: v for k, v in table.items() if k != "solutions"} for table in tables]
    files = _files(tables, outer.get("solutions"), listener)
    steps: list[CalibrateSettings] = []
    heard: list[list[Any]] = []
    for number, (table, file) in enumerate(zip(tables, files, strict=True), 1):
        left_out = ("solutions", *(_OF_THE_LAST if number < len(tables) else ()))

        def entries(path: Path, own: Entries = table, skip: Collection[str] = left_out) -> Entries:
            own = own if path == source else {}
            skip = {*skip, *map(_name, own)}
            found = {key: entry for key, entry in read(path)[0].items() if _name(key) not in skip}
            return found | {key: entry for key, entry in own.items() if key != "solutions"}

        given = {name: value for name, value in options.items() if name not in left_out}
        heard.append([])
        try:
            given["solutions"] = file
            steps.append(
                read_settings("calibrate", CalibrateSettings, given, heard[-1].append, entries)
            )
            if len(tables) > 1:
                _check_in_chain(steps[-1])
        except InputError as error:
            if str(error).startswith(str(source)):
                raise
            raise InputError(f"{source}, step {number}: {error}") from error
    _tell(heard, tables, listener)
    return steps


def step_path(last: Path, number: int) -> Path:
    """Return where a step that names no file saves its gains, given where the last step does."""
    return last.parent / f"{last.stem}.step{number}{last.suffix}"


def of_step(notice: Notice, number: int) -> Notice:
    return notice.at(f"Step {number}", step=number)


def if_of_step(notice: Notice, number: int) -> Notice:
    """Name the step in a notice that is about one of its options."""
    return of_step(notice, number) if notice.values.get("option") in STEP_FLAGS else notice


def _outside(read: Any) -> Any:
    """Return a reader of the keys that are in no step."""
    return lambda path: read(path)[0]


def _name(key: str) -> str:
    return key.replace("-", "_")


def _tables(
    options: Mapping[str, Any], recipe: str | None, read: Any, listener: Listener
) -> tuple[Path | None, list[Entries]]:
    """Return the file that has the steps, if any does, and their keys."""
    config = options.get("config")
    path = Path(config.values[-1] if isinstance(config, Repeated) else config) if config else None
    own = read(path)[1] if path else []
    if recipe and (shipped := read(RECIPES[recipe])[1]):
        if not own:
            return RECIPES[recipe], shipped
        text = f"The steps of {path} are used, and not those of the recipe {recipe}."
        listener(info("steps-replaced", text, file=str(path), recipe=recipe))
    return path if own else None, own


def _check_keys(number: int, table: Entries) -> None:
    every = {item.name for item in options_of(CalibrateSettings)}
    for key, (_, place) in table.items():
        if _name(key) in every - STEP_OPTIONS:
            raise InputError(
                f"{place}: {key} holds for the whole chain, and cannot be set in step {number}.\n"
                "Move it above the first [[step]]."
            )


def _files(tables: Sequence[Entries], outer: Path | None, listener: Listener) -> list[Path | None]:
    """Return each step's file of gains. The one that is named outside the steps is the last's."""
    own: list[Path | None] = []
    for table in tables:
        value, place = table.get("solutions", (None, ""))
        try:
            own.append(None if value is None else OUTPUT_FILE.parse(value))
        except ValueError as error:
            raise InputError(f"{place}: solutions: {error}") from error
    if outer and own[-1] and outer not in own:
        listener(unused_option("--solutions", f"on a chain whose last step names {own[-1]}"))
    last = own[-1] or outer
    return [path or (last and step_path(last, n)) for n, path in enumerate(own[:-1], 1)] + [last]


def _check_in_chain(settings: CalibrateSettings) -> None:
    for flag, is_given in {
        "--interval auto": settings.cells.is_auto,
        "--consensus": settings.faint_sky.consensus,
        "--cross-fit": settings.faint_sky.cross_fit,
        "--measure-suppression": settings.faint_sky.measure_suppression,
    }.items():
        if is_given:
            raise InputError(
                f"{flag} cannot be part of a chain in one run.\n"
                "Leave it out, or make each step a command, with --known for the earlier gains."
            )


def _tell(heard: Sequence[Sequence[Notice]], tables: Sequence[Entries], listener: Listener) -> None:
    """Pass on each step's notices. An option for all steps is not idle if some step uses it."""
    for number, (notices, table) in enumerate(zip(heard, tables, strict=True), 1):
        for notice in notices:
            flag = notice.values.get("option")
            is_shared = flag in STEP_FLAGS and flag not in map(flag_of, table)
            if all(notice in others for others in heard):
                if number == 1:
                    listener(notice)
            elif not (is_shared and notice.code == "option-unused"):
                listener(of_step(notice, number))

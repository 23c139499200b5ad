"""Turn the tables of an H5parm into Jones matrices, with DP3's conventions.

Each table has axes of its own, and a sample takes the nearest value of each. Amplitudes and phases
make one matrix, amplitude · exp(i · phase), element by element. Every other table is a matrix of
its own, and the first is the leftmost factor. A weight of 0 or a value that is not finite, in any
element, makes the whole matrix invalid, as it does to DP3.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.observation import Observation
from sagecal_cli.gains.laws import RADIANS_PER_UNIT
from sagecal_cli.gains.lookup import EVERY_DIRECTION, nearest, patches_of, place_of_direction
from sagecal_cli.gains.product import common_axis, multiply

AXES = ("time", "freq", "ant", "dir", "pol")
#: The types of table that can be applied, with the numbers of polarisations that each may have.
POLARISATION_COUNTS = {
    "amplitude": (1, 2, 4),
    "phase": (1, 2, 4),
    "tec": (1, 2),
    "clock": (1, 2),
    "rotation": (1,),
    "rotationmeasure": (1,),
}
_FORMS = {1: "scalar", 2: "diagonal", 4: "full"}


@dataclass(frozen=True, eq=False)
class Soltab:
    """A solution table: float64 (time, freq, ant, dir, pol), NaN where the weight is 0.

    ``axes`` has the values of the axes that the file has, with times and frequencies ascending.
    """

    name: str
    kind: str
    values: np.ndarray
    axes: dict[str, Any]


def common_axes(
    source: str,
    tables: Sequence[Soltab],
    observation: Observation | None,
    anywhere: bool,
    solved_hz: np.ndarray | None,
) -> dict[str, Any]:
    """Return the axes of the product: the stations and directions are those of all the tables.

    The times and frequencies need only serve the observation's samples, unless ``anywhere``.
    Without an observation, tables such as TEC are taken at the frequencies ``solved_hz``.
    """

    def own(name: str) -> list[Any]:
        return [table.axes[name] for table in tables if name in table.axes]

    axes: dict[str, Any] = {}
    for name, attribute in (("time", "slot_time_s"), ("freq", "freq_hz")):
        if own(name):
            samples = getattr(observation, attribute) if observation and not anywhere else None
            axes[name] = common_axis(own(name), samples)
    for table in tables:
        if table.kind in RADIANS_PER_UNIT:
            is_own = observation is None and solved_hz is not None
            axes["freq"] = solved_hz if is_own else _channels(source, table, observation)
    axes["ant"] = tuple(
        name for name in max(own("ant"), key=len) if all(name in names for names in own("ant"))
    )
    axes["dir"] = _shared_directions([names for names in own("dir") if names != (EVERY_DIRECTION,)])
    for name, noun in (("ant", "station"), ("dir", "direction")):
        if not axes[name]:
            raise InputError(
                f"{source}: the tables {', '.join(table.name for table in tables)} have no {noun} "
                "in common.\nUse tables that belong together."
            )
    return axes


def _channels(source: str, table: Soltab, observation: Observation | None) -> np.ndarray:
    place = f"{source}, table {table.name}"
    if observation is None:
        raise InputError(
            f"{place}: its values become gains only at the frequencies of "
            "some data.\nGive them to apply or predict, or convert them with: "
            f"sagecal-cli solutions convert {source} gains.h5 --ms YOUR.ms"
        )
    if table.kind == "rotationmeasure" and observation.feed == "circular":
        raise InputError(
            f"{place}: a rotation measure turns linear feeds, and those of the data are circular."
            "\nApply it before the data are converted to circular feeds."
        )
    return observation.freq_hz


def _shared_directions(lists: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
    """Return the directions that every list has. One that only some join is taken apart."""

    def is_shared(name: str) -> bool:
        return all(place_of_direction(names, name) is not None for names in lists)

    longest = max(lists, key=len, default=(EVERY_DIRECTION,))
    parts = ([name] if is_shared(name) else patches_of(name) for name in longest)
    return tuple(name for names in parts for name in names if is_shared(name))


def _on_axes(table: Soltab, axes: dict[str, Any]) -> np.ndarray:
    """Return a table's values on the common axes, or with length 1 where it lacks the axis."""
    values = table.values
    for position, name in enumerate(AXES[:4]):
        own = table.axes.get(name)
        if own is None or np.array_equal(own, axes[name]):
            continue
        if name in ("time", "freq"):
            index = nearest(own, axes[name]).tolist()
        else:
            index = [place_of_direction(own, label) for label in axes[name]]
        values = values.take(index, axis=position)
    if table.kind in RADIANS_PER_UNIT:
        values = values * RADIANS_PER_UNIT[table.kind](axes["freq"])[:, None, None, None]
    return values


def matrices(source: str, tables: Sequence[Soltab], axes: dict[str, Any]) -> np.ndarray:
    """Return the product of the tables, complex128 (time, freq, ant, dir, 2, 2)."""
    parts = {table.kind: _on_axes(table, axes) for table in tables}
    one, zero = np.ones(1), np.zeros(1)
    # Diagonal amplitudes and phases may lie on either side of a rotation; full ones are a pair.
    is_pair = len(parts) <= 2 or any(values.shape[-1] == 4 for values in parts.values())
    pair = [kind for kind in parts if kind in ("amplitude", "phase") and is_pair]
    factors = []
    for kind, values in parts.items():
        if kind.startswith("rotation"):
            with np.errstate(invalid="ignore"):
                cos, sin = np.cos(values), np.sin(values)
            factors.append(_as_matrices(np.concatenate([cos, -sin, sin, cos], -1).astype(complex)))
        elif kind not in pair:
            factors.append(
                _polar(source, *((values, zero) if kind == "amplitude" else (one, values)))
            )
        elif kind == pair[0]:
            factors.append(_polar(source, parts.get("amplitude", one), parts.get("phase", zero)))
    return multiply(factors)


def elements(source: str, tables: Sequence[Soltab], axes: dict[str, Any]) -> np.ndarray:
    """Return `matrices` with only the elements of their form: (time, freq, ant, dir, 1, 2 or 4)."""
    if mode_of(tables) == "full" or any(table.values.shape[-1] == 4 for table in tables):
        values = matrices(source, tables, axes)
        values = values.reshape(*values.shape[:4], 4)
    else:
        parts = {table.kind: _on_axes(table, axes) for table in tables}
        amplitude, phase = parts.pop("amplitude", np.ones(1)), sum(parts.values(), np.zeros(1))
        with np.errstate(invalid="ignore"):
            values = amplitude * np.exp(1j * phase)
    shape = *(len(axes[name]) for name in AXES[:4]), values.shape[-1]
    return values if values.shape == shape else np.broadcast_to(values, shape).copy()


def _polar(source: str, amplitude: np.ndarray, phase: np.ndarray) -> np.ndarray:
    if phase.shape[-1] == 4 and amplitude.shape[-1] < 4:
        if np.nan_to_num(phase[..., 1:3]).any():
            raise InputError(
                f"{source}: it has phases for XY and YX, but no amplitudes for them.\n"
                "Give an amplitude table with four polarisations too."
            )
        phase = phase[..., ::3]
    if amplitude.shape[-1] == 4 and phase.shape[-1] == 2:
        phase = phase[..., [0, 0, 1, 1]] * [1, 0, 0, 1]
    with np.errstate(invalid="ignore"):
        return _as_matrices(amplitude * np.exp(1j * phase))


def _as_matrices(elements: np.ndarray) -> np.ndarray:
    if elements.shape[-1] == 4:
        return np.ascontiguousarray(elements).reshape(*elements.shape[:4], 2, 2)
    jones = np.zeros((*elements.shape[:4], 2, 2), np.complex128)
    jones[..., 0, 0], jones[..., 1, 1] = elements[..., 0], elements[..., -1]
    return jones


def mode_of(tables: Sequence[Soltab]) -> str:
    """Return the form of the tables' product, as in ``--mode``."""
    if any(table.kind.startswith("rotation") for table in tables):
        return "full"
    form = _FORMS[max(table.values.shape[-1] for table in tables)]
    if any(table.kind == "amplitude" for table in tables):
        return form
    return "scalar-phase" if form == "scalar" else "diagonal-phase"

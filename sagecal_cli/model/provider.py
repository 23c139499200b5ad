"""The model of a job: which directions it has, and the provider of all their coherencies.

Each kind of model has a line in `PROVIDERS`. Directions come in the order of those lines.
"""

import copy
import dataclasses
import math
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sagecal_cli.core.chunk import Sampling, Terms
from sagecal_cli.core.events import Listener, Notice, ignore, info, listing, unused_option, warning
from sagecal_cli.core.observation import Observation
from sagecal_cli.kernels.predict import SampleLayout
from sagecal_cli.model.beams.beam import Beam
from sagecal_cli.model.catalogue import STOKES_OF_PAULI, CatalogueProvider, Horizon, find_horizon
from sagecal_cli.model.column import ColumnProvider, ColumnSum
from sagecal_cli.model.contract import Provider
from sagecal_cli.model.feeds import MountsOf, WithTurnedFeeds
from sagecal_cli.model.summed import SummedProvider
from sagecal_cli.options.model import ModelSettings
from sagecal_cli.sky.coordinates import unit_vectors
from sagecal_cli.sky.model import Direction, Sky

if TYPE_CHECKING:
    from sagecal_cli.sky.image import ModelImage

#: Even the smallest array tells this many apart, within a cell of any usual size.
_FEW_DIRECTIONS = 5
#: A sky is worth the series of `large_sky` if it has so many sources in directions of that many.
LARGE_SKY, LARGE_DIRECTION = 2000, 40
#: CubiCal subtracts with +-, and QuartiCal with ~.
_SIGNS = {"+-": -1, "-": -1, "~": -1, "+": 1}
_SIGN = re.compile(r"\s*(\+-|[-~+])\s*")


def column_sums(settings: ModelSettings) -> list[tuple[str, ColumnSum]]:
    """Return the directions that are made of columns, each with its name."""
    stored = settings.stored_columns
    names = [
        name
        for text in settings.model_column
        for name in ([text] if text in stored else map(str.strip, text.split(":")))
    ]
    return [(name, ((1, name),) if name in stored else _column_sum(name)) for name in names]


def columns_of(settings: ModelSettings) -> tuple[str, ...]:
    """Return the columns that those directions read."""
    return tuple(dict.fromkeys(name for _, terms in column_sums(settings) for _, name in terms))


def _column_sum(text: str) -> ColumnSum:
    """Return the columns of ``A-B+C``. Text that is no such sum is one column's name."""
    words = _SIGN.split(text)
    words = ["+", *words] if words[0] else words[1:]
    if not words or not all(words):
        return ((1, text),)
    return tuple((_SIGNS[sign], name) for sign, name in zip(words[::2], words[1::2], strict=True))


@dataclass(frozen=True, eq=False)
class SkyModel:
    """The directions of a job: those of its catalogue, and then those that ``settings`` add."""

    sky: Sky
    settings: ModelSettings

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that are read."""
        return columns_of(self.settings)

    @property
    def sums(self) -> list[ColumnSum]:
        return [terms for _, terms in column_sums(self.settings)]

    @property
    def column_names(self) -> tuple[str, ...]:
        """The names of the directions that are made of them."""
        return tuple(name for name, _ in column_sums(self.settings))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for names_of, _ in PROVIDERS for name in names_of(self))

    @property
    def column_rad(self) -> dict[str, tuple[float, float]]:
        """The positions of the model columns that were given one."""
        return {item.name: item.value.rad for item in self.settings.column_position}

    def positions_rad(self, observation: Observation) -> np.ndarray:
        """Return (dir, 2). A direction that was given no position lies at the phase centre."""
        listed = [(direction.ra_rad, direction.dec_rad) for direction in self.sky.directions]
        others, given = self.names[len(listed) :], self.column_rad
        return np.array(listed + [given.get(n, observation.phase_centre_rad) for n in others])

    def with_only(self, names: Collection[str]) -> "SkyModel":
        """Return the model of these directions, in the order that they have here."""
        directions = tuple(item for item in self.sky.directions if item.name in names)
        settings = dataclasses.replace(
            self.settings,
            model_column=tuple(name for name in self.column_names if name in names),
            column_position=tuple(p for p in self.settings.column_position if p.name in names),
        )
        return SkyModel(dataclasses.replace(self.sky, directions=directions), settings)


class Telescope(NamedTuple):
    """What a model is seen with."""

    observation: Observation
    horizon: Horizon | None
    beam: Beam | None


def _of_catalogue(model: SkyModel, telescope: Telescope) -> Sequence[Provider]:
    sources, (observation, horizon, beam) = model.sky.sources, telescope
    groups = [np.asarray(direction.sources, int) for direction in model.sky.directions]
    if beam and beam.source_jones:
        from sagecal_cli.model.beams.apparent import through_jones

        return through_jones(sources, groups, observation, horizon, beam, beam.source_jones)
    sizes = np.array([*map(len, groups)])
    is_large = sizes[sizes >= LARGE_DIRECTION].sum() >= LARGE_SKY
    if is_large and beam is None and (tolerance := model.settings.sky_tolerance):
        from sagecal_cli.model.large_sky.provider import LargeSkyProvider

        return [LargeSkyProvider(sources, groups, observation, horizon, tolerance)]
    if beam is None or not beam.has_element:
        return [CatalogueProvider(sources, groups, observation, horizon, beam)]
    # Imported here, since most jobs have no use for it and start-up time counts.
    from sagecal_cli.model.beams.clumps import through_element

    return [through_element(sources, group, observation, horizon, beam) for group in groups]


def _of_sky(model: SkyModel, telescope: Telescope) -> Sequence[Provider]:
    """A direction may hold both a catalogue's sources and the pixels of model images."""
    sky = model.sky
    if not sky.images:
        return _of_catalogue(model, telescope)
    from sagecal_cli.model.image import ImageProvider, Unsmeared

    def of_pixels(image: "ModelImage", pixels: np.ndarray, direction: Direction) -> Provider:
        if telescope.beam is None or model.settings.image_flux == "apparent":
            return ImageProvider(image, pixels, telescope.observation)
        points = image.as_points(sky.sources, pixels)
        alone = Sky(points, (dataclasses.replace(direction, sources=np.arange(len(points))),))
        (provider,) = _of_catalogue(SkyModel(alone, model.settings), telescope)
        return Unsmeared(provider, sum(each.nbytes for each in vars(points).values()))

    providers = []
    for direction in sky.directions:
        parts: list[Provider] = []
        listed = np.asarray(direction.sources, int)
        for image in sky.images:
            if (own := image.own(listed)).any():
                parts.append(of_pixels(image, listed[own] - image.first, direction))
                listed = listed[~own]
        if len(listed):
            alone = Sky(sky.sources, (dataclasses.replace(direction, sources=listed),))
            parts += _of_catalogue(SkyModel(alone, model.settings), telescope)
        providers.append(SummedProvider(parts) if parts[1:] else parts[0])
    return providers


NamesOf = Callable[[SkyModel], Sequence[str]]
ProvidersOf = Callable[[SkyModel, Telescope], Sequence[Provider]]
#: For each kind of model, the names of its directions, and their providers if there are any.
PROVIDERS: list[tuple[NamesOf, ProvidersOf]] = [
    (lambda model: [direction.name for direction in model.sky.directions], _of_sky),
    (
        lambda model: model.column_names,
        lambda model, _: [ColumnProvider(model.columns, model.sums)],
    ),
]


class JoinedProvider:
    """The providers of all of a model's directions, as one. Threads may share it, and it pickles.

    Attributes
    ----------
    terms : those of every direction, in the order of `SkyModel.names`.
    held_bytes : about how much memory it holds, the catalogue included.
    turned : the names of the directions that are seen through the turning feeds of ``mounts``.
    """

    def __init__(
        self, model: SkyModel, telescope: Telescope, mounts: MountsOf | None = None
    ) -> None:
        self._sky, self._settings = model.sky, model.settings
        self._columns = model.columns
        self._observation, self._horizon, _ = telescope
        self._parts = [
            part
            for names_of, providers_of in PROVIDERS
            if names_of(model)
            for part in providers_of(model, telescope)
        ]
        self.turned: list[str] = []
        if mounts is not None:
            self._turn_feeds(model.names, mounts)
        direction: list[int] = []
        pauli: list[int] = []
        for part in self._parts:
            direction += (part.terms.direction + (direction[-1] + 1 if direction else 0)).tolist()
            pauli += part.terms.pauli.tolist()
        self.terms = Terms(np.array(direction, np.int32), np.array(pauli, np.int32))
        self._parts_bytes = sum(part.held_bytes for part in self._parts)
        catalogue = vars(model.sky.sources).values()
        self.held_bytes = self._parts_bytes + sum(np.asarray(each).nbytes for each in catalogue)

    def _turn_feeds(self, names: Sequence[str], mounts_of: MountsOf) -> None:
        chosen = [self._to_turn(part) for part in self._parts]
        if not any(map(len, chosen)) or (mounts := mounts_of()) is None:
            return

        def wrapped(part: Provider) -> Provider:
            if isinstance(part, SummedProvider):
                return SummedProvider(list(map(wrapped, part.parts)))
            own = self._to_turn(part)
            return WithTurnedFeeds(part, own, mounts, self._observation) if len(own) else part

        for index, (part, turned) in enumerate(zip(self._parts, chosen, strict=True)):
            self._parts[index] = wrapped(part)
            self.turned += [names[k] for k in turned.tolist()]
            names = names[part.terms.direction_count :]

    def _to_turn(self, part: Provider) -> np.ndarray:
        """Unless all are asked for, turn only what is known to be polarised: a catalogue."""
        if self._settings.parallactic_angle == "on":
            return np.arange(part.terms.direction_count)
        if isinstance(part, SummedProvider):
            return np.unique(np.concatenate(list(map(self._to_turn, part.parts))))
        if isinstance(part, ColumnProvider) or getattr(part, "is_apparent", False):
            return np.arange(0)
        stokes = STOKES_OF_PAULI[self._observation.feed][part.terms.pauli]
        return np.unique(part.terms.direction[np.isin(stokes, (1, 2))])  # Those with Q or U.

    @property
    def is_quick(self) -> bool:
        """Whether the model is only a small catalogue, which costs little to predict twice."""
        return all(getattr(part, "is_quick", False) for part in self._parts)

    def summed(self) -> "JoinedProvider":
        """Return a provider for a job that needs only the sum of all directions.

        That of a large sky has fewer directions, which are not those of `SkyModel.names`.
        """
        first, *others = self._parts
        if others or not (part := hasattr(first, "summed") and first.summed()):
            return self
        summed = copy.copy(self)
        summed._parts, summed.terms = [part], part.terms
        return summed

    def predict(self, sampling: Sampling, models: Sequence[np.ndarray] = ()) -> np.ndarray:
        """Return the coherencies, float32 (term, 2, chan, row); see `Terms`.

        ``models`` are the model columns' visibilities, complex64 (row, chan, 4) each.
        """
        if len(models) != len(self._columns):
            raise ValueError(f"give the visibilities of {self._columns}")
        coherency = np.empty((len(self.terms), 2, *sampling.shape[::-1]), np.float32)
        layout = SampleLayout(sampling, self._settings.smearing, len(self._observation.stations))
        first = 0
        for part in self._parts if coherency.size else ():
            part.fill(layout, models, coherency[first : first + len(part.terms)])
            first += len(part.terms)
        return coherency

    def memory_bytes(self, row_count: int, chan_count: int) -> int:
        """Return about how much memory `predict` needs beside its result and the catalogue."""
        most = max((part.memory_bytes(row_count, chan_count) for part in self._parts), default=0)
        layout_bytes = row_count * SampleLayout.BYTES_PER_ROW if most else 0
        return most + layout_bytes + self._parts_bytes

    def horizon_notices(self, place: str) -> list[Notice]:
        """Return what the horizon takes from the sky, in the observation that ``place`` names."""
        time_s = self._observation.slot_time_s
        return list(self._horizon.notices(self._sky, time_s, place)) if self._horizon else []

    def is_below_horizon(self, directions: Sequence[Direction], time_s: np.ndarray) -> bool:
        """Return whether there are directions, and all their sources are down at all the times."""
        if self._horizon is None or not directions:
            return False
        sources = self._sky.sources
        used = np.concatenate([np.asarray(direction.sources, int) for direction in directions])
        vectors = unit_vectors(sources.ra_rad[used], sources.dec_rad[used])
        return bool(self._horizon.survey(vectors, time_s)[1].all())


def provider_for(
    sky: Sky,
    observation: Observation,
    settings: ModelSettings,
    *,
    beam: Beam | None = None,
    mounts: MountsOf | None = None,
    listener: Listener = ignore,
) -> JoinedProvider:
    """Return the provider of every direction of this model, as ``observation`` sees it."""
    horizon = find_horizon(observation, listener) if sky.directions else None
    is_intrinsic = settings.image_flux == "intrinsic"
    if is_intrinsic and beam and not sky.images:
        listener(unused_option("--image-flux", "without a model image in --sky or --add-sky"))
    for image in sky.images:
        from sagecal_cli.model.image import image_notices

        for notice in image_notices(image, observation, beam is not None, is_intrinsic):
            listener(notice)
    provider = JoinedProvider(
        SkyModel(sky, settings), Telescope(observation, horizon, beam), mounts
    )
    if beam and beam.source_jones and sky.directions:
        used = np.concatenate([np.asarray(each.sources, int) for each in sky.directions])
        for image in () if is_intrinsic else sky.images:
            used = used[~image.own(used)]
        for notice in beam.source_jones.notices(sky.sources.take(used)):
            listener(notice)
    if provider.turned and settings.parallactic_angle == "auto":
        text = (
            f"The feeds turn against the sky, so the polarisation of {listing(provider.turned)} is "
            "turned by the parallactic angle. Give --parallactic-angle off if the data have been "
            "corrected for it, or to use gains of DP3, SAGECal or sagecal-cli 0.1.0."
        )
        listener(info("feeds-turned", text, directions=provider.turned))
    return provider


def too_many_directions(model: SkyModel, count: int, observation: Observation) -> Iterator[Notice]:
    """Warn if the ``count`` of directions that are solved for is above that of the stations.

    N stations give N(N − 1)/2 baselines for N gains in each direction, so one sample of each
    determines (N − 1)/2 directions. More are told apart only as the baselines change in a cell.
    """
    # The ANTENNA table may list stations that took no part.
    baselines = observation.row_count / len(observation.slot_time_s)
    stations = min(len(observation.stations), round(0.5 + math.sqrt(0.25 + 2 * baselines)))
    if count > max(stations, _FEW_DIRECTIONS):
        alone = sum(len(each.sources) == 1 for each in model.sky.directions)
        cause = " A source with no patch is a direction of its own." * (2 * alone > count)
        advised = max((stations - 1) // 2, 1)
        text = (
            f"{count:,} directions are far more than {stations} stations can tell apart at one "
            f"time and frequency (about {advised}). Unless the cells are large, their gains will "
            f"fit noise and faint sky away, and solving is slow.{cause} Group the sources into "
            f"fewer with --directions N, such as {min(advised, 10)}, or with --clusters FILE."
        )
        yield warning("too-many-directions", text, directions=count, stations=stations)

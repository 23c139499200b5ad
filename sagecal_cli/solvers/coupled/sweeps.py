"""SAGE over a window: from a search for the right turns to the least of the cost and the prior."""

import contextlib
import copy
import itertools
import threading
from collections.abc import Callable, Sequence

import numpy as np

from sagecal_cli.gains.curves import power
from sagecal_cli.gains.search import turns_for_one_clock
from sagecal_cli.gains.tracks.curved import Track
from sagecal_cli.gains.tracks.phases import Dispersion
from sagecal_cli.kernels.convergence import MOST_SWEEPS
from sagecal_cli.kernels.runtime import stop_if_abandoned
from sagecal_cli.solvers.batch import ROUNDING, has_converged, tolerance_share
from sagecal_cli.solvers.coupled.coupling import DirectionTrack
from sagecal_cli.solvers.coupled.design import Design

# All stations move at once, so a whole step may overshoot.
_LENGTH = 0.9
_MOST_MOMENTUM = 0.6
_LEARNING_ROUNDS = 3
# Gains are near their start if, added over the stations, they keep this share of their size.
_COHERENT, _MOST_VISITS = 0.5, 12
# If so many visits leave the brightest direction this share of its gains, the others follow.
_AMPLITUDE_VISITS, _MUCH_FAINTER = 3, 0.85
# The search ends when a sweep changes the cost by less than this share.
_SETTLED, _MOST_SEARCHES = 0.03, 5
# Searches reach half as far once a sweep of them has multiplied the cost by this, and a round that
# has done so is undone, down to this reach.
_SWINGING, _LEAST_REACH = 1.2, 0.05
# An M step on fewer gains than this is many short calls of NumPy. Threads that made them at the
# same time would take longer passing the interpreter's lock to and fro than if they took turns.
_FEW_GAINS, _TURNS = 30_000, threading.Lock()


class Sweeps:
    """Moves ``directions`` in a design, the brightest first.

    Attributes
    ----------
    history : the cost and the penalty together, after each sweep since the search.
    count : all the sweeps that were made.
    """

    def __init__(
        self, design: Design, directions: Sequence[DirectionTrack], free: np.ndarray
    ) -> None:
        self.design, self.directions, self._values = (
            design,
            directions,
            float(design.baseline_counts.sum()),
        )
        self.history: list[float] = []
        self.count, self.is_converged, self._reach = 0, True, 1.0
        brightness = design.model_energy
        self.use(design)
        self.order = [
            k
            for k in np.argsort(-brightness, kind="stable").tolist()
            if free[k] and brightness[k] > 0
        ]

    def use(self, design: Design) -> None:
        """Put all the tracks' gains into a design."""
        self.design = design
        for k in range(len(self.directions)):
            self._move(k)

    def _move(self, k: int) -> None:
        self.design.move(k, self.directions[k].spread(self.directions[k].track.gains))

    def slopes(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        z, h = self.design.slopes(k)
        return self.directions[k].own(z), self.directions[k].own(h)

    def _sweep(self, maximise: Callable[..., None], visits: int = 1) -> None:
        """Give each direction its E step, and the M step ``maximise(k, track, z, h, visit)``."""
        stop_if_abandoned()
        self.count += 1
        for k, visit in itertools.product(self.order, range(visits)):
            z, h = self.slopes(k)
            with _TURNS if z.size < _FEW_GAINS else contextlib.nullcontext():
                maximise(k, self.directions[k].track, z, h, visit)
            self._move(k)

    def unknown_count(self) -> float:
        return float(sum(self.directions[k].track.unknowns().sum() for k in self.order))

    def cost(self) -> float:
        penalty = sum(self.directions[k].track.penalty() for k in self.order)
        return self.design.cost() + penalty * self.design.unit

    def _variance(self, unknown_count: float = 0) -> float:
        """Return that of the noise, in the units of the slopes."""
        cost = max(self.design.cost(), ROUNDING * self.design.total_energy)
        return cost / self.design.unit / max(self._values - unknown_count, 1)

    def start(self) -> None:
        """Search for each direction's turns, again as the others come right, and set the priors."""
        is_far = bool(self.order) and self._bring_in()
        if is_far:
            self._settle_phases()
        count = 0
        while count < _MOST_SEARCHES:
            tracks, most = self._kept(), _SWINGING * self.design.cost()
            is_settled = self._search(count, visits=1 + (is_far or count > 0))
            # Where many directions look alike, their searches can drive each other away. The first
            # may raise the cost for good reason, since the start need not be smooth.
            most = most if count else max(most, self.design.total_energy)
            if self.design.cost() > most and self._reach > _LEAST_REACH:
                self._go_back(tracks)
                self._reach /= 2
            else:
                count = _MOST_SEARCHES if is_settled else count + 1
        self._agree_on_clocks()
        for _ in range(_LEARNING_ROUNDS * any(self.directions[k].to_learn for k in self.order)):
            self.weigh()
            self._learn_widths()
        self.weigh()

    def _kept(self) -> list[Track]:
        return [copy.copy(direction.track) for direction in self.directions]

    def _go_back(self, tracks: Sequence[Track]) -> None:
        for k in self.order:
            self.directions[k].track = tracks[k]
            self._move(k)

    def _settle_phases(self) -> None:
        """Go by half steps, which cannot swing to and fro where directions look alike."""
        for _ in range(_MOST_VISITS):
            before = self._variance()
            self._sweep(
                lambda _, track, z, h, __, v=before: track.find_phases(z / 2, h, v), visits=2
            )
            if not self._variance() < (1 - _SETTLED) * before:
                break

    def _search(self, count: int, visits: int) -> bool:
        """Make a sweep that explores and one that searches. Say if the second changed little."""
        first = self._variance()

        def explore(_: int, track: Track, z: np.ndarray, h: np.ndarray, visit: int) -> None:
            track.explore(_with_some_held(z * self._reach, visit * (count + 1)), h, first)

        self._sweep(explore, visits)
        before = self._variance()
        self._reach /= 1 + (before > _SWINGING * first)
        self._sweep(lambda _, track, z, h, __: track.search(z * self._reach, h, before))
        return not abs(self._variance() - before) > _SETTLED * before

    def _learn_widths(self) -> None:
        design, variance = self.design, self._variance(self.unknown_count())
        # Stations go to two sides in pairs, since the fields of a LOFAR station see the same sky.
        every, sides = design.weights, design.pairs // 2 % 2

        def learn(k: int, track: Track, z: np.ndarray, h: np.ndarray, _: int) -> None:
            design.weights = every * (sides[:, 0] == sides[:, 1])
            half, design.weights = self.slopes(k), every
            for axis, widths in self.directions[k].to_learn.items():
                track.learn((z, h), half, variance, axis, widths)

        self._sweep(learn)

    def _bring_in(self) -> bool:
        """Say if the gains are far from their start, and if so find the directions one by one.

        A start that is worse than no model at all is taken out first. What it subtracts in error
        would otherwise be mistaken for the sky of the direction whose turn it is.
        """
        (lead, *others), is_wrong = self.order, self.design.cost() > self.design.total_energy
        for k in others if is_wrong else ():
            self.design.move(k, self.directions[k].spread(0 * self.directions[k].track.gains))
        is_far = self._find(lead)
        factor = self._fit_amplitude(lead) if is_far else 1
        for k in others:
            if factor < _MUCH_FAINTER:
                own = self.directions[k]
                own.restart(own.spread(own.track.gains * factor))
            if is_far or is_wrong:
                self._move(k)
            if is_far:
                self._lend(lead, k)
            if is_far and is_wrong:
                self._find(k)
        return is_far

    def _fit_amplitude(self, k: int) -> float:
        """Return the factor that a direction's gains take on. Noise makes a start too loud."""
        track = self.directions[k].track
        before = power(track.gains).mean()
        for _ in range(_AMPLITUDE_VISITS):
            track.explore(*self.slopes(k), self._variance())
            self._move(k)
        return float(np.sqrt(power(track.gains).mean() / before))

    def _find(self, k: int) -> bool:
        """Explore until a direction has settled. Say if its gains have gone far."""
        track, variance = self.directions[k].track, self._variance()
        first = track.gains
        for visit in range(_MOST_VISITS):
            z, h = self.slopes(k)
            track.find_phases(_with_some_held(z, visit), h, variance)
            self._move(k)
            overlap = h * track.gains * first.conj()
            if not abs(overlap.sum(axis=0)).sum() < _COHERENT * abs(overlap).sum():
                return False
            before, variance = variance, self._variance()
            if visit > 1 and not variance < (1 - _SETTLED) * before:
                break
        return True

    def _lend(self, lead: int, k: int) -> None:
        """Start a direction from the gains of the brightest, if those suit it better than its own.

        Stations may differ for a cause that all directions have, such as their clocks. A faint
        direction could not find that alone, since its baselines would not add up.
        """
        direction, track, merits = self.directions[k], self.directions[k].track, []
        for is_lent in (False, True):
            if is_lent:
                direction.restart(self.directions[lead].spread(self.directions[lead].track.gains))
                self._move(k)
            (z, h), g = self.slopes(k), direction.track.gains
            size = np.sum(h * power(g), dtype=float)
            merits.append((np.sum((g.conj() * z).real, dtype=float) + size) / np.sqrt(size))
        if not merits[1] > merits[0]:
            direction.track = track
            self._move(k)

    def weigh(self) -> None:
        """Make a sweep that scales each prior to its curvature. Afterwards the cost is fixed."""

        def weigh(_: int, track: Track, z: np.ndarray, h: np.ndarray, __: int) -> None:
            track.weigh(z, h)
            track.step(z, h, _LENGTH, 0, exact=True)

        self._sweep(weigh)

    def _step_all(self, length: float, momentum: float) -> None:
        self._sweep(lambda _, track, z, h, __: track.step(z, h, length, momentum))

    def _agree_on_clocks(self) -> None:
        tracks = {k: t for k in self.order if isinstance(t := self.directions[k].track, Dispersion)}
        lead = next(iter(tracks.values()), None)
        if lead is not None and lead.laws == ("tec", "clock"):
            alike = {k: t for k, t in tracks.items() if t.has_data.shape == lead.has_data.shape}
            turns = turns_for_one_clock([track.fit for track in alike.values()], lead.has_data)
            for (k, track), own in zip(alike.items(), turns, strict=True):
                track.turn_by(own)
                self._move(k)

    def converge(self, sweeps: int | None = None) -> None:
        """Sweep with momentum until the cost has converged, or as often as is asked.

        A sweep that raises the cost is undone, and the next is more careful.
        """
        costs, length, streak = [self.cost()], _LENGTH, 0
        share = float(tolerance_share(np.array(self._values), np.array(self.unknown_count())))
        least = ROUNDING * self.design.total_energy
        self.is_converged = not self.order or sweeps is not None
        while self.order and len(costs) <= (sweeps or MOST_SWEEPS) and np.isfinite(costs[-1]):
            before, momentum = self._kept(), min(streak / (streak + 3), _MOST_MOMENTUM)
            self._step_all(length, momentum)
            cost, streak = self.cost(), streak + 1
            tolerance = max(share * costs[-1], least)
            if not cost <= costs[-1] + tolerance / 100:
                self._go_back(before)
                length, streak = length * (1 if momentum else 0.5), 0
                # Where even half a step raises the cost by next to nothing, rounding does that.
                is_rounding = length < _LENGTH / 2 and cost <= costs[-1] + tolerance
                if length > 0.01 * _LENGTH and not is_rounding:
                    continue
                self.is_converged = True
                break
            costs.append(min(cost, costs[-1]))
            if sweeps is None and has_converged(costs, tolerance):
                self.is_converged = True
                break
        self.history += costs[1:] or costs


def _with_some_held(z: np.ndarray, turn: int) -> np.ndarray:
    """Two equal camps of stations would swap places for ever, so later a third stand still."""
    return z * ((np.arange(len(z)) + turn) % 3 > 0)[:, None, None, None] if turn else z

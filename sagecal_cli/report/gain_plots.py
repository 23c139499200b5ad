"""Gains as one byte each, which the page draws for whichever direction its reader chooses.

A picture for each of a hundred directions would make the page large and slow to write.
"""

import base64
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from sagecal_cli.core.events import utc
from sagecal_cli.diagnostics.gain_cuts import GainCut
from sagecal_cli.diagnostics.run import Json
from sagecal_cli.gains.model import SCALAR
from sagecal_cli.gains.models import MODES
from sagecal_cli.report import style
from sagecal_cli.report.contents import Contents

#: Bytes below these two codes are evenly spaced values.
DROPPED, INVALID = 254, 255
_TOP_LEVEL = DROPPED - 1
_COLOUR_MAPS = {"amplitude": "viridis", "phase": "twilight_shifted"}
_CODE_COLOURS = [(0.93, 0.94, 0.95), (0.95, 0.45, 0.5)]
#: A few wild gains must not flatten the colours of all the others.
_CLIPPED_PERCENT = 0.5
#: The phases of slow gains are a few degrees, which a scale of a whole turn would not show.
_PHASE_LIMITS_DEG = (10, 30, 180)
_MOST_STATION_LABELS = 64


@dataclass(frozen=True, eq=False)
class GainMaps:
    """The gains of ``contents``, ready to draw. Phases are relative to one healthy station."""

    contents: Contents

    @cached_property
    def hands(self) -> list[str]:
        survey = self.contents.survey
        names = ["R", "L"] if survey and survey.circular_feeds else ["X", "Y"]
        model = MODES.get(self.contents.run.summary["settings"].get("mode", ""))
        return [" and ".join(names)] if model and model.form == SCALAR else names

    @cached_property
    def reference(self) -> int:
        valid = sum(np.isfinite(cut.diagonal).sum(axis=(0, 1, 3)) for cut in self.contents.gains)
        return int(np.argmax(valid * np.array([not row.fault for row in self.contents.stations])))

    @cached_property
    def amplitude_range(self) -> np.ndarray:
        """The ends of each direction's scale, (dir, 2)."""
        ends = []
        for parts in zip(*(cut.diagonal for cut in self.contents.gains), strict=True):
            amplitude = np.abs(np.concatenate([part.ravel() for part in parts]))
            amplitude = amplitude[amplitude > 0] if (amplitude > 0).any() else np.ones(1)
            low, high = np.percentile(amplitude, [_CLIPPED_PERCENT, 100 - _CLIPPED_PERCENT])
            ends.append((low, high) if high > 1.01 * low else (0.99 * low, 1.01 * high))
        return np.array(ends, float)

    @cached_property
    def phase_limit_deg(self) -> np.ndarray:
        """The end of each direction's scale, the narrowest that holds all its phases, (dir,)."""
        sizes = [np.nan_to_num(np.abs(self._phase_deg(cut))) for cut in self.contents.gains]
        largest = np.max([size.max(axis=(1, 2, 3)) for size in sizes], axis=0)
        return np.take(_PHASE_LIMITS_DEG, np.searchsorted(_PHASE_LIMITS_DEG[:-1], largest))

    def _phase_deg(self, cut: GainCut) -> np.ndarray:
        gain = cut.diagonal[:, : len(self.hands)]
        reference_deg = np.nan_to_num(np.angle(gain[:, :, self.reference, None], deg=True))
        return (np.angle(gain, deg=True) - reference_deg + 180) % 360 - 180

    def levels(self, cut: GainCut) -> np.ndarray:
        """Return uint8 (dir, hand, amplitude or phase, ant, step)."""
        gain = cut.diagonal[:, : len(self.hands)]
        low, high = self.amplitude_range.T[:, :, None, None, None]
        phase = self._phase_deg(cut) / self.phase_limit_deg[:, None, None, None]
        shares = [(np.abs(gain) - low) / (high - low), (phase + 1) / 2]
        level = np.round(_TOP_LEVEL * np.clip(shares, 0, 1))
        level[:, gain == 0] = DROPPED
        level[:, ~np.isfinite(gain)] = INVALID
        return np.moveaxis(level, 0, 2).astype(np.uint8)

    def axis(self, cut: GainCut) -> Json:
        """Return the positions of a cut's steps, their label, and what is held fixed."""
        if cut.axis == "time":
            clock = style.Clock(self.contents)
            at, label, held = clock(cut.at), clock.label, f"{cut.held_at / 1e6:.6g} MHz"
        else:
            at, label, held = cut.at / 1e6, "frequency (MHz)", f"{utc(cut.held_at)} UTC"
        return {"name": cut.axis, "at": at.round(4).tolist(), "label": label, "held": held}

    def for_page(self) -> Json:
        """Return what ``gains.js`` reads."""
        return {
            "directions": [row.name for row in self.contents.directions],
            "stations": [row.name for row in self.contents.stations],
            "hands": self.hands,
            "reference": self.reference,
            "amplitudeRange": self.amplitude_range.tolist(),
            "phaseRange": np.outer(self.phase_limit_deg, [-1, 1]).tolist(),
            "codes": {"dropped": DROPPED, "invalid": INVALID},
            "palettes": [_palette(name).tolist() for name in _COLOUR_MAPS.values()],
            "cuts": [
                self.axis(cut) | {"levels": base64.b64encode(self.levels(cut).tobytes()).decode()}
                for cut in self.contents.gains
            ],
        }

    def figures(self) -> Iterator[tuple[str, Figure]]:
        """Yield a file name and a figure for each cut and direction.

        Laying out the axes takes most of the time, so one figure is filled again and again.
        """
        for cut in self.contents.gains:
            figure, levels, held = self._empty_figure(cut), self.levels(cut), self.axis(cut)["held"]
            images = [axes.images[0] for axes in figure.axes[: 2 * len(self.hands)]]
            for index, row in enumerate(self.contents.directions):
                for amplitude, phase in zip(images[::2], images[1::2], strict=True):
                    amplitude.set_clim(*self.amplitude_range[index])
                    phase.set_clim(-self.phase_limit_deg[index], self.phase_limit_deg[index])
                maps = levels[index].reshape(-1, *levels.shape[-2:])
                for axes, level, name in zip(figure.axes, maps, [*_COLOUR_MAPS] * 2, strict=False):
                    axes.images[0].set_data(_palette(_COLOUR_MAPS[name])[level])
                figure.suptitle(f"Gains toward {style.short(row.name)}, at {held}")
                yield f"gains-{cut.axis}-{index + 1:03d}", figure
                figure.set_layout_engine("none")

    def _empty_figure(self, cut: GainCut) -> Figure:
        names, axis = [row.name for row in self.contents.stations], self.axis(cut)
        figure = style.new_figure(np.clip(1.5 + 0.11 * len(names), 4, 8))
        panels = figure.subplots(1, 2 * len(self.hands), sharey=True)
        titles = [(hand, name) for hand in self.hands for name in _COLOUR_MAPS]
        blank = np.zeros(cut.diagonal.shape[2:])
        for axes, (hand, name) in zip(panels, titles, strict=True):
            look = {"aspect": "auto", "interpolation": "nearest", "vmin": -180, "vmax": 180}
            drawn = axes.imshow(blank, cmap=_COLOUR_MAPS[name], **look)
            figure.colorbar(
                drawn, location="top", label=f"{hand} {name}" + " (°)" * (name == "phase")
            )
            style.name_ticks(axes.xaxis, [f"{value:.6g}" for value in axis["at"]], 4)
            axes.grid(False)
        style.name_ticks(panels[0].yaxis, names, _MOST_STATION_LABELS)
        figure.supxlabel(axis["label"], fontsize=10)
        return figure


def _palette(name: str) -> np.ndarray:
    """Return the colour of each byte, uint8 (256, 3)."""
    colours = np.vstack([colormaps[name](np.linspace(0, 1, DROPPED))[:, :3], _CODE_COLOURS])
    return np.round(255 * colours).astype(np.uint8)

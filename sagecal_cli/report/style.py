"""The look that all plots share, and their way to PNG."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from typing import Any, Literal

import matplotlib.style
import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from sagecal_cli.core.events import utc
from sagecal_cli.report.contents import Contents

BEFORE, AFTER, INK, MUTED = "#d98a1f", "#1f6fb2", "#1c2733", "#8793a0"
GOOD, CAUTION, BAD = "#2b8a5a", "#b7791f", "#c92a3a"
STATUS_COLOURS = {"solved": AFTER, "unconverged": BEFORE, "failed": BAD, "worse": "#8e3bb5"}

_WIDTH_INCHES, _DOTS_PER_INCH = 11.0, 130
_LONGEST_LABEL = 18
_MOST_TICK_LABELS = 72
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_STYLE = {
    # A name such as $a_$ is text, not a formula.
    "text.parse_math": False,
    "font.size": 9.5,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": MUTED,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e9edf1",
    "legend.frameon": False,
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"), INK),
    **dict.fromkeys(("xtick.color", "ytick.color"), MUTED),
}


@contextlib.contextmanager
def plotting() -> Iterator[None]:
    """Draw in the report's style, whatever the user's matplotlibrc says."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # A name in a script that the font lacks is still legible in the page's tables.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def new_figure(
    height_inches: float, layout: Literal["constrained", "compressed"] = "constrained"
) -> Figure:
    return Figure(figsize=(_WIDTH_INCHES, height_inches), layout=layout)


def to_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
    return buffer.getvalue()


def short(name: str) -> str:
    """Return a name as a label of one short line."""
    text = "".join(letter if letter.isprintable() else "?" for letter in name)
    return text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 6]}…{text[-5:]}"


def name_ticks(axis: Any, names: list[str], most: int = _MOST_TICK_LABELS, **style: Any) -> None:
    """Label positions 0, 1, … with their names, or every so many of them."""
    shown = range(0, len(names), -(-len(names) // most))
    size = 9 if len(shown) <= most // 3 else 7
    axis.set_ticks(shown, [short(names[index]) for index in shown], fontsize=size, **style)


def logarithmic(axes: Any, which: str, values: np.ndarray) -> None:
    """Give "x" or "y" a logarithmic scale, if the values need one."""
    positive = values[np.isfinite(values) & (values > 0)]
    if not len(positive) or positive.max() < 4 * positive.min():
        if which == "y":
            axes.set_ylim(0, 1.15 * positive.max() if len(positive) else 1)
        return
    axes.set(**{f"{which}scale": "log"})
    axis = getattr(axes, f"{which}axis")
    if positive.max() < 200 * positive.min():
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    plain = positive.min() >= 1e-4 and positive.max() < 1e5
    axis.set_major_formatter("{x:g}" if plain else ticker.FuncFormatter(_as_power))
    axis.set_minor_locator(ticker.NullLocator())


def _as_power(value: float, position: int) -> str:
    mantissa, exponent = f"{value:.0e}".split("e")
    power = "10" + str(int(exponent)).translate(_SUPERSCRIPTS)
    return power if mantissa == "1" else f"{mantissa}×{power}"


class Clock:
    """A time axis that counts from the start of the observation, in a unit that suits it."""

    def __init__(self, contents: Contents) -> None:
        time_s, self._start_s = contents.run.time_s, contents.run.start_s
        if contents.survey and not len(time_s):
            time_s = contents.survey.by_time.at
            self._start_s = time_s[0]
        units = [(86400, "days"), (3600, "hours"), (60, "minutes")]
        span_s = time_s.max() - self._start_s
        self._unit_s, name = next((u for u in units if span_s > 3 * u[0]), (1, "seconds"))
        self.label = f"{name} after {utc(self._start_s)} UTC"

    def __call__(self, time_mjd_s: np.ndarray) -> np.ndarray:
        return (time_mjd_s - self._start_s) / self._unit_s

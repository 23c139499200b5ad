"""The flags of ``sagecal`` and ``sagecal-mpi``: their types, defaults and what becomes of each."""

import getopt
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener
from sagecal_cli.options.schema import last_of

#: translated: `legacy_translation` gives it a native form.
#: tuning: it steers only SAGECal's own solver or hardware, and gets a notice.
#: refused: it changes the result and has no equivalent, so only its default is accepted.
Fate = Literal["translated", "tuning", "refused"]


@dataclass(frozen=True)
class Flag:
    """``parse`` is None for a flag that takes no value."""

    parse: Callable[[str], Any] | None
    default: Any
    fate: Fate
    meaning: str


def _whole(least: float = -math.inf, most: float = math.inf) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not least <= int(text) <= most:
            raise ValueError
        return int(text)

    return parse


def _amount(text: str) -> float:
    if not 0 <= float(text) < math.inf:
        raise ValueError
    return float(text)


def _spatial(text: str) -> int:
    """Return the order of the spatial model."""
    ridge, lasso, order, iterations, cadence = text.split(",")
    _amount(ridge), _amount(lasso), _whole(1)(iterations), _whole(1)(cadence)
    return _whole(1)(order)


def _diagnostics(text: str) -> int | tuple[int, float]:
    """Until 2025 -D was a switch whose code had been turned off. In sagecal-mpi it is id,gamma."""
    cluster, comma, penalty = text.partition(",")
    return (int(cluster), _amount(penalty)) if comma else max(int(text), 0)


FLAGS = {
    "d": Flag(str, None, "translated", "the Measurement Set"),
    "f": Flag(str, None, "translated", "a file that lists Measurement Sets, or a pattern"),
    "s": Flag(str, None, "translated", "the sky model"),
    "c": Flag(str, None, "translated", "the cluster file"),
    "F": Flag(_whole(0), 1, "translated", "the sky's format, 0 or 1, which its content tells"),
    "p": Flag(str, None, "translated", "the solutions to write, or with -a to read"),
    "q": Flag(str, None, "translated", "the solutions to start from"),
    "I": Flag(str, "DATA", "translated", "the input column"),
    "O": Flag(str, "CORRECTED_DATA", "translated", "the output column"),
    "t": Flag(_whole(1), 120, "translated", "the time slots in a tile, 1 or more"),
    "n": Flag(_whole(1), None, "translated", "the number of threads, 1 or more"),
    "x": Flag(_amount, 0.0, "translated", "the shortest baseline to fit, in wavelengths"),
    "y": Flag(_amount, 1e8, "translated", "the longest baseline to fit, in wavelengths"),
    "b": Flag(_whole(0), 0, "translated", "1 to solve each channel, or 0"),
    "w": Flag(_whole(1), 1, "translated", "the number of mini-bands, with -N"),
    "B": Flag(_whole(0, 6), 0, "translated", "LOFAR's beam: 1, 4 array; 2, 5 full; 3, 6 element"),
    "a": Flag(_whole(0, 3), 0, "translated", "0 to solve, 1 to predict, 2 to add, 3 to subtract"),
    "z": Flag(str, None, "translated", "a file of cluster ids to leave out, with -a"),
    "k": Flag(_whole(), -99999, "translated", "the id of the cluster to correct for"),
    "o": Flag(_amount, 1e-9, "translated", "what -k adds to the diagonal before inverting"),
    "J": Flag(_whole(0), 0, "translated", "1 to correct only phases, or 0"),
    "j": Flag(_whole(0, 6), 5, "translated", "the solver: 0, 1, 4 Gaussian; 2, 3, 5, 6 robust"),
    "A": Flag(_whole(0), 1, "translated", "above 1 for a consensus, which runs until it converges"),
    "P": Flag(_whole(1), 2, "translated", "the terms of the consensus polynomial"),
    "r": Flag(_amount, 5.0, "translated", "the consensus penalty"),
    "G": Flag(str, None, "translated", "a file of each cluster's consensus penalty"),
    "V": Flag(None, False, "translated", "print details"),
    "e": Flag(_whole(0), 3, "tuning", "the number of EM sweeps"),
    "g": Flag(_whole(0), 2, "tuning", "the iterations for each cluster"),
    "l": Flag(_whole(0), 10, "tuning", "the number of LBFGS iterations"),
    "m": Flag(_whole(), 7, "tuning", "the length of LBFGS's memory"),
    "R": Flag(_whole(), 1, "tuning", "1 to randomise, or 0"),
    "L": Flag(_amount, 2.0, "tuning", "the least degrees of freedom of Student's t"),
    "H": Flag(_amount, 30.0, "tuning", "the most degrees of freedom of Student's t"),
    "N": Flag(_whole(0), 0, "tuning", "the number of stochastic epochs"),
    "M": Flag(_whole(0), 1, "tuning", "the number of minibatches"),
    "C": Flag(_whole(0), 0, "tuning", "1 to adapt the consensus penalty, or 0"),
    "u": Flag(_amount, 0.1, "tuning", "the federated and spatial penalty"),
    "E": Flag(_whole(0), 0, "tuning", "1 to predict on a GPU, or 0"),
    "S": Flag(_whole(0), None, "tuning", "the GPU's heap, in MB"),
    "Q": Flag(_whole(0, 3), 2, "translated", "the basis of the consensus polynomial: 0 to 3"),
    "U": Flag(
        _whole(0), 0, "translated", "1 to subtract the polynomial's gains, 0 a sub-band's own"
    ),
    "W": Flag(_whole(), 0, "translated", "1 to give short baselines less weight, or 0"),
    "K": Flag(_whole(), 0, "translated", "the number of tiles to skip"),
    "T": Flag(_whole(), 0, "translated", "the tile to stop before, or 0"),
    "X": Flag(_spatial, None, "translated", "a prior over the sky: L2,L1,order,iterations,cadence"),
    "D": Flag(_diagnostics, 0, "translated", "0, 1 or 2, none of which has an effect; or id,gamma"),
    "i": Flag(_whole(), 0, "refused", "influence diagnostics"),
}


class Given(dict[str, Any]):
    """The flags on a command line, by letter. Looking up any other gives its default."""

    def __missing__(self, letter: str) -> Any:
        return FLAGS[letter].default

    def changed(self, letters: str) -> list[str]:
        """Return, as ``-x``, those of the letters that are not at their default."""
        return [f"-{letter}" for letter in letters if self[letter] != FLAGS[letter].default]


def parse_flags(words: Sequence[str], listener: Listener) -> Given:
    """Read a command line as SAGECal's getopt does, and refuse what has no equivalent."""
    letters = "".join(letter + ":" * bool(flag.parse) for letter, flag in FLAGS.items())
    try:
        pairs, rest = getopt.gnu_getopt(list(words), letters)
    except getopt.GetoptError as error:
        raise InputError(
            f"{error.msg}.\nsagecal-cli legacy --help lists SAGECal's flags."
        ) from error
    if rest:
        raise InputError(
            f'"{rest[0]}" follows no flag.\n'
            "Give each flag one value, and put a pattern after -f in quotes."
        )
    given = Given()
    for name, text in pairs:
        flag = FLAGS[name[1]]
        try:
            given[name[1]] = flag.parse(text) if flag.parse else True
        except ValueError:
            raise InputError(
                f"{name} {text}: this value is not accepted.\nGive {flag.meaning}."
            ) from None
    for letter in given:
        last_of(f"-{letter}", [text for name, text in pairs if name[1] == letter], listener)
    refused = [
        f"-{letter} ({flag.meaning})"
        for letter, flag in FLAGS.items()
        if flag.fate == "refused" and given.changed(letter)
    ]
    is_diffuse = isinstance(given["D"], tuple) and "X" in given
    refused += ["-D with -X (a diffuse cluster for the spatial model)"] * is_diffuse
    if refused:
        raise InputError(
            f"{refused[0]} changes the result and has no equivalent here.\n"
            "Leave it out, if the job may run without it."
        )
    return given

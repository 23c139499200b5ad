"""The options that keep a fit from absorbing the sky that is not in the catalogue."""

from dataclasses import dataclass
from typing import Any, ClassVar

from sagecal_cli.core.errors import InputError
from sagecal_cli.options.schema import SWITCH, Kind, Named, integer, named, number, option

_POSITIVE = number(1e-30, 1e30)


def _penalty(value: Any) -> float | Named:
    return (named(_POSITIVE) if "=" in str(value) else _POSITIVE).parse(value)


@dataclass(frozen=True)
class ProtectionSettings:
    GROUP: ClassVar[str] = "Keeping the faint sky"

    consensus: int | None = option(
        integer(1, 32),
        None,
        "Tie the gains of all sub-bands to a polynomial in frequency of N terms. Every channel "
        "block of every window and Measurement Set is a sub-band.",
    )
    penalty: tuple[float | Named, ...] = option(
        Kind("X|NAME=X", _penalty),
        (),
        "With --consensus, the ADMM penalty, for all directions or for one. It sets the speed "
        "of convergence. Default: from the curvature of each direction's cost.",
        repeatable=True,
    )
    cross_fit: int | None = option(
        integer(2, 100),
        None,
        "Subtract from each of N sets of baselines a model fitted to the others. This keeps the "
        "faint sky and adds noise; 10 is a good number.",
    )
    measure_suppression: bool = option(
        SWITCH, False, "Report the share of a faint source's flux that the fit absorbs."
    )

    @property
    def is_asked(self) -> bool:
        return bool(self.consensus or self.cross_fit or self.measure_suppression)

    def __post_init__(self) -> None:
        if self.penalty and not self.consensus:
            raise InputError("--penalty needs --consensus.")
        names = [item.name if isinstance(item, Named) else None for item in self.penalty]
        for name in names:
            if names.count(name) > 1:
                subject = f'"{name}"' if name else "all directions"
                raise InputError(f"--penalty is given more than once for {subject}. Give one.")

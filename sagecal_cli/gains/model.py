"""A gain model says which Jones matrices a solve may choose from.

The solvers, their kernels, the ambiguity and the files of solutions all work from this one
description, and know no model by name. ``--help`` imports it, so it imports no numerical library.
"""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from numpy import ndarray

#: The forms of a matrix, each given as its number of independent elements.
FULL, DIAGONAL, SCALAR = 4, 2, 1
FORM_NAMES = {FULL: "full", DIAGONAL: "diagonal", SCALAR: "scalar"}


@dataclass(frozen=True)
class GainModel:
    """Matrices of one ``form`` whose elements are Σ x_j · axes[j], with real parameters x_j.

    Attributes
    ----------
    axes : perpendicular complex numbers of modulus 1. The default gives any complex number.
    least : a lower bound on each parameter.
    unit_modulus : whether each element is held to a modulus of 1.
    laws : the phase, or the angle of a rotation, is a sum of these across the band. Each is named
        as its table in an H5parm: "tec", "clock", "rotationmeasure", or "phase" for a constant.
    rotation : "alone" for a rotation matrix, and "diagonal" for a diagonal matrix times one.
    has_layer : whether the phases have the ionosphere as their prior.

    The elements of a full matrix are solved together, and cannot be restricted in these ways.
    """

    form: int
    axes: tuple[complex, ...] = (1, 1j)
    least: float = -math.inf
    unit_modulus: bool = False
    laws: tuple[str, ...] = ()
    rotation: str = ""
    has_layer: bool = False

    def __post_init__(self) -> None:
        if self.form == FULL and self.is_restricted:
            raise ValueError("the elements of a full matrix cannot be restricted")

    @property
    def is_restricted(self) -> bool:
        """Whether some complex numbers are not allowed as elements."""
        return len(self.axes) < 2 or self.least > -math.inf or self.unit_modulus

    @property
    def has_fixed_amplitude(self) -> bool:
        """Whether it can only turn the model, and not scale it."""
        return self.unit_modulus or self.rotation == "alone"

    @property
    def has_tables(self) -> bool:
        """Whether its parameters are saved, and not its matrices. Only coupled solves have it."""
        return bool(self.laws or self.rotation)

    @property
    def is_coupled(self) -> bool:
        """Whether no cell can be solved on its own."""
        return self.has_tables or self.has_layer

    @property
    def unknowns(self) -> float:
        """The complex parameters of one matrix. A real one counts as half."""
        return self.form * (len(self.axes) - self.unit_modulus) / 2

    @property
    def free_turns(self) -> int:
        """The real parameters of the unitary T for which J T is of this model whenever J is."""
        is_free = len(self.axes) == 2 and self.least == -math.inf and not self.is_coupled
        return self.form if is_free else 0

    def limited_to(self, correlations: Iterable[bool]) -> "GainModel":
        """Return this model in the most general form that some correlations determine."""
        xx, xy, yx, yy = correlations
        form = SCALAR if not (xx and yy) else FULL if xy or yx else DIAGONAL
        return self if self.rotation else dataclasses.replace(self, form=min(form, self.form))

    def nearest(self, jones: "ndarray", unit: "ndarray | float" = 1.0) -> "ndarray":
        """Return the allowed matrices nearest to ``jones`` (..., 2, 2). Zeros stay zero.

        ``unit`` broadcasts to them, and is the number that stands for a gain of 1.
        """
        jones = self.in_form(jones)
        if self.is_restricted:
            present = jones != 0
            jones[...] = self._on_axes(jones, self.least * unit) * present
            if self.unit_modulus:
                jones[...] = _phasor(jones) * unit
        return jones

    def tangent(self, step: "ndarray", jones: "ndarray") -> "ndarray":
        """Return the part of a small change of ``jones`` that keeps them allowed."""
        step = self.in_form(step)
        if self.unit_modulus:
            turn = 1j * _phasor(jones)
            step[...] = turn * (turn.conj() * step).real
        elif self.is_restricted:
            step[...] = self._on_axes(step, -math.inf)
        return step

    def in_form(self, jones: "ndarray") -> "ndarray":
        """Return a copy of ``jones`` with its elements tied or zeroed, as the form asks."""
        jones = jones.copy("K")
        if self.form == SCALAR:
            jones[..., 0, 0] = jones[..., 1, 1] = (jones[..., 0, 0] + jones[..., 1, 1]) / 2
        if self.form != FULL:
            jones[..., 0, 1] = jones[..., 1, 0] = 0
        return jones

    def _on_axes(self, values: "ndarray", least: "ndarray | float") -> "ndarray":
        if len(self.axes) == 2 and self.least == -math.inf:
            return values
        parts = [(values * axis.conjugate()).real.clip(least) * axis for axis in self.axes]
        return sum(parts[1:], parts[0])


def _phasor(values: "ndarray") -> "ndarray":
    size = abs(values)
    return values / (size + (size == 0))


def form_of(jones: "ndarray") -> int:
    """Return the simplest form that holds all the valid ones of some matrices (..., 2, 2)."""
    if (abs(jones[..., 0, 1]) + abs(jones[..., 1, 0]) > 0).any():
        return FULL
    return DIAGONAL if (abs(jones[..., 0, 0] - jones[..., 1, 1]) > 0).any() else SCALAR

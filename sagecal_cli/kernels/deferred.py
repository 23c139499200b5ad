"""What kernels are written with, in a form that imports Numba only if one has to be compiled.

Importing Numba takes longer than a small calibration. So the decorators here only list their
functions, and `compiler` hands the lists to Numba.
"""

import importlib
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

#: The helpers that Numba does not know yet, and likewise the intrinsics with their options.
new_helpers: list[Callable[..., Any]] = []
new_intrinsics: list[tuple[Callable[..., Any], dict[str, bool]]] = []


class _LateModule:
    """A module that is imported when something is taken from it."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        return getattr(importlib.import_module(self._name), attribute)


ir = _LateModule("llvmlite.ir")
types = _LateModule("numba.core.types")
cgutils = _LateModule("numba.core.cgutils")
lane_types = _LateModule("sagecal_cli.kernels.lane_types")


def inlined(function: Function) -> Function:
    """Compile a helper into the kernels that call it. Python can still call it too."""
    new_helpers.append(function)
    return function


def called(function: Function) -> Function:
    """Compile a helper that begins with `keep_apart`, and takes only borrowed arrays."""
    return inlined(function)


def intrinsic(definition: Callable[..., Any] | None = None, **options: bool) -> Any:
    """Define an operation by the code that LLVM is to get, as Numba's ``intrinsic`` does."""
    if definition is None:
        return lambda later: intrinsic(later, **options)
    new_intrinsics.append((definition, options))
    return definition


@intrinsic
def keep_apart(context: Any) -> Any:
    """Call this in a helper that must not be inlined, so that its loops have all the registers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.function.attributes.discard("alwaysinline")
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return types.none(), generate


@intrinsic
def use_wide_vectors(context: Any) -> Any:
    """Call this in a kernel to let its loops use 512-bit registers, where the CPU has them.

    LLVM otherwise stops at 256 bits.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # llvmlite's own add() takes only the attributes that it knows.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.none(), generate

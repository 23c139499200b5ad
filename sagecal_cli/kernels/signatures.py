"""The types of a kernel's arguments, as plain text and lists that JSON can hold.

A kernel is compiled once for each signature. It takes real numbers, arrays, and tuples of those:

    "int64"
    "float32 3d"                         in C's order, and writable
    "float32 3d strided readonly"        or "fortran"
    ["tuple", "int64", "int64"]
    ["module:Class field field", ...]    a named tuple
"""

from typing import Any

import numpy as np

Signature = str | list[Any]

#: Python's own numbers, by the dtype that they count as.
PYTHON_NUMBERS = {"bool": bool, "int64": int, "float64": float}


def signature_of(value: Any) -> Signature:
    kind = type(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc" and value.dtype.isnative:
        flags = value.flags
        layout = "" if flags.c_contiguous else " fortran" if flags.f_contiguous else " strided"
        return f"{value.dtype.name} {value.ndim}d{layout}{'' if flags.writeable else ' readonly'}"
    if kind is tuple:
        return ["tuple", *map(signature_of, value)]
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        name = " ".join([f"{kind.__module__}:{kind.__name__}", *value._fields])
        return [name, *map(signature_of, value)]
    if kind in PYTHON_NUMBERS.values() or isinstance(value, np.bool_ | np.integer | np.floating):
        return np.dtype(kind).name
    raise TypeError(f"a kernel cannot take {getattr(value, 'dtype', kind)!r}")

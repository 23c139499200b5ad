"""Arrays in kernels without Numba's memory management."""

import functools
from typing import Any

from sagecal_cli.kernels.deferred import cgutils, intrinsic, types


@intrinsic
def borrowed(context: Any, arguments: Any) -> Any:
    """Return a kernel's array arguments, or tuples of them, without their reference counts.

    Where a kernel runs through Numba, it would otherwise count with atomic operations whenever a
    loop hands an array to a helper. The caller of the kernel keeps the memory alive.
    """

    def strip(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):
            array = context.make_array(kind)(context, builder, value)
            array.meminfo = cgutils.get_null_value(array.meminfo.type)
            return array._getvalue()
        items = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
        return context.make_tuple(builder, kind, [strip(context, builder, *item) for item in items])

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return strip(context, builder, arguments, values[0])

    return arguments(arguments), generate


@intrinsic
def on_stack(context: Any, shape: Any, dtype: Any) -> Any:
    """Return a small ``np.empty`` that lasts until the kernel returns. Call it outside any loop.

    A kernel cannot use ``np.empty`` itself, since it runs without Numba.
    """
    kind = types.Array(dtype.instance_type, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        element, sizes = context.get_data_type(kind.dtype), cgutils.unpack_tuple(builder, values[0])
        data = builder.alloca(element, functools.reduce(builder.mul, sizes))
        data.align = 64
        strides = [context.get_constant(types.intp, context.get_abi_sizeof(element))]
        for size in sizes[:0:-1]:
            strides.insert(0, builder.mul(strides[0], size))
        array = context.make_array(kind)(context, builder)
        context.populate_array(
            array, data=data, shape=sizes, strides=strides, itemsize=strides[-1], meminfo=None
        )
        return array._getvalue()

    return kind(shape, dtype), generate

"""Complex numbers that fill two vector registers, as a type that kernels can compute with.

The solver does the same small matrix algebra on every baseline. Left to the compiler, loops of
that size are vectorised or not by luck, and their remainders run one element at a time. With
this type the vector axis is explicit, and LLVM maps it to whatever registers the CPU has.

In memory, lanes are the last two axes of a float32 array, (..., 2, LANES): the real parts and
then the imaginary parts. No function here checks an index.
"""

from typing import Any

from sagecal_cli.kernels.deferred import cgutils, intrinsic, ir, lane_types, types
from sagecal_cli.kernels.processor import REGISTER_FLOATS

LANES = REGISTER_FLOATS
#: The float32 values in a cache line.
LINE_FLOATS = 16


def _split(builder: Any, value: Any) -> tuple[Any, Any]:
    return builder.extract_value(value, 0), builder.extract_value(value, 1)


def _join(builder: Any, real: Any, imag: Any) -> Any:
    return builder.insert_value(
        builder.insert_value(lane_types.PAIR(ir.Undefined), real, 0), imag, 1
    )


def _shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), LANES)(list(order)))


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, values, fastmath=("reassoc", "contract", "nsz"))


def _pointers(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any]:
    """Address the two vectors that start at ``array[index]``, the first two arguments."""
    kind, index_kind = signature.args[:2]
    array = context.make_array(kind)(context, builder, arguments[0])
    index = [
        context.cast(builder, value, value_kind, types.intp)
        for value, value_kind in zip(
            cgutils.unpack_tuple(builder, arguments[1]), index_kind, strict=True
        )
    ]
    index += [context.get_constant(types.intp, 0)] * (kind.ndim - len(index))
    shape = cgutils.unpack_tuple(builder, array.shape)
    if kind.dtype == types.float32:  # With these known, neighbouring lanes share a base address.
        shape[-2:] = (context.get_constant(types.intp, size) for size in (2, LANES))
    strides = cgutils.unpack_tuple(builder, array.strides)
    item = cgutils.get_item_pointer2(
        context, builder, array.data, shape, strides, kind.layout, index
    )
    first = builder.bitcast(item, lane_types.FLOATS.as_pointer())
    return first, builder.gep(first, [ir.IntType(32)(1)])


@intrinsic
def load(context: Any, array: Any, index: Any) -> Any:
    """Read the lanes ``array[index]``, or LANES values of a complex64 array from ``index`` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = _pointers(context, builder, signature, arguments)
        halves = [builder.load(pointer, align=4) for pointer in pointers]
        if array.dtype == types.complex64:
            low, high = halves
            halves = [_shuffle(builder, low, high, range(part, 2 * LANES, 2)) for part in (0, 1)]
        return _join(builder, *halves)

    return lane_types.COMPLEX(array, index), generate


@intrinsic
def store(context: Any, array: Any, index: Any, value: Any) -> Any:
    """Write the lanes ``array[index]``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = _pointers(context, builder, signature, arguments)
        for half, pointer in zip(_split(builder, arguments[2]), pointers, strict=True):
            builder.store(half, pointer, align=4)
        return context.get_dummy_value()

    return types.none(array, index, value), generate


@intrinsic
def broadcast(context: Any, number: Any) -> Any:
    """Put one number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = context.cast(builder, arguments[0], number, types.complex64)
        empty, lane = lane_types.FLOATS(ir.Undefined), ir.IntType(32)(0)
        halves = [builder.insert_element(empty, half, lane) for half in _split(builder, value)]
        return _join(builder, *(_shuffle(builder, half, half, [0] * LANES) for half in halves))

    return lane_types.COMPLEX(number), generate


@intrinsic
def total(context: Any, value: Any) -> Any:
    """Add up the lanes, to a complex64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result, single = context.make_complex(builder, types.complex64), ir.FloatType()
        result.real, result.imag = (
            _call(builder, "vector.reduce.fadd", single, single(0), half)
            for half in _split(builder, arguments[0])
        )
        return result._getvalue()

    return types.complex64(value), generate


@intrinsic
def conj(context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real, imag = _split(builder, arguments[0])
        return _join(builder, real, builder.fneg(imag))

    return lane_types.COMPLEX(value), generate


@intrinsic
def times_i(context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real, imag = _split(builder, arguments[0])
        return _join(builder, builder.fneg(imag), real)

    return lane_types.COMPLEX(value), generate


@intrinsic
def negative(context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _join(builder, *map(builder.fneg, _split(builder, arguments[0])))

    return lane_types.COMPLEX(value), generate


@intrinsic
def weighted(context: Any, value: Any, weight: Any) -> Any:
    """Multiply by the real part of ``weight``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factor = builder.extract_value(arguments[1], 0)
        halves = _split(builder, arguments[0])
        return _join(builder, *(builder.fmul(half, factor) for half in halves))

    return lane_types.COMPLEX(value, weight), generate


@intrinsic
def add(context: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _join(builder, *map(builder.fadd, *(_split(builder, value) for value in arguments)))

    return lane_types.COMPLEX(first, second), generate


@intrinsic
def add_product(context: Any, start: Any, first: Any, second: Any) -> Any:
    """Return ``start + first * second``, in four fused operations."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def fused(*values: Any) -> Any:
            return _call(builder, "fmuladd", lane_types.FLOATS, *values)

        (real, imag), (a, b), (c, d) = (_split(builder, value) for value in arguments)
        real = fused(builder.fneg(b), d, fused(a, c, real))
        return _join(builder, real, fused(b, c, fused(a, d, imag)))

    return lane_types.COMPLEX(start, first, second), generate

"""Short vectors as values in kernels: ``a * b + 1`` on lanes is one operation on all of them.

The compiler vectorises only innermost loops, which would put rows inside sources and channels
and send every intermediate through memory. With lanes a kernel treats a few dozen rows as it
would treat one, in registers. LLVM maps them onto whatever the processor has.

Arithmetic takes lanes of one type, or lanes and a number. It is done in the order written,
except that a product and a sum may be fused. An ``index`` is a tuple that names the first of
some consecutive elements of a C-contiguous array, and is not checked.
"""

from typing import Any

from sagecal_cli.kernels.deferred import cgutils, intrinsic, ir, lane_types, types
from sagecal_cli.kernels.processor import REGISTER_FLOATS

#: Two registers of float32, so that one half's latency hides behind the other's work.
LANES = 2 * REGISTER_FLOATS
#: The small cells that `samples` solves side by side. It is the same on every processor.
CELL_LANES = 8


def _call(builder: Any, name: str, vector: Any, result: Any, arguments: list[Any]) -> Any:
    """Call the LLVM intrinsic ``name``, in which ``{}`` stands for the type ``vector``."""
    full_name = name.format(f"v{vector.count}{vector.element.intrinsic_name}")
    prototype = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, prototype, full_name)
    return builder.call(function, arguments)


def _address(context: Any, builder: Any, signature: Any, values: Any, vector: Any) -> Any:
    """Return a pointer to lanes, from the first two arguments: an array and an index."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, values[0])
    index = [
        context.cast(builder, value, kind, types.intp)
        for kind, value in zip(index_type, cgutils.unpack_tuple(builder, values[1]), strict=True)
    ]
    element = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(element, vector.as_pointer())


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, index: Any, width: Any) -> Any:
    """Return ``width`` elements of ``array`` from ``index`` on. The width is a constant."""
    lanes = lane_types.RealLanes(array.dtype, width.literal_value)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(lanes)
        return builder.load(_address(context, builder, signature, values, vector), align=4)

    return lanes(array, index, width), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write ``lanes`` to ``array`` from ``index`` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values, values[2].type)
        builder.store(values[2], address, align=4)
        return context.get_dummy_value()

    return (types.none(array, index, lanes), generate) if array.dtype == lanes.dtype else None


@intrinsic
def add_to_first(typing: Any, array: Any, index: Any, lanes: Any, count: Any) -> Any:
    """Add the first ``count`` lanes to the elements from ``index`` on, and touch no others."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, numbers = values[2].type, ir.VectorType(lane_types.INT32, lanes.width)
        limit = context.cast(builder, values[3], count, types.int32)
        limit = builder.insert_element(numbers(ir.Undefined), limit, lane_types.INT32(0))
        limit = _shuffle(builder, limit, limit, [0] * lanes.width)
        mask = builder.icmp_signed("<", numbers(list(range(lanes.width))), limit)
        address = _address(context, builder, signature, values, vector)
        place = [address, lane_types.INT32(4), mask]
        old = _call(builder, "llvm.masked.load.{}.p0", vector, vector, [*place, vector(None)])
        _call(
            builder,
            "llvm.masked.store.{}.p0",
            vector,
            ir.VoidType(),
            [builder.fadd(old, values[2]), *place],
        )
        return context.get_dummy_value()

    return types.none(array, index, lanes, count), generate


@intrinsic
def gather(typing: Any, array: Any, index: Any, offsets: Any) -> Any:
    """Return the elements of ``array`` that lie ``offsets`` (integer lanes) beyond ``index``."""
    lanes = lane_types.RealLanes(array.dtype, offsets.width)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(lanes)
        first = _address(context, builder, signature, values, vector.element)
        result = vector(ir.Undefined)
        for lane in map(lane_types.INT32, range(lanes.width)):
            address = builder.gep(first, [builder.extract_element(values[2], lane)])
            result = builder.insert_element(result, builder.load(address), lane)
        return result

    return lanes(array, index, offsets), generate


def _shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    order = list(order)
    return builder.shuffle_vector(first, second, ir.VectorType(lane_types.INT32, len(order))(order))


@intrinsic(prefer_literal=True)
def load_complex(typing: Any, array: Any, index: Any, width: Any) -> Any:
    """As `load`, from complex64. It returns the real parts and the imaginary parts."""
    count = width.literal_value
    lanes = lane_types.RealLanes(types.float32, count)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = ir.VectorType(ir.FloatType(), 2 * count)
        both = builder.load(_address(context, builder, signature, values, vector), align=4)
        parts = [_shuffle(builder, both, both, range(n, 2 * count, 2)) for n in range(2)]
        return context.make_tuple(builder, signature.return_type, parts)

    signature = types.UniTuple(lanes, 2)(array, index, width)
    return (signature, generate) if array.dtype == types.complex64 else None


@intrinsic
def store_complex(typing: Any, array: Any, index: Any, real: Any, imag: Any) -> Any:
    """As `store`, to complex64."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        order = (n + part * real.width for n in range(real.width) for part in range(2))
        both = _shuffle(builder, values[2], values[3], order)
        builder.store(both, _address(context, builder, signature, values, both.type), align=4)
        return context.get_dummy_value()

    signature = types.none(array, index, real, imag)
    return (signature, generate) if array.dtype == types.complex64 else None


@intrinsic
def gather_four(typing: Any, array: Any, index: Any, offsets: Any) -> Any:
    """Return four `gather`s, from ``index`` and from each of the three elements after it.

    It loads four elements at a time and transposes them, which takes a third of the operations.
    """
    count = offsets.width
    lanes = lane_types.RealLanes(array.dtype, count)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        element = context.get_value_type(lanes).element
        first = _address(context, builder, signature, values, element)

        def joined(chosen: range) -> Any:
            if len(chosen) == 1:
                address = builder.gep(
                    first, [builder.extract_element(values[2], lane_types.INT32(chosen[0]))]
                )
                four = ir.VectorType(element, 4).as_pointer()
                return builder.load(builder.bitcast(address, four), align=4)
            half = len(chosen) // 2
            return _shuffle(builder, joined(chosen[:half]), joined(chosen[half:]), range(8 * half))

        def mixed(a: Any, b: Any, *order: int) -> Any:
            return _shuffle(builder, a, b, (n + i for n in range(0, count, 4) for i in order))

        a, b, c, d = (joined(range(start, count, 4)) for start in range(4))
        result = []
        for n in (0, 2):
            low, high = (
                mixed(*two, n, count + n, n + 1, count + n + 1) for two in ((a, b), (c, d))
            )
            result += [mixed(low, high, m, m + 1, count + m, count + m + 1) for m in (0, 2)]
        return context.make_tuple(builder, signature.return_type, result)

    return types.UniTuple(lanes, 4)(array, index, offsets), generate


@intrinsic(prefer_literal=True)
def filled(typing: Any, number: Any, width: Any) -> Any:
    """Return float32 lanes that all hold ``number``. The width is a constant."""
    lanes = lane_types.RealLanes(types.float32, width.literal_value)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return lane_types.operands(context, builder, signature, values)[0]

    return lanes(number, width), generate


@intrinsic
def single(typing: Any, lanes: Any) -> Any:
    """Round float64 lanes to float32."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fptrunc(values[0], context.get_value_type(signature.return_type))

    return lane_types.RealLanes(types.float32, lanes.width)(lanes), generate


@intrinsic
def nearest(typing: Any, lanes: Any) -> Any:
    """Round to whole numbers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, "llvm.rint.{}", values[0].type, values[0].type, list(values))

    return lanes(lanes), generate


@intrinsic
def square_root(typing: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, "llvm.sqrt.{}", values[0].type, values[0].type, list(values))

    return lanes(lanes), generate


@intrinsic
def where_less(typing: Any, left: Any, right: Any, chosen: Any, otherwise: Any) -> Any:
    """Return ``chosen`` where ``left < right``, and ``otherwise`` elsewhere."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, yes, no = lane_types.operands(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered("<", a, b), yes, no)

    return left(left, right, chosen, otherwise), generate


@intrinsic
def all_less(typing: Any, lanes: Any, limit: Any) -> Any:
    """Say whether every lane is less than the number ``limit``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bound = lane_types.repeat(
            builder, context.cast(builder, values[1], limit, lanes.dtype), lanes.width
        )
        mask = builder.bitcast(builder.fcmp_ordered("<", values[0], bound), ir.IntType(lanes.width))
        return builder.icmp_signed("==", mask, mask.type(-1))

    return types.boolean(lanes, limit), generate


@intrinsic
def fixed_point(typing: Any, lanes: Any) -> Any:
    """Read the low 32 bits of float64 lanes as a signed number n, from −2³¹ up to 2³¹.

    With n = 2³¹·whole + rest/2, return float32 lanes of rest, which lies in the same range, and
    of (−1)^whole.
    """
    singles = lane_types.RealLanes(types.float32, lanes.width)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        count, floats = lanes.width, context.get_value_type(singles)
        integers = ir.VectorType(lane_types.INT32, count)
        low = builder.trunc(
            builder.bitcast(values[0], ir.VectorType(ir.IntType(64), count)), integers
        )
        rest = builder.add(low, low)
        sign = builder.and_(builder.xor(low, rest), integers([-(2**31)] * count))
        unit = builder.or_(sign, builder.bitcast(floats([1.0] * count), integers))
        parts = builder.sitofp(rest, floats), builder.bitcast(unit, floats)
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(singles, 2)(lanes), generate


def _alter_bits(combine: str, shift: int) -> Any:
    """Return code that combines the bits of float32 lanes with whole numbers, shifted left."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes, whole = values
        integers = ir.VectorType(lane_types.INT32, lanes.type.count)
        shifted = builder.shl(builder.fptosi(whole, integers), integers([shift] * integers.count))
        bits = getattr(builder, combine)(builder.bitcast(lanes, integers), shifted)
        return builder.bitcast(bits, lanes.type)

    return generate


@intrinsic
def times_minus_one_to(typing: Any, lanes: Any, whole: Any) -> Any:
    """Return float32 ``lanes`` times (−1)^whole, for whole numbers of less than 2³¹."""
    return lanes(lanes, whole), _alter_bits("xor", 31)


@intrinsic
def times_two_to(typing: Any, lanes: Any, whole: Any) -> Any:
    """Return float32 ``lanes`` times 2^whole, which must neither overflow nor underflow."""
    return lanes(lanes, whole), _alter_bits("add", 23)


@intrinsic
def packed(typing: Any, high: Any, low: Any) -> Any:
    """Round two float32 lanes to 8 significant bits, and return the bits of both in one."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = ir.VectorType(lane_types.INT32, high.width)
        half, shift = words([2**15] * high.width), words([16] * high.width)
        one, two = (
            builder.lshr(builder.add(builder.bitcast(each, words), half), shift) for each in values
        )
        return builder.bitcast(builder.or_(builder.shl(one, shift), two), values[0].type)

    return high(high, low), generate


@intrinsic
def unpacked(typing: Any, lanes: Any) -> Any:
    """Return the two that were `packed`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = ir.VectorType(lane_types.INT32, lanes.width)
        both = builder.bitcast(values[0], words)
        high = builder.and_(both, words([-(2**16)] * lanes.width))
        low = builder.shl(both, words([16] * lanes.width))
        parts = [builder.bitcast(each, values[0].type) for each in (high, low)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(lanes, 2)(lanes), generate


@intrinsic
def double(typing: Any, lanes: Any) -> Any:
    """Widen float32 lanes to float64."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fpext(values[0], context.get_value_type(signature.return_type))

    return lane_types.RealLanes(types.float64, lanes.width)(lanes), generate


@intrinsic(prefer_literal=True)
def pick(typing: Any, lanes: Any, order: Any) -> Any:
    """Return the lanes that the digits of the constant string ``order`` name."""
    digits = [int(digit) for digit in order.literal_value]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _shuffle(builder, values[0], values[0], digits)

    return lane_types.RealLanes(lanes.dtype, len(digits))(lanes, order), generate


def _prefetching(locality: int) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values, ir.IntType(8))
        prototype = ir.FunctionType(
            ir.VoidType(), [address.type, lane_types.INT32, lane_types.INT32, lane_types.INT32]
        )
        function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
        builder.call(
            function,
            [address, lane_types.INT32(0), lane_types.INT32(locality), lane_types.INT32(1)],
        )
        return context.get_dummy_value()

    return generate


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask for ``array[index]`` to be brought into the cache. It may lie beyond the array."""
    return types.none(array, index), _prefetching(3)


@intrinsic
def prefetch_far(typing: Any, array: Any, index: Any) -> Any:
    """As `prefetch`, into the second-level cache, which is larger and takes more requests."""
    return types.none(array, index), _prefetching(2)

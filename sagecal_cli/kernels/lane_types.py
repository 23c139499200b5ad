"""Numba's types for the values of `lanes` and `complex_lanes`, and the arithmetic of the first."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from sagecal_cli.kernels.processor import REGISTER_FLOATS

INT32 = ir.IntType(32)
FLOATS = ir.VectorType(ir.FloatType(), REGISTER_FLOATS)
PAIR = ir.LiteralStructType([FLOATS, FLOATS])


class RealLanes(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"lanes({dtype}, {width})")


@register_model(RealLanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: RealLanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.width))


class _ComplexLanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_ComplexLanes)
class _ComplexModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, PAIR)


COMPLEX = _ComplexLanes()


def repeat(builder: Any, value: Any, width: int) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, width)(ir.Undefined), value, INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(INT32, width)(None))


def operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Return the arguments, with numbers repeated into lanes of the result's type."""
    lanes = signature.return_type
    return [
        value
        if isinstance(kind, RealLanes)
        else repeat(builder, context.cast(builder, value, kind, lanes.dtype), lanes.width)
        for kind, value in zip(signature.args, values, strict=True)
    ]


def _define_arithmetic(operation: Callable[..., Any], instruction: str) -> None:
    @type_callable(operation)
    def result_type(context: Any) -> Any:
        def of(left: Any, right: Any) -> Any:
            lanes = {kind for kind in (left, right) if isinstance(kind, RealLanes)}
            return lanes.pop() if len(lanes) == 1 else None

        return of

    @lower_builtin(operation, RealLanes, RealLanes)
    @lower_builtin(operation, RealLanes, types.Number)
    @lower_builtin(operation, types.Number, RealLanes)
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        both = operands(context, builder, signature, values)
        return getattr(builder, instruction)(*both, flags=["contract"])


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define_arithmetic(getattr(operator, _name), _instruction)
    _define_arithmetic(getattr(operator, "i" + _name), _instruction)

"""The function through which Python calls a kernel's machine code: see `loading.Entry`.

It checks and unpacks the arguments, and calls the kernel without the interpreter's lock. It uses
Python's C functions, and the layout of arrays in NumPy 2's ``ndarraytypes.h``.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils

from sagecal_cli.kernels.loading import ENTRY_NAME, named
from sagecal_cli.kernels.signatures import PYTHON_NUMBERS, Signature

_BYTE, _INT, _LONG, _DOUBLE = ir.IntType(8), ir.IntType(32), ir.IntType(64), ir.DoubleType()
_OBJECT = _BYTE.as_pointer()
# Fields, each by its offset from the end of an object's header and its type.
_TYPE = -8, _OBJECT
_DATA, _NDIM, _DTYPE, _FLAGS = (0, _OBJECT), (8, _INT), (40, _OBJECT), (48, _INT)
_SHAPE, _STRIDES = (16, _LONG.as_pointer()), (24, _LONG.as_pointer())
_KIND, _BYTE_ORDER, _ITEM_SIZE = (8, _BYTE), (10, _BYTE), (24, _LONG)
_C_ORDER, _F_ORDER, _WRITABLE = 0x1, 0x2, 0x400
# For each kind of number: the type in which it crosses, Python's function that gives it, and its
# letter for Py_BuildValue.
_NUMBERS = {
    "b": (types.int32, "PyObject_IsTrue", "N"),
    "i": (types.int64, "PyLong_AsLongLong", "L"),
    "u": (types.uint64, "PyLong_AsUnsignedLongLongMask", "K"),
    "f": (types.float64, "PyFloat_AsDouble", "d"),
}


def numba_type(signature: Signature) -> Any:
    if isinstance(signature, list):
        items = [numba_type(item) for item in signature[1:]]
        return types.BaseTuple.from_types(items, named(_class_name(signature)))
    dtype, *words = signature.split()
    element = from_dtype(np.dtype(dtype))
    if not words:
        return element
    layout = "F" if "fortran" in words else "A" if "strided" in words else "C"
    return types.Array(element, int(words[0][:-1]), layout, readonly="readonly" in words)


def _class_name(signature: list[Any]) -> str:
    return "builtins:tuple" if signature[0] == "tuple" else signature[0].split()[0]


class EntryWriter:
    """Writes the entry of one compiled kernel into ``module``."""

    def __init__(self, context: Any, module: Any) -> None:
        self._context, self._module = context, module
        self._entry = ir.Function(module, ir.FunctionType(_OBJECT, [_OBJECT]), ENTRY_NAME)
        self._builder = ir.IRBuilder(self._entry.append_basic_block())
        self._refusal = self._entry.append_basic_block()
        with self._builder.goto_block(self._refusal):
            self._builder.ret(self._pack_object("builtins:NotImplemented"))

    def write(self, descriptor: Any, signature: Signature) -> None:
        context, builder = self._context, self._builder
        arguments = self._unpack_items(self._entry.args[0], signature[1:])
        with builder.if_then(cgutils.is_not_null(builder, self._call(_OBJECT, "PyErr_Occurred"))):
            builder.ret(_OBJECT(None))
        kernel = context.declare_function(self._module, descriptor)
        thread = self._call(_OBJECT, "PyEval_SaveThread")
        status, result = context.call_conv.call_function(
            builder, kernel, descriptor.restype, descriptor.argtypes, arguments
        )
        self._call(ir.VoidType(), "PyEval_RestoreThread", thread)
        with builder.if_then(status.is_user_exc):
            start, size = (
                builder.extract_value(builder.load(status.excinfoptr), n) for n in (0, 1)
            )
            error = self._call(
                _OBJECT, "PyBytes_FromStringAndSize", start, builder.sext(size, _LONG)
            )
            raiser = self._object("sagecal_cli.kernels.loading:raise_pickled")
            arguments = self._build("(N)", [error])
            self._call(_OBJECT, "PyObject_CallObject", raiser, arguments)
            self._call(ir.VoidType(), "Py_DecRef", arguments)
        with builder.if_then(status.is_error):
            builder.ret(_OBJECT(None))
        builder.ret(self._build(*self._pack(descriptor.restype, result)))

    def _unpack(self, item: Any, signature: Signature) -> Any:
        kind, own_type = numba_type(signature), self._field(item, _TYPE)
        if isinstance(signature, list):
            self._require(own_type, "==", self._object(_class_name(signature)))
            items = self._unpack_items(item, signature[1:])
            return self._context.make_tuple(self._builder, kind, items)
        if isinstance(kind, types.Array):
            base = self._object("numpy:ndarray")
            self._require(self._call(_INT, "PyType_IsSubtype", own_type, base), "!=", 0)
            return self._unpack_array(item, kind)
        dtype = np.dtype(signature)
        names = [f"numpy:{dtype.name}"]
        names += [f"numpy:{'u' * (dtype.kind == 'u')}longlong"] * (dtype.char in "lL")
        if dtype.name in PYTHON_NUMBERS:
            names.append(f"builtins:{PYTHON_NUMBERS[dtype.name].__name__}")
        fits = cgutils.false_bit
        for name in names:
            same = self._builder.icmp_unsigned("==", own_type, self._object(name))
            fits = self._builder.or_(fits, same)
        self._require(fits, "!=", 0)
        wide, function, _ = _NUMBERS[dtype.kind]
        value = self._call(self._context.get_value_type(wide), function, item)
        return self._context.cast(self._builder, value, wide, kind)

    def _unpack_items(self, items: Any, signatures: Sequence[Signature]) -> list[Any]:
        self._require(self._call(_LONG, "PyTuple_Size", items), "==", len(signatures))
        return [
            self._unpack(self._call(_OBJECT, "PyTuple_GetItem", items, _LONG(n)), signature)
            for n, signature in enumerate(signatures)
        ]

    def _unpack_array(self, item: Any, kind: Any) -> Any:
        builder, dtype, wanted = self._builder, self._field(item, _DTYPE), np.dtype(kind.dtype.name)
        self._require(self._field(item, _NDIM), "==", kind.ndim)
        self._require(self._field(dtype, _KIND), "==", ord(wanted.kind))
        self._require(self._field(dtype, _ITEM_SIZE), "==", wanted.itemsize)
        self._require(self._field(dtype, _BYTE_ORDER), "!=", ord(">"))
        # An array that is in both orders counts as being in C's.
        minded = _WRITABLE | _C_ORDER | _F_ORDER * (kind.layout != "C")
        flags = _WRITABLE * kind.mutable | {"C": _C_ORDER, "F": _F_ORDER, "A": 0}[kind.layout]
        self._require(builder.and_(self._field(item, _FLAGS), _INT(minded)), "==", flags)
        shape, strides = (
            [builder.load(builder.gep(start, [_LONG(axis)])) for axis in range(kind.ndim)]
            for start in (self._field(item, _SHAPE), self._field(item, _STRIDES))
        )
        array = self._context.make_array(kind)(self._context, builder)
        data = builder.bitcast(self._field(item, _DATA), array.data.type)
        self._context.populate_array(
            array, data=data, shape=shape, strides=strides, itemsize=wanted.itemsize, meminfo=None
        )
        return array._getvalue()

    def _pack(self, kind: Any, value: Any) -> tuple[str, list[Any]]:
        """Return the format and the values with which Py_BuildValue makes a result."""
        kind = types.unliteral(kind)
        if kind == types.none:
            return "", []
        if isinstance(kind, types.BaseTuple):
            items = list(map(self._pack, kind, cgutils.unpack_tuple(self._builder, value)))
            letters = "".join(letters for letters, _ in items)
            return f"({letters})", [value for _, values in items for value in values]
        if not isinstance(kind, types.Boolean | types.Integer | types.Float):
            raise TypeError(f"a kernel cannot return {kind}")
        wide, _, letter = _NUMBERS[np.dtype(kind.name).kind]
        value = self._context.cast(self._builder, value, kind, wide)
        if kind == types.boolean:
            value = self._call(_OBJECT, "PyBool_FromLong", self._builder.zext(value, _LONG))
        return letter, [value]

    def _pack_object(self, name: str) -> Any:
        return self._build("O", [self._object(name)])

    def _build(self, letters: str, values: list[Any]) -> Any:
        prototype = ir.FunctionType(_OBJECT, [_OBJECT], var_arg=True)
        function = cgutils.get_or_insert_function(self._module, prototype, "Py_BuildValue")
        text = self._context.insert_const_string(self._module, letters)
        return self._builder.call(function, [text, *values])

    def _call(self, result: Any, name: str, *values: Any) -> Any:
        prototype = ir.FunctionType(result, [value.type for value in values])
        function = cgutils.get_or_insert_function(self._module, prototype, name)
        return self._builder.call(function, values)

    def _object(self, name: str) -> Any:
        """Return the Python object ``module:name``, whose address the loader fills in."""
        return self._module.globals.get(name) or ir.GlobalVariable(self._module, _BYTE, name)

    def _field(self, item: Any, field: tuple[int, Any]) -> Any:
        address = self._builder.gep(item, [_LONG(object.__basicsize__ + field[0])])
        return self._builder.load(self._builder.bitcast(address, field[1].as_pointer()))

    def _require(self, value: Any, relation: str, other: Any) -> None:
        """Go on if the relation holds, and otherwise refuse the arguments."""
        other = value.type(other) if isinstance(other, int) else other
        onward = self._entry.append_basic_block()
        holds = self._builder.icmp_unsigned(relation, value, other)
        self._builder.cbranch(holds, onward, self._refusal)
        self._builder.position_at_end(onward)

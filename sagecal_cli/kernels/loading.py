"""Puts a kernel's machine code in memory, with neither Numba nor LLVM.

The code is an ELF object for x86-64, as the System V ABI defines it. It is compiled for the large
code model, in which the only thing left to a loader is to fill in addresses of 64 bits. A symbol
that it lacks is either a C function, or a Python object that is named as ``module:name``.
"""

import ctypes
import importlib
import mmap
import pickle
import struct
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

#: Takes the tuple of a kernel's arguments. It returns NotImplemented if they have other types.
Entry = Callable[[tuple[Any, ...]], Any]
ENTRY_NAME = "entry"

_SYMBOL_TABLE, _RELOCATIONS, _CONTENT = 2, 4, 1
_ALLOCATED = 2
_ADDRESS_64 = 1
_LIBRARIES = (None, "libm.so.6", "libgcc_s.so.1")
_in_use: list[mmap.mmap] = []


class _ElfSection(NamedTuple):
    name: int
    kind: int
    flags: int
    address: int
    offset: int
    size: int
    link: int
    target: int
    alignment: int
    entry_size: int


def load(code: bytes) -> Entry:
    """Return the entry of an object. Its memory is never freed, and cannot be written."""
    (first,), (count,) = struct.unpack_from("<Q", code, 40), struct.unpack_from("<H", code, 60)
    headers = struct.iter_unpack("<IIQQQQIIQQ", code[first : first + 64 * count])
    sections = [_ElfSection(*header) for header in headers]
    contents = [code[section.offset : section.offset + section.size] for section in sections]

    image, starts = bytearray(), {}
    for index, section in enumerate(sections):
        if section.kind == _CONTENT and section.flags & _ALLOCATED:
            image += bytes(-len(image) % max(section.alignment, 64))
            starts[index] = len(image)
            image += contents[index]
    memory = mmap.mmap(-1, len(image), mmap.MAP_PRIVATE)
    base = ctypes.addressof(ctypes.c_char.from_buffer(memory))

    (table,) = (index for index, section in enumerate(sections) if section.kind == _SYMBOL_TABLE)
    strings, names, addresses = contents[sections[table].link], [], {}
    for number, (at, home, value) in enumerate(struct.iter_unpack("<I2xHQ8x", contents[table])):
        names.append(strings[at : strings.index(0, at)].decode())
        if home in starts:
            addresses[number] = base + starts[home] + value
        elif home == 0 and names[-1]:
            addresses[number] = _address_of(names[-1])

    for section, content in zip(sections, contents, strict=True):
        if section.kind == _RELOCATIONS and section.target in starts:
            for at, kind, symbol, addend in struct.iter_unpack("<QIIq", content):
                if kind != _ADDRESS_64 or symbol not in addresses:
                    raise NotImplementedError(f"relocation {kind} of {names[symbol]!r} in a kernel")
                struct.pack_into(
                    "<Q", image, starts[section.target] + at, addresses[symbol] + addend
                )

    memory[:] = image
    protect = ctypes.CDLL(None, use_errno=True).mprotect
    if protect(ctypes.c_void_p(base), ctypes.c_size_t(len(image)), mmap.PROT_READ | mmap.PROT_EXEC):
        raise OSError(
            ctypes.get_errno(), "this system does not let a program run code that it made"
        )
    _in_use.append(memory)
    return ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object)(addresses[names.index(ENTRY_NAME)])


def named(name: str) -> Any:
    """Return the Python object ``module:name``."""
    module, _, attribute = name.partition(":")
    return getattr(importlib.import_module(module), attribute)


def _address_of(name: str) -> int:
    if ":" in name:
        return id(named(name))
    for library in _LIBRARIES:
        function = getattr(ctypes.CDLL(library) if library else ctypes.pythonapi, name, None)
        if function is not None:
            return ctypes.cast(function, ctypes.c_void_p).value or 0
    raise NotImplementedError(f"a kernel uses {name}, and so would need Numba in order to run")


def raise_pickled(error: bytes) -> NoReturn:
    """Called by an entry, with the error that its kernel has raised."""
    kind, arguments, _ = pickle.loads(error)
    raise kind(*arguments or ())

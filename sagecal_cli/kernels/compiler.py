"""Compiles a kernel with Numba. It is imported only when the cache lacks one."""

import contextlib
import gc
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numba
from numba.core import event
from numba.extending import intrinsic, register_jitable

from sagecal_cli.kernels import deferred, lane_types  # noqa: F401  Importing it defines the lanes.
from sagecal_cli.kernels.loading import Entry
from sagecal_cli.kernels.signatures import Signature

# Every fast-math licence except the two that assume there is no NaN or infinity.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
_OPTIONS = {"fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}
_HELPER_OPTIONS = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}

try:
    from sagecal_cli.kernels import linking
    from sagecal_cli.kernels.entry import numba_type
except ImportError:  # The parts of Numba that are not public are not as we know them.
    RUNS_THROUGH_NUMBA = True
else:
    RUNS_THROUGH_NUMBA = False
    # Without its runtime Numba counts no references, and refuses to allocate an array.
    _HELPER_OPTIONS |= {"pipeline_class": linking.Translator, "_nrt": False}

_lock = threading.RLock()
_intrinsics: dict[int, Any] = {}
_namespaces: dict[int, dict[str, Any]] = {}


def machine_code(function: Callable[..., Any], signature: Signature) -> bytes:
    """Return a kernel as an object for `loading.load`."""
    with _lock, _without_collecting():
        _introduce(function)
        # Numba translates a helper again for each set of options that its callers have.
        dispatcher = numba.njit(**_HELPER_OPTIONS)(function)
        dispatcher.compile(tuple(map(numba_type, signature[1:])))
        (translated,) = dispatcher.overloads.values()
        return linking.machine_code(translated, signature)


def through_numba(function: Callable[..., Any], announce: Callable[[], None]) -> Entry:
    """Return an entry that uses only Numba's public parts, and Numba's own cache."""

    class Watcher(event.Listener):
        def on_start(self, started: Any) -> None:
            if started.data["dispatcher"] is dispatcher:
                announce()

        def on_end(self, _: Any) -> None:
            pass

    with _lock:
        _introduce(function)
    try:
        dispatcher = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # No folder is writable.
        dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    event.register("numba:compile", Watcher())
    return lambda arguments: dispatcher(*arguments)


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Numba makes so many objects that searching them for garbage takes a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _introduce(kernel: Callable[..., Any]) -> None:
    """Give Numba the helpers and intrinsics that have been defined since the last time."""
    users = [kernel]
    while deferred.new_helpers:
        users.append(register_jitable(**_HELPER_OPTIONS)(deferred.new_helpers.pop()))
    while deferred.new_intrinsics:
        definition, options = deferred.new_intrinsics.pop()
        _intrinsics[id(definition)] = intrinsic(**{"prefer_literal": False} | options)(definition)
        users.append(definition)
    # Numba knows an intrinsic by its own wrapper, which must replace the definition everywhere.
    _namespaces.update((id(user.__globals__), user.__globals__) for user in users)
    for names in _namespaces.values():
        for name, value in list(names.items()):
            if id(value) in _intrinsics:
                names[name] = _intrinsics[id(value)]

"""The disk cache of compiled kernels: Numba's own, with four changes.

- Numba renews a kernel when its own file changes. Ours also depend on the files they import.
- Before its first load Numba imports its whole compiler and SciPy, which takes longer than a
  small calibration. Finished machine code needs only the C functions of Numba's runtime.
- Numba keeps a kernel's source for LLVM too, to inline it into others. No kernel of ours calls
  another, and parsing that is half of the time of a load.
- A cache that is damaged, or on a full disk, costs a compilation and is no error.

These need parts of Numba that are not public. Under a release that has not been tested, or one
that lacks them, importing this module raises ImportError, and `runtime.kernel` does without it.
"""

import contextlib
import functools
import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding as llvm
from numba.core.caching import CompileResultCacheImpl, FunctionCache, IndexDataCacheFile, NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.runtime._nrt_python import c_helpers

#: The last release of Numba that has passed the tests. pyproject.toml has the same bound.
NEWEST_NUMBA = (0, 68)
_PRIVATE_PARTS = [
    (FunctionCache, "_impl_class"),
    (FunctionCache, "_index_key"),
    (FunctionCache, "_load_overload"),
    (IndexDataCacheFile, "_load_index"),
    (JITCodeLibrary, "_optimize_final_module"),
]
_RELEASE = tuple(map(int, re.findall(r"\d+", numba.__version__)[:2]))
if _RELEASE > NEWEST_NUMBA or not all(hasattr(*part) for part in _PRIVATE_PARTS):
    raise ImportError(f"the private parts of Numba {numba.__version__} are not known")

_SIBLING_IMPORT = re.compile(rb"^ *from sagecal_cli\.kernels(?:\.| import )(\w+)", re.MULTILINE)


class _MachineCodeOnly(CompileResultCacheImpl):
    def reduce(self, cres: Any) -> Any:
        (name, kind, (machine_code, _)), *rest = super().reduce(cres)
        # Numba looks here for the names that the machine code defines.
        entry = f'define void @"{cres.fndesc.llvm_cpython_wrapper_name}"() {{ ret void }}'
        return (name, kind, (machine_code, llvm.parse_assembly(entry).as_bitcode())), *rest


class _KernelCache(FunctionCache):
    _impl_class = _MachineCodeOnly

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = _source_stamp(Path(function.__code__.co_filename))
        self._cache_file = IndexDataCacheFile(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        _register_runtime()
        try:
            return self._load_overload(sig, target_context)
        except Exception:  # Unpickling damaged bytes can raise nearly anything.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def signatures(self, codegen: Any) -> list[Any]:
        """Return the argument types for which this processor's machine code is on disk."""
        try:
            keys = self._cache_file._load_index()
        except Exception:  # As above.
            return []
        return [key[0] for key in keys if key == self._index_key(key[0], codegen)]

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)


def cached(dispatcher: Any) -> Any:
    """Give a kernel this cache, and return it."""
    dispatcher._cache = _cache_for(dispatcher.py_func)
    return dispatcher


def _cache_for(function: Callable[..., Any]) -> Any:
    """Return the cache of one kernel.

    Numba tries NUMBA_CACHE_DIR, the package's folder and the user's cache folder. On a node
    where none of them is writable we use a private temporary folder, or go without a cache.
    """
    with contextlib.suppress(RuntimeError):
        return _KernelCache(function)
    with contextlib.suppress(RuntimeError, OSError):
        numba.config.CACHE_DIR = str(_private_folder())
        return _KernelCache(function)
    return NullCache()


@functools.cache
def _register_runtime() -> None:
    """Numba would also compile the rest of its runtime, of which each kernel has a copy."""
    for name, address in c_helpers.items():
        llvm.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)


@functools.cache
def _source_stamp(path: Path) -> str:
    source = path.read_bytes()
    names = [name.decode() for name in _SIBLING_IMPORT.findall(source) if name != b"cache"]
    stamps = [_source_stamp(Path(__file__).with_stem(name)) for name in names]
    return hashlib.sha256(source + "".join(stamps).encode()).hexdigest()


def _private_folder() -> Path:
    folder = Path(tempfile.gettempdir()) / f"sagecal-cli-kernels-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != os.getuid() or status.st_mode & 0o022:
        raise PermissionError(f"others can write to {folder}")
    return folder

"""Keeps the helpers that a kernel calls private to its machine code.

Numba optimises a helper once by itself and again within each kernel, and lets the loader take
whichever copy it met first. The copies may round differently, so a process that compiles would
not give the same bits as one that loads the cache, and nor would a job that is resumed.
"""

from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Library(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal


class SelfContained(Compiler):
    """Numba's compiler, for a kernel that must use its own copy of every helper."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)

"""Makes one object of machine code from a kernel, its helpers and its entry.

Left to itself, Numba optimises each helper and makes machine code of it, and then does both again
within every function that calls it. Here it only translates them for LLVM, which then optimises
the whole kernel once. So each kernel has its own copy of every helper, and its bits do not depend
on what else has been compiled.

This module and `entry` need parts of Numba that are not public. Under a release that has not been
tested, or one that lacks them, importing it raises ImportError, and `compiler` does without it.
"""

import platform
import re
from typing import Any

import numba
import numpy as np
from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from sagecal_cli.kernels import processor
from sagecal_cli.kernels.entry import EntryWriter
from sagecal_cli.kernels.loading import ENTRY_NAME
from sagecal_cli.kernels.signatures import Signature

#: The last release of Numba that has passed the tests. pyproject.toml has the same bound.
NEWEST_NUMBA = (0, 68)
_RELEASE = tuple(map(int, re.findall(r"\d+", numba.__version__)[:2]))
if _RELEASE > NEWEST_NUMBA or not hasattr(JITCodeLibrary, "_get_module_for_linking"):
    raise ImportError(f"the private parts of Numba {numba.__version__} are not known")
if (platform.system(), platform.machine()) != ("Linux", "x86_64"):
    raise ImportError("only code for Linux on x86-64 can be loaded without Numba")
if not np.__version__.startswith("2."):
    raise ImportError(f"the layout of an array in NumPy {np.__version__} is not known")


class _Translation(JITCodeLibrary):
    """One function as LLVM's source, and the libraries that it calls. It cannot be run."""

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self.sources: list[Any] = []
        self.callees: list[_Translation] = []
        self.numbas_own: dict[Any, Any] = {}
        self._parsed: list[Any] = []

    def add_ir_module(self, module: Any) -> None:
        self.sources.append(module)

    def add_linking_library(self, library: Any) -> None:
        if isinstance(library, _Translation):
            self.callees.append(library)
        else:
            self.numbas_own[library] = library._get_module_for_linking()

    def modules(self) -> list[Any]:
        while self.sources:
            self._parsed.append(llvm.parse_assembly(str(self.sources.pop())))
        return self._parsed

    # Numba asks for the function's address, and has the library's ``codegen`` set a variable in it.

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    @property
    def codegen(self) -> Any:
        return self

    def set_env(self, name: str, environment: Any) -> None:
        pass


class Translator(Compiler):
    """Numba's compiler, which stops where LLVM would take over."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Translation(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


def machine_code(translated: Any, signature: Signature) -> bytes:
    """Return the ELF object of a kernel, from the result of its `Translator`."""
    context, library = translated.target_context, translated.library
    # Inlined into the entry, the kernel would lose the attribute of `use_wide_vectors`.
    for source in library.sources:
        if function := source.globals.get(translated.fndesc.mangled_name):
            function.attributes.discard("alwaysinline")
            function.attributes.add("noinline")
    source = library.create_ir_module(ENTRY_NAME)
    EntryWriter(context, source).write(translated.fndesc, signature)
    module = llvm.parse_assembly(str(source))

    libraries = [library]
    numbas_own: dict[Any, Any] = {}
    for each in libraries:
        libraries += [callee for callee in dict.fromkeys(each.callees) if callee not in libraries]
        numbas_own |= each.numbas_own
    # Numba's own functions come last, since they are taken only if something calls them by then.
    for part in [*(part for each in libraries for part in each.modules()), *numbas_own.values()]:
        module.link_in(part, preserve=True)
    for symbol in (*module.functions, *module.global_variables):
        if symbol.name.startswith("numba.dynamic.globals"):
            raise TypeError("a kernel cannot use a large global array: pass it as an argument")
        if not symbol.is_declaration and symbol.name != ENTRY_NAME:
            symbol.linkage = llvm.Linkage.internal
    module.verify()

    _, name, features = processor.PROCESSORS[processor.PROCESSOR]
    machine = llvm.Target.from_triple(module.triple).create_target_machine(
        name, features, opt=3, reloc="static", codemodel="large"
    )
    tuning = llvm.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_vectorization, tuning.slp_vectorization = True, False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return machine.emit_object(module)

"""Numba's compiler, without the work that a cached kernel has no use for.

Numba optimises each function and loads its machine code, and then does both again inside every
caller. A kernel needs one optimisation, of the whole, and makes its own machine code.
"""

import copy
from typing import Any

from llvmlite import ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_TURNS = 8  # vectors that an interleaved loop works on at once


class _Unloaded(JITCodeLibrary):
    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _Unoptimised(_Unloaded):
    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout

    def add_ir_module(self, ir_module: Any) -> None:
        """A kernel is not copied into its callers, where it would be optimised anew in each."""
        for function in ir_module.functions:
            is_ours = "mlmc_hpc" in function.name and not function.is_declaration
            if is_ours and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")
        super().add_ir_module(ir_module)

    def _optimize_final_module(self) -> None:
        pass


class _Interleaved(_Unoptimised):
    def add_ir_module(self, ir_module: Any) -> None:
        """LLVM finds a loop's hints on the jump back, in a node whose first member is itself."""
        hint = ir_module.add_metadata(["llvm.loop.interleave.count", ir.IntType(32)(_TURNS)])
        for function in ir_module.functions:
            earlier = set()
            for block in function.blocks:
                earlier.add(id(block))
                if block.terminator and any(id(to) in earlier for to in block.terminator.operands):
                    loop = ir.MDValue(ir_module, [hint], name=str(len(ir_module.metadata)))
                    loop.operands = (loop, hint)
                    block.terminator.set_metadata("llvm.loop", loop)
        super().add_ir_module(ir_module)


class Optimising(Compiler):
    """What it compiles cannot be called from Python."""

    library: type[JITCodeLibrary] = _Unloaded

    def compile_extra(self, func: Any) -> Any:
        context = self.state.targetctx = copy.copy(self.state.targetctx)
        context.get_executable = _key_of
        self.state.library = self.library(context.codegen(), func.__qualname__)
        return super().compile_extra(func)


class Translating(Optimising):
    """It leaves the optimising to the caller."""

    library = _Unoptimised


class Interleaving(Translating):
    """It asks for several turns of each vectorised loop to be mixed."""

    library = _Interleaved


def _key_of(library: Any, *_: Any) -> Any:
    """Callers find a library under its executable, which has to be some built-in function."""
    library.finalize()
    return object().__dir__

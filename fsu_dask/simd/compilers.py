"""Numba's compiler without the work that our loops don't need.

The libraries override private methods. If Numba renames those, compiling is only slower again.
"""

import gc
from typing import Any

from numba.core import codegen, compiler

# These merge array expressions and comprehensions, which only code that allocates can have.
_FOR_ALLOCATING = {"nopython_rewrites", "inline_closure_likes"}


class _LoopLibrary(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Numba would tidy each function here, and again with the whole module."""
        module.data_layout = str(self.codegen.target_data)


class _PieceLibrary(_LoopLibrary):
    def _optimize_final_module(self) -> None:
        """A piece is optimised within its callers, and needs no machine code of its own."""
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage.name == "external":
                function.linkage = "available_externally"


class LoopCompiler(compiler.Compiler):
    library: type = _LoopLibrary

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        if not self.state.flags.nrt:
            pipeline.passes = [
                (step, text) for step, text in pipeline.passes if step.name() not in _FOR_ALLOCATING
            ]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        # Compiling makes objects by the million, and each full collection walks all the modules.
        collects = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collects:
                gc.enable()


class PieceCompiler(LoopCompiler):
    library = _PieceLibrary

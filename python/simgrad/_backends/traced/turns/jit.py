"""Compiles LLVM's assembly language for this processor, with llvmlite."""

import ctypes
import functools
import threading
from typing import Any

from simgrad._backends.traced.turns.ir import Code

_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 6)
_LOCK = threading.Lock()
# These few take a quarter of the time of LLVM's usual passes, and the code is as fast.
_PASSES = "sroa instruction_combine simplify_cfg new_gvn jump_threading simplify_cfg loop_rotate"
# A longer function would take seconds to optimise. It runs about half as fast without.
_MAX_OPTIMISED_LINES = 12_000


@functools.cache
def _llvm() -> Any:
    """Only a model with agents in turn waits for this import."""
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


class Compiled:
    """The machine code of a function `run`. It lives as long as this object."""

    def __init__(self, code: Code) -> None:
        self.scratch_bytes, self._constants = code.scratch_bytes, code.constants
        text = code.text()
        with _LOCK:
            llvm = _llvm()
            machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
                cpu=llvm.get_host_cpu_name(),
                features=llvm.get_host_cpu_features().flatten(),
                opt=2 if text.count("\n") <= _MAX_OPTIMISED_LINES else 0,
                jit=True,
            )
            module = llvm.parse_assembly(text)
            module.triple, module.data_layout = machine.triple, str(machine.target_data)
            module.verify()
            builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(1))
            passes = llvm.create_new_module_pass_manager()
            for name in _PASSES.split():
                getattr(passes, f"add_{name}_pass")()
            passes.run(module, builder)
            self._engine = llvm.create_mcjit_compiler(module, machine)
            self._engine.finalize_object()
            self.address: int = self._engine.get_function_address("run")
        self.run = _SIGNATURE(self.address)

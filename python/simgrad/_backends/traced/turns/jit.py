"""Compiles LLVM's assembly language for this processor, with llvmlite."""

import ctypes
import functools
import threading
from typing import Any

from simgrad._backends.traced.turns.ir import Code

_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 4)
_LOCK = threading.Lock()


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
        with _LOCK:
            llvm = _llvm()
            machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
                cpu=llvm.get_host_cpu_name(),
                features=llvm.get_host_cpu_features().flatten(),
                opt=2,
                jit=True,
            )
            module = llvm.parse_assembly(code.text())
            module.triple, module.data_layout = machine.triple, str(machine.target_data)
            module.verify()
            builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(1))
            builder.getModulePassManager().run(module, builder)
            self._engine = llvm.create_mcjit_compiler(module, machine)
            self._engine.finalize_object()
            self.address: int = self._engine.get_function_address("run")
        self.run = _SIGNATURE(self.address)

"""Machine code for a `Program`, compiled once per process."""

import threading
from functools import lru_cache

from llvmlite import binding

from symfb.kernel import python_abi
from symfb.kernel.codegen import FUNCTION, generate
from symfb.kernel.processor import Processor
from symfb.kernel.program import Program

_COMPILING = threading.Lock()


@lru_cache(maxsize=64)
def compile_program(program: Program, processor: Processor) -> tuple[int, object]:
    """The function's address, and the object that must outlive every call to it."""
    python_abi.check_layout()
    with _COMPILING:
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        for name in python_abi.FUNCTIONS:
            binding.add_symbol(name, python_abi.function_address(name))
        machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
            cpu=processor.name, features=processor.features, opt=3, jit=True
        )
        module = binding.parse_assembly(generate(program))
        module.verify()
        engine = binding.create_mcjit_compiler(module, machine)
        engine.finalize_object()
        return engine.get_function_address(FUNCTION), engine

"""From LLVM's IR to machine code, compiled once for each processor and version of LLVM."""

import ctypes
import threading
from collections.abc import Callable

import llvmlite
from llvmlite import binding

from symfb import __version__
from symfb.kernel import cache
from symfb.kernel.processor import Processor

Addresses = Callable[[str], int]
"""Gives a function's address by its name. The code lives for as long as this does."""

_PYTHON_FUNCTIONS = ("PyObject_Vectorcall", "Py_IncRef")
_COMPILING = threading.Lock()


def compile_module(source: str, processor: Processor) -> Addresses:
    """Load a module's machine code from the cache, or else compile it and keep it there."""
    triple = binding.get_process_triple()
    # With the source itself in the key, no change to the generator can meet a stale entry.
    key = repr((__version__, llvmlite.__version__, binding.llvm_version_info, triple, processor))
    key += source
    with _COMPILING:
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        for name in _PYTHON_FUNCTIONS:
            function = getattr(ctypes.pythonapi, name)
            binding.add_symbol(name, ctypes.cast(function, ctypes.c_void_p).value)
        machine = binding.Target.from_triple(triple).create_target_machine(
            cpu=processor.name, features=processor.features, opt=3, jit=True
        )
        machine_code = cache.fetch(key)
        if machine_code is None:
            module = binding.parse_assembly(source)
            module.triple = triple
            module.data_layout = str(machine.target_data)
            module.verify()
            machine_code = machine.emit_object(module)
            cache.keep(key, machine_code)
        engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
        engine.add_object_file(binding.ObjectFileRef.from_data(machine_code))
        engine.finalize_object()
        addresses: Addresses = engine.get_function_address
        return addresses

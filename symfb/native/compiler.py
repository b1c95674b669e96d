"""Compile a module's `EXPORTS` with Numba. `build` runs this as a child process.

It prints the names of our modules that the source has imported, on one line, and then one module
of LLVM's IR that needs nothing from Python.
"""

import sys
from collections.abc import Callable, Mapping
from functools import cache
from importlib import import_module
from types import FunctionType
from typing import Any

from llvmlite import binding, ir
from numba import carray, cfunc, from_dtype, njit, types
from numba.core.sigutils import normalize_signature
from numba.extending import intrinsic

from symfb.native import language
from symfb.native.language import CFunction, Primitive, RecordsAt

_WORD = ir.IntType(64)
_MATHS = ("llvm.", "sqrt", "log", "floor", "sin", "cos", "exp")
_LIBC = {one.name for one in vars(language).values() if isinstance(one, CFunction)}
# No array owns its memory, so these take the place of Numba's reference counting.
_NO_COUNTING = "".join(
    f"define void @NRT_{way}ref(ptr %0) {{ ret void }}\n" for way in ("inc", "dec")
)


def main(name: str) -> None:
    exports = import_module(name).EXPORTS
    packages = "symfb", name.partition(".")[0]
    ours = sorted(one for one in sys.modules if one.partition(".")[0] in packages)
    for one in ours:
        _put_in_numbas_objects(vars(sys.modules[one]))
    module = _linked(exports)
    _optimise(module)
    called = (function.name for function in module.functions if function.is_declaration)
    foreign = [one for one in called if not (one.startswith(_MATHS) or one in _LIBC)]
    if foreign:
        raise RuntimeError(f"compiled code must stand alone, but calls {', '.join(foreign)}")
    print(*ours, __spec__.name)
    # Without `volatile`, LLVM masks a store that keeps some old values, which is slow on AMD's Zen.
    print(str(module).replace("\n  store <", "\n  store volatile <"))


def _put_in_numbas_objects(namespace: dict[str, Any]) -> None:
    for name, value in namespace.items():
        is_marked = isinstance(value, FunctionType) and "fastmath" in vars(value)
        if is_marked or isinstance(value, Primitive | CFunction | RecordsAt):
            namespace[name] = _numbas_object(value)


@cache
def _numbas_object(declared: Any) -> Any:
    if isinstance(declared, Primitive):
        emitters = {"pointer": _pointer, "call": _call, "load": _load}
        return carray if declared.name == "carray" else intrinsic(emitters[declared.name])
    if isinstance(declared, CFunction):
        arguments, result = normalize_signature(declared.signature)
        return types.ExternalFunction(declared.name, result(*arguments))
    if isinstance(declared, RecordsAt):
        return _records_at(declared)
    return njit(
        declared,
        fastmath=declared.fastmath,
        error_model="numpy",
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
    )


def _linked(exports: Mapping[str, tuple[Callable[..., Any], str]]) -> Any:
    """One module in which only the exports are visible, each under its own name."""
    module = binding.parse_assembly(_NO_COUNTING)
    names = {}
    for name, (function, signature) in exports.items():
        made = cfunc(signature, error_model="numpy")(function)
        names[made.native_name] = name
        module.link_in(binding.parse_assembly(made.inspect_llvm()))
    for value in (*module.functions, *module.global_variables):
        if value.name in names:
            value.name = names[value.name]
        elif not value.is_declaration:
            value.linkage = "internal"
    return module


def _optimise(module: Any) -> None:
    """The first run vectorises. The second removes Numba's code for exceptions that cannot come."""
    machine = binding.Target.from_triple(module.triple).create_target_machine(
        cpu=binding.get_host_cpu_name(), features=binding.get_host_cpu_features().flatten()
    )
    first = binding.create_pipeline_tuning_options(3)
    first.loop_vectorization = first.slp_vectorization = True
    second = binding.create_pipeline_tuning_options(1)
    second.loop_vectorization = second.loop_unrolling = second.loop_interleaving = False
    for tuning in (first, second):
        passes = binding.create_pass_builder(machine, tuning)
        passes.getModulePassManager().run(module, passes)


# Numba's intrinsics. Each returns its signature, and a function that writes its IR.


def _records_at(declared: RecordsAt) -> Any:
    kind = from_dtype(declared.dtype)
    step = _WORD(declared.stride // 8)

    def at(_: object, address: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            first = builder.inttoptr(arguments[0], _WORD.as_pointer())
            place = builder.gep(first, [builder.mul(arguments[1], step)], inbounds=True)
            return builder.bitcast(place, context.get_value_type(kind))

        return kind(types.int64, types.int64), emit

    return intrinsic(at)


def _pointer(_: object, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), emit


def _call(_: object, function: Any, words: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(32), [_WORD] * len(words))
        values = [builder.extract_value(arguments[1], at) for at in range(len(words))]
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), values)

    return types.int32(types.int64, types.UniTuple(types.int64, len(words))), emit


def _load(_: object, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(builder.inttoptr(arguments[0], _WORD.as_pointer()), "acquire", 8)

    return types.int64(types.int64), emit


if __name__ == "__main__":
    main(sys.argv[1])

"""A compiled kernel as bytes, and back. Loading does only what running the kernel needs.

Numba's own loading also parses the kernel's bitcode, and imports the modules of its compiler that
the kernel came from. For a small job that is a tenth of the time.
"""

import functools
import io
import pickle
import sys
from typing import Any

from llvmlite import binding
from numba.core import environment, serialize
from numba.core.compiler import CompileResult
from numba.core.runtime import _nrt_python


def to_bytes(compiled: CompileResult) -> bytes:
    (name, kind, (code, bitcode)), *rest = compiled._reduce()
    module = compiled.library._get_module_for_linking()
    symbols = {
        s.name for s in (*module.functions, *module.global_variables) if not s.is_declaration
    }
    no_bitcode = binding.parse_assembly("").as_bitcode()
    return serialize.dumps((symbols, bitcode, ((name, kind, (code, no_bitcode)), *rest)))


def from_bytes(data: bytes, context: Any) -> CompileResult:
    symbols, bitcode, stored = _Unpickler(io.BytesIO(data)).load()
    _expose_runtime()
    context.codegen()._engine._defined_symbols |= symbols
    compiled = CompileResult._rebuild(context, *stored)
    # The bitcode is for compiling another kernel that calls this one.
    parsed = functools.cache(lambda: binding.parse_bitcode(bitcode))
    compiled.library._get_module_for_linking = parsed
    return compiled


@functools.cache
def _expose_runtime() -> None:
    """Let machine code find the C functions of numba's runtime.

    Numba's own set-up also compiles the rest of the runtime, of which each kernel has a copy.
    """
    for name, address in _nrt_python.c_helpers.items():
        binding.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        return _environment if found is environment._rebuild_env else found


def _environment(module: str, constants: list[Any], name: str) -> Any:
    """Only code in object mode looks into its module, and a kernel has none."""
    if module in sys.modules or environment.lookup_environment(name) is not None:
        return environment._rebuild_env(module, constants, name)
    made = environment.Environment._memo[name] = environment.Environment({"__name__": module})
    made.consts[:], made.env_name = constants, name
    return made

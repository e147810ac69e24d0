"""Less work for LLVM while numba compiles.

Numba optimises each function three times and makes machine code of it, also if it is only to be
inlined. Here a helper is left as it was lowered, and a kernel is optimised once, whole. This rests
on private names of numba, and raises an error if one is missing.
"""

import functools
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from operator import attrgetter
from types import SimpleNamespace
from typing import Any

from numba.core.compiler_lock import global_compiler_lock

_OF_LIBRARY = ("_optimize_functions", "_optimize_final_module", "_finalize_final_module")
_OF_CODEGEN = ("_module_pass_manager", "_pass_builder", "_data_layout")


@functools.cache
def _library_classes(usual: Any) -> tuple[Any, Any]:
    class Whole(usual):
        def _optimize_functions(self, module: Any) -> None:
            module.data_layout = self._codegen._data_layout

        def _optimize_final_module(self) -> None:
            passes, builder = self._codegen._module_pass_manager()
            passes.run(self._final_module, builder)

    class Inlined(Whole):
        codegen = SimpleNamespace(set_env=lambda _name, _environment: None)

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

        def get_pointer_to_function(self, name: str) -> int:
            return 0

    return Whole, Inlined


def whole(dispatcher: Any) -> AbstractContextManager[None]:
    return _thrifty(dispatcher, False, no_cfunc_wrapper=True)


def inlined(dispatcher: Any) -> AbstractContextManager[None]:
    """Without numba's runtime, passing an array costs no reference counting."""
    return _thrifty(dispatcher, True, no_cfunc_wrapper=True, no_cpython_wrapper=True, _nrt=False)


@contextmanager
def _thrifty(dispatcher: Any, is_inlined: bool, **options: bool) -> Iterator[None]:
    """Compile this one function so. What it needs of numba's own is compiled as usual."""
    codegen, own_name = dispatcher.targetctx.codegen(), dispatcher.py_func.__qualname__
    attrgetter(*_OF_CODEGEN)(codegen)
    attrgetter(*_OF_LIBRARY)(codegen._library_class)
    with global_compiler_lock:
        outer, own = codegen.create_library, _library_classes(codegen._library_class)[is_inlined]
        usual_options = dict(dispatcher.targetoptions)
        dispatcher.targetoptions.update(options)
        codegen.create_library = lambda name: (
            own(codegen, name) if name == own_name else outer(name)
        )
        try:
            yield
        finally:
            codegen.create_library = outer
            dispatcher.targetoptions.clear()
            dispatcher.targetoptions.update(usual_options)

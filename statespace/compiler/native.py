"""A model's machine code, and how kernels call it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic

from sojourn.core.errors import InputError
from sojourn.statespace.compiler.emitter import Emitter, real
from sojourn.statespace.compiler.successors import Module, SuccessorModule
from sojourn.statespace.evaluate import Fault, evaluate
from sojourn.statespace.expressions import Expr, Kind, convert
from sojourn.statespace.layout import Layout, Overflow
from sojourn.statespace.model import Activity, Command, Model


def _compile(text: str, is_hasty: bool = False) -> Any:
    """Return an engine that holds the code. Addresses die with it.

    Hasty code takes a third of the time to make, and suits functions that are seldom called.
    """
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    machine = binding.Target.from_default_triple().create_target_machine(
        cpu=binding.get_host_cpu_name(), features=features, opt=int(not is_hasty), jit=True
    )
    module = binding.parse_assembly(text)
    module.verify()
    engine = binding.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine


class NativeModel:
    """The addresses of the successor functions `timed`, `immediate` and `leaving`."""

    def __init__(self, model: Model, layout: Layout, stop: Expr | None = None) -> None:
        self.model, self.layout = model, layout
        self.commands = model.commands
        module = SuccessorModule(model, layout, stop)
        self.room, self._tables, self._engine = module.room, module.data, _compile(module.text)
        self.timed: int = self._engine.get_function_address("timed")
        self.immediate: int = self._engine.get_function_address("immediate")
        self.leaving: int = self._engine.get_function_address(module.leaving)
        self.has_immediate = any(command.immediate for command in self.commands)

    def failure(self, key: np.ndarray, culprit: int) -> Exception:
        """Find out why a successor function returned FAILED in this state."""
        columns = self.layout.columns(key[None])
        state = f"in the state ({self.layout.describe(key)})"
        if culprit < 0:
            for invariant, place in self.model.invariants:
                try:
                    if not evaluate(invariant, columns).item():
                        return InputError(f"{place}: the invariant does not hold {state}")
                except Fault as fault:
                    return InputError(f"{place}: {fault} {state}")
        suspects = [(command, False) for command in self.commands]
        for command, fired in [(self.commands[culprit], True), *suspects]:
            try:
                enabled = evaluate(command.guard, columns).item()
                if fired and enabled:
                    self._check_firing(command, columns)
            except Fault as fault:
                return InputError(f"{command.place}: {fault} {state}")
            except Overflow as overflow:
                return overflow
        return InputError(f"{self.commands[culprit].place}: integer overflow {state}")

    def _check_firing(self, command: Command, columns: dict[str, np.ndarray]) -> None:
        rate = float(evaluate(command.rate, columns).item())
        what = "weight" if command.immediate or command.delay is not None else "rate"
        if math.isnan(rate) or rate == math.inf:
            raise Fault(f"the {what} is not finite ({rate})")
        if rate < 0 and not self.model.drops_negative_rates:
            raise Fault(f"the {what} is negative ({rate:g})")
        for name, expr in command.updates:
            value = evaluate(convert(expr, Kind.INT), columns).item()
            variable, field = self.layout.variables[name], self.layout.fields[name]
            if not variable.low <= value <= variable.high:
                whose = "its" if variable.declared else "its type's"
                bounds = f"{variable.low}..{variable.high}"
                raise Fault(f"{name} would become {value}, outside {whose} range {bounds},")
            if not field.low <= value <= field.high:
                raise Overflow(name, value)


class NativeActivities:
    """A successor function for each of some timed activities, at `addresses`.

    They are made of parts of the model's commands, and have the tags of those.
    """

    def __init__(self, model: Model, activities: Sequence[Activity], layout: Layout) -> None:
        module = Module(replace(model, activities=tuple(activities)), layout)
        tags = {command.place: number for number, command in enumerate(model.commands)}
        module.numbers = {command: tags[command.place] for command in module.numbers}
        names = [f"f{number}" for number in range(len(activities))]
        for name, activity in zip(names, activities, strict=True):
            module.define_firing(name, activity)
        self.room, self._tables = module.room, module.data
        self._engine = _compile(module.text, is_hasty=True)
        self.addresses = np.array([self._engine.get_function_address(n) for n in names], np.int64)


class NativeExpressions:
    """Functions `double f(ptr key)` at `addresses`. They return NaN where an expression faults."""

    def __init__(self, expressions: Sequence[Expr], layout: Layout) -> None:
        declarations: set[str] = set()
        functions = []
        for number, expr in enumerate(expressions):
            code = Emitter(layout, declarations)
            value, fault = code.value(convert(expr, Kind.REAL))
            result = code.let(f"select i1 {fault}, double {real(math.nan)}, double {value}")
            code.do(f"ret double {result}")
            functions.append(code.function(f"double @f{number}(ptr %key)"))
        self._engine = _compile("\n".join([*sorted(declarations), *functions]))
        names = (f"f{number}" for number in range(len(expressions)))
        self.addresses = np.array([self._engine.get_function_address(n) for n in names], np.int64)


def _call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Call address args[0] with a pointer to row args[2] of args[1], then the other arguments."""
    values = [
        context.make_array(kind)(context, builder, value).data
        if isinstance(kind, types.Array)
        else context.cast(builder, value, kind, types.int64)
        for kind, value in zip(signature.args, args, strict=True)
    ]
    shape = context.make_array(signature.args[1])(context, builder, args[1]).shape
    key = builder.gep(values[1], [builder.mul(values[2], builder.extract_value(shape, 1))])
    operands = [key, *values[3:]]
    result = context.get_value_type(signature.return_type)
    function = ir.FunctionType(result, [operand.type for operand in operands])
    return builder.call(builder.inttoptr(values[0], function.as_pointer()), operands)


@intrinsic
def call_successors(
    _context: Any,
    address: Any,
    states: Any,
    row: Any,
    keys: Any,
    rates: Any,
    tags: Any,
    count: Any,
    capacity: Any,
    info: Any,
) -> Any:
    """In a kernel: append the arcs of `states[row]`. All arrays must be contiguous."""
    return types.int64(address, states, row, keys, rates, tags, count, capacity, info), _call


@intrinsic
def call_expression(_context: Any, address: Any, states: Any, row: Any) -> Any:
    """In a kernel: evaluate a native expression in `states[row]`."""
    return types.float64(address, states, row), _call

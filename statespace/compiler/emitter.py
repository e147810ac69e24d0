"""LLVM IR for the expressions of one function, which finds the state's key at `%key`.

Expressions compile without branches. One that can fail carries a fault flag beside its value, and
`and`, `or` and `if` pass on only the faults of the side that they use.
"""

import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from sojourn.statespace.expressions import (
    COMPARISONS,
    MATH,
    TO_INTEGER,
    Expr,
    Kind,
    conjuncts,
    walk,
)
from sojourn.statespace.layout import Layout

TYPES = {Kind.BOOL: "i1", Kind.INT: "i64", Kind.REAL: "double"}
NO_FAULT = "false"
_OPTIMISED_LINES = 8000
"""LLVM's time on a huge expression is quadratic, so a longer function is not optimised."""
_WORTH_KEEPING = 40
"""More nodes than this are computed once for all the commands that share them."""
_BITWISE = {"and": "and", "or": "or", "bitand": "and", "bitor": "or", "bitxor": "xor"}
_INTRINSICS = {"abs": "fabs", "min": "minimum", "max": "maximum", "pow": "pow", "sqrt": "sqrt"}


class Value(NamedTuple):
    """The register or the constant that holds a result, and the flag that says it has failed."""

    name: str
    fault: str = NO_FAULT


def real(number: float) -> str:
    """Spell a double exactly, as LLVM does."""
    return "0x" + struct.pack(">d", number).hex()


class Emitter:
    """Collects the lines of one function. An expression is computed where it is first read."""

    def __init__(self, layout: Layout, declarations: set[str]) -> None:
        self.layout = layout
        self.declarations = declarations
        self.lines = ["entry:"]
        self.block = "entry"
        self._known: dict[Expr, Value] = {}
        self._forgotten: set[Expr] = set()
        self._serial = 0
        self.words = [self.load("i64", "%key", word) for word in range(layout.words)]

    def function(self, head: str) -> str:
        """Return the text of the function that has this signature, and the lines so far."""
        attributes = "noinline optnone" if len(self.lines) > _OPTIMISED_LINES else ""
        return "\n".join([f"define {head} {attributes} {{", *self.lines, "}"])

    def fresh(self) -> str:
        """Return a name that no register or block has yet."""
        self._serial += 1
        return f"v{self._serial}"

    def let(self, instruction: str) -> str:
        """Add an instruction, and return the register of its result."""
        name = f"%{self.fresh()}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def bits(self, word: str, shift: str | int, ones: str | int) -> str:
        """Compute `word >> shift & ones`."""
        return self.let(f"and i64 {self.let(f'lshr i64 {word}, {shift}')}, {ones}")

    def with_bits(self, word: str, kept: str | int, bits: str | int) -> str:
        """Compute `word & kept | bits`."""
        return self.let(f"or i64 {self.let(f'and i64 {word}, {kept}')}, {bits}")

    def do(self, instruction: str) -> None:
        """Add an instruction that has no result."""
        self.lines.append(instruction)

    def begin(self, block: str) -> None:
        """Start a basic block."""
        self.block = block
        self.lines.append(f"{block}:")

    def leave_if(self, condition: str, block: str) -> None:
        """Jump to `block` if the condition holds, else go on."""
        onward = self.fresh()
        self.do(f"br i1 {condition}, label %{block}, label %{onward}")
        self.begin(onward)

    def address(self, kind: str, base: str, index: str | int) -> str:
        """Compute the address of `base[index]`, in an array of this type."""
        return self.let(f"getelementptr {kind}, ptr {base}, i64 {index}") if index else base

    def load(self, kind: str, base: str, index: str | int = 0) -> str:
        """Read `base[index]`."""
        return self.let(f"load {kind}, ptr {self.address(kind, base, index)}")

    def store(self, kind: str, value: str | int, base: str, index: str | int = 0) -> None:
        """Set `base[index]`."""
        self.do(f"store {kind} {value}, ptr {self.address(kind, base, index)}")

    def call(self, result: str, function: str, *args: tuple[str, str]) -> str:
        """Declare a function, and call it with pairs of a type and a value."""
        self.declarations.add(f"declare {result} @{function}({', '.join(a[0] for a in args)})")
        return self.let(f"call {result} @{function}({', '.join(map(' '.join, args))})")

    def either(self, *flags: str) -> str:
        """Join fault flags with `or`."""
        result = NO_FAULT
        for flag in flags:
            if flag != NO_FAULT:
                result = flag if result == NO_FAULT else self.let(f"or i1 {result}, {flag}")
        return result

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Forget afterwards what is computed inside: it is on a path that may not be taken."""
        before = len(self._known)
        yield
        while len(self._known) > before:
            self._forgotten.add(self._known.popitem()[0])

    def keep_recurring(self, roots: Iterable[Expr]) -> None:
        """Compute here and for good what these share with earlier scopes, if that is much."""
        again = [expr for expr in walk(*roots, skip=self._known) if expr in self._forgotten]
        for expr in again if len(again) > _WORTH_KEEPING else ():
            self.value(expr)

    def value(self, root: Expr) -> Value:
        """Compute an expression."""
        for expr in walk(root, skip=self._known):
            self._known[expr] = self._compute(expr, [self._known[arg] for arg in expr.args])
        return self._known[root]

    def condition(self, root: Expr) -> Value:
        """Compute a condition. All `variable = constant` terms of a word take one comparison."""
        masks, wanted = [0] * self.layout.words, [0] * self.layout.words
        tests = []
        for term in conjuncts(root):
            if term.op == "eq" and term.args[0].op == "variable" and term.args[1].is_constant:
                field, number = self.layout.fields[term.args[0].value], term.args[1].value
                if field.low <= number <= field.high and not masks[field.word] & field.mask:
                    masks[field.word] |= field.mask
                    wanted[field.word] |= (number - field.low) << field.shift
                    continue
            test = self.value(term)
            if test.fault != NO_FAULT:
                return self.value(root)  # the order of the terms matters
            tests.append(test.name)
        for word, mask, bits in zip(self.words, masks, wanted, strict=True):
            if mask:
                tests.append(self.let(f"icmp eq i64 {self.let(f'and i64 {word}, {mask}')}, {bits}"))
        result = tests.pop() if tests else "true"
        for other in tests:
            result = self.let(f"and i1 {result}, {other}")
        return Value(result)

    def _compute(self, expr: Expr, args: list[Value]) -> Value:
        if expr.is_constant:
            return Value(real(expr.value) if expr.kind == Kind.REAL else str(expr.value).lower())
        if expr.op == "variable":
            return Value(self._unpack(expr))
        names = [arg.name for arg in args]
        operand_kind = expr.args[-1].kind
        if expr.op == "if":
            kind = TYPES[expr.kind]
            own = Value(self.let(f"select i1 {names[0]}, {kind} {names[1]}, {kind} {names[2]}"))
        elif expr.op == "convert":
            of_flag = "zext" if expr.kind == Kind.INT else "uitofp"
            how = "sitofp" if operand_kind == Kind.INT else of_flag
            own = Value(self.let(f"{how} {TYPES[operand_kind]} {names[0]} to {TYPES[expr.kind]}"))
        elif expr.op == "not":
            own = Value(self.let(f"xor i1 {names[0]}, true"))
        elif expr.op in _BITWISE:
            own = Value(self.let(f"{_BITWISE[expr.op]} {TYPES[expr.kind]} {', '.join(names)}"))
        elif operand_kind == Kind.REAL:
            own = self._real_operation(expr, names)
        else:
            own = self._integer_operation(expr, names)
        return Value(own.name, self.either(self._inherited(expr, args), own.fault))

    def _inherited(self, expr: Expr, args: list[Value]) -> str:
        faults = [arg.fault for arg in args]
        if expr.op in ("and", "or", "if") and set(faults[1:]) != {NO_FAULT}:
            sides = {"and": [faults[1], NO_FAULT], "or": [NO_FAULT, faults[1]], "if": faults[1:]}
            then, otherwise = sides[expr.op]
            faults[1:] = [self.let(f"select i1 {args[0].name}, i1 {then}, i1 {otherwise}")]
        return self.either(*faults)

    def _unpack(self, expr: Expr) -> str:
        field = self.layout.fields[expr.value]
        value = self.bits(self.words[field.word], field.shift, (1 << field.bits) - 1)
        if field.low:
            value = self.let(f"add i64 {value}, {field.low}")
        return self.let(f"icmp ne i64 {value}, 0") if expr.kind == Kind.BOOL else value

    def _real_operation(self, expr: Expr, names: list[str]) -> Value:
        op, operands = expr.op, ", ".join(names)
        typed = [("double", name) for name in names]
        if op in COMPARISONS:
            return Value(self.let(f"fcmp {'u' if op == 'ne' else 'o'}{op} double {operands}"))
        if op in TO_INTEGER:
            rounded = self.call("double", f"llvm.{op}.f64", *typed)
            size = self.call("double", "llvm.fabs.f64", *typed)
            whole = self.call("i64", "llvm.fptosi.sat.i64.f64", ("double", rounded))
            return Value(whole, self.let(f"fcmp uge double {size}, {real(2.0**63)}"))
        if op in _INTRINSICS:
            return Value(self.call("double", f"llvm.{_INTRINSICS[op]}.f64", *typed))
        if op == "ieee_div":
            return Value(self.let(f"fdiv double {operands}"))
        result = (
            self.call("double", op, *typed) if op in MATH else self.let(f"f{op} double {operands}")
        )
        if op in ("div", "fmod") and not _is_nonzero(expr.args[1]):
            return Value(result, self.let(f"fcmp oeq double {names[1]}, 0.0"))
        return Value(result)

    def _integer_operation(self, expr: Expr, names: list[str]) -> Value:
        op, operands = expr.op, ", ".join(names)
        typed = [("i64", name) for name in names]
        if op in COMPARISONS:
            return Value(self.let(f"icmp {'' if op in ('eq', 'ne') else 's'}{op} i64 {operands}"))
        if op in ("add", "sub"):
            return Value(self.let(f"{op} i64 {operands}"))
        if op == "neg":
            return Value(self.let(f"sub i64 0, {operands}"))
        if op == "abs":
            return Value(self.call("i64", "llvm.abs.i64", *typed, ("i1", "false")))
        if op in ("min", "max"):
            return Value(self.call("i64", f"llvm.s{op}.i64", *typed))
        if op == "mul":
            return self._product(*names)
        if op == "pow":
            self.declarations.update((_POWER, _MULTIPLY))
            return self._checked(self.let(f"call {{i64, i1}} @power(i64 {', i64 '.join(names)})"))
        if op in ("shl", "shr"):
            bad = self.let(f"icmp ugt i64 {names[1]}, 62")
            bits = self.let(f"and i64 {names[1]}, 63")
            if op == "shr":
                return Value(self.let(f"ashr i64 {names[0]}, {bits}"), bad)
            product = self._product(names[0], self.let(f"shl i64 1, {bits}"))
            return Value(product.name, self.either(bad, product.fault))
        return self._division(expr, *names)

    def _product(self, *factors: str) -> Value:
        typed = [("i64", factor) for factor in factors]
        return self._checked(self.call("{i64, i1}", "llvm.smul.with.overflow.i64", *typed))

    def _checked(self, pair: str) -> Value:
        return Value(*(self.let(f"extractvalue {{i64, i1}} {pair}, {part}") for part in (0, 1)))

    def _division(self, expr: Expr, dividend: str, divisor: str) -> Value:
        fault, is_mod = NO_FAULT, expr.op == "mod"
        if not _is_nonzero(expr.args[1]) or (is_mod and expr.args[1].value < 0):
            fault = self.let(f"icmp {'sle' if is_mod else 'eq'} i64 {divisor}, 0")
            divisor = self.let(f"select i1 {fault}, i64 1, i64 {divisor}")
        if expr.op == "quotient":
            return Value(self.let(f"sdiv i64 {dividend}, {divisor}"), fault)
        rest = self.let(f"srem i64 {dividend}, {divisor}")
        if is_mod:
            negative = self.let(f"icmp slt i64 {rest}, 0")
            raised = self.let(f"add i64 {rest}, {divisor}")
            rest = self.let(f"select i1 {negative}, i64 {raised}, i64 {rest}")
        return Value(rest, fault)


def _is_nonzero(expr: Expr) -> bool:
    return expr.is_constant and expr.value != 0


_MULTIPLY = "declare {i64, i1} @llvm.smul.with.overflow.i64(i64, i64)"
_POWER = """
define internal {i64, i1} @power(i64 %base, i64 %exponent) {
entry:
  %negative = icmp slt i64 %exponent, 0
  ; Past 64 factors only their parity matters: any base but 0, 1 and -1 has overflowed.
  %long = icmp sgt i64 %exponent, 64
  %parity = and i64 %exponent, 1
  %capped = add i64 %parity, 64
  %factors = select i1 %long, i64 %capped, i64 %exponent
  br label %test
test:
  %left = phi i64 [%factors, %entry], [%fewer, %multiply]
  %product = phi i64 [1, %entry], [%next, %multiply]
  %fault = phi i1 [%negative, %entry], [%failed, %multiply]
  %more = icmp sgt i64 %left, 0
  br i1 %more, label %multiply, label %done
multiply:
  %pair = call {i64, i1} @llvm.smul.with.overflow.i64(i64 %product, i64 %base)
  %next = extractvalue {i64, i1} %pair, 0
  %overflow = extractvalue {i64, i1} %pair, 1
  %failed = or i1 %fault, %overflow
  %fewer = sub i64 %left, 1
  br label %test
done:
  %half = insertvalue {i64, i1} undef, i64 %product, 0
  %result = insertvalue {i64, i1} %half, i1 %fault, 1
  ret {i64, i1} %result
}"""

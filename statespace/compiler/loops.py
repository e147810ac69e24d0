"""LLVM IR that fires the rows of a table which a sieve has left."""

from sojourn.statespace.compiler.emitter import Value
from sojourn.statespace.compiler.firing import Firing, SuccessorFunction, Unit
from sojourn.statespace.compiler.sieve import pointer
from sojourn.statespace.compiler.tables import LOW, ONES, SHIFT, SPAN, WORD, Table
from sojourn.statespace.expressions import Expr, Kind, convert, walk
from sojourn.statespace.model import Command, commands_of


class Loop(SuccessorFunction):
    """Fires a table's template for each row that is set in the words [start, end) of a sieve."""

    def __init__(self, unit: Unit, ranked: bool, table: Table, start: int, end: int) -> None:
        super().__init__(unit, ranked)
        self.table = table
        self.do("br label %words")
        self.begin("words")
        self.do(f"%word = phi i64 [{start}, %entry], [%next_word, %word_done]")
        self.do("%next_word = add i64 %word, 1")
        rows = self.load("i64", "%candidates", "%word")
        self.leave_if(self.let(f"icmp eq i64 {rows}, 0"), "word_done")
        self._compute_shared()
        before = self.block
        self.do("br label %rows")
        self.begin("rows")
        self.do(f"%left = phi i64 [{rows}, %{before}], [%fewer, %row_done]")
        bit = self.call("i64", "llvm.cttz.i64", ("i64", "%left"), ("i1", "true"))
        first = self.let(f"shl i64 {self.let(f'sub i64 %word, {start}')}, 6")
        row = self.let(f"add i64 {first}, {bit}")
        self.row = self.address(f"[{table.cells.shape[1]} x i64]", pointer(table.cells), row)
        self.fire(table.template, Firing(None, self.words), is_whole=True)
        self.do("br label %row_done")
        self.begin("row_done")
        self.do(f"%fewer = and i64 %left, {self.let('sub i64 %left, 1')}")
        self.do(f"br i1 {self.let('icmp eq i64 %fewer, 0')}, label %word_done, label %rows")
        self.begin("word_done")
        self.leave_if(self.let(f"icmp ult i64 %next_word, {end}"), "words")

    def number(self, command: Command) -> str:
        """Read the tag of a command of the template from the current row."""
        return self.load("i64", self.row, self.table.numbers[command])

    def _compute_shared(self) -> None:
        """Compute once what is the same in all rows, such as a sum over all modules."""
        roots = [e for command in commands_of(self.table.template) for e in command.expressions]
        varying: set[Expr] = set()
        for expr in walk(*roots):
            if expr.op in ("cell", "field") or not varying.isdisjoint(expr.args):
                varying.add(expr)
            else:
                self.value(expr)

    def _compute(self, expr: Expr, args: list[Value]) -> Value:
        if expr.op not in ("cell", "field"):
            return super()._compute(expr, args)
        if expr.kind == Kind.REAL:
            return Value(self.load("double", self.row, expr.value))
        if expr.op == "cell":
            value = self.load("i64", self.row, expr.value)
        else:
            word, shift, ones, low = self._cells(expr.value, WORD, SHIFT, ONES, LOW)
            packed = self.load("i64", "%key", word) if len(self.words) > 1 else self.words[0]
            value = self.let(f"add i64 {self.bits(packed, shift, ones)}, {low}")
        return Value(self.let(f"icmp ne i64 {value}, 0") if expr.kind == Kind.BOOL else value)

    def _cells(self, position: int, *offsets: int) -> list[str]:
        return [self.load("i64", self.row, position + offset) for offset in offsets]

    def _updated(self, updates: dict[str, Expr], number: str, words: list[str]) -> list[str]:
        fixed = {name: expr for name, expr in updates.items() if name in self.layout.fields}
        words = super()._updated(fixed, number, words)
        for name in [name for name in updates if name not in fixed]:
            value = self.value(convert(updates[name], Kind.INT))
            word, shift, ones, low, span = self._cells(int(name), WORD, SHIFT, ONES, LOW, SPAN)
            stored = self.let(f"sub i64 {value.name}, {low}")
            outside = self.let(f"icmp ugt i64 {stored}, {span}")
            self.fail_if(self.either(value.fault, outside), number)
            others = self.let(f"xor i64 {self.let(f'shl i64 {ones}, {shift}')}, -1")
            placed = self.let(f"shl i64 {stored}, {shift}")
            for index, old in enumerate(words):
                new = self.with_bits(old, others, placed)
                is_own = self.let(f"icmp eq i64 {word}, {index}") if len(words) > 1 else "true"
                words[index] = self.let(f"select i1 {is_own}, i64 {new}, i64 {old}")
        return words

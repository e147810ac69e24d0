"""Which rows of some tables may be enabled in a state, found for 512 rows at a time.

Most terms of guards compare a variable with a constant. So for each variable and value there is a
set of the rows that it allows, as bits, and the candidates are the intersection of these sets.
They still have to pass their whole guards.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from sojourn.statespace.compiler.tables import Table
from sojourn.statespace.expressions import COMPARISONS, Expr, as_range, conjuncts, walk
from sojourn.statespace.layout import Field, Layout
from sojourn.statespace.model import enabled

_BUCKET_BITS = 8
"""Past 256 values of a variable, neighbours share a set."""
_VARIABLES, _CONSTANTS = ("variable", "field"), ("constant", "cell")
_FAULTLESS = {*COMPARISONS, *_VARIABLES, *_CONSTANTS, "and", "or", "not", "add", "sub", "convert"}


class Sieve:
    """The bit sets of some tables. Table k has words `starts[k]:starts[k + 1]` of each set."""

    def __init__(self, tables: Sequence[Table], layout: Layout) -> None:
        self.starts = [0, *itertools.accumulate(-(-table.rows // 64) for table in tables)]
        self.words = -(-self.starts[-1] // 8) * 8
        self._is_row = np.zeros(64 * self.words, np.bool_)
        ranges = defaultdict(list)
        for table, start in zip(tables, self.starts, strict=False):
            self._is_row[64 * start :][: table.rows] = True
            for subject, bound, below, above in _comparisons(enabled(table.template)):
                pairs = zip(table.column(subject), table.column(bound), strict=True)
                for row, (name, number) in enumerate(pairs, 64 * start):
                    ranges[name.value].append((row, number.value + below, number.value + above))
        self._sets = [np.packbits(self._is_row, bitorder="little")]
        self._steps = np.array([self._step(layout.fields[n], r) for n, r in ranges.items()])

    def call(self, candidates: str) -> str:
        """Return the instruction that sets the candidates of `%key`. It needs this object alive."""
        rows, steps = pointer(self._sets[0]), pointer(self._steps)
        sizes = f"i64 {len(self._steps)}, i64 {8 * self.words}"
        return f"call void @sieve(ptr %key, ptr {candidates}, ptr {rows}, ptr {steps}, {sizes})"

    def _step(self, field: Field, ranges: list[tuple[int, int, int]]) -> list[int]:
        """Make a variable's sets; a stored x has set (clip(x, first, last) - first) >> coarse."""
        rows, *bounds = np.array(ranges, object).T
        span = field.high - field.low
        lows, highs = (np.clip(ends - field.low, 0, span).astype(np.int64) for ends in bounds)
        cuts = np.append(lows[lows > 0] - 1, highs[highs < span])  # each parts x from x + 1
        first, last = (int(cuts.min()), int(cuts.max()) + 1) if len(cuts) else (0, 0)
        coarse = max((last - first).bit_length() - _BUCKET_BITS, 0)
        buckets = np.arange(((last - first) >> coarse) + 1, dtype=np.uint8)[:, None]
        least, most = np.zeros(len(self._is_row), np.uint8), np.full(len(self._is_row), buckets[-1])
        for tighten, own, ends in ((np.maximum, least, lows), (np.minimum, most, highs)):
            ends = (np.clip(ends, first, last) - first) >> coarse
            tighten.at(own, rows.astype(np.int64), ends.astype(np.uint8))
        self._sets.append(np.packbits((least <= buckets) & (buckets <= most), 1, "little"))
        ones = (1 << field.bits) - 1
        return [field.word, field.shift, ones, first, last, coarse, self._sets[-1].ctypes.data]


def pointer(array: np.ndarray) -> str:
    """Spell the address of an array, which must outlive the code, as a constant."""
    return f"inttoptr (i64 {array.ctypes.data} to ptr)"


def _comparisons(guard: Expr) -> Iterator[tuple[Expr, Expr, int, int]]:
    """Yield the terms that are ranges, up to one that may fail: skipping must not hide a fault."""
    for term in conjuncts(guard):
        if any(expr.op not in _FAULTLESS for expr in walk(term)):
            return
        if found := as_range(term, _VARIABLES, _CONSTANTS):
            yield found


_FIELDS = ("word", "shift", "ones", "first", "last", "coarse", "sets")
_LOADS = "\n  ".join(
    f"%{name}_at = getelementptr [{len(_FIELDS)} x i64], ptr %steps, i64 %step, i64 {position}\n"
    f"  %{name} = load i64, ptr %{name}_at"
    for position, name in enumerate(_FIELDS)
)
SIEVE = f"""
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)
define internal void @sieve(ptr %key, ptr %out, ptr %rows, ptr %steps, i64 %count, i64 %bytes) {{
entry:
  call void @llvm.memcpy.p0.p0.i64(ptr %out, ptr %rows, i64 %bytes, i1 false)
  br label %next
next:
  %step = phi i64 [0, %entry], [%next_step, %intersect]
  %next_step = add i64 %step, 1
  %more = icmp slt i64 %step, %count
  br i1 %more, label %choose, label %done
choose:
  {_LOADS}
  %own_word = getelementptr i64, ptr %key, i64 %word
  %packed = load i64, ptr %own_word
  %shifted = lshr i64 %packed, %shift
  %stored = and i64 %shifted, %ones
  %raised = call i64 @llvm.smax.i64(i64 %stored, i64 %first)
  %clipped = call i64 @llvm.smin.i64(i64 %raised, i64 %last)
  %offset = sub i64 %clipped, %first
  %bucket = lshr i64 %offset, %coarse
  %skipped = mul i64 %bucket, %bytes
  %address = add i64 %sets, %skipped
  %set = inttoptr i64 %address to ptr
  br label %intersect
intersect:
  %at = phi i64 [0, %choose], [%onward, %intersect]
  %from = getelementptr i8, ptr %set, i64 %at
  %to = getelementptr i8, ptr %out, i64 %at
  %allowed = load <8 x i64>, ptr %from, align 8
  %so_far = load <8 x i64>, ptr %to, align 8
  %both = and <8 x i64> %allowed, %so_far
  store <8 x i64> %both, ptr %to, align 8
  %onward = add i64 %at, 64
  %finished = icmp eq i64 %onward, %bytes
  br i1 %finished, label %next, label %intersect
done:
  ret void
}}"""
SIEVE_DECLARATIONS = (SIEVE, *(f"declare i64 @llvm.s{op}.i64(i64, i64)" for op in ("min", "max")))

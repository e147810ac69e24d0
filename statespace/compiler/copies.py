"""LLVM IR that sorts a model's interchangeable copies in each successor, and merges equal arcs.

    i64 fold(ptr key, ptr keys, ptr rates, ptr tags, i64 end, i64 capacity, ptr info,
             i64 start, i64 fewest, i64 copies of group 0, ...)

does that to the arcs [start, end), unless they are fewer than `fewest`, and returns their new end.
It sorts only so many leading copies of each group.
"""

from collections.abc import Sequence
from typing import NamedTuple

from sojourn.statespace.compiler.convention import FULL, PARAMETERS, read_arc, write_arc
from sojourn.statespace.compiler.emitter import Emitter
from sojourn.statespace.layout import Layout
from sojourn.statespace.model import Copies


class _Run(NamedTuple):
    """Adjacent bits of a key, and where they go in the number that stands for a copy."""

    word: int
    shift: int
    bits: int
    place: int


def folding_functions(groups: Sequence[Copies], layout: Layout, room: int) -> list[str]:
    """Return the IR of @fold, and of the functions that it calls."""
    sorts = [_sort(f"sort{number}", group, layout) for number, group in enumerate(groups)]
    return [_INSERTION_SORT, *sorts, _fold(len(groups), layout.words, room)]


def _runs(copy: Sequence[str], layout: Layout) -> list[_Run]:
    runs: list[_Run] = []
    place = 0
    for field in (layout.fields[name] for name in reversed(copy)):
        if runs and (field.word, field.shift) == (runs[-1].word, runs[-1].shift + runs[-1].bits):
            runs[-1] = runs[-1]._replace(bits=runs[-1].bits + field.bits)
        else:
            runs.append(_Run(field.word, field.shift, field.bits, place))
        place += field.bits
    return runs


def _sort(name: str, group: Copies, layout: Layout) -> str:
    """Sort the first `%count` copies in `%key`. Those in the key `%old` are in order."""
    code, runs = Emitter(layout, set()), [_runs(copy, layout) for copy in group]
    numbers = code.let(f"alloca [{len(group)} x i64]")
    masks = layout.mask_of(name for copy in group for name in copy).tolist()

    def moved(source: str, shift: int, bits: int, to: int, onto: str) -> str:
        value = code.bits(source, shift, (1 << bits) - 1)
        return code.let(f"or i64 {onto}, {code.let(f'shl i64 {value}, {to}')}")

    changes = "0"
    for index, mask in enumerate(masks):
        flipped = code.let(f"xor i64 {code.words[index]}, {code.load('i64', '%old', index)}")
        changes = code.with_bits(flipped, mask, changes)
    code.leave_if(code.let(f"icmp eq i64 {changes}, 0"), "done")
    for index, copy in enumerate(runs):
        number = "0"
        for run in copy:
            number = moved(code.words[run.word], run.shift, run.bits, run.place, number)
        code.store("i64", number, numbers, index)
    code.leave_if(code.let(f"call i1 @insertion_sort(ptr {numbers}, i64 %count)"), "done")
    words = [code.let(f"and i64 {w}, {~mask}") for w, mask in zip(code.words, masks, strict=True)]
    for index, copy in enumerate(runs):
        number = code.load("i64", numbers, index)
        for run in copy:
            words[run.word] = moved(number, run.place, run.bits, run.shift, words[run.word])
    for index, word in enumerate(words):
        code.store("i64", word, "%key", index)
    code.do("br label %done")
    code.begin("done")
    code.do("ret void")
    return code.function(f"internal void @{name}(ptr %key, ptr %old, i64 %count)")


_INSERTION_SORT = """
; Returns whether the numbers were in order already.
define internal i1 @insertion_sort(ptr %numbers, i64 %count) {
entry:
  br label %next
next:
  %last = phi i64 [0, %entry], [%i, %test], [%i, %insert]
  %in_order = phi i1 [true, %entry], [%in_order, %test], [false, %insert]
  %i = add i64 %last, 1
  %more = icmp slt i64 %i, %count
  br i1 %more, label %test, label %done
test:
  %own = getelementptr i64, ptr %numbers, i64 %i
  %number = load i64, ptr %own
  %left = getelementptr i64, ptr %own, i64 -1
  %neighbour = load i64, ptr %left
  %fits = icmp sle i64 %neighbour, %number
  br i1 %fits, label %next, label %shift
shift:
  %gap = phi ptr [%own, %test], [%new_gap, %compare]
  %larger = phi i64 [%neighbour, %test], [%earlier, %compare]
  store i64 %larger, ptr %gap
  %new_gap = getelementptr i64, ptr %gap, i64 -1
  %is_first = icmp eq ptr %new_gap, %numbers
  br i1 %is_first, label %insert, label %compare
compare:
  %before = getelementptr i64, ptr %gap, i64 -2
  %earlier = load i64, ptr %before
  %stays = icmp sle i64 %earlier, %number
  br i1 %stays, label %insert, label %shift
insert:
  store i64 %number, ptr %new_gap
  br label %next
done:
  ret i1 %in_order
}"""


def _fold(groups: int, words: int, room: int) -> str:
    """Equal keys meet in a hash table of arc numbers, which borrows the rates' unused room."""
    counts = "".join(f", i64 %copies{group}" for group in range(groups))
    sorts = "\n  ".join(
        f"call void @sort{group}(ptr %unsorted, ptr %key, i64 %copies{group})"
        for group in range(groups)
    )
    hashing = "\n  ".join(
        f"""%word{i} = extractelement <{words} x i64> %new_k, i64 {i}
  %joined{i} = xor i64 %word{i}, {f"%hash{i}" if i else 0}
  %high{i} = lshr i64 %joined{i}, 32
  %mixed{i} = xor i64 %joined{i}, %high{i}
  %hash{i + 1} = mul i64 %mixed{i}, -7046029254386353131"""
        for i in range(words)
    )
    return f"""
declare i64 @llvm.ctlz.i64(i64, i1)
declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)
define internal i64 @fold({PARAMETERS.format("%end")}, i64 %start, i64 %fewest{counts}) {{
entry:
  %arcs = sub i64 %end, %start
  %few = icmp slt i64 %arcs, %fewest
  %twice = shl i64 %arcs, 1
  %spare_bits = call i64 @llvm.ctlz.i64(i64 %twice, i1 false)
  br i1 %few, label %unchanged, label %measure
unchanged:
  ret i64 %end
measure:
  %last_slot = lshr i64 -1, %spare_bits
  %slots = add i64 %last_slot, 1
  %used = add i64 %end, %slots
  %needed = add i64 %used, {room}
  %full = icmp sgt i64 %needed, %capacity
  br i1 %full, label %refuse, label %clear
refuse:
  ret i64 {FULL}
clear:
  %table = getelementptr double, ptr %rates, i64 %end
  %bytes = shl i64 %slots, 3
  call void @llvm.memset.p0.i64(ptr %table, i8 -1, i64 %bytes, i1 false)
  br label %sort
sort:
  %arc = phi i64 [%start, %clear], [%next_arc, %advance]
  %kept = phi i64 [%start, %clear], [%now_kept, %advance]
  %unsorted = getelementptr [{words} x i64], ptr %keys, i64 %arc
  {sorts}
  {read_arc("new", "%arc", words)}
  {hashing}
  %home = lshr i64 %hash{words}, %spare_bits
  br label %probe
probe:
  %slot = phi i64 [%home, %sort], [%next_slot, %compare]
  %cell = getelementptr i64, ptr %table, i64 %slot
  %found = load i64, ptr %cell
  %is_free = icmp slt i64 %found, 0
  br i1 %is_free, label %keep, label %compare
compare:
  {read_arc("old", "%found", words)}
  %differences = icmp ne <{words} x i64> %old_k, %new_k
  %flags = bitcast <{words} x i1> %differences to i{words}
  %differs = icmp ne i{words} %flags, 0
  %onward = add i64 %slot, 1
  %next_slot = and i64 %onward, %last_slot
  br i1 %differs, label %probe, label %merge
merge:
  %total = fadd double %old_r, %new_r
  store double %total, ptr %old_rate
  br label %advance
keep:
  store i64 %kept, ptr %cell
  {write_arc("out", "%kept", words, "%new_k", "%new_r", "%new_t")}
  %one_more = add i64 %kept, 1
  br label %advance
advance:
  %now_kept = phi i64 [%kept, %merge], [%one_more, %keep]
  %next_arc = add i64 %arc, 1
  %finished = icmp eq i64 %next_arc, %end
  br i1 %finished, label %done, label %sort
done:
  ret i64 %now_kept
}}"""

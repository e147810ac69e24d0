"""LLVM IR that pairs up the moves of partners which fire together."""

import functools

from sojourn.statespace.compiler.convention import FULL, PARAMETERS, read_arc, write_arc


@functools.cache
def pair_up(words: int, room: int) -> str:
    """Replace the arcs [start, middle) and [middle, end) by all their pairs.

    Partners change different bits, so a pair's key is left ^ right ^ the old key. Filling from the
    back never overwrites a left arc that is still needed; the right arcs move out of the way first.
    """
    vector = f"<{words} x i64>"
    return f"""
define internal i64 @pair_up({PARAMETERS.format("%end")}, i64 %start, i64 %middle) {{
entry:
  %lefts = sub i64 %middle, %start
  %rights = sub i64 %end, %middle
  %pairs = mul i64 %lefts, %rights
  %new_end = add i64 %start, %pairs
  %aside = add i64 %end, %pairs
  %used = add i64 %aside, %rights
  %needed = add i64 %used, {room}
  %full = icmp sgt i64 %needed, %capacity
  %none = icmp eq i64 %pairs, 0
  %skip = or i1 %full, %none
  %result = select i1 %full, i64 {FULL}, i64 %new_end
  %old = load {vector}, ptr %key, align 8
  br i1 %skip, label %done, label %move
move:
  %m = phi i64 [0, %entry], [%m_next, %move]
  %from_at = add i64 %middle, %m
  %to_at = add i64 %aside, %m
  {read_arc("from", "%from_at", words)}
  {write_arc("to", "%to_at", words, "%from_k", "%from_r", "%from_t")}
  %m_next = add i64 %m, 1
  %moved = icmp eq i64 %m_next, %rights
  br i1 %moved, label %pair, label %move
pair:
  %remaining = phi i64 [%pairs, %move], [%p, %pair]
  %p = sub i64 %remaining, 1
  %l = udiv i64 %p, %rights
  %r = urem i64 %p, %rights
  %left_at = add i64 %start, %l
  %right_at = add i64 %aside, %r
  %both_at = add i64 %start, %p
  {read_arc("left", "%left_at", words)}
  {read_arc("right", "%right_at", words)}
  %mixed = xor {vector} %left_k, %right_k
  %joint_key = xor {vector} %mixed, %old
  %joint_rate = fmul double %left_r, %right_r
  {write_arc("both", "%both_at", words, "%joint_key", "%joint_rate", "%left_t")}
  %paired = icmp eq i64 %p, 0
  br i1 %paired, label %done, label %pair
done:
  ret i64 %result
}}"""

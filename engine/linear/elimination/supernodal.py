"""The kernels that factor: right-looking, a supernode at a time.

The factors are wide numbers, in two sides of equal length. For an entry of step k and a later
member j, the outward side holds the rate k -> j, and once k is eliminated its chance. The inward
side holds the rate j -> k. Eliminating k does the same to both sides, for all k < i < j:

    side[i, j] += other_side[k, i] * side[k, j]

Within a supernode this is wide arithmetic. What it adds to later ones is a product of matrices in
doubles, with each member's largest entry scaled to 2^500. A nonzero entry below 2^-510 is raised to
that, so nothing underflows and 0 means 0. This moves a sum by less than 1, which does not matter
to one over 2^70. Smaller sums are done again in wide arithmetic.
"""

import math
from typing import NamedTuple

import numpy as np

from sojourn.core import simd
from sojourn.core.jit import inline, kernel
from sojourn.core.simd import LANES
from sojourn.engine.linear.elimination.tree import Supernodes, find_member
from sojourn.engine.linear.elimination.wide import (
    Parts,
    add_to,
    larger,
    normal,
    plus,
    power_of_two,
    total,
)

_CEILING = 500.0
"""The power of 2 to which a member's largest entry is scaled."""
_FLOOR = -510.0
"""The power of 2 to which smaller entries are raised."""
_TRUSTED = 2.0**70
"""The least sum to which that raising does not matter."""
_SMALL_BLOCK = 12
"""A supernode with no more entries towards later ones is not worth scaling."""


class Scratch(NamedTuple):
    """For the later members of one supernode. The first three hold the outward side first."""

    packed: np.ndarray
    """Scaled entries, in tiles of 8 members by all steps."""
    scales: np.ndarray
    """The power by which each member's entries were scaled."""
    strip: np.ndarray
    """The scaled sums of the 8 members of a tile with all others."""
    terms: np.ndarray
    """One row of these sums as wide numbers."""
    term_powers: np.ndarray
    places: np.ndarray
    """Where each term goes, counted from the end of its row."""


def scratch_for(widest: int, members: int) -> Scratch:
    """Make room for supernodes of up to so many steps and members."""
    members += LANES  # vectors run past the end
    doubles = (np.zeros(rows * members) for rows in (2 * widest, 2, 2 * LANES, 1, 1))
    return Scratch._make([*doubles, np.zeros(members, np.int64)])


@kernel
def assemble(
    nodes: Supernodes, position: np.ndarray, arcs: tuple, rates: Parts, entries: Parts
) -> None:
    """Add the rate of each arc to its entry."""
    rows, sources, codes = arcs
    rate_fractions, rate_powers = rates
    _, owners, offsets, members, starts = nodes
    for row in range(len(position)):
        for arc in range(rows[row], rows[row + 1]):
            step, later, side = position[sources[arc]], position[row], 0
            if step > later:
                step, later, side = later, step, starts[-1]
            if step != later:
                end = offsets[owners[step] + 1]
                place = find_member(members, end - starts[step + 1] + starts[step], end, later)
                at, code = side + starts[step + 1] + place - end, codes[arc]
                add_to(entries, at, rate_fractions[code], rate_powers[code])


@inline
def _add_lanes(entries: Parts, at: int, term: float, power: float) -> None:
    """Add 8 wide numbers to those from `at` on."""
    fractions, powers = entries
    term, power = plus(simd.load(fractions, at), simd.load(powers, at), term, power)
    simd.store(fractions, at, term)
    simd.store(powers, at, power)


@inline
def _factor_panel(
    starts: np.ndarray, entries: Parts, pivots: np.ndarray, first: int, last: int
) -> int:
    """Eliminate the steps of a supernode from each other. Return their nonzero inward entries."""
    fractions, powers = entries
    inward, nonzeros = starts[-1], 0
    for step in range(first, last):
        begin, end = starts[step], starts[step + 1]
        pivot, pivot_power = total(entries, begin, end)
        pivots[0, step], pivots[1, step] = pivot, pivot_power
        if pivot == 0:  # the last of a closed class: what enters it is lost to all later states
            pivot, pivot_power = fractions[end - 1], powers[end - 1] = 1.0, 0.0
        for at in range(np.uint64(begin), np.uint64(end)):
            fractions[at], powers[at] = normal(fractions[at] / pivot, powers[at] - pivot_power)
            twin = at + np.uint64(inward)
            fractions[twin], powers[twin] = normal(fractions[twin], powers[twin])
            nonzeros += fractions[twin] != 0
        for turn in range(2 * (last - step - 1)):
            ahead, side = turn >> 1, (turn & 1) * inward
            factor = fractions[inward - side + begin + ahead]
            power = powers[inward - side + begin + ahead]
            source, target = side + begin + ahead + 1, side + starts[step + ahead + 1]
            while factor != 0 and source + LANES <= side + end:
                terms = simd.multiply(simd.load(fractions, source), simd.splat(factor))
                shifts = simd.add(simd.load(powers, source), simd.splat(power))
                _add_lanes(entries, target, terms, shifts)
                source, target = source + LANES, target + LANES
            while factor != 0 and source < side + end:
                one = np.uint64(source)
                add_to(entries, target, factor * fractions[one], power + powers[one])
                source, target = source + 1, target + 1
    return nonzeros


@inline
def _pack(
    entries: Parts, ends: np.ndarray, shift: int, scratch: Scratch, at: int, member: int
) -> None:
    """Scale 8 members' entries, which begin at `ends + shift`, into `packed` from `at` on."""
    fractions, powers = entries
    scale = simd.splat(-math.inf)
    for step in range(len(ends)):
        scale = larger(simd.load(powers, ends[step] + shift), scale)
    scale = simd.subtract(scale, simd.splat(_CEILING))
    simd.store(scratch.scales, member, scale)
    for step in range(len(ends)):
        power = simd.subtract(simd.load(powers, ends[step] + shift), scale)
        factor = power_of_two(larger(power, simd.splat(_FLOOR)))
        scaled = simd.multiply(simd.load(fractions, ends[step] + shift), factor)
        simd.store(scratch.packed, at + LANES * step, scaled)


@inline
def _multiply_strip(
    packed: np.ndarray, tile: int, begin: int, end: int, width: int, strip: np.ndarray, stride: int
) -> None:
    """Sum over the steps the products of a tile's 8 members with a range of members, 4 by 8."""
    for column in range(begin, end, LANES):
        for half in range(0, LANES, 4):
            a = b = c = d = simd.splat(0.0)
            for step in range(width):
                lanes = simd.load(packed, column * width + LANES * step)
                row = tile * width + LANES * step + half
                a = simd.multiply_add(simd.splat(packed[np.uint64(row)]), lanes, a)
                b = simd.multiply_add(simd.splat(packed[np.uint64(row + 1)]), lanes, b)
                c = simd.multiply_add(simd.splat(packed[np.uint64(row + 2)]), lanes, c)
                d = simd.multiply_add(simd.splat(packed[np.uint64(row + 3)]), lanes, d)
            at = half * stride + column
            simd.store(strip, at, a)
            simd.store(strip, at + stride, b)
            simd.store(strip, at + 2 * stride, c)
            simd.store(strip, at + 3 * stride, d)


@inline
def _locate(
    members: np.ndarray, later: int, place: int, end: int, places: np.ndarray, first: int, last: int
) -> None:
    """Find each of `members[later + first : later + last]` between `place` and `end`."""
    for j in range(first, last):
        place = find_member(members, place + 1, end, np.int64(members[later + j]))  # type: ignore[arg-type]
        places[j] = place - end


@inline
def _unscale(scratch: Scratch, sums: int, scales: int, scale: float, begin: int, end: int) -> bool:
    """Turn a row of the strip into wide terms. Return False if some may be too small to trust."""
    untrusted = simd.splat(0.0)
    for j in range(begin, end, LANES):
        lanes = simd.load(scratch.strip, sums + j)
        small = simd.subtract(lanes, simd.zero_below(lanes, simd.splat(_TRUSTED)))
        untrusted = simd.add(untrusted, small)
        shifts = simd.add(simd.load(scratch.scales, scales + j), simd.splat(scale))
        lanes, shifts = normal(lanes, shifts)
        simd.store(scratch.terms, j, lanes)
        simd.store(scratch.term_powers, j, shifts)
    return simd.total(untrusted) == 0


@inline
def _wide_sum(entries: Parts, ends: np.ndarray, left: int, right: int) -> tuple[float, float]:
    """Sum the products of the entries at `ends + left` and `ends + right`."""
    fractions, powers = entries
    term, power = 0.0, -math.inf
    for step in range(len(ends)):
        a, b = np.uint64(ends[step] + left), np.uint64(ends[step] + right)
        term, power = plus(term, power, fractions[a] * fractions[b], powers[a] + powers[b])
    return term, power


@inline
def _scatter(entries: Parts, row_end: int, scratch: Scratch, j: int, end: int) -> None:
    """Add the terms from j on to a row of a later supernode."""
    places, terms, term_powers = scratch.places, scratch.terms, scratch.term_powers
    while j < end:
        place = places[np.uint64(j)]
        if j + LANES <= end and places[np.uint64(j + LANES - 1)] == place + LANES - 1:
            lanes, shifts = simd.load(terms, j), simd.load(term_powers, j)
            _add_lanes(entries, row_end + place, lanes, shifts)
            j += LANES
        else:
            at = np.uint64(j)
            add_to(entries, row_end + place, terms[at], term_powers[at])
            j += 1


@kernel
def eliminate(
    nodes: Supernodes, entries: Parts, pivots: np.ndarray, scratch: Scratch, begin: int, end: int
) -> int:
    """Eliminate a range of supernodes, and return their nonzero inward entries."""
    firsts, owners, offsets, members, starts = nodes
    packed, scales, strip, terms, term_powers, places = scratch
    inward, nonzeros = starts[-1], 0
    for node in range(begin, end):
        first, last = firsts[node], firsts[node + 1]
        nonzeros += _factor_panel(starts, entries, pivots, first, last)
        width, ends, target = last - first, starts[first + 1 : last + 1], -1
        later, count = offsets[node] + width, starts[last] - starts[last - 1]
        stride, scaled = (count + LANES - 1) & -LANES, width * count > _SMALL_BLOCK
        for tile in range(0, 2 * stride * scaled, LANES):
            shift = tile - count + (tile >= stride) * (inward - stride)
            _pack(entries, ends, shift, scratch, tile * width, tile)
        for turn in range(2 * count - 2):  # each later member but the sink, on each side
            i, side = turn >> 1, turn & 1
            step, own, other = members[later + i], side * stride, (1 - side) * stride
            if owners[step] != target:
                target = owners[step]
                _locate(members, later, offsets[target], offsets[target + 1], places, i + 1, count)
            if scaled and i % LANES == 0:
                _multiply_strip(packed, other + i, own + i, own + count, width, strip, 2 * stride)
            sums, base = 2 * (i % LANES) * stride + own, side * inward
            if not (scaled and _unscale(scratch, sums, own, scales[other + i], i + 1, count)):
                for j in range(i + 1, count):
                    if not scaled or 0 < strip[sums + j] < _TRUSTED:
                        left, right = inward - base - count + i, base - count + j
                        terms[j], term_powers[j] = _wide_sum(entries, ends, left, right)
            _scatter(entries, base + starts[step + 1], scratch, i + 1, count)
    return nonzeros

"""The kernels that solve with the factors, in wide numbers or in doubles.

Forwards, each step passes its inflow on by its chances. Backwards, x = (inflow + what later steps
send to it) / pivot. In a transposed solve, a step first passes what it gains in a stay to the later
ones, by their rates into it, and then adds their values, by its chances. Vectors are by step, with
a last place for the sink.
"""

import numpy as np

from sojourn.core import simd
from sojourn.core.jit import kernel
from sojourn.core.simd import LANES
from sojourn.engine.linear.elimination.tree import Supernodes
from sojourn.engine.linear.elimination.wide import Parts, add_to, normal, power_of_two, total


@kernel
def substitute_wide(
    nodes: Supernodes,
    entries: Parts,
    pivots: np.ndarray,
    vector: Parts,
    row: Parts,
    transposed: bool,
) -> None:
    """Turn the inflow x, of any sign, into the solution. It is 1 where the pivot is 0.

    If `transposed`, turn the gains x into the solution v of (D - R) v = gains.
    """
    fractions, powers = entries
    x, x_powers = vector
    terms, term_powers = row
    _, owners, offsets, members, starts = nodes
    passing, gathering = (starts[-1], 0) if transposed else (0, starts[-1])  # sides of the factors
    for step in range(len(x) - 1):
        value, power = x[step], x_powers[step]
        if transposed:
            value, power = value / pivots[0, step], power - pivots[1, step]
        x[step], x_powers[step] = value, power = normal(value, power)
        count = starts[step + 1] - starts[step]
        begin, later = passing + starts[step], offsets[owners[step] + 1] - count
        for k in range(count - 1 if value else 0):
            at, member = np.uint64(begin + k), np.int64(members[np.uint64(later + k)])
            add_to(vector, member, value * fractions[at], power + powers[at])  # type: ignore[arg-type]
    for step in range(len(x) - 2, -1, -1):
        count = starts[step + 1] - starts[step]
        begin, later = gathering + starts[step], offsets[owners[step] + 1] - count
        for k in range(count - 1):
            at, other = np.uint64(begin + k), np.uint32(members[np.uint64(later + k)])
            terms[k], term_powers[k] = x[other] * fractions[at], x_powers[other] + powers[at]
        terms[count - 1], term_powers[count - 1] = x[step], x_powers[step]
        value, power = total(row, np.int64(0), count)  # type: ignore[arg-type]
        if transposed:
            x[step], x_powers[step] = value, power
        elif pivots[0, step] == 0:
            x[step], x_powers[step] = 1.0, 0.0
        else:
            x[step], x_powers[step] = normal(value / pivots[0, step], power - pivots[1, step])


@kernel
def narrow(starts: np.ndarray, entries: Parts, pivots: np.ndarray, doubles: np.ndarray) -> None:
    """Write the chances, and the inward rates over their pivots, as doubles. Tiny ones become 0."""
    fractions, powers = entries
    for step in range(len(starts) - 1):
        inverse, power = 1 / pivots[0, step], pivots[1, step]
        for at in range(np.uint64(starts[step]), np.uint64(starts[step + 1])):
            twin = at + np.uint64(starts[-1])
            doubles[at] = fractions[at] * power_of_two(powers[at])
            doubles[twin] = fractions[twin] * inverse * power_of_two(powers[twin] - power)


@kernel
def substitute_doubles(
    nodes: Supernodes, doubles: np.ndarray, inverses: np.ndarray, x: np.ndarray, dense: np.ndarray
) -> None:
    """Solve in place with the factors from `narrow`. `dense` takes a supernode's part of x."""
    firsts, _, offsets, members, starts = nodes
    count = len(firsts) - 1
    for turn in range(2 * count):
        forwards = turn < count
        node = turn if forwards else 2 * count - 1 - turn
        first, base = firsts[node], offsets[node]
        width, height = firsts[node + 1] - first, offsets[node + 1] - base - 1
        for j in range(height):
            dense[j] = x[np.uint32(members[np.uint64(base + j)])]
        if forwards:
            for k in range(width):
                inflow, row, j = dense[k], starts[first + k] - k - 1, k + 1
                while j + LANES <= height:
                    chances, old = simd.load(doubles, row + j), simd.load(dense, j)
                    simd.store(dense, j, simd.multiply_add(chances, simd.splat(inflow), old))
                    j += LANES
                while j < height:
                    dense[np.uint64(j)] += inflow * doubles[np.uint64(row + j)]
                    j += 1
        else:
            for k in range(width - 1, -1, -1):
                row, j = starts[-1] + starts[first + k] - k - 1, height
                value = dense[k] * inverses[first + k]
                if j - LANES > k:
                    sums = simd.splat(0.0)
                    while j - LANES > k:
                        j -= LANES
                        inward = simd.load(doubles, row + j)
                        sums = simd.multiply_add(inward, simd.load(dense, j), sums)
                    value += simd.total(sums)
                while j - 1 > k:
                    j -= 1
                    value += dense[np.uint64(j)] * doubles[np.uint64(row + j)]
                dense[k] = value
        for j in range(height if forwards else width):
            x[np.uint32(members[np.uint64(base + j)])] = dense[j]

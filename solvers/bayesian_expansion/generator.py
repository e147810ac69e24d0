"""The kernels that apply the subgenerators of all aggregated processes.

A process follows two stations, its `pair`. Its state is (mark, a, b): the lengths a and b of the
two queues, and a mark that says where the tagged job is and how many completions it must wait for
before its service starts. Lengths leave out the tagged job. With no tagged job there is one mark.
All processes lie in one vector, each as a C-ordered block.

A table describes one station outside a pair, given the length of an anchor inside it. It is a
C-ordered block (mark, anchor's length, station's length).
"""

from typing import NamedTuple

import numpy as np

from sojourn.core.jit import inline, kernel

ABSENT, SERVED, WAITING, OWN = range(4)
"""Kinds of rate: of untagged jobs, by what the tagged job does at their station; then its own."""
DIRECT, REVERSED, CHAINED, ALONE = range(4)
"""How a table is filled: from a process, either way round; from two tables; not at all."""

_NEGLIGIBLE = 1e-100  # keeps the arithmetic clear of denormal numbers, which are slow


class Structure(NamedTuple):
    """The fixed part of an expansion."""

    jobs: int
    """The number of untagged jobs."""
    longest: np.ndarray
    """[station]: the longest queue that is kept."""
    rates: np.ndarray
    """[kind, station, length]"""
    ceilings: np.ndarray
    """[kind, station, length]: the highest rate at up to this length."""
    balanced: bool
    """Whether all processes are made to agree on each station's throughput."""
    routing: np.ndarray
    """[from, to] for untagged jobs. What is missing to 1 ends the passage."""
    ending: np.ndarray
    """[from]: what is missing."""
    tag_routing: np.ndarray
    """[from, to] for the tagged job. What is missing to 1 ends the passage."""
    places: np.ndarray
    """[station]: how many jobs can be in service at once."""
    marks: np.ndarray
    """[mark]: the tagged job's station or -1, the completions it awaits, the jobs ahead of it."""
    first_mark: np.ndarray
    """[station]: the mark for being in service there. The marks for waiting follow it."""
    pairs: np.ndarray
    """[process]: its two stations, and the start of its block."""
    tables: np.ndarray
    """[table]: anchor, station, start of its block, how it is filled, and two sources."""
    table_of: np.ndarray
    """[process, station]: the table to use, or -1."""


class Conditionals(NamedTuple):
    """A state and its tables. In all but `joint`, the last index is a bound on the length."""

    state: np.ndarray
    joint: np.ndarray
    mass: np.ndarray
    rate: np.ndarray
    tag_rate: np.ndarray


class Product(NamedTuple):
    """One multiplication: `out` gains `vector` times the subgenerators that `known` defines."""

    known: Conditionals
    vector: np.ndarray
    out: np.ndarray
    exits: np.ndarray
    """This and the next two are scratch space, each as long as the largest `Block`."""
    rate: np.ndarray
    flow: np.ndarray


class Block(NamedTuple):
    """The states of one process that have one mark."""

    process: int
    mark: int
    u: int
    v: int
    start: int
    height: int
    width: int
    least_a: int
    least_b: int
    room: int
    """The most that a + b can be."""


@inline
def _at(index: int) -> np.uint64:
    """Return the index as unsigned, which spares numba the test for a negative one."""
    return np.uint64(index)


@inline
def _row(structure: Structure, table: int, mark: int, given: int) -> int:
    """Return where a table's entries (mark, given, :) begin in the arrays of `Conditionals`."""
    anchor, station = structure.tables[table, 0], structure.tables[table, 1]
    rows = mark * (structure.longest[anchor] + 1) + given
    return structure.tables[table, 2] + rows * (structure.longest[station] + 1)


@inline
def _kind(structure: Structure, mark: int, station: int) -> int:
    """Return ABSENT, WAITING or SERVED: what the tagged job does at a station, by the mark."""
    if structure.marks[mark, 0] != station:
        return ABSENT
    return WAITING if structure.marks[mark, 1] else SERVED


@inline
def _fill_row(structure: Structure, known: Conditionals, table: int, mark: int, given: int) -> None:
    """Write the joint probabilities of one anchor's length with each length of the station."""
    height = structure.longest[structure.tables[table, 0]] + 1
    width = structure.longest[structure.tables[table, 1]] + 1
    how, source = structure.tables[table, 3], structure.tables[table, 4]
    row = _row(structure, table, mark, given)
    if how in (DIRECT, REVERSED):
        start = structure.pairs[source, 2] + mark * height * width
        start, stride = (start + given * width, 1) if how == DIRECT else (start + given, height)
        for n in range(width):
            known.joint[row + n] = known.state[start + n * stride]
    elif how == CHAINED:  # footnote 2: sum over a station in between
        for n in range(width):
            known.joint[row + n] = 0.0
        near = _row(structure, source, mark, given)
        for between in range(structure.longest[structure.tables[source, 1]] + 1):
            far = _row(structure, structure.tables[table, 5], mark, between)
            if known.mass[far + width - 1] > 0:
                share = known.joint[near + between] / known.mass[far + width - 1]
                for n in range(width):
                    known.joint[row + n] += share * known.joint[far + n]


@kernel
def condition(structure: Structure, known: Conditionals) -> None:
    """Find the mean rates of eq. 17 for every bound, in O(N^2).

    This is proposition 1's recursion with its denominators cleared. Where no probability lies
    within the bound, the station is taken to hold as many jobs as the bound allows.
    """
    for table in range(len(structure.tables)):
        station = structure.tables[table, 1]
        for mark in range(len(structure.marks)):
            kind = _kind(structure, mark, station)
            for given in range(structure.longest[structure.tables[table, 0]] + 1):
                _fill_row(structure, known, table, mark, given)
                row = _row(structure, table, mark, given)
                mass = flow = tag_flow = 0.0
                for n in range(structure.longest[station] + 1):
                    rate = structure.rates[kind, station, n]
                    mass += known.joint[row + n]
                    flow += known.joint[row + n] * rate
                    known.mass[row + n] = mass
                    known.rate[row + n] = flow / mass if mass > 0 else rate
                    if kind == SERVED:
                        rate = structure.rates[OWN, station, n]
                        tag_flow += known.joint[row + n] * rate
                        known.tag_rate[row + n] = tag_flow / mass if mass > 0 else rate


@inline
def _block(structure: Structure, process: int, mark: int) -> Block:
    """Return the place of a process's states with one mark, and the limits on their (a, b)."""
    u, v = structure.pairs[process, 0], structure.pairs[process, 1]
    tag, ahead = structure.marks[mark, 0], structure.marks[mark, 2]
    height, width = structure.longest[u] + 1, structure.longest[v] + 1
    start = structure.pairs[process, 2] + mark * height * width
    room = structure.jobs - (0 if tag in (u, v) else ahead)
    least_a, least_b = (ahead if tag == u else 0), (ahead if tag == v else 0)
    return Block(process, mark, u, v, start, height, width, least_a, least_b, room)


@inline
def _estimate(structure: Structure, work: Product, block: Block, station: int, kind: int) -> None:
    """Set `work.rate` to the rate of a station outside the pair, by eq. 14."""
    known = work.known
    table, last = structure.table_of[block.process, station], structure.longest[station]
    means = known.tag_rate if kind == OWN else known.rate
    first = _row(structure, table, block.mark, 0)
    room = block.room if kind == ABSENT else structure.jobs
    ceilings, state = structure.ceilings[kind, station], known.state[block.start :]
    anchor, other = (block.least_a, block.height, block.width), (block.least_b, block.width, 1)
    if structure.tables[table, 0] == block.v:
        anchor, other = other, anchor
    for given in range(anchor[0], anchor[1]):
        row, stop = first + given * (last + 1), min(other[1], block.room - given + 1)
        mass = flow = 0.0
        for n in range(other[0], stop):
            here = _at(given * anchor[2] + n * other[2])
            work.rate[here] = rate = means[_at(row + min(room - given - n, last))]
            mass += state[here]
            flow += state[here] * rate
        if structure.balanced and flow > _NEGLIGIBLE and known.mass[row + last] > 0:
            # Given the anchor, the rates must average what the station's own process says.
            scale = means[row + last] * mass / flow
            for n in range(other[0], stop):
                here = _at(given * anchor[2] + n * other[2])
                ceiling = ceilings[_at(min(room - given - n, last))]
                work.rate[here] = min(work.rate[here] * scale, ceiling)


@inline
def _complete(
    structure: Structure, work: Product, block: Block, station: int, kind: int, seen: float
) -> None:
    """Set `work.flow` to a station's completions, of which the share `seen` leave their state."""
    if station in (block.u, block.v):
        rates, by_a = structure.rates[kind, station], station == block.u
        for a in range(block.least_a, block.height):
            for b in range(block.least_b, min(block.width, block.room - a + 1)):
                work.rate[_at(a * block.width + b)] = rates[_at(a if by_a else b)]
    else:
        _estimate(structure, work, block, station, kind)
    state = work.vector[block.start :]
    for i in range(block.height * block.width):
        work.exits[i] += work.rate[i] * seen
        work.flow[i] = state[i] * work.rate[i] if abs(state[i]) > _NEGLIGIBLE else 0.0


@inline
def _add(
    out: np.ndarray, shift: int, flow: np.ndarray, start: int, stop: int, share: float
) -> None:
    """Add a share of `flow[i]` to `out[i + shift]`, for i from `start` to `stop`."""
    if share > 0:
        target, source = out[start + shift :], flow[start:]
        for i in range(stop - start):
            target[i] += share * source[i]


@inline
def _move_untagged(structure: Structure, work: Product, block: Block, station: int) -> None:
    """Add one station's untagged completions. A job too many for a queue joins the remainder."""
    kind = _kind(structure, block.mark, station)
    to_a, to_b = structure.routing[station, block.u], structure.routing[station, block.v]
    seen = to_a + to_b + structure.ending[station]
    to_rest = 0.0  # a move within the remainder matters only if the tagged job moves up
    if station in (block.u, block.v) or kind == WAITING:
        to_rest, seen = 1 - seen, 1.0
    if seen == 0:
        return
    _complete(structure, work, block, station, kind, seen)
    size, flow, out = block.height * block.width, work.flow, work.out
    first = block.width if station == block.u else int(station == block.v)
    shift = block.start - first - (kind == WAITING) * size
    full = size if station == block.u else size - block.width
    _add(out, shift, flow, first, size, to_rest)
    _add(out, shift + block.width, flow, first, full, to_a)
    _add(out, shift, flow, max(full, first), size, to_a)
    if to_b > 0 and station != block.v:
        for i in range(first + block.width - 1, size, block.width):
            out[i + shift] += flow[i] * to_b
            flow[i] = 0.0
    _add(out, shift + 1, flow, first, size - (station != block.v), to_b)


@inline
def _join(structure: Structure, work: Product, block: Block, station: int) -> None:
    """Move the tagged job to `station`, behind the jobs that it finds there (section 5.2)."""
    known, out = work.known, work.out
    tag, places = structure.marks[block.mark, 0], structure.places[station]
    share, last = structure.tag_routing[tag, station], structure.longest[station]
    table, size = structure.table_of[block.process, station], block.height * block.width
    shift = block.start + (structure.first_mark[station] - block.mark) * size
    if places > last:
        _add(out, shift, work.flow, 0, size, share)
        return
    for a in range(block.height):
        for b in range(min(block.width, block.room - a + 1)):
            flow, there = work.flow[a * block.width + b] * share, shift + a * block.width + b
            found = a if station == block.u else b
            if table >= 0:
                found = min(structure.jobs - a - b, last)
                given = a if structure.tables[table, 0] == block.u else b
                row = _row(structure, table, block.mark, given)
                again = station == tag  # then the job's own rate depended on the length too
                total = known.mass[row + found] * (known.tag_rate[row + found] if again else 1.0)
                if flow != 0 and total > _NEGLIGIBLE:
                    for n in range(found + 1):
                        weight = structure.rates[OWN, station, n] if again else 1.0
                        weight *= known.joint[row + n] * (flow / total)
                        out[there + max(n - places + 1, 0) * size] += weight
                    continue
            out[there + max(found - places + 1, 0) * size] += flow


@kernel
def apply(structure: Structure, work: Product) -> float:
    """Carry out a multiplication, and return the subgenerators' largest exit rate."""
    state, out = work.vector, work.out
    fastest = 0.0
    for process in range(len(structure.pairs)):
        for mark in range(len(structure.marks)):
            block, tag = _block(structure, process, mark), structure.marks[mark, 0]
            for i in range(block.height * block.width):
                work.rate[i] = work.exits[i] = 0.0
            for station in range(len(structure.longest)):
                _move_untagged(structure, work, block, station)
            if tag >= 0 and structure.marks[mark, 1] == 0:  # in service (section 5.1)
                _complete(structure, work, block, tag, OWN, 1.0)
                for station in range(len(structure.longest)):
                    if structure.tag_routing[tag, station] > 0:
                        _join(structure, work, block, station)
            for i in range(block.height * block.width):
                here = _at(block.start + i)
                out[here] -= state[here] * work.exits[i] if abs(state[here]) > _NEGLIGIBLE else 0.0
                fastest = max(fastest, work.exits[i])
    return fastest

"""The passage times that have positive probability: those of paths with fixed delays only.

A Fourier series converges to the middle of a jump, so the jumps are found by following these
paths, and never inverted.
"""

from dataclasses import replace

import numpy as np

from sojourn.cluster.comm import offsets_of
from sojourn.distributions.inversion import SAME_TIME
from sojourn.engine.linear.absorbing import AbsorbingChain
from sojourn.engine.operators.arcs.reachability import reaching
from sojourn.statespace.delays.laws import DelayLaws

_MOST_STEPS, _MOST_WORK = 50_000, 2e7
_ARRIVED = -1


def passage_atoms(
    chain: AbsorbingChain, delays: DelayLaws, negligible: float
) -> tuple[np.ndarray, np.ndarray, float | None]:
    """Return the times, in rising order, their masses, and the mass left out. Collective.

    The latter is known only if every path arrives and has fixed delays only.

    Paths are followed until they weigh less than `negligible`, or until the work gets too much.
    What is left out stays in the transform, where the inversion's error estimate sees it.
    """
    owners, lengths, chances = delays.atoms()
    cuts = offsets_of(np.bincount(owners, minlength=len(delays)))
    is_fixed = np.diff(cuts)[delays.of_row] > 0
    times, masses = [np.zeros(0)], [np.zeros(0)]
    if not chain.comm.any(is_fixed[chain.final.delays].any()):
        return times[0], masses[0], None
    is_whole = np.bincount(owners, chances, len(delays))[delays.of_row] >= 1
    used = np.append(
        chain.arcs.delays[np.flatnonzero(np.bincount(chain.arcs.codes))], chain.final.delays
    )
    is_counted = chain.always_arrives() and not chain.comm.any(not is_whole[used].all())
    chain = chain.gathered() if chain.arcs.is_small() else chain
    comm, halo = chain.comm, chain.arcs.halo
    starts, ends, probabilities, rows = _fixed_moves(chain, is_fixed)
    state, mass, work = chain.start.indices, chain.start.values, 0
    time, dropped = np.zeros(len(state)), 0.0
    for _ in range(_MOST_STEPS):
        work += comm.sum(int((starts[state + 1] - starts[state]).sum()))
        if work > _MOST_WORK:
            break
        path, move = expand(starts, state)
        choice, atom = expand(cuts, delays.of_row[rows[move]])
        path, move = path[choice], move[choice]
        state, time = ends[move], time[path] + lengths[atom]
        mass = mass[path] * probabilities[move] * chances[atom]
        arrived, going = state == _ARRIVED, (state != _ARRIVED) & (mass > negligible)
        times.append(time[arrived])
        masses.append(mass[arrived])
        dropped += mass[~arrived & ~going].sum()
        state, time, mass = state[going], time[going], mass[going]
        if comm.size > 1:
            state, time, mass = comm.route(halo.owners(state), state, time, mass)
        state, time, mass = merged(state - halo.first, time, mass)
        if not comm.any(len(state)):
            break
    left = float(comm.sum(dropped + mass.sum())) if is_counted else None
    _, time, mass = merged(None, np.concatenate(times), np.concatenate(masses))
    return *merged(None, comm.gather_arrays(time), comm.gather_arrays(mass))[1:], left


def _fixed_moves(chain: AbsorbingChain, is_fixed: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return, by owned source, the arcs on fixed paths to a target: ends, chances and delays."""
    arcs, halo, final = chain.arcs, chain.arcs.halo, chain.final
    kept, last = np.flatnonzero(is_fixed[arcs.delays][arcs.codes]), is_fixed[final.delays]
    starts = np.searchsorted(kept, arcs.starts)
    fixed = replace(arcs, starts=starts, sources=arcs.sources[kept], codes=arcs.codes[kept])
    goals = np.zeros(arcs.rows, np.bool_)
    goals[final.sources[last]] = True
    useful = np.flatnonzero(reaching(fixed, goals))
    positions, counts = fixed.of_rows(useful)
    sources, codes = halo.to_global(fixed.sources[positions]), fixed.codes[positions]
    ends = np.repeat(useful + halo.first, counts)
    moves = chain.comm.route(
        halo.owners(sources), sources, ends, arcs.rates[codes], arcs.delays[codes]
    )
    arrivals = final.sources + halo.first, np.full(len(last), _ARRIVED), final.rates, final.delays
    sources, *rest = (np.append(a, b[last]) for a, b in zip(moves, arrivals, strict=True))
    order = np.argsort(sources, kind="stable")
    starts = offsets_of(np.bincount(sources - halo.first, minlength=arcs.rows))
    return starts, *(array[order] for array in rest)


def expand(starts: np.ndarray, lists: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each item of the named lists, return which of those it is in, and its position."""
    counts = starts[lists + 1] - starts[lists]
    which = np.repeat(np.arange(len(lists)), counts)
    return which, np.arange(len(which)) + (starts[lists + 1] - counts.cumsum())[which]


def merged(
    state: np.ndarray | None, time: np.ndarray, mass: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sort by state and time, and add up the masses that share both."""
    state = np.zeros(len(time), np.int64) if state is None else state
    if len(time) < 2:
        return state, time, mass
    order = np.lexsort((time, state))
    state, time = state[order], time[order]
    differs = (state[1:] != state[:-1]) | (time[1:] > time[:-1] * (1 + SAME_TIME))
    first = np.flatnonzero(np.append(True, differs))
    return state[first], time[first], np.add.reduceat(mass[order], first)

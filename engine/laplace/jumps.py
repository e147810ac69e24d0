"""The jumps in the means of measures over time: those of paths with fixed delays only."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import offsets_of
from sojourn.engine.laplace.atoms import expand, merged
from sojourn.engine.linear.absorbing import AbsorbingChain
from sojourn.statespace.delays.laws import DelayLaws

_MOST_STEPS, _MOST_WORK = 20_000, 2e7


class Jumps(NamedTuple):
    times: np.ndarray
    """In rising order. The first is 0, where the means jump to their first values."""
    heights: np.ndarray
    """By time and measure."""
    unfollowed: float
    """The probability of all other paths that move."""


def measure_jumps(
    chain: AbsorbingChain, delays: DelayLaws | None, values: np.ndarray, last: float, tiny: float
) -> Jumps:
    """Follow the paths up to the time `last`, while they weigh more than `tiny`. Collective.

    `values` go by owned state and measure. What is left out stays in the transform.
    """
    first = chain.comm.sum(chain.start.values @ values[chain.start.indices])
    if delays is None or not len((atoms := delays.atoms())[0]):
        return Jumps(np.zeros(1), first[None], 1.0)
    if chain.arcs.is_small():
        chain, values = chain.gathered(), chain.comm.gather_arrays(values)
    comm, arcs, halo, (owners, lengths, chances) = chain.comm, chain.arcs, chain.arcs.halo, atoms
    cuts = offsets_of(np.bincount(owners, minlength=len(delays)))
    fixed_share = np.bincount(owners, chances, len(delays))[delays.of_row][arcs.delays]
    escapes = replace(arcs, rates=arcs.rates * (1 - fixed_share).clip(min=0)).outflow()
    starts, ends, probabilities, rows = _moves(chain, fixed_share * arcs.rates > 0)
    state, mass, time = chain.start.indices, chain.start.values, np.zeros(len(chain.start.values))
    found, unfollowed, work = [(time, mass[:, None] * values[state])], 0.0, 0
    for _ in range(_MOST_STEPS):
        work += comm.sum(int((starts[state + 1] - starts[state]).sum()))
        if work > _MOST_WORK or not comm.any(len(state)):
            break
        unfollowed += mass @ escapes[state]
        path, move = expand(starts, state)
        choice, atom = expand(cuts, delays.of_row[rows[move]])
        in_time = time[path[choice]] + lengths[atom] <= last
        path, move, atom = path[choice][in_time], move[choice][in_time], atom[in_time]
        time, mass = time[path] + lengths[atom], mass[path] * probabilities[move] * chances[atom]
        found.append(merged(None, time, -mass[:, None] * values[state[path]])[1:])
        state = ends[move]
        if comm.size > 1:
            state, time, mass = comm.route(halo.owners(state), state, time, mass)
        state, time, mass = merged(state - halo.first, time, mass)
        found.append(merged(None, time, mass[:, None] * values[state])[1:])
        unfollowed += mass[mass <= tiny].sum()
        state, time, mass = state[mass > tiny], time[mass > tiny], mass[mass > tiny]
    own = merged(None, *map(np.concatenate, zip(*found, strict=True)))[1:]
    _, times, heights = merged(None, *map(comm.gather_arrays, own))
    return Jumps(times, heights, float(comm.sum(unfollowed + mass.sum())))


def _moves(chain: AbsorbingChain, is_fixed: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return, by owned source, the arcs with these codes: ends, chances and delays."""
    arcs, halo = chain.arcs, chain.arcs.halo
    kept = np.flatnonzero(is_fixed[arcs.codes])
    sources, codes = halo.to_global(arcs.sources[kept]), arcs.codes[kept]
    ends = np.searchsorted(arcs.starts, kept, "right") - 1 + halo.first
    sources, *rest = chain.comm.route(
        halo.owners(sources), sources, ends, arcs.rates[codes], arcs.delays[codes]
    )
    order = np.argsort(sources, kind="stable")
    starts = offsets_of(np.bincount(sources - halo.first, minlength=arcs.rows))
    return starts, *(array[order] for array in rest)

"""The paths that take fixed delays only. All functions are collective.

They alone are in a state at a time with positive probability, so they give the atoms of a passage
time and the jumps in the mean of a measure. They are followed until they are negligible or the work
gets too much. What is left out stays in the transform, where the error estimate sees it.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sojourn.cluster.comm import Comm, offsets_of
from sojourn.distributions.steps import SAME_TIME, Steps
from sojourn.engine.operators.arcs.reachability import reaching
from sojourn.engine.operators.transforms.chain import TimedChain
from sojourn.statespace.delays.laws import DelayLaws

_MOST_WORK = 2e7
"""The most moves that all paths together may make."""
_ARRIVED = -1
"""The end of a move into a target."""


def passage_atoms(
    chain: TimedChain, negligible: float, most_steps: int = 50_000
) -> tuple[Steps, float | None]:
    """Return the atoms of the passage time, and the mass of the paths that were not followed.

    The latter is None unless all delays are fixed ones, or mixtures of them.
    """
    assert chain.delays is not None
    shares, found = _fixed_shares(chain.delays), [Steps(np.zeros(0), np.zeros(0))]
    if not chain.moves.comm.any(shares[chain.delays.of_row[chain.final.delays]].any()):
        return found[0], None
    is_all_fixed = (shares[chain.used_delays()] >= 1).all()
    walk = _Walk(chain.gathered() if chain.moves.is_small() else chain, to_targets=True)
    for _, arrived, (times, masses) in walk.steps(most_steps, math.inf, negligible):
        found.append(Steps(times[arrived], masses[arrived]))
    unfollowed = walk.unfollowed()
    return _joined(walk.comm, found), unfollowed if is_all_fixed else None


def measure_jumps(
    chain: TimedChain, values: np.ndarray, last: float, negligible: float, most_steps: int = 20_000
) -> tuple[Steps, float]:
    """Return the jumps of the means up to the time `last`, and the mass of all other moving paths.

    `values` go by owned state and measure. The first jump is at 0, to the means of the start.
    """
    comm, start = chain.moves.comm, chain.start
    first = comm.sum(start.values @ values[start.indices])
    if chain.delays is None or not _fixed_shares(chain.delays).any():
        return Steps(np.zeros(1), first[None]), 1.0
    if chain.moves.is_small():
        chain, values = chain.gathered(), comm.gather_arrays(values)
    walk = _Walk(chain, to_targets=False)
    found = [Steps(np.zeros(1), first[None] * (walk.comm.rank == 0))]
    for origins, _, (times, masses) in walk.steps(most_steps, last, negligible):
        found.append(_by_time(times, -masses[:, None] * values[origins]))
        found.append(_by_time(walk.times, walk.masses[:, None] * values[walk.states]))
    return _joined(walk.comm, found), walk.unfollowed()


class _Walk:
    """The paths under way on this rank, merged where they are in one state at one time."""

    def __init__(self, chain: TimedChain, to_targets: bool) -> None:
        """With `to_targets`, take only the moves from which fixed delays lead on to a target."""
        assert chain.delays is not None
        self.delays, self.halo, self.comm = chain.delays, chain.moves.halo, chain.moves.comm
        shares = _fixed_shares(self.delays)[self.delays.of_row]
        self._escapes = chain.moves.weighted((1 - shares).clip(min=0)).backward(loops=True)
        """By state: the chance that its next delay is not a fixed one."""
        self._moves = _fixed_moves(chain, shares > 0, to_targets)
        self.states, self.masses = chain.start.indices, chain.start.values
        self.times, self._dropped = np.zeros(len(self.states)), 0.0

    def unfollowed(self) -> float:
        """Return the mass of the paths that escaped, were dropped, or are still under way."""
        return float(self.comm.sum(self._dropped + self.masses.sum()))

    def steps(
        self, most: int, last: float, negligible: float
    ) -> Iterator[tuple[np.ndarray, np.ndarray, Steps]]:
        """Move all paths on, up to `most` times. The moves that end after `last` are left out.

        After each step, yield its moves: their origins, which of them arrive, and when they end.
        """
        comm, (starts, ends, chances, rows), work = self.comm, self._moves, 0
        owners, lengths, shares = self.delays.atoms()
        cuts = offsets_of(np.bincount(owners, minlength=len(self.delays)))
        degrees, delays = np.diff(starts), self.delays.of_row[rows]
        for _ in range(most):
            work += comm.sum(int(degrees[self.states].sum()))
            if work > _MOST_WORK or not comm.any(len(self.states)):
                return
            self._dropped += self.masses @ self._escapes[self.states]
            path, move = _expand(starts, self.states)
            choice, atom = _expand(cuts, delays[move])
            path, move = path[choice], move[choice]
            times = self.times[path] + lengths[atom]
            if last < math.inf:
                path, move, atom, times = (a[times <= last] for a in (path, move, atom, times))
            masses = self.masses[path] * chances[move] * shares[atom]
            origins, paths = self.states[path], [ends[move], times, masses]
            if (arrived := paths[0] == _ARRIVED).any():
                paths = [column[~arrived] for column in paths]
            if comm.size > 1:
                paths = comm.route(self.halo.owners(paths[0]), *paths)
            self.states, self.times, self.masses = _merged(paths[0] - self.halo.first, *paths[1:])
            yield origins, arrived, Steps(times, masses)
            if not (kept := self.masses > negligible).all():
                self._dropped += self.masses[~kept].sum()
                self.states, self.times = self.states[kept], self.times[kept]
                self.masses = self.masses[kept]


def _fixed_shares(delays: DelayLaws) -> np.ndarray:
    """Return for each delay the probability of its atoms."""
    owners, _, masses = delays.atoms()
    return np.bincount(owners, masses, len(delays))


def _fixed_moves(chain: TimedChain, is_fixed: np.ndarray, to_targets: bool) -> list[np.ndarray]:
    """List by owned source the moves with the masked delays: starts, ends, chances and delays."""
    arcs, halo, final = chain.moves.arcs, chain.moves.halo, chain.final
    kept = np.flatnonzero((is_fixed[arcs.delays] & (arcs.rates > 0))[arcs.codes])
    starts, last = np.searchsorted(kept, arcs.starts), is_fixed[final.delays]
    fixed = replace(arcs, starts=starts, sources=arcs.sources[kept], codes=arcs.codes[kept])
    useful = np.arange(arcs.rows)
    if to_targets:
        useful = np.flatnonzero(reaching(fixed, np.isin(useful, final.sources[last])))
    positions, counts = fixed.of_rows(useful)
    sources, codes = halo.to_global(fixed.sources[positions]), fixed.codes[positions]
    ends = np.repeat(useful + halo.first, counts)
    moves = halo.comm.route(
        halo.owners(sources), sources, ends, arcs.rates[codes], arcs.delays[codes]
    )
    arrivals = final.sources + halo.first, np.full(len(last), _ARRIVED), final.rates, final.delays
    sources, *rest = (np.append(a, b[last]) for a, b in zip(moves, arrivals, strict=True))
    order = np.argsort(sources, kind="stable")
    starts = offsets_of(np.bincount(sources - halo.first, minlength=arcs.rows))
    return [starts, *(array[order] for array in rest)]


def _expand(starts: np.ndarray, lists: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each item of the named lists, return which of those it is in, and its position."""
    ends = starts[1:][lists]
    counts = ends - starts[lists]
    which = np.arange(len(lists)).repeat(counts)
    return which, np.arange(len(which)) + (ends - counts.cumsum())[which]


def _merged(state: np.ndarray, time: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, ...]:
    """Sort by state and time, and add up the masses that share both."""
    if len(time) < 2:
        return state, time, mass
    order = np.lexsort((time, state))
    state, time = state[order], time[order]
    differs = (state[1:] != state[:-1]) | (time[1:] > time[:-1] * (1 + SAME_TIME))
    first = np.flatnonzero(np.append(True, differs))
    return state[first], time[first], np.add.reduceat(mass[order], first)


def _by_time(times: np.ndarray, heights: np.ndarray) -> Steps:
    return Steps(*_merged(np.zeros(len(times), np.int64), times, heights)[1:])


def _joined(comm: Comm, pieces: list[Steps]) -> Steps:
    """Give every rank the sum of all ranks' step functions."""
    own = _by_time(*map(np.concatenate, zip(*pieces, strict=True)))
    return _by_time(*map(comm.gather_arrays, own))

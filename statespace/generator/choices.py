"""The vanishing states in which a model leaves a choice open, and where the choices differ.

The generator weights all choices equally. That changes nothing if, in every vanishing state, each
choice gives the same distribution over the states where time next passes. Two distributions are
compared by the mean of a random number that each such state is given.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.core.precision import ROUNDING
from sojourn.statespace.generator.expander import Expander
from sojourn.statespace.layout import Keys, key_batches
from sojourn.statespace.rowset import numbered

_SAME_MEAN = 1024 * ROUNDING
"""Means this close count as equal: it allows for the rounding in eliminating vanishing states."""


class Crossroads(NamedTuple):
    """Vanishing states, and for each of their arcs its state's row, its command and its end."""

    states: np.ndarray
    rows: np.ndarray
    commands: np.ndarray
    ends: np.ndarray
    probabilities: np.ndarray

    def disagreements(self, choices: np.ndarray, classes: np.ndarray) -> np.ndarray:
        """Return an arc of each choice that differs from the first one of its state.

        `choices` has each command's, and `classes` numbers from 0 the ends that count as one.
        """
        values = np.random.default_rng(0).random(classes.max(initial=0) + 1)[classes]
        groups, firsts = numbered(np.column_stack([self.rows, choices[self.commands]]))
        sums = np.bincount(groups, self.probabilities * values)
        means = sums / np.bincount(groups, self.probabilities)
        leaders = groups[np.searchsorted(self.rows, self.rows[firsts])]
        return firsts[np.abs(means - means[leaders]) > _SAME_MEAN]

    def only(self, rows: np.ndarray) -> Crossroads:
        """Keep the states of these rising rows."""
        kept = np.isin(self.rows, rows)
        others = (column[kept] for column in self[2:])
        return Crossroads(self.states[rows], np.searchsorted(rows, self.rows[kept]), *others)


def choices_of(expander: Expander) -> np.ndarray:
    """Return the choice that each command belongs to."""
    return np.array([command.choice for command in expander.native.commands])


def open_choices(comm: Comm, expander: Expander, keys: Keys) -> Iterator[Crossroads]:
    """Yield the states, next after the start or the tangible `keys`, whose choices differ."""
    model, layout = expander.native.model, expander.native.layout
    if model.starts is None:
        yield from _behind(expander, layout.initial_key(), not model.start_counts)
    else:
        for values, _ in model.starts(comm.rank, comm.size):
            yield from _behind(expander, layout.pack(values))
    for _, states in key_batches(keys):
        for _, batch in expander.batches(states, eliminate=False):
            yield from _behind(expander, batch.keys)


def _behind(
    expander: Expander, states: np.ndarray, must_leave: bool = False
) -> Iterator[Crossroads]:
    """Search the vanishing states from these on, but not past one that has a single end."""
    choices, seen = choices_of(expander), states[:0].copy()
    moves = expander.native.leaving if must_leave else expander.native.immediate
    while len(states):
        both = np.concatenate([seen, states])
        both = both[numbered(both)[1]]
        states, seen, uncertain = both[len(seen) :], both, [states[:0].copy()]
        for part, batch in expander.batches(states, successors=moves):
            rows = batch.rows
            differs = (batch.keys != batch.keys[np.searchsorted(rows, rows)]).any(axis=1)
            if differs.any():
                found = Crossroads(states[part], rows, batch.tags, batch.keys, batch.rates)
                found = found.only(np.unique(rows[differs]))
                uncertain.append(found.states)
                if len(arcs := found.disagreements(choices, numbered(found.ends)[0])):
                    yield found.only(np.unique(found.rows[arcs]))
        onward = expander.batches(np.concatenate(uncertain), eliminate=False, successors=moves)
        states = np.concatenate([seen[:0], *(batch.keys.copy() for _, batch in onward)])
        moves = expander.native.immediate

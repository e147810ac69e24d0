"""The size of a model's chain, within a time and in little memory. It is found by one rank.

The states are counted by blocks where those suit, whatever form the chain will be stored in. If the
time runs out first, they are estimated from random walks.
"""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.cluster.memory import MemoryGuard, available_bytes
from sojourn.core.errors import InputError, OutOfMemory
from sojourn.core.progress import Progress, Relay
from sojourn.statespace.blocks.walks import walked_states
from sojourn.statespace.compiler.native import NativeModel
from sojourn.statespace.expressions import Expr
from sojourn.statespace.generator.assembly import Compiled
from sojourn.statespace.generator.estimate import MOST_VARIABLES, by_collisions, combinations
from sojourn.statespace.generator.expander import Expander
from sojourn.statespace.generator.generate import Search
from sojourn.statespace.layout import Layout
from sojourn.statespace.model import Command, Model, with_commands
from sojourn.statespace.rowset import numbered
from sojourn.statespace.sizes import ChainSize

_LEAST_ROOM, _MOST_ROOM = 1 << 28, 1 << 30
"""The memory of a chain that a census may list. Its own table takes about a third of that."""
_FEW_STATES, _GRACE_SECONDS = 100_000, 2.0
"""A count that has found no more may go on for so long, however late it is."""
_SHORT_WALK = 256
"""The steps of walks that show how many transitions a state has, and how fast they are."""
_LONGEST_WALK = 8192
_LENGTHENING = 4
"""Walks are made anew, so many times as long, until they are long enough."""
_WALK_SECONDS = 3.0
_WALK_WORK = 6e6
"""The steps of a long walk, times the variables, times the transitions of a state."""
_MOST_SAMPLED = 1 << 19
"""The words of all keys in a sample."""
_SAMPLED_VALUES = 2_000_000
"""The states whose rules are sought, times the variables."""
_DOUBT = 4
"""The factor by which an estimate may be too high, even where collisions bear it out."""


class Census(NamedTuple):
    """What is known of a chain before it is built."""

    size: ChainSize
    """Its storage is that which suits it."""
    counted: int
    """It has at least so many states."""
    is_estimate: bool = False
    likely_least: float = 0.0
    """For an estimate, a number of states that it very probably has."""
    fastest: float = 0.0
    """The largest exit rate that was seen."""

    def stored_as(self, storage: str) -> ChainSize:
        """Return the size under this value of the option `storage`."""
        return self.size._replace(storage="arcs") if storage == "arcs" else self.size


class OutOfTime(Exception):
    """The deadline of a `Timer` has passed."""


class Timer(Relay):
    """Passes progress on, and ends the work that reports it once a deadline has passed."""

    def __init__(self, outer: Progress, deadline: float) -> None:
        super().__init__(outer)
        self.deadline, self.done = deadline, 0.0
        self._least = time.monotonic() + _GRACE_SECONDS

    def advance(self, done: float, total: float | None = None, detail: str = "") -> None:
        super().advance(done, total, detail)
        self.done = max(self.done, done)
        if time.monotonic() > max(self.deadline, self._least * (done <= _FEW_STATES)):
            raise OutOfTime


@contextmanager
def in_little_memory() -> Iterator[None]:
    """Let guards refuse what is too large for a census, rather than for the machine."""
    with MemoryGuard.allowing(min(max(available_bytes(), _LEAST_ROOM), _MOST_ROOM)):
        yield


def census(
    model: Model,
    stop: Expr | None,
    storage: str,
    max_states: int | None,
    deadline: float,
    progress: Progress,
) -> Census:
    """Count or estimate a model's states, by a `deadline` of `time.monotonic`.

    As in a search, a chain is refused if it is infinite or has more than `max_states`.
    """
    timer = Timer(progress, deadline)
    form = "blocks" if storage == "blocks" and model.is_markov else "auto"
    with in_little_memory(), progress.stage("count"):
        search = Search(Comm(), _as_ctmc(model), stop, max_states, timer, storage=form)
        with suppress(OutOfTime, OutOfMemory):
            search.finish()
        code, is_complete = search.code, search.is_complete
        counted = search.states if is_complete else max(search.states, int(timer.done))
        storage = search.storage if model.is_markov else "arcs"
        del search
        degree, fastest = sampled_transitions(code)
        states, least = (counted, 0.0) if is_complete else _estimates(code, degree)
    total = int(min(max(states, counted), sys.float_info.max**0.5))
    size = ChainSize(total, degree * total, code.layout.words, storage=storage)
    return Census(size, counted, not is_complete, least, fastest)


def _as_ctmc(model: Model) -> Model:
    """Return a model with the same states and no general delays, so that blocks can count them."""
    if model.is_markov:
        return model

    def exponential(command: Command) -> Command:
        return replace(command, delay=None, clock=None)

    return replace(model, activities=tuple(with_commands(a, exponential) for a in model.activities))


def sampled_transitions(code: Compiled) -> tuple[float, float]:
    """Return the mean number of arcs of a sampled state, and the largest exit rate."""
    expander, sample = _walked(code, _SHORT_WALK, 16 * _SHORT_WALK, _WALK_SECONDS / 5)
    sample, arcs, fastest = sample[numbered(sample)[1]], 0, 0.0
    with suppress(InputError):
        for _, batch in expander.batches(sample):
            arcs += len(batch.rates)
            fastest = max(fastest, np.bincount(batch.rows, batch.rates).max(initial=0.0))
    return arcs / len(sample), float(fastest)


def _estimates(code: Compiled, degree: float) -> tuple[float, float]:
    """Return an estimate of the number of states, and a number that it very probably exceeds."""
    variables = code.model.variables
    steps = int(np.clip(_WALK_WORK / len(variables) / max(degree, 1), _SHORT_WALK, _LONGEST_WALK))
    expander, sample = _walked(code, steps, _MOST_SAMPLED // code.layout.words, _WALK_SECONDS)
    by_meetings, by_rules = by_collisions(sample[len(sample) // 4 :]), 0.0
    if len(variables) <= MOST_VARIABLES:
        picks = np.random.default_rng(0).random(len(sample))
        sample = sample[picks * len(sample) * len(variables) < _SAMPLED_VALUES]
        by_rules = combinations(expander.native.layout.values(sample), variables)
    return by_rules or by_meetings, min(by_rules / _DOUBT, by_meetings)


def _walked(code: Compiled, steps: int, count: int, seconds: float) -> tuple[Expander, np.ndarray]:
    """Return an expander whose keys have room for any value, and a sample of states in those.

    Walks are shorter than `steps` where they would take more than about so many `seconds`.
    """
    expander, layout = code.expander, Layout(code.model.variables)
    if layout.ranges != code.layout.ranges:
        expander = Expander(NativeModel(code.model, layout, code.stop))
    seeds = layout.pack(code.layout.values(code.seeds))
    sample, length = seeds, 1
    # A fault that only a walk meets may be too unlikely to matter to a bounded time.
    with suppress(InputError):
        while True:
            began = time.monotonic()
            sample = walked_states(expander, seeds, length, count)
            # The first walk may have had to compile its kernel.
            is_slow = length > 1 and _LENGTHENING * (time.monotonic() - began) > seconds
            if is_slow or length == steps:
                break
            length = min(_LENGTHENING * length, steps)
    return expander, sample

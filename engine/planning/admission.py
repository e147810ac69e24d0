"""Refusing at the start a job that cannot fit, with its size and what would work instead."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from sojourn.cluster.memory import format_apart
from sojourn.core.errors import LimitError, OutOfMemory
from sojourn.engine.job import Job
from sojourn.engine.planning.forecast import Room, Use, fewest_ranks, memory_for
from sojourn.statespace.expressions import Expr
from sojourn.statespace.limits import STRIPE_STATES
from sojourn.statespace.model import Model
from sojourn.statespace.sizes import ChainSize, states_text

if TYPE_CHECKING:
    from sojourn.statespace.generator.census import Census
    from sojourn.statespace.generator.generate import Search

_COUNTING_SECONDS = 5.0
_USUAL_DEGREE = 10
"""The arcs of a state, until a census has shown them."""
_EARLY_SHARE = 1 / 16
"""A census is taken once the listed states would fill this share of the memory."""
_MOST_NODES = 10_000
"""More are not worth proposing."""


class TooLarge(OutOfMemory):
    """A whole chain does not fit. The message has its size, and what would work."""


class Admission:
    """Judges whether one chain fits in what was free before its search. All is collective."""

    def __init__(self, job: Job, model: Model, stop: Expr | None, use: Use) -> None:
        self._job, self._model, self._stop, self._use = job, model, stop, use
        self._room = Room.of(job)
        self._census: Census | None = None

    def require(self, size: ChainSize) -> None:
        """Refuse a chain of known size."""
        if not self._fits(size):
            raise self._refusal(size)

    def review(self, search: Search) -> None:
        """Refuse a chain as soon as a search shows that it is too large, or a census does."""
        job, states, is_listed = self._job, search.states, search.storage == "arcs"
        size = ChainSize(states, _USUAL_DEGREE * states, search.code.layout.words)
        size = size._replace(storage=search.storage)
        if self._fits(size, _EARLY_SHARE if is_listed and not search.is_complete else 1.0):
            return
        # A second search can show more only if blocks have not been tried, or are still going on.
        is_untried = job.storage == "arcs" or not self._model.is_markov
        found = self._counted(
            _COUNTING_SECONDS * (is_untried if is_listed else not search.is_complete)
        )
        size = found.size._replace(storage=search.storage)
        if search.is_complete or not found.is_estimate:
            return self.require(size.scaled_to(states) if search.is_complete else size)
        guess = size.scaled_to(max(size.states, states))
        if not self._fits(size.scaled_to(max(states, found.counted))):
            raise self._refusal(guess, is_estimate=True)
        if job.max_states is None and not self._fits(size.scaled_to(int(found.likely_least))):
            advice = "if the chain is smaller after all, set `max_states`"
            raise TooLarge(*self._refusal(guess, is_estimate=True).args, advice)

    @contextmanager
    def explaining(self, tries_region: bool = False) -> Iterator[None]:
        """If the work runs out of memory, say how large the whole chain is, where that is why."""
        try:
            yield
        except TooLarge:
            raise
        except OutOfMemory as error:
            found = None
            with suppress(LimitError):  # such as that the chain is infinite
                found = self._counted(_COUNTING_SECONDS)
            if found is None or self._fits(size := found.stored_as(self._job.storage)):
                raise
            refusal = self._refusal(size, found.is_estimate)
            region = ["the states that are likely by the last time do not fit either"]
            raise TooLarge(refusal.cause, *region * tries_region, *refusal.args[1:]) from error

    def _counted(self, seconds: float) -> Census:
        from sojourn.statespace.generator.census import census

        if self._census is None:
            job, deadline = self._job, time.monotonic() + seconds
            asked = self._model, self._stop, job.storage, job.max_states, deadline, job.progress
            self._census = job.comm.on_root(lambda: census(*asked))
        return self._census

    def _fits(self, size: ChainSize, share: float = 1.0) -> bool:
        least = memory_for(self._job, self._model, size, self._use).least
        return least <= share * self._room.free and self._is_numbered(size)

    def _is_numbered(self, size: ChainSize) -> bool:
        return fewest_ranks(size, self._use) <= self._room.ranks

    def _refusal(self, size: ChainSize, is_estimate: bool = False) -> TooLarge:
        room, needed = self._room, memory_for(self._job, self._model, size, self._use).needed
        name = self._model.source.name
        chain = f"the chain of {name} has {states_text(size.states, is_estimate)} states"
        if needed > room.free:
            more, less = format_apart(room.with_ranks(needed), room.free)
            cause = f"not enough memory: {chain}, for which this question needs about {more}"
            cause += f", and {less} is free" + f" on {room.nodes} nodes" * (room.nodes > 1)
        else:
            cause = f"{chain}, and one rank cannot hold over {STRIPE_STATES:,}"
        suits_blocks = self._census is not None and self._census.size.storage == "blocks"
        ways = remedies(self._job, self._model, size, self._use, room, suits_blocks)
        return TooLarge(cause, f"what would work: {'; or '.join(ways)}")


def remedies(
    job: Job, model: Model, size: ChainSize, use: Use, room: Room, suits_blocks: bool
) -> list[str]:
    """List what would let a job run that does not fit."""
    ways, ranks = [], fewest_ranks(size, use)
    nodes = room.nodes_for(memory_for(job, model, size, use).needed)
    if size.storage == "arcs" and job.storage == "arcs" and suits_blocks:
        of_blocks = memory_for(job, model, size._replace(storage="blocks"), use).needed
        ways += ["`storage='blocks'`"] * (of_blocks <= room.free)
    if room.nodes < nodes <= _MOST_NODES:
        with_ranks = f", with at least {ranks:,} ranks in all" * (ranks > nodes)
        ways.append(f"{nodes:,} nodes like this one{with_ranks}")
    elif nodes <= room.nodes:
        ways.append(f"at least {ranks:,} ranks")
    return [*ways, *use.instead, "a smaller model"]

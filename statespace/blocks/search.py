"""Finding the reachable blocks of a cut, and their sets. No state is listed.

While the frontier is narrow, every rank does the same search, and needs no message. From then on
the hash of a block's upper key picks its owner, to which the others send what they find for it.
"""

import numpy as np

from sojourn.cluster.comm import Comm, offsets_of
from sojourn.cluster.memory import MemoryGuard
from sojourn.core.jit import kernel
from sojourn.statespace.blocks.firing import EventCode, Unsuited
from sojourn.statespace.blocks.keys import BlockKeys
from sojourn.statespace.blocks.pool import Pool, grown, member, new_pool, pool_of_nothing, with_rows
from sojourn.statespace.blocks.sets import EMPTY, Marks, list_members, mark, new_marks, take
from sojourn.statespace.blocks.visits import (
    BLOCK,
    EFFORT,
    STATES,
    Agenda,
    Tables,
    Work,
    owners_of,
    visit_blocks,
)
from sojourn.statespace.compiler.convention import FULL
from sojourn.statespace.generator.discovery import searching_together
from sojourn.statespace.keys import sort_order
from sojourn.statespace.rowset import numbered

WIDE_FRONTIER = 4096
"""So many blocks must be waiting for the ranks to share out the search."""
ROUND_EFFORT = 1 << 18
"""The effort of a rank between two looks at the others, beside 1 for each block."""
FIRST_ROOM = 1 << 15
"""The members for which each pool has room at first."""
_NOTHING = np.zeros(0, np.int64)


class BlockSearch:
    """The search at one cut, in rounds. All methods are collective."""

    def __init__(self, comm: Comm, code: EventCode, seeds: np.ndarray) -> None:
        """`seeds` are the initial states of all ranks."""
        self.comm, self.code, self._guard = comm, code, MemoryGuard(comm)
        self._sharers, self._status, self._log = (
            Comm(),
            np.zeros(1, np.int64),
            np.zeros(3, np.int64),
        )
        uppers, lowers = (new_pool(FIRST_ROOM, status=self._status) for _ in range(2))
        sets, lists, memo = (pool_of_nothing(FIRST_ROOM, self._status) for _ in range(3))
        self._tables = Tables(uppers, lowers, sets, lists, memo)
        self._passed = np.zeros(0, np.int64)
        self._told = np.zeros(0, np.int64)
        """The sets that this rank has made known to the others."""
        self._heard = [np.zeros(0, np.int64) for _ in range(comm.size)]
        """By rank and by its number for a set, the number here."""
        self.states = self.blocks = self.effort = 0
        self.is_complete = False
        mask = code.layout.mask_of(code.upper)
        groups, firsts = numbered(seeds & mask)
        lowers = seeds[np.argsort(groups, kind="stable")] & ~mask
        self._add(seeds[firsts] & mask, self._sets_of(offsets_of(np.bincount(groups)), lowers))

    def include(self, blocks: BlockKeys) -> None:
        """Begin with these blocks, the same on all ranks. If they are all, one visit will do."""
        self._add(blocks.uppers, self._sets_of(blocks.set_starts, blocks.lowers)[blocks.sets])

    def do_round(self) -> None:
        """Visit some blocks, and count what has been found."""
        sharers = self._sharers
        with searching_together(self.comm):
            self._visit(_NOTHING, _NOTHING, int(self._log[EFFORT]) + ROUND_EFFORT + self.blocks)
        if sharers.size > 1:
            self._send_to_owners()
        sets, own = self._reached(), self._owned()
        waiting = np.count_nonzero(own & (sets != self._passed[: len(sets)]))
        counts = self._tables.sets.notes[sets[own]].sum(), np.count_nonzero(own), waiting
        self.states, self.blocks, waiting = sharers.sum(np.array(counts)).tolist()
        self.effort, lowers = sharers.max(np.array([self._log[EFFORT], self._tables.lowers.count]))
        self.states, self.is_complete = max(self.states, int(lowers)), not waiting
        if waiting >= WIDE_FRONTIER:
            self._sharers = self.comm

    def found(self) -> BlockKeys:
        """Give every rank all blocks so far, by rising upper key. Their sets are not sorted yet."""
        if self._sharers.size > 1:
            own = np.flatnonzero(self._owned())
            self._send([own] * self.comm.size)
        tables, words = self._tables, self.code.layout.words
        uppers, lowers = tables.uppers.rows(words), tables.lowers.rows(words)
        order = sort_order(uppers)
        order = order[self._reached()[order] != EMPTY]
        sets, firsts = numbered(self._reached()[order, None])
        starts, members = self._members(self._reached()[order[firsts]])
        found = uppers[order], sets.astype(np.int64), starts, lowers[members]
        return BlockKeys(self.code.upper, *found, np.zeros(words, np.int64))

    def _reached(self) -> np.ndarray:
        return self._tables.uppers.notes[: self._tables.uppers.count].clip(EMPTY)

    def _owned(self) -> np.ndarray:
        uppers = self._tables.uppers.rows(self.code.layout.words)
        return owners_of(uppers, self._sharers.size) == self._sharers.rank

    def _agenda(self) -> Agenda:
        """List this rank's blocks that have grown, and make room to fit the tables."""
        tables, sharers = self._tables, self._sharers
        room, sets = len(tables.uppers.notes), self._reached()
        if len(self._passed) < room:
            self._passed = np.pad(self._passed, (0, room - len(self._passed)))
        waiting = new_marks(room)
        _mark_all(waiting, np.flatnonzero(self._owned() & (sets != self._passed[: len(sets)])))
        lowers = len(tables.lowers.notes)
        lists = np.empty(lowers, np.int64), np.empty(len(self.code.events), np.int64)
        marks = new_marks(lowers), new_marks(lowers), new_marks(lowers)
        return Agenda(self._passed, waiting, sharers.rank, sharers.size, self._log, *lists, *marks)

    def _visit(self, blocks: np.ndarray, sets: np.ndarray, effort: int) -> bool:
        """Call `visit_blocks`, and say whether it had room enough."""
        arguments = self.code.arguments(len(self._tables.lowers.notes))
        visit_blocks(Work(*arguments, self._tables, self._agenda()), blocks, sets, effort)
        status, self._status[0] = int(self._status[0]), 0
        if status == FULL:
            self.code.enlarge()
        elif status < 0:
            self._explain(*self._log[[BLOCK, STATES]])
        elif status:
            self._tables = Tables(*map(grown, self._tables))
            used = sum(pool.members()[1].nbytes + 24 * pool.count for pool in self._tables)
            self._guard.require(4 * used, f"a chain that has grown past {self.states:,} states")
        return not status

    def _explain(self, block: int, states: int) -> None:
        """Let the whole model raise the error that it has in one of these states."""
        tables, expander, words = self._tables, self.code.expander, self.code.layout.words
        members = self._members(np.array([states]))[1]
        keys = tables.uppers.rows(words)[block] | tables.lowers.rows(words)[members]
        for _ in expander.batches(keys):
            pass
        raise Unsuited("a factor of a rate has no valid value by itself")

    def _members(self, sets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        starts = offsets_of(self._tables.sets.notes[sets])
        members = np.empty(starts[-1], np.int64)
        _list_all(self._tables.sets, sets, members)
        return starts, members

    def _sets_of(self, starts: np.ndarray, lowers: np.ndarray) -> np.ndarray:
        """Return the numbers of sets, given their lower keys."""
        pool, members = with_rows(self._tables.lowers, lowers)
        sets = grown(self._tables.sets, len(starts), len(members))
        self._tables = self._tables._replace(lowers=pool, sets=sets)
        numbers, draft = np.empty(len(starts) - 1, np.int64), np.empty(len(members), np.int64)
        _take_all(starts, members, new_marks(pool.count), sets, draft, numbers)
        return numbers

    def _add(self, uppers: np.ndarray, sets: np.ndarray) -> None:
        pool, blocks = with_rows(self._tables.uppers, uppers)
        self._tables = self._tables._replace(uppers=pool)
        while not self._visit(blocks, sets, 0):
            pass

    def _send_to_owners(self) -> None:
        sets, uppers = self._reached(), self._tables.uppers.rows(self.code.layout.words)
        news = np.flatnonzero(~self._owned() & (sets != self._passed[: len(sets)]))
        self._passed[news] = sets[news]
        owners = owners_of(uppers[news], self.comm.size)
        self._send([news[owners == rank] for rank in range(self.comm.size)])

    def _send(self, blocks: list[np.ndarray]) -> None:
        """Add the sets of `blocks[r]` to those that rank r has. A set's values travel only once."""
        comm, tables, words = self.comm, self._tables, self.code.layout.words
        sets, uppers = self._reached(), tables.uppers.rows(words)
        new = np.setdiff1d(sets[np.concatenate(blocks)], self._told)
        self._told = np.append(self._told, new)
        starts, members = self._members(new)
        tellers = np.repeat(np.arange(comm.size), comm.gather_counts(len(new)))
        told = map(comm.gather_arrays, (new, np.diff(starts), tables.lowers.rows(words)[members]))
        names, sizes, lowers = told
        rows, counts = comm.exchange([np.column_stack([uppers[b], sets[b]]) for b in blocks])
        with comm.together():
            numbers, own = self._sets_of(offsets_of(sizes), lowers), []
            for rank, sent in enumerate(np.split(rows[:, -1], counts.cumsum()[:-1])):
                heard, theirs = self._heard[rank], names[tellers == rank]
                heard = np.pad(heard, (0, max(theirs.max(initial=-1) + 1 - len(heard), 0)))
                heard[theirs], self._heard[rank] = numbers[tellers == rank], heard
                own.append(heard[sent])
            self._add(rows[:, :-1], np.concatenate(own))


@kernel
def _mark_all(marks: Marks, values: np.ndarray) -> None:
    for value in values:
        mark(marks, value)


@kernel
def _list_all(sets: Pool, numbers: np.ndarray, members: np.ndarray) -> None:
    count = 0
    for number in numbers:
        count += list_members(member(sets, number), members[count:])


@kernel
def _take_all(
    starts: np.ndarray,
    members: np.ndarray,
    marks: Marks,
    sets: Pool,
    draft: np.ndarray,
    numbers: np.ndarray,
) -> None:
    """Set `numbers[k]` to the set of `members[starts[k]:starts[k + 1]]`."""
    for number in range(len(numbers)):
        for at in range(starts[number], starts[number + 1]):
            mark(marks, members[at])
        numbers[number] = take(marks, sets, draft)

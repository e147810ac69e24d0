"""PRISM's combined file (.pexp): the sections that its comments head, and its rewards."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sojourn.core.errors import InputError, Place
from sojourn.statespace.arcs import Arcs
from sojourn.statespace.languages.explicit.assembly import Loader
from sojourn.statespace.languages.explicit.scanning import Body, NumberFile, Words

_HEADING = re.compile(
    rb"^[ \t]*#[ \t]*(transitions|states|labels|state[ \t]+rewards|transition[ \t]+rewards|"
    rb'reward[ \t]+structure)[ \t]*(?:\(\w*\)|:?[ \t]*"([^"\n]*)")?[ \t]*$',
    re.IGNORECASE | re.MULTILINE,
)


class Section(NumberFile):
    """The lines under a heading. Those before are read as empty, so that each keeps its number."""

    def __init__(self, whole: NumberFile, kind: str, reward: str, first: int, stop: int) -> None:
        """`kind` is in lower case, as "state rewards", and `reward` names a reward structure."""
        vars(self).update(vars(whole))
        self.kind, self.reward, self.place = kind, reward, Place(whole.name, first)
        self._span = first, stop

    def pieces(self) -> Iterator[bytes]:
        """Yield the file's pieces as far as the end of this section."""
        line, (first, stop) = 1, self._span
        for piece in super().pieces():
            count = piece.count(b"\n")
            if line + count <= first:
                yield b"\n" * count
            elif first <= line and line + count <= stop:
                yield piece
            else:
                skipped = max(first - line, 0)
                kept = piece.splitlines(keepends=True)[skipped : stop - line]
                yield b"\n" * skipped + b"".join(kept)
            if (line := line + count) >= stop:
                return


def sections_of(file: NumberFile) -> list[Section]:
    """Cut a combined file at its headings."""
    headings, line = [], 1
    for piece in file.pieces():
        at = 0
        for match in _HEADING.finditer(piece) if b"#" in piece else ():
            line, at = line + piece.count(b"\n", at, match.start()), match.start()
            kind = " ".join(match[1].decode().lower().split())
            headings.append((kind, (match[2] or b"").decode(), line))
        line += piece.count(b"\n", at)
    sections, reward = [], ""
    for (kind, name, first), (*_, stop) in pairwise([*headings, ("", "", line)]):
        if kind == "reward structure":
            reward = name
        else:
            sections.append(Section(file, kind, reward, first, stop))
            reward = ""
    return sections


class ListedReward(NamedTuple):
    """A reward structure, and the lists of what states and transitions earn in it."""

    name: str
    of_states: Body | None = None
    of_transitions: Body | None = None

    @property
    def has_transitions(self) -> bool:
        """Whether any transition earns it."""
        return bool(self.of_transitions and self.of_transitions.sizes[1])


def listed_rewards(sections: Sequence[Section], states: int) -> list[ListedReward]:
    """Pair each list of state rewards with the transition rewards after it. Either may lack."""
    rewards: list[ListedReward] = []
    last = None
    for section in (section for section in sections if section.kind.endswith("rewards")):
        body = section.body()
        if len(body.sizes) != 2 or body.sizes[0] != states:
            cause = f"rewards begin with the line STATES ENTRIES, for {states} states"
            raise body.header.error(cause)
        if section.kind == "state rewards":
            rewards.append(ListedReward(section.reward, body))
        elif last == ("state rewards", section.reward):
            rewards[-1] = rewards[-1]._replace(of_transitions=body)
        else:
            rewards.append(ListedReward(section.reward, None, body))
        last = section.kind, section.reward
    return rewards


def reward_rates(reward: ListedReward, loader: Loader, arcs: Arcs) -> tuple[np.ndarray, np.ndarray]:
    """Return what the owned states earn per unit of time: by staying, and by moving. Collective."""
    staying, moving = np.zeros((2, arcs.rows))
    if reward.of_states:
        for states, values in _read(loader, reward.of_states, "STATE REWARD"):
            np.add.at(staying, *loader.deliver(states, values))
    if reward.of_transitions and reward.has_transitions:
        pairs, rates = _rates_by_pair(arcs)
        for sources, targets, values in _read(loader, reward.of_transitions, "FROM TO REWARD"):
            rows, sources, values = loader.deliver(targets, sources, values)
            wanted = rows * loader.states + sources
            at = np.searchsorted(pairs, wanted)
            is_arc = pairs[at] == wanted
            with loader.comm.together():
                # The loop of a deadlock was dropped.
                for k in np.flatnonzero(~is_arc & (sources != rows + loader.own.start))[:1]:
                    pair = f"from {sources[k]} to {rows[k] + loader.own.start}"
                    raise reward.of_transitions.header.error(f"there is no transition {pair}")
            np.add.at(moving, *loader.deliver(sources, values * rates[at] * is_arc))
    if loader.comm.any(not np.isfinite([staying, moving]).all()):
        raise InputError(f"the rewards '{reward.name}' of a state add up to infinity")
    return staying, moving


def _rates_by_pair(arcs: Arcs) -> tuple[np.ndarray, np.ndarray]:
    """Return sorted keys of the pairs of states that arcs join, with an end mark; and rates."""
    rows = np.repeat(np.arange(arcs.rows), np.diff(arcs.starts))
    keys = rows * arcs.halo.total + arcs.halo.to_global(arcs.sources)
    pairs, which = np.unique(keys, return_inverse=True)
    rates = np.bincount(which, arcs.rates[arcs.codes], len(pairs) + 1)
    return np.append(pairs, np.iinfo(np.int64).max), rates


def _read(loader: Loader, body: Body, form: str) -> Iterator[list[np.ndarray]]:
    """Yield the columns of lines of this form: one state or two, and then a reward."""
    ends = form.count(" ")

    def parse(words: Words) -> list[np.ndarray]:
        words.expect_counts(ends + 1, ends + 1, form)
        states = [words.states(words.firsts + at, 0, loader.states) for at in range(ends)]
        return [*states, words.reals(words.firsts + ends)]

    return loader.read(body, parse, "rewards")

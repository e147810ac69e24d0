"""The reward structures of PRISM's combined file, as a rate for each state."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sojourn.core.errors import InputError, Place
from sojourn.core.progress import Progress
from sojourn.statespace.arcs import Arcs
from sojourn.statespace.languages.explicit.assembly import Stripes
from sojourn.statespace.languages.explicit.scanning import NumberFile, Words, header_numbers
from sojourn.statespace.languages.explicit.sections import Heading, Section


class _Entries(NamedTuple):
    file: NumberFile
    header: Place
    size: int


class ListedReward(NamedTuple):
    name: str
    of_states: _Entries | None = None
    of_transitions: _Entries | None = None


def listed_rewards(
    file: NumberFile, headings: Sequence[Heading], states: int
) -> list[ListedReward]:
    """A structure's transition rewards follow its state rewards. Either may be left out."""
    rewards: list[ListedReward] = []
    last = None
    for heading in headings:
        if not heading.kind.endswith("rewards"):
            continue
        section = Section(file, heading)
        _, (header,) = section.opening()
        sizes = header_numbers(header, "#")
        if len(sizes) != 2 or sizes[0] != states:
            raise header.error(f"rewards begin with the line STATES ENTRIES, for {states} states")
        entries = _Entries(section, header, sizes[1])
        if heading.kind == "state rewards":
            rewards.append(ListedReward(heading.reward, entries))
        elif last == ("state rewards", heading.reward):
            rewards[-1] = rewards[-1]._replace(of_transitions=entries)
        else:
            rewards.append(ListedReward(heading.reward, None, entries))
        last = heading.kind, heading.reward
    return rewards


def reward_rates(
    reward: ListedReward, stripes: Stripes, arcs: Arcs, progress: Progress
) -> tuple[np.ndarray, np.ndarray]:
    """Return what the owned states earn per unit of time: by staying, and by moving. Collective."""
    staying, moving = np.zeros((2, stripes.rows))
    for states, values in _read(reward.of_states, 1, stripes, progress):
        np.add.at(staying, *stripes.deliver(states, values))
    if reward.of_transitions and reward.of_transitions.size:
        pairs, rates = _rates_by_pair(arcs)
        for sources, targets, values in _read(reward.of_transitions, 2, stripes, progress):
            rows, sources, values = stripes.deliver(targets, sources, values)
            wanted = rows * stripes.states + sources
            at = np.searchsorted(pairs, wanted)
            is_arc = pairs[at] == wanted
            with stripes.comm.together():
                # The loop of a deadlock was dropped.
                for k in np.flatnonzero(~is_arc & (sources != rows + stripes.own.start))[:1]:
                    pair = f"from {sources[k]} to {rows[k] + stripes.own.start}"
                    raise reward.of_transitions.header.error(f"there is no transition {pair}")
            np.add.at(moving, *stripes.deliver(sources, values * rates[at] * is_arc))
    if stripes.comm.any(not np.isfinite([staying, moving]).all()):
        raise InputError(f"the rewards '{reward.name}' of a state add up to infinity")
    return staying, moving


def _rates_by_pair(arcs: Arcs) -> tuple[np.ndarray, np.ndarray]:
    """Return sorted keys of the pairs of states that arcs join, with an end mark; and rates."""
    rows = np.repeat(np.arange(arcs.rows), np.diff(arcs.starts))
    keys = rows * arcs.halo.total + arcs.halo.to_global(arcs.sources)
    pairs, which = np.unique(keys, return_inverse=True)
    rates = np.bincount(which, arcs.rates[arcs.codes], len(pairs) + 1)
    return np.append(pairs, np.iinfo(np.int64).max), rates


def _read(
    entries: _Entries | None, ends: int, stripes: Stripes, progress: Progress
) -> Iterator[list[np.ndarray]]:
    """Yield the columns of lines that have one state or two, and then a reward."""
    if entries is None:
        return

    def parse(words: Words) -> list[np.ndarray]:
        words.expect_counts(ends + 1, ends + 1, "STATE REWARD" if ends == 1 else "FROM TO REWARD")
        states = [words.states(words.firsts + at, 0, stripes.states) for at in range(ends)]
        return [*states, words.reals(words.firsts + ends)]

    seen = 0
    for columns in entries.file.rounds(stripes.comm, entries.header, parse, progress):
        seen += len(columns[0])
        yield columns
    if (seen := stripes.comm.sum(seen)) != entries.size:
        raise entries.header.error(
            f"this announces {entries.size:,} rewards, but there are {seen:,}"
        )

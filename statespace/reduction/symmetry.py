"""Finding groups of copies: lists of variables that can trade places without changing anything.

Colour refinement on the normal form proposes swaps, and the normal form proves each of them. So
copies need not be modules, and a hash collision can only cost a reduction.
"""

import functools
import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from sojourn.statespace.expressions import Expr, walk
from sojourn.statespace.model import Copies, Model, Variable
from sojourn.statespace.reduction.normal_form import NormalForm

_Group = tuple[tuple[int, ...], ...]

_COPY_BITS = 63
"""A copy is sorted as one word."""
_MOST_ROUNDS = 64
_FAILURES_PER_VARIABLE = 8
"""In a ring all variables look alike, and no two can be swapped. This ends the search there."""


def find_copies(model: Model, question: Sequence[Expr]) -> tuple[Copies, ...]:
    """Return groups that are disjoint or nested, the inner ones first. The same on all ranks."""
    variables = model.variables
    usable = [
        group
        for group in _swappable(NormalForm(model, question), len(variables))
        if all(variables[v].declared for copy in group for v in copy)
        and sum((variables[v].high - variables[v].low).bit_length() for v in group[0]) <= _COPY_BITS
    ]
    return tuple(
        tuple(tuple(variables[v].name for v in copy) for copy in group) for group in _nested(usable)
    )


def lookalikes(model: Model) -> list[list[Variable]]:
    """A quick guess at copies: the variables by their range, and the rates at which they are set.

    A rate is known by its largest constant, which no order of operands changes.
    """
    largest: dict[Expr, float] = {}
    for expr in walk(*(command.rate for command in model.commands)):
        own = expr.value if expr.is_constant else 0
        largest[expr] = max(map(largest.__getitem__, expr.args), default=own)
    rates = defaultdict(list)
    for command in model.commands:
        for name, _ in command.updates:
            rates[name].append(largest[command.rate])
    declared = [v for v in model.variables if v.declared]
    classes = _classes((v.low, v.high, v.kind, *sorted(rates[v.name])) for v in declared)
    return [[declared[position] for position in positions] for positions in classes]


def _swappable(form: NormalForm, variables: int) -> list[_Group]:
    colouring = _Colouring(form, variables)
    seen_from = functools.cache(colouring.seen_from)
    groups: list[_Group] = []
    places: dict[int, dict[int, int]] = defaultdict(dict)  # by variable and group: its copy
    failures = _FAILURES_PER_VARIABLE * variables
    for alike in _classes(colouring.colours[:variables].tolist()):
        for position, first in enumerate(alike):
            partners: dict[tuple[int, ...], list[tuple[int, ...]]] = defaultdict(list)
            taken: set[int] = set()
            for other in alike[position + 1 :]:
                in_other = places[other]
                if other in taken or any(in_other.get(g, c) != c for g, c in places[first].items()):
                    continue
                swap = _proposed_swap(seen_from(first), seen_from(other))
                if swap and form.is_symmetry(swap | {new: old for old, new in swap.items()}):
                    partners[tuple(swap)].append(tuple(swap.values()))
                    taken.update(swap.values())
                elif (failures := failures - 1) < 0:
                    return groups
            for home, others in partners.items():
                group = _disjoint([home, *others])
                for number, copy in enumerate(group):
                    for member in copy:
                        places[member][len(groups)] = number
                groups.append(group)
    return groups


def _classes(keys: Iterable[Hashable]) -> list[list[int]]:
    positions = defaultdict(list)
    for position, key in enumerate(keys):
        positions[key].append(position)
    return list(positions.values())


def _proposed_swap(mine: np.ndarray, theirs: np.ndarray) -> dict[int, int]:
    """Pair up the variables that look from one variable as their partners do from another.

    The keys are those on the first one's side, where a colour is rarer. Empty if there is no match.
    """
    moved = np.flatnonzero(mine != theirs)
    if not np.array_equal(np.sort(mine[moved]), np.sort(theirs[moved])):
        return {}
    by_colours = defaultdict(list)
    for member in moved.tolist():
        by_colours[mine[member], theirs[member]].append(member)
    swap: dict[int, int] = {}
    for (here, there), members in by_colours.items():
        partners = by_colours.get((there, here), [])
        if len(partners) != len(members):
            return {}
        if ((mine == here).sum(), members) < ((mine == there).sum(), partners):
            swap.update(zip(members, partners, strict=True))
    return dict(sorted(swap.items()))


def _disjoint(copies: Iterable[tuple[int, ...]]) -> _Group:
    kept, used = [], set[int]()
    for copy in copies:
        if used.isdisjoint(copy):
            kept.append(copy)
            used.update(copy)
    return tuple(kept)


def _nested(groups: Iterable[_Group]) -> list[_Group]:
    """Keep the groups whose sorting leaves those of smaller copies sorted."""
    kept: list[_Group] = []
    for group in sorted(groups, key=lambda group: (len(group[0]), -len(group))):
        members = set(itertools.chain(*group))
        inner = {other for other in kept if not members.isdisjoint(itertools.chain(*other))}
        at_home = [other for other in inner if set(itertools.chain(*other)) <= set(group[0])]
        renamings = (dict(zip(group[0], copy, strict=True)) for copy in group)
        images = {
            tuple(tuple(renaming[member] for member in copy) for copy in other)
            for renaming in renamings
            for other in at_home
        }
        if images == inner:
            kept.append(group)
    return kept


class _Colouring:
    """Gives each node a hash of its surroundings. A symmetry keeps these colours."""

    def __init__(self, form: NormalForm, variables: int) -> None:
        numbers: dict[Hashable, int] = {}
        labels = [numbers.setdefault(label, len(numbers)) for label in form.labels]
        triples = [
            (node, child, numbers.setdefault(role, len(numbers)))
            for node, edges in enumerate(form.edges)
            for role, child in edges
        ]
        parents, children, roles = np.array(triples).T
        self.variables = variables
        self.ends, self.others = np.append(parents, children), np.append(children, parents)
        self.roles = _mixed(np.append(roles + 1, -roles - 1).astype(np.uint64))
        self.colours = self._refined(_mixed(np.array(labels, np.uint64)))
        # A node with a colour of its own tells nothing apart any more.
        _, which, counts = np.unique(self.colours, return_inverse=True, return_counts=True)
        tells = (counts[which[self.ends]] > 1) & (counts[which[self.others]] > 1)
        self.ends, self.others, self.roles = self.ends[tells], self.others[tells], self.roles[tells]

    def seen_from(self, member: int) -> np.ndarray:
        """Return the variables' colours once this one has been marked."""
        colours = self.colours.copy()
        colours[member] = ~colours[member]
        return self._refined(colours)[: self.variables]

    def _refined(self, colours: np.ndarray) -> np.ndarray:
        """Repeat c[v] = hash(c[v] + sum of hash(role + c[w]) over neighbours w) while it splits."""
        distinct = 0
        for _ in range(_MOST_ROUNDS):
            np.add.at(colours, self.ends, _mixed(self.roles + colours[self.others]))
            colours = _mixed(colours)
            before, distinct = distinct, 1 + int(np.count_nonzero(np.diff(np.sort(colours))))
            if distinct == before:
                break
        return colours


def _mixed(words: np.ndarray) -> np.ndarray:
    words = (words ^ (words >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return words ^ (words >> np.uint64(29))

"""What the automata do together: the model's activities, and what its steps earn."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from sojourn.core.errors import Place
from sojourn.statespace.expressions import Expr, apply, combine, constant, substitute, walk
from sojourn.statespace.languages.jani.declarations import Declarations
from sojourn.statespace.languages.jani.edges import Assignment, Edge, EdgeReader
from sojourn.statespace.languages.jani.json_text import JsonValue
from sojourn.statespace.model import Activity, Command, joint, or_idle, total_rate

_TERMS_PER_COMMAND = 10


class _Step(NamedTuple):
    """A command, and the values that it gives to transient variables."""

    command: Command
    transients: dict[Expr, Expr]


class System:
    """The edges of all automata, joined as the synchronisation vectors say."""

    def __init__(self, root: JsonValue, declarations: Declarations, is_ctmc: bool) -> None:
        self._root, self.declarations, self._is_ctmc = root, declarations, is_ctmc
        self._timed: list[list[list[_Step]]] = []
        """For each way to fire: for each partner, the steps of which it takes one."""
        self._immediate: list[_Step] = []
        self._choices = itertools.count()
        actions = root.named("actions")
        edges = [
            EdgeReader(automaton, declarations, actions).by_action()
            for automaton in declarations.automata
        ]
        for own in edges:
            for edge in own.get(None, ()):
                self._add(edge.text, "", [[edge]])
        root["system"].only("elements", "syncs")
        vectors = root["system"].each("syncs")
        if not vectors:
            self._add_without_syncs(edges)
        for vector in vectors:
            vector.only("synchronise", "result")
            entries = vector.each("synchronise")
            if len(entries) != len(edges):
                cause = f"'synchronise' has {len(entries)} entries, for {len(edges)} elements"
                raise vector.error(cause)
            partners = [
                own.get(entry.among(actions, "action"), [])
                for own, entry in zip(edges, entries, strict=True)
                if entry.raw is not None
            ]
            if partners and all(partners):
                self._add(vector, vector["result"].text if vector.get("result") else "", partners)

    @property
    def activities(self) -> tuple[Activity, ...]:
        """The timed activities, and then the immediate ones."""
        found = [*map(_activity, self._timed), *(step.command for step in self._immediate)]
        return or_idle(found, self._root.place)

    @property
    def has_immediate(self) -> bool:
        """Whether any step takes no time."""
        return bool(self._immediate)

    @property
    def vanishing(self) -> Expr:
        """The condition that the guard of a step that takes no time holds."""
        return combine("or", (step.command.guard for step in self._immediate), False)

    def sets(self, expr: Expr) -> bool:
        """Whether any step sets a transient variable that `expr` reads."""
        read = self._transients_in(expr)
        timed = (step for partners in self._timed for steps in partners for step in steps)
        return any(leaf in step.transients for step in (*timed, *self._immediate) for leaf in read)

    def earned_by_steps(self, reward: Expr, unset: dict[Expr, Expr]) -> Expr | None:
        """Return the sum of rate times reward; None if an instantaneous step earns anything.

        `unset` has the values of the transient variables that a step does not set.
        """
        read = self._transients_in(reward)

        def earned(transients: dict[Expr, Expr]) -> Expr | None:
            value = substitute(reward, {leaf: transients.get(leaf, unset[leaf]) for leaf in read})
            return None if value.is_constant and not value.value else value

        if any(earned(step.transients) for step in self._immediate):
            return None
        terms = []
        for partners in self._timed:
            groups = [_by_setting(steps, read) for steps in partners]
            self._root.expand(math.prod(map(len, groups)) - 1, "a reward on synchronised edges")
            for chosen in itertools.product(*groups):
                if value := earned({k: v for steps in chosen for k, v in steps[0][1].items()}):
                    rate = total_rate(_activity(chosen))
                    terms.append(apply("if", apply("gt", rate, 0), apply("mul", rate, value), 0.0))
        return combine("add", terms, 0.0)

    def _transients_in(self, expr: Expr) -> list[Expr]:
        return [leaf for leaf in walk(expr) if leaf in self.declarations.defaults]

    def _add_without_syncs(self, edges: Sequence[dict[str | None, list[Edge]]]) -> None:
        """Edges with an action need a vector, unless Storm takes the system for one automaton."""
        system = self._root["system"]
        named = {action: found for own in edges for action, found in own.items() if action}
        if named and len(edges) == 1 and system.get("syncs") is None:
            system.warn("there are no syncs, so each edge with an action fires alone, as in Storm")
            for action, found in named.items():
                self._add(system, action, [found])
        elif named:
            system.warn("there are no syncs, so no edge with an action ever fires")

    def _add(self, where: JsonValue, name: str, partners: list[list[Edge]]) -> None:
        rated = [[edge for edge in edges if edge.has_rate] for edges in partners]
        unrated = [[edge for edge in edges if not edge.has_rate] for edges in partners]
        if self._is_ctmc:
            _check_passive(unrated)
            self._add_timed(where, name, partners)
            return
        if len(partners) > 1 and any(rated) and any(unrated):
            raise where.error("an edge with a rate cannot synchronise with one that has none")
        if all(rated):
            self._add_timed(where, name, rated)
        if all(unrated):
            self._immediate += self._joint_steps(where, name, unrated)

    def _add_timed(self, where: JsonValue, name: str, partners: list[list[Edge]]) -> None:
        factors = [[edges] for edges in partners] if _are_independent(partners) else [partners]
        self._timed.append([[*self._joint_steps(where, name, factor)] for factor in factors])

    def _joint_steps(
        self, where: JsonValue, name: str, partners: list[list[Edge]]
    ) -> Iterator[_Step]:
        """Yield a step for each way to pick an edge of each partner, and its destination."""
        count = math.prod(sum(len(edge.destinations) for edge in edges) for edges in partners)
        where.expand(_TERMS_PER_COMMAND * count, "pairing up the edges that fire together")
        for edges in itertools.product(*partners):
            guard = combine("and", (edge.guard for edge in edges), True)
            is_timed = self._is_ctmc or edges[0].has_rate
            text = where if len(edges) > 1 else edges[0].text
            place = text.place
            if len(edges) > 1 and (checked := [e.text.path for e in edges if e.is_checked]):
                place = Place(f"{place}, with {' or '.join(checked)}")
            choice = 0 if is_timed else next(self._choices)
            for ends in itertools.product(*(edge.destinations for edge in edges)):
                values = self._effect(text, (a for end in ends for a in end.assignments))
                transients = {k: v for k, v in values.items() if k in self.declarations.defaults}
                updates = tuple((k.value, v) for k, v in values.items() if k not in transients)
                rate = combine("mul", (e.rate for e in ends if e.rate is not constant(1.0)), 1.0)
                command = Command(guard, rate, updates, place, name, not is_timed, choice=choice)
                yield _Step(command, transients)

    def _effect(self, where: JsonValue, assignments: Iterable[Assignment]) -> dict[Expr, Expr]:
        """Return the final values, as expressions of the old state.

        A step resets the transient variables, so it does not see what the locations gave them.
        """
        values: dict[Expr, Expr] = {}
        in_order = sorted(assignments, key=lambda assignment: assignment.order)
        for _, simultaneous in itertools.groupby(in_order, lambda assignment: assignment.order):
            before, new = self.declarations.defaults | values, dict[Expr, Expr]()
            for _, leaf, value in simultaneous:
                value = substitute(value, before) if before else value
                if new.setdefault(leaf, value) is not value:
                    raise where.error(f"'{leaf.value}' is given two values at once")
            values |= new
        return values


def _check_passive(unrated: Sequence[Sequence[Edge]]) -> None:
    """Refuse edges of a CTMC that could fire with no partner that has a rate."""
    for edge in itertools.chain(*unrated) if all(unrated) else ():
        if not edge.is_implied:
            raise edge.text.error(
                "this edge has no rate, and may fire with no partner that has one, which only a "
                "model of type 'ma' allows"
            )


def _are_independent(partners: Sequence[Sequence[Edge]]) -> bool:
    """Whether all their assignments are simultaneous, and each sets variables of its own."""
    made = [
        [a for edge in edges for end in edge.destinations for a in end.assignments]
        for edges in partners
    ]
    leaves = [leaf for own in made for leaf in {a.leaf for a in own}]
    return len({a.order for own in made for a in own}) <= 1 and len(set(leaves)) == len(leaves)


def _activity(partners: Sequence[Sequence[_Step]]) -> Activity:
    return joint([step.command for step in steps] for steps in partners)


def _by_setting(steps: Sequence[_Step], read: Sequence[Expr]) -> list[list[_Step]]:
    """Group the steps that give the same values to these transient variables."""
    groups = defaultdict(list)
    for step in steps:
        groups[tuple(map(step.transients.get, read))].append(step)
    return list(groups.values())

"""From any network, with phase-type service, to the model that the engine solves."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from sojourn.core.errors import InputError, Place
from sojourn.statespace.evaluate import evaluate
from sojourn.statespace.expressions import FALSE, Expr, constant, substitute, variable, variables_in
from sojourn.statespace.model import Command, Model, Question, Settings, Variable
from sojourn.statespace.networks.chain.kinds import kinds_of
from sojourn.statespace.networks.chain.relevance import relevant_network
from sojourn.statespace.networks.chain.stations import Cuts, Stations
from sojourn.statespace.networks.chain.steps import (
    NoChain,
    Offer,
    Step,
    above,
    either,
    equals,
    total,
)
from sojourn.statespace.networks.chain.tag import ABSENT, ARRIVED, STOP, TaggedJob
from sojourn.statespace.networks.chain.transitions import Transitions
from sojourn.statespace.networks.conditions import parse_condition
from sojourn.statespace.networks.coverage import has_product_form, is_plain, require_poisson
from sojourn.statespace.networks.network import Network, Timing
from sojourn.statespace.networks.product_form import require_routing
from sojourn.statespace.networks.traffic import timed_classes

_MOST_INITIAL_JOBS, _MOST_INITIAL_STATES = 20_000, 100_000


class NetworkQuestion:
    """The part of a network that a question needs, whatever its queues are cut at."""

    def __init__(self, whole: Network, timing: Timing | None, keeps_all: bool) -> None:
        """With `keeps_all`, expressions may ask about any queue."""
        require_routing(whole)
        require_poisson(whole, "the chain")
        self.whole, self.network, self.timing = whole, whole, timing
        self.timed = timed_classes(whole, timing) if timing else []
        if timing and _sees_the_same_in_any_class(whole, timing):
            self.timed = timed_classes(whole, replace(timing, job_class=None))
        if timing and not keeps_all:
            self.network = relevant_network(whole, timing, self.timed)
        self.kinds = kinds_of(self.network, timing, self.timed)
        self.tag = TaggedJob(self.network, timing, self.timed, self.kinds, keeps_all)


def _sees_the_same_in_any_class(network: Network, timing: Timing) -> bool:
    """So it does by the arrival theorem, if the classes are served and routed alike."""
    by_arrival = timing.kind not in ("interdeparture", "end_to_end")
    return by_arrival and is_plain(network) and has_product_form(network)


class NetworkChain:
    """The transitions for one choice of cuts."""

    def __init__(self, question: NetworkQuestion, cuts: Cuts) -> None:
        self.question, network, tag = question, question.network, question.tag
        self.stations = Stations(network, question.kinds, cuts, tag.stations)
        self._transitions = Transitions(self.stations, tag)
        self._timed, self._immediate = self._transitions.timed(), self._transitions.immediate()
        names = [queue.names for queue in self.stations.queues.values()]
        # Neighbouring states then differ in the length of a queue, and move alike.
        self._marks = [*tag.variables, *(mark for each in names for mark in each.marks)]
        self._counts = [count for each in names for count in each.variables]

    @property
    def keeps_order(self) -> bool:
        return any(queue.keeps_order for queue in self.stations.queues.values())

    def offered(self, offer: Offer) -> Expr:
        """Return the rate of such arrivals, in a state without the tagged job."""
        steps = (self._untagged(step) for step in self._timed if step.offer == offer)
        return total(either(step.guard, step.rate, 0) for step in steps)

    def _untagged(self, step: Step) -> Step:
        zeroed = Step({mark.name: constant(0) for mark in self._marks}).then(step)
        counts = {count.name for count in self._counts}
        return replace(zeroed, updates={n: v for n, v in zeroed.updates.items() if n in counts})

    def without_tag(self, from_start: bool = False) -> Model:
        """`from_start` is for a question that the initial state matters to."""
        timed = [self._untagged(step) for step in self._timed if not step.offer]
        immediate = [[*map(self._untagged, steps)] for steps in self._immediate]
        return self._model(self._counts, timed, immediate, from_start)

    def with_tag(self) -> Model:
        timed = [step for step in self._timed if step.offer != Offer.REFUSED]
        model = self._model([*self._marks, *self._counts], timed, self._immediate, False)
        question = Question(above(STOP, ABSENT), equals(STOP, ARRIVED))
        return replace(model, passage=question, settings=Settings(weights="probe"))

    def _model(
        self,
        variables: list[Variable],
        timed: list[Step],
        immediate: list[list[Step]],
        from_start: bool,
    ) -> Model:
        source, names = self.question.whole.source, [v.name for v in variables]

        def commands(steps: Iterable[Step], priority: int = 0) -> Iterator[Command]:
            for step in steps:
                updates = step.updates.items()
                changes = tuple((n, v) for n, v in updates if n in names and v is not variable(n))
                if changes and step.guard is not FALSE:
                    rule = step.guard, step.rate, changes, Place(source.name)
                    yield Command(*rule, immediate=priority > 0, priority=priority or 1)

        states, chances = self._initial_states(names, from_start)
        drawn = (c for at, steps in enumerate(immediate, 1) for c in commands(steps, at))
        return Model(
            source,
            tuple(replace(v, initial=int(x)) for v, x in zip(variables, states[0], strict=True)),
            (*commands(timed), *drawn),
            self._parse,
            starts=(lambda rank, ranks: iter([(states[rank::ranks], chances[rank::ranks])]))
            if len(states) > 1
            else None,
            depends_on_question=True,
        )

    def _parse(self, text: str, option: str) -> Expr:
        network = self.question.network
        left_out = [name for name in self.question.whole.names if name not in network.names]
        parsed = parse_condition(network.names, left_out, text, option)
        try:
            named = (self.stations.by_name[name] for name in variables_in(parsed))
            lengths = {variable(station.name): self.stations.length(station) for station in named}
        except NoChain as error:
            raise InputError(f"{option}: {error}; ask about its branches") from None
        return substitute(parsed, lengths) if lengths else parsed

    def _initial_states(self, names: list[str], all_phases: bool) -> tuple[np.ndarray, np.ndarray]:
        """Let the initial jobs arrive one by one. Without `all_phases`, any first phase will do."""
        network, start = self.question.network, _Start(names, all_phases)
        if (jobs := sum(station.initial for station in network.stations)) > _MOST_INITIAL_JOBS:
            raise NoChain(f"it begins with {jobs:,} jobs")
        draws = [[*map(self._untagged, steps)] for steps in self._immediate]
        for station in network.stations:
            for name, handling in station.by_class.items():
                ways = self._transitions.arriving(Step(), station, name) if handling.initial else ()
                entries = [self._untagged(step) for step in ways if not step.offer]
                for _ in range(handling.initial):
                    for steps in (entries, *draws):
                        start.take(steps)
        return start.states, start.chances


class _Start:
    """A distribution over a few states."""

    def __init__(self, names: list[str], all_choices: bool) -> None:
        self.names, self.all_choices = names, all_choices
        self.states, self.chances = np.zeros((1, len(names)), np.int64), np.ones(1)

    def take(self, steps: list[Step]) -> None:
        """In each state, take one of the steps that are enabled, if any is."""
        stays, states, chances = np.ones(len(self.states), np.bool_), [], []
        for step in steps:
            is_enabled = self._values(step.guard, self.states).astype(np.bool_)
            before, stays = self.states[is_enabled], stays & ~is_enabled
            if len(before):
                states.append(before.copy())
                chances.append(self.chances[is_enabled] * self._values(step.rate, before))
                for name, value in step.updates.items():
                    states[-1][:, self.names.index(name)] = self._values(value, before)
        found = np.concatenate([*states, self.states[stays]])
        weights = np.concatenate([*chances, self.chances[stays]])
        if not self.all_choices:
            found, weights = found[[weights.argmax()]], np.ones(1)
        self.states, which = np.unique(found[weights > 0], axis=0, return_inverse=True)
        self.chances = np.bincount(which.ravel(), weights[weights > 0]).astype(float)
        if len(self.states) > _MOST_INITIAL_STATES:
            raise NoChain("its initial jobs can begin in too many phases")

    def _values(self, expr: Expr, states: np.ndarray) -> np.ndarray:
        return np.broadcast_to(
            evaluate(expr, dict(zip(self.names, states.T, strict=True))), len(states)
        )

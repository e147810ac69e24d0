"""From a queueing network to the model that the engine solves.

Service is phase-type, but for one server whose general service times become clocks.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from sojourn.core.errors import InputError, Place
from sojourn.statespace.expressions import FALSE, Expr, constant, substitute, variable, variables_in
from sojourn.statespace.model import Command, Model, Question, Settings, Starts, Variable
from sojourn.statespace.networks.birth_death import log_factors
from sojourn.statespace.networks.chain.cuts import queue_lengths
from sojourn.statespace.networks.chain.initial import TaggedStarts, initial_states
from sojourn.statespace.networks.chain.question import NetworkQuestion
from sojourn.statespace.networks.chain.stations import ALL_LEVELS, Cuts, Stations
from sojourn.statespace.networks.chain.steps import (
    NoChain,
    Offer,
    Step,
    above,
    either,
    equals,
    total,
)
from sojourn.statespace.networks.chain.tag import ABSENT, ARRIVED, STOP, SharedPlace
from sojourn.statespace.networks.chain.transitions import Transitions
from sojourn.statespace.networks.conditions import parse_condition
from sojourn.statespace.networks.network import Network, Timing
from sojourn.statespace.networks.product_form import flows, seen_on_arrival
from sojourn.statespace.networks.starts import ProductFormStarts, lone_starts
from sojourn.statespace.networks.truncation import COARSEST, proven_cut, require_equilibrium


class NetworkChain:
    """The transitions of a network for one question and one choice of cuts, and their models."""

    def __init__(self, question: NetworkQuestion, cuts: Cuts) -> None:
        self.question, self.cuts, tag = question, cuts, question.tag
        self.stations = Stations(question, cuts)
        self._transitions = Transitions(self.stations, tag)
        self._timed, self._immediate = self._transitions.timed(), self._transitions.immediate()
        names = {name: queue.names for name, queue in self.stations.queues.items()}
        self._places = {station: each.marks for station, each in names.items()}
        self._marks = [*tag.variables, *(mark for each in names.values() for mark in each.marks)]
        self._counts = [count for each in names.values() for count in each.variables]

    @property
    def keeps_order(self) -> bool:
        """Whether a state holds the order of the jobs in some line."""
        return any(queue.keeps_order for queue in self.stations.queues.values())

    def model(self) -> Model:
        """Return the model that answers the question."""
        return self._with_tag() if self.question.timing else self.without_tag()

    def without_tag(self) -> Model:
        """Return the model of the network alone, in which no job is timed."""
        timed = [self._untagged(step) for step in self._timed if not step.offer]
        immediate = [[*map(self._untagged, steps)] for steps in self._immediate]
        return self._model(self._counts, timed, immediate)

    def offered(self, offer: Offer, by_clock: bool = False) -> Expr:
        """Return the rate of such arrivals, in a state without the tagged job.

        If `by_clock`, return instead the probability of one when the state's clock runs out.
        """
        steps = (self._untagged(step) for step in self._timed if step.offer == offer)
        return total(either(s.guard, s.rate, 0) for s in steps if bool(s.clock) == by_clock)

    def _untagged(self, step: Step) -> Step:
        if not self._marks:
            return step
        zeroed = Step({mark.name: constant(0) for mark in self._marks}).then(step)
        counts = {count.name for count in self._counts}
        return replace(zeroed, updates={n: v for n, v in zeroed.updates.items() if n in counts})

    def _with_tag(self) -> Model:
        """Start the clock where the arrival theorem says, or else by the flow of offers."""
        question, marks = self.question, self._marks
        left_out = set(Offer) if question.has_known_starts else {Offer.REFUSED}
        timed = [step for step in self._timed if step.offer not in left_out]
        place = SharedPlace(question.tag, self._places if question.is_memoryless else {})
        # With the marks first, neighbouring states differ in a queue's length, and move alike.
        variables = [*place.replacing(marks), *self._counts]
        model = self._model(variables, [*map(place.rewritten, timed)], self._immediate)
        ended = equals(STOP, ARRIVED)
        if not question.has_known_starts:
            passage = Question(above(STOP, ABSENT), ended)
            return replace(model, passage=passage, settings=Settings(weights="probe"))
        tagging = place.rewritten(self._transitions.tagging_last_arrival())
        starts = TaggedStarts(self._first_lengths(), question.network.names, tagging, variables)
        return replace(model, passage=Question(target=ended), starts=starts)

    def _first_lengths(self) -> Starts:
        """Return the distribution of the queue lengths just after the clock has started."""
        question, timing = self.question, self.question.timing
        assert timing is not None
        network, at = question.relevant, question.relevant.index(timing.station)
        if not question.is_single_visit:
            region = queue_lengths(network, self.cuts)
            return ProductFormStarts(network, region, at, timing.kind == "interdeparture")
        station = network.stations[at]
        found = np.zeros(1) if station.is_delay else seen_on_arrival(network, at)
        if found is None:
            longest = self.cuts[station.name, ALL_LEVELS]
            found = log_factors(station, flows(network)[at], longest - 1)
        return lone_starts(found)

    def _model(
        self, variables: list[Variable], timed: list[Step], immediate: list[list[Step]]
    ) -> Model:
        source, names = self.question.whole.source, [v.name for v in variables]
        known = set(names)

        def commands(steps: Iterable[Step], priority: int = 0) -> Iterator[Command]:
            for step in steps:
                updates = step.updates.items()
                changes = tuple((n, v) for n, v in updates if n in known and v is not variable(n))
                if (changes or step.clock) and step.guard is not FALSE:
                    rule = step.guard, step.rate, changes, Place(source.name)
                    yield Command(
                        *rule, immediate=priority > 0, priority=priority or 1, clock=step.clock
                    )

        states, chances = self._initial_states(names)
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

    def _initial_states(self, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """Return the states that hold the initial jobs, a row each, and their probabilities."""
        question, stations = self.question, self.question.network.stations
        if question.is_memoryless:
            lengths = {station.name: station.initial for station in stations}
            return np.array([[lengths.get(name, 0) for name in names]]), np.ones(1)
        arrivals = []
        for station in stations:
            for name, handling in station.by_class.items():
                if handling.initial:
                    ways = self._transitions.arriving(Step(), station, name)
                    entries = [self._untagged(step) for step in ways if not step.offer]
                    arrivals.append((entries, handling.initial))
        draws = [[*map(self._untagged, steps)] for steps in self._immediate]
        return initial_states(names, arrivals, draws, all_phases=question.from_start)

    def _parse(self, text: str, option: str) -> Expr:
        network = self.question.network
        left_out = [name for name in self.question.whole.names if name not in network.names]
        parsed = parse_condition(network.names, left_out, text, option)
        try:
            named = (self.stations.by_name[name] for name in variables_in(parsed))
            lengths = {variable(station.name): self.stations.length(station) for station in named}
        except NoChain as error:
            raise InputError(f"{option}: {error.cause}", "ask about its branches") from None
        return substitute(parsed, lengths) if lengths else parsed


def fewest_states(network: Network, timing: Timing) -> float:
    """Return about how many states the chain of an exponential timing has, at the least."""
    question = NetworkQuestion(network, timing)
    require_equilibrium(question)
    cuts = proven_cut(question, COARSEST, math.inf).cuts
    if question.is_single_visit:
        NetworkChain(question, cuts).model()  # which refuses a queue too long to tabulate
        return 1
    places = len(question.network.stations) if timing.kind == "cycle" else 1
    return queue_lengths(question.network, cuts).size() * places

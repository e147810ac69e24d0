"""The one model form. Nothing after it knows which language a model came from."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from sojourn.core.errors import Place
from sojourn.statespace.expressions import (
    FALSE,
    TRUE,
    Expr,
    Kind,
    apply,
    combine,
    constant,
    convert,
    substitute,
    variable,
)
from sojourn.statespace.properties import Property
from sojourn.statespace.sizes import ChainSize

if TYPE_CHECKING:
    from sojourn.cluster.comm import Comm
    from sojourn.core.progress import Progress
    from sojourn.distributions.laws import Law


_NOTHING = constant(0.0)


@dataclass(frozen=True)
class Variable:
    """A state variable. Leaving `low..high` is an error."""

    name: str
    low: int
    high: int
    initial: int
    kind: Kind = Kind.INT
    declared: bool = True
    """False if the range is only that of a C type; the generator then finds a tighter one."""


@dataclass(frozen=True)
class Clock:
    """A time with a general law, which races with the exponential transitions.

    It is drawn when one of its commands becomes enabled, and runs on while others fire. It is
    dropped when none is enabled any more, and drawn anew after it has fired.
    """

    name: str
    law: Law


@dataclass(frozen=True, eq=False)
class Command:
    """A guarded transition. All its expressions read the old state.

    An enabled immediate command shuts out all timed ones, and within the winning kind only the
    highest priority fires. `rate` is a weight if the command is immediate or has a `delay`.
    """

    guard: Expr
    rate: Expr
    updates: tuple[tuple[str, Expr], ...]
    place: Place
    name: str = ""
    immediate: bool = False
    priority: int = 1
    delay: Expr | None = None
    """The Laplace transform of a general delay: an expression of the state and s."""
    choice: int = 0
    """Weights decide only among the immediate commands of one choice. Which of several choices
    fires is left open, and must not matter."""
    clock: Clock | None = None
    """With one, `rate` is the probability that this command fires when the clock runs out."""

    @property
    def expressions(self) -> tuple[Expr, ...]:
        """The guard, the rate and the new values."""
        return self.guard, self.rate, *dict(self.updates).values()

    def substituted(self, replacements: Mapping[Expr, Expr]) -> Command:
        """Return the command with nodes replaced in its guard, its rate and its new values."""
        guard, rate = (substitute(expr, replacements) for expr in (self.guard, self.rate))
        updates = tuple((name, substitute(new, replacements)) for name, new in self.updates)
        return replace(self, guard=guard, rate=rate, updates=updates)


@dataclass(frozen=True, eq=False)
class Choice:
    """Any one of `parts` fires."""

    parts: tuple[Activity, ...]


@dataclass(frozen=True, eq=False)
class Together:
    """All `parts` fire at once, at the product of their rates. They update different variables.

    Commands below a `Together` are timed, of priority 1, and have no general delay.
    """

    parts: tuple[Activity, ...]


Activity = Command | Choice | Together

Copies = tuple[tuple[str, ...], ...]
"""The variables of each of some copies, in matching order. Any two copies may trade values."""

Starts = Callable[[int, int], Iterator[tuple[np.ndarray, np.ndarray]]]
"""Given (rank, ranks), yields that rank's share of an initial distribution in bounded batches:
integer values with a column per variable, and weights that need not sum to 1."""


class Role(StrEnum):
    """The options that set a question's states, as `Model.parse` is told and messages show them."""

    SOURCE = "`source`"
    TARGET = "`target`"
    AVOID = "`avoid`"


@dataclass(frozen=True)
class Question:
    """A passage or transient question that comes with the model. Options override its fields."""

    source: Expr | None = None
    target: Expr | None = None
    avoid: Expr | None = None
    times: tuple[float, float, float] | None = None
    """Start, stop and step."""
    moments: int = 0
    target_text: str | None = None
    """The target as the file writes it."""


@dataclass(frozen=True)
class StateMeasure:
    """A long-run measure of an expression."""

    name: str
    expression: Expr
    distribution: bool = False


@dataclass(frozen=True)
class CountMeasure:
    """The long-run rate at which the named commands (all, if None) fire."""

    name: str
    commands: frozenset[str] | None = None
    before: Expr = TRUE
    after: Expr = TRUE


@dataclass(frozen=True)
class Reward:
    """What a path earns for each unit of time in a state."""

    name: str
    of_states: Expr
    of_transitions: Expr = _NOTHING
    """The sum, over the transitions that leave the state, of rate times reward."""

    @property
    def rate(self) -> Expr:
        """What states and transitions earn together, for each unit of time."""
        return apply("add", self.of_states, self.of_transitions)


@dataclass(frozen=True)
class Settings:
    """What the model's file asks of the generator and the solvers."""

    weights: str = "time"
    """Of several sources. With "probe", no arc leads back from them, and they are entered from the
    long run of the other states."""
    accuracy: float | None = None
    max_iterations: int | None = None
    max_states: int | None = None


@dataclass(frozen=True)
class Source:
    """All that is needed to build the model again, as a stored chain does."""

    language: str
    name: str
    text: str
    constants: Mapping[str, bool | int | float] = field(default_factory=dict)
    stored: StoredChain | None = None
    """The stored chain that this source came out of."""
    first_grammar: bool = False
    """Whether to read it as the first release did, which stored its chain: `^` and `=>` group to
    the left, functions are not renamed, and `mod` ignores its divisor's sign."""
    several_starts: bool = False
    """Whether a listed chain has several initial states, and no distribution over them. This is
    kept out of `text`, whose digest released checkpoints hold."""


class StoredChain(Protocol):
    """A chain that was generated earlier, and can be loaded in place of generating it again."""

    @property
    def name(self) -> str:
        """The file, as messages show it."""

    @property
    def source(self) -> Source:
        """What the chain was built from."""

    def holds(self, model: Model) -> bool:
        """Whether this is the model's chain."""

    def size(self) -> ChainSize:
        """Return the size of the chain, without loading it."""

    def load(self, comm: Comm, model: Model, max_states: int | None, progress: Progress) -> Any:
        """Return the `Chain`, striped over the ranks. Collective."""


@dataclass(frozen=True, eq=False)
class Model:
    """Typed variables and guarded transitions: a CTMC, or a semi-Markov chain if they have delays.

    In a semi-Markov model every timed command has a delay.
    """

    source: Source
    variables: tuple[Variable, ...]
    activities: tuple[Activity, ...]
    parse: Callable[[str, str], Expr]
    """Reads (text, the option that gave it) as an expression in the model's language."""
    starts: Starts | None = None
    """The initial distribution, if it is not the one state of the variables' initial values."""
    initial_condition: Expr | None = None
    """What the initial states satisfy, if `starts` lists the solutions of a condition."""
    invariants: tuple[tuple[Expr, Place], ...] = ()
    drops_negative_rates: bool = False
    """Whether an arc of rate 0 or less is dropped with a warning. Otherwise 0 is dropped in
    silence, and less is an error."""
    numbers_are_conditions: bool = False
    """Whether a number may stand for a condition, which holds if it is not 0, as in C."""
    numbers_its_states: bool = False
    """Whether the first variable is the state's number, so that an array can give its values."""
    state_names: tuple[str, ...] = ()
    """In the order of their numbers, if the states have names. Each is also a label."""
    shown: tuple[tuple[str, Expr], ...] = ()
    """The columns of a table of states, if those are not just the variables."""
    depends_on_question: bool = False
    """Whether another question about the same source may need another chain, as in a network."""
    passage: Question = Question()
    transient: Question = Question()
    measures: tuple[StateMeasure | CountMeasure, ...] = ()
    rewards: tuple[Reward, ...] = ()
    properties: tuple[Property, ...] = ()
    """The properties that the model's file holds."""
    settings: Settings = Settings()
    warnings: tuple[str, ...] = ()
    grammars_differ: bool = False
    """Whether `Source.first_grammar` changes what the text means."""
    neglected_mass: float = 0.0
    """The probability lost by truncating unbounded variables. It adds to every error bound."""
    neglected_is_estimate: bool = False
    kept_vanishing: Expr | None = None
    """A vanishing state where this holds is not eliminated: a path that enters it ends there."""
    watched: tuple[Expr, ...] = ()
    """Conditions of which the generator notes whether they hold in any vanishing state."""
    start_counts: bool = False
    """Whether a path has entered the state that it starts in, and so may end there."""
    copies: tuple[Copies, ...] = ()
    """A state stands for all that differ only in the order of these. Its own are sorted."""
    observed: tuple[Expr, ...] | None = None
    """All that the question reads, and so all that a choice must not affect; None is everything."""

    @cached_property
    def commands(self) -> list[Command]:
        """Every distinct command, in order of appearance."""
        return list(dict.fromkeys(commands_of(Choice(self.activities))))

    @property
    def is_semi_markov(self) -> bool:
        """Whether its timed commands have general delays."""
        return any(command.delay is not None for command in self.commands)

    @cached_property
    def clocks(self) -> list[Clock]:
        """Every distinct clock, in order of appearance. At most one may run in a state."""
        return list(dict.fromkeys(command.clock for command in self.commands if command.clock))

    @property
    def is_markov(self) -> bool:
        """Whether all its times are exponential. Otherwise each arc must name its command."""
        return not (self.is_semi_markov or self.clocks)

    @property
    def has_choices(self) -> bool:
        """Whether it leaves open which of some immediate commands fires."""
        return len({command.choice for command in self.commands if command.immediate}) > 1

    @property
    def vanishing(self) -> Expr:
        """The condition that an immediate command can fire."""
        immediate = sorted((c for c in self.commands if c.immediate), key=lambda c: -c.priority)
        return combine("or", map(can_fire, immediate), False)

    @property
    def ends_vanishing(self) -> Expr:
        """The condition that a state is vanishing and kept, so that it has no successors."""
        return apply("and", self.kept_vanishing, self.vanishing) if self.kept_vanishing else FALSE

    def restated(
        self, variables: Iterable[Variable], recode: Callable[[np.ndarray], np.ndarray]
    ) -> Model:
        """Return the model with other variables. `recode` gives their values, for rows of ours."""
        old = self.starts
        starts = old and (lambda *ranks: ((recode(rows), weights) for rows, weights in old(*ranks)))
        initial = recode(np.array([[v.initial for v in self.variables]]))[0].tolist()
        variables = (replace(v, initial=x) for v, x in zip(variables, initial, strict=True))
        return replace(self, variables=tuple(variables), starts=starts, initial_condition=None)


def at_start(variables: Iterable[Variable]) -> Expr:
    """Return the condition that all variables have their initial values."""
    tests = (apply("eq", variable(v.name, v.kind), v.initial) for v in variables)
    return combine("and", tests, True)


def or_idle(activities: Iterable[Activity], place: Place) -> tuple[Activity, ...]:
    """Put a command that never fires in place of none, which is the mark of a listed chain."""
    return tuple(activities) or (Command(FALSE, constant(1.0), (), place),)


def joint(sides: Iterable[Sequence[Activity]]) -> Activity:
    """Return the activity in which one alternative of each side fires, all at once."""
    parts: list[Activity] = []
    for choices in sides:
        side = choices[0] if len(choices) == 1 else Choice(tuple(choices))
        parts += side.parts if isinstance(side, Together) else [side]
    return parts[0] if len(parts) == 1 else Together(tuple(parts))


def commands_of(activity: Activity) -> Iterator[Command]:
    """Yield the commands of an activity, in order."""
    if isinstance(activity, Command):
        yield activity
    else:
        for part in activity.parts:
            yield from commands_of(part)


def alternatives(activity: Activity) -> list[Activity]:
    """Return the commands and joint firings in a nest of choices."""
    if isinstance(activity, Choice):
        return [found for part in activity.parts for found in alternatives(part)]
    return [activity]


def with_commands(activity: Activity, change: Callable[[Command], Command]) -> Activity:
    """Return an activity of the same form, with each of its commands changed."""
    if isinstance(activity, Command):
        return change(activity)
    return replace(activity, parts=tuple(with_commands(part, change) for part in activity.parts))


def written_by(activity: Activity) -> set[str]:
    """Return the variables that an activity may change."""
    if isinstance(activity, Command):
        return {name for name, new in activity.updates if new.op != "variable" or new.value != name}
    return set().union(*map(written_by, activity.parts))


def enabled(activity: Activity) -> Expr:
    """Return the condition that an activity's guards let it fire."""
    if isinstance(activity, Command):
        return convert(activity.guard, Kind.BOOL)
    together = isinstance(activity, Together)
    return combine("and" if together else "or", map(enabled, activity.parts), together)


def total_rate(activity: Activity) -> Expr:
    """Return the sum of the rates of all the ways in which a timed activity can fire."""
    if isinstance(activity, Command):
        return apply("if", activity.guard, activity.rate, 0.0)
    if isinstance(activity, Choice):
        return combine("add", map(total_rate, activity.parts), 0.0)
    return apply("if", enabled(activity), combine("mul", map(total_rate, activity.parts), 1.0), 0.0)


def can_fire(activity: Activity) -> Expr:
    """Return the condition that the activity is enabled, at a rate above 0."""
    if isinstance(activity, Command):
        return apply("and", activity.guard, apply("gt", activity.rate, 0))
    is_joint = isinstance(activity, Together)
    return combine("and" if is_joint else "or", map(can_fire, activity.parts), is_joint)

"""The one form of a generalised stochastic Petri net, whichever tool drew it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum

from sojourn.core.errors import Place
from sojourn.statespace.expressions import TRUE, Expr, combine, constant, variable

MOST_TOKENS = (1 << 31) - 1
ONE = constant(1)


class ArcKind(Enum):
    INPUT = "input"
    OUTPUT = "output"
    INHIBITOR = "inhibitor"


@dataclass(frozen=True)
class NetPlace:
    name: str
    where: Place
    initial: Mapping[str, int]
    """The tokens of each of its counters. It has one of its own name, or one for each colour."""
    capacity: int | None = None
    """For all colours together."""

    @property
    def marking(self) -> Expr:
        return total(map(variable, self.initial))


@dataclass(frozen=True)
class NetArc:
    kind: ArcKind
    counter: str
    multiplicity: Expr
    """An inhibitor blocks from this many tokens on, unless that is 0."""


@dataclass(eq=False)
class NetTransition:
    name: str
    where: Place
    rate: Expr
    """Of each server, or the weight of an immediate transition."""
    is_immediate: bool = False
    priority: int = 1
    """Only immediate transitions have one."""
    servers: Expr | None = ONE
    """None if there is no limit."""
    guard: Expr = TRUE
    arcs: list[NetArc] = field(default_factory=list)


@dataclass
class PetriNet:
    """Its expressions call each counter of tokens a variable."""

    where: Place
    places: list[NetPlace]
    transitions: list[NetTransition]
    names: dict[str, Expr] = field(default_factory=dict)
    """What a question may use besides the places, such as constants."""
    warnings: list[str] = field(default_factory=list)


def total(terms: Iterable[Expr]) -> Expr:
    return combine("add", terms, 0)

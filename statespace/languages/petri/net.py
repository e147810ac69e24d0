"""The one form of a generalised stochastic Petri net, whichever tool drew it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

from sojourn.core.errors import BadConstant, InputError, Place
from sojourn.statespace.expressions import TRUE, Expr, combine, constant, variable
from sojourn.statespace.languages.overrides import given_constants
from sojourn.statespace.languages.xml_text import XmlElement
from sojourn.statespace.model import Source

MOST_TOKENS = (1 << 31) - 1
ZERO, ONE = constant(0), constant(1)
_CHOICE = "net"
"""The constant that chooses among a file's nets."""


class ArcKind(Enum):
    """How an arc joins its place to its transition."""

    INPUT = "input"
    OUTPUT = "output"
    INHIBITOR = "inhibitor"


class NetPlace(NamedTuple):
    """A place, and the tokens that it starts with."""

    name: str
    where: Place
    initial: Mapping[str, int]
    """The tokens of each of its counters. It has one of its own name, or one for each colour."""
    capacity: int | None = None
    """For all colours together."""

    @property
    def marking(self) -> Expr:
        """The number of its tokens, of all colours."""
        return total(map(variable, self.initial))


class NetArc(NamedTuple):
    """An arc of a transition, from or to one counter of tokens."""

    kind: ArcKind
    counter: str
    multiplicity: Expr
    """An inhibitor blocks from this many tokens on, unless that is 0."""


@dataclass(eq=False)
class NetTransition:
    """An exponential or an immediate transition, with its arcs."""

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


class PetriNet:
    """A net of a file, for a dialect's reader to fill in. Each counter of tokens is a variable."""

    def __init__(self, source: Source, nets: Sequence[XmlElement]) -> None:
        """Take the net that a constant numbers, or else the first, with a warning."""
        if not nets:
            raise InputError(f"{source.name} holds no Petri net")
        self.source, self._choices = source, [_CHOICE] * (len(nets) > 1)
        self.places: dict[str, NetPlace] = {}
        self.transitions: dict[str, NetTransition] = {}
        """By what the file's arcs call them, as the places are."""
        self.names: dict[str, Expr] = {}
        """What a question may use besides the places, such as constants."""
        self.warnings: list[str] = []
        self.element = self._chosen(nets) if self._choices else nets[0]

    def given(self, known: Iterable[str]) -> dict[str, bool | int | float]:
        """Return the user's constants, which must be `known`, or choose the net."""
        return given_constants(self.source, [*known, *self._choices])

    def _chosen(self, nets: Sequence[XmlElement]) -> XmlElement:
        names = (net.attributes.get("name") or net.attributes.get("id", "") for net in nets)
        listing = ", ".join(f"{number} '{name}'" for number, name in enumerate(names, 1))
        if _CHOICE not in self.source.constants:
            self.warnings.append(
                f"{self.source.name} holds the nets {listing}; the first is used, unless you "
                f"choose as in `constants={ {_CHOICE: 2} }`"
            )
        number = self.source.constants.get(_CHOICE, 1)
        if number not in range(1, len(nets) + 1):
            cause = f"`constants`: {_CHOICE} must be the number of one of {listing}"
            raise BadConstant(cause).blaming(_CHOICE)
        return nets[int(number) - 1]


def total(terms: Iterable[Expr]) -> Expr:
    """Return the sum of expressions."""
    return combine("add", terms, 0)

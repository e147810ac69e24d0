"""What a first pass through a file in Storm's direct encoding (.drn) tells: its header, and the
labels and variables, which no header declares."""

import re
from collections import Counter
from collections.abc import Iterator
from fractions import Fraction
from operator import methodcaller
from typing import NamedTuple

from sojourn.core.errors import InputError, Place
from sojourn.statespace import limits
from sojourn.statespace.expressions import Kind
from sojourn.statespace.languages.explicit.scanning import Body, NumberFile
from sojourn.statespace.languages.syntax.tokens import quote
from sojourn.statespace.languages.text import UNDECODED, UNDECODED_CAUSE

GAP = rb"[ \t]*+"
NUMBER = rb"[-+]?+(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?+\d{1,3}+)?+"
STATE = rb"(?m)^[ \t]*+state[ \t]++\d++[ \t]*+(![^\s\[]*+)?+[ \t]*+(\[[^]\n]*+\])?+(.*+)\n"
"""A state's line. The groups are its exit rate, its rewards and its labels."""
_STATE_START = re.compile(rb"(?m)^[ \t]*+state[ \t]")
_VALUATION = re.compile(STATE + GAP + rb"//\[(.*)\]")
_REAL = re.compile(rb"[&\[][ \t]*+(\w++)=-?+\d*+[./a-z]")
_SECTIONS = ("type", "value_type", "parameters", "placeholders", "reward_models", "nr_states")
_TYPES = {"ctmc": False, "markov automaton": True, "ma": True}
_MOST_LABELS = 10_000


class StateFile(NumberFile):
    """A file whose pieces hold whole states, so each can be parsed without those before it."""

    def pieces(self) -> Iterator[bytes]:
        """Yield the file's lines, cut only where a state begins."""
        held: list[bytes] = []
        for piece in super().pieces():
            if start := _STATE_START.search(piece):
                yield b"".join([*held, piece[: start.start()]])
                held, piece = [], piece[start.start() :]
            held.append(piece)
        yield b"".join(held)


class Slot(NamedTuple):
    """A place in a state's valuation. Storm may name a Boolean only where it is false."""

    name: str
    """Empty if no state tells it, and for a real, which has only six digits. These are left out."""
    kind: Kind


class Outline:
    """What must be known of a file before its states are parsed."""

    def __init__(self, name: str) -> None:
        """Read the header, and search the states for labels, variables and rewards."""
        file = StateFile(name, "/")
        sections, header = _sections(file)
        self.body = Body(file, header, ":[],!$")
        self.is_automaton, size = _is_automaton(sections), sections["nr_states"][-1]
        if not re.fullmatch(r"[0-9]{1,18}", count := _value(size)) or not int(count):
            raise size.error("@nr_states must be followed by the number of states")
        tails: Counter[bytes] = Counter()
        reals: set[bytes] = set()
        self.of_actions: set[int] = set()
        """The rewards that some action earns."""
        states, width, slots = 0, 0, None
        for piece in file.pieces():
            if found := re.findall(STATE, piece):
                _, rewards, labels = zip(*found, strict=True)
                states += len(found)
                width = width or rewards[0].count(b",") + bool(rewards[0])
                tails.update(labels)
                reals.update(_REAL.findall(piece))
                self.of_actions.update(_earned_by_actions(piece))
                slots = _named(_slots(name, piece) if slots is None else slots, piece)
        if states != int(count):
            raise size.error(f"this announces {int(count):,} states, but there are {states:,}")
        self.states = states
        self.slots = [Slot("", Kind.REAL) if s.name.encode() in reals else s for s in slots or ()]
        self.variables = {slot.name: slot.kind for slot in self.slots if slot.name}
        if len(self.variables) < sum(bool(slot.name) for slot in self.slots):
            raise InputError(f"{name}: the states' valuations name a variable twice")
        self.placeholders = _placeholders(sections.get("placeholders", [])[1:])
        self.rewards = _reward_names(sections.get("reward_models", [header]), width)
        self.labels = _label_names(name, set(tails))
        self.starts = sum(
            n for tail, n in tails.items() if b"init" in tail and "init" in labels_in(tail)
        )
        """How many states have the label "init"."""


def labels_in(tail: bytes) -> list[str]:
    """Split the end of a state's line into its labels."""
    return [label.strip('"') for label in re.findall(r'"[^"]+"|[^\s"]+', tail.decode())]


def _sections(file: StateFile) -> tuple[dict[str, list[Place]], Place]:
    """Return the lines of each section, its own first, and the line that ends the header."""
    sections: dict[str, list[Place]] = {}
    current = ""
    for place in file.filled_lines():
        if (text := place.line_text.strip()).startswith("//"):
            continue
        if UNDECODED in text:
            raise place.error(UNDECODED_CAUSE)
        if text == "@model":
            for missing in {"type", "nr_states"} - sections.keys():
                raise place.error(f"@{missing} must come before @model")
            return sections, place
        if text.startswith("@"):
            current = text[1:].partition(":")[0].strip()
            if current in sections or current not in (*_SECTIONS, "nr_choices"):
                fault = "is given twice" if current in sections else "is not known"
                raise place.error(f"the section {quote('@' + current)} {fault}")
            sections[current] = [place]
        elif current == "placeholders" or len(sections.get(current, ())) == 1:
            sections[current].append(place)
        else:
            raise place.error("a header's line such as '@type: CTMC' or '@model' is needed here")
    raise InputError(f"{file.name} has no line @model, so it is not in Storm's direct encoding")


def _value(place: Place) -> str:
    text = place.line_text.strip()
    return text.partition(":")[2].strip() if text.startswith("@") else text


def _is_automaton(sections: dict[str, list[Place]]) -> bool:
    """Whether the file lists a Markov automaton. Refuse any model whose rates are no numbers."""
    if (kind := _value(place := sections["type"][-1])).lower() not in _TYPES:
        raise place.error(f"this lists a model of type {quote(kind)}, and only a CTMC can be read")
    for place in sections.get("parameters", ()):
        if _value(place):
            raise place.error("a parametric model is not read; give these values, and export again")
    for place in sections.get("value_type", ()):
        if "interval" in _value(place).lower():
            raise place.error("a model with intervals for rates is not read")
    return _TYPES[kind.lower()]


def _placeholders(lines: list[Place]) -> dict[int, float]:
    form = rb"\s*\$(\d{1,15})\s*:\s*(%s)(?:/(%s))?\s*" % (NUMBER, NUMBER)
    values: dict[int, float] = {}
    for place in lines:
        found = re.fullmatch(form, place.line_text.encode())
        if not found or int(found[1]) in values:
            raise place.error("a placeholder is a number that is defined once, as in $0 : 1/3")
        try:
            above, below = (Fraction(part.decode()) for part in found.groups(b"1")[1:])
            values[int(found[1])] = float(above / below)
        except ArithmeticError, ValueError:
            raise place.error("this is not a finite number") from None
    return values


def _reward_names(section: list[Place], width: int) -> list[str]:
    """Each name is followed by a space, which is all that shows of a reward that has no name."""
    line = section[-1].line_text if len(section) > 1 else _value(section[0])
    names, spaced = line.split(), re.split(r"[ \t]", line)[:width]
    if len(set(names)) < len(names):
        raise section[-1].error("a reward model is named twice")
    if width != len(names) + 1:
        return names
    return spaced if len(spaced) == width and [*filter(None, spaced)] == names else [*names, ""]


def _earned_by_actions(piece: bytes) -> Iterator[int]:
    lists = re.findall(rb"(?m)^[ \t]*+action[^\[\n]*+\[([^]\n]*+)", piece)
    for at, column in enumerate(zip(*map(methodcaller("split", b","), set(lists)), strict=False)):
        if b"".join(column).strip(b" \t0."):
            yield at


def _label_names(name: str, tails: set[bytes]) -> list[str]:
    labels = sorted(set(labels_in(b"\n".join(tail for tail in tails if tail.count(b'"') % 2 == 0))))
    if len(labels) > _MOST_LABELS:
        raise limits.past_limit(Place(name), "there are too many labels", _MOST_LABELS)
    if any(UNDECODED in label for label in labels):
        raise InputError(f"{name}: in a label, {UNDECODED_CAUSE}")
    return labels


def _slots(name: str, piece: bytes) -> list[Slot]:
    """Read the first state's valuation, if it has one."""
    first = re.search(STATE, piece)
    if not (first and (found := _VALUATION.match(piece, first.start()))):
        return []
    parts = [part.strip().partition("=") for part in found[4].decode().split("&")]
    if len(parts) > limits.ARRAY_LENGTH:
        raise limits.past_limit(Place(name), "there are too many variables", limits.ARRAY_LENGTH)
    slots = [
        Slot(n.lstrip("!").strip(), Kind.INT if is_set else Kind.BOOL) for n, is_set, _ in parts
    ]
    is_valuation = all(slot.name.isidentifier() or slot == ("", Kind.BOOL) for slot in slots)
    return slots if is_valuation else []


def _named(slots: list[Slot], piece: bytes) -> list[Slot]:
    """Fill in those names that this piece shows."""

    def name_at(position: int) -> str:
        found = re.search(rb"//\[(?:[^&\n]*+&){%d}[ \t]*+!?+(\w++)[ \t]*+[]&]" % position, piece)
        return found[1].decode() if found else ""

    return [slot._replace(name=slot.name or name_at(at)) for at, slot in enumerate(slots)]

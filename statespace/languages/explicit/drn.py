"""Storm's direct encoding (.drn): each state with its labels and rewards, and then its arcs.

Patterns check the form of the lines and pick out their text. The numbers are read as `Words`.
"""

import re
from functools import partial

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.core.progress import Progress
from sojourn.statespace.chain import Chain
from sojourn.statespace.expressions import Kind
from sojourn.statespace.languages.explicit.assembly import Loader
from sojourn.statespace.languages.explicit.description import ready_model, reward_fields
from sojourn.statespace.languages.explicit.drn_outline import (
    GAP,
    NUMBER,
    STATE,
    Outline,
    Slot,
    labels_in,
)
from sojourn.statespace.languages.explicit.row_sums import PRINTING
from sojourn.statespace.languages.explicit.scanning import Words
from sojourn.statespace.model import Model

_VALUE = rb"(?:\$\d++|%s(?:/%s)?+)" % (NUMBER, NUMBER)
_INSTANT = (
    "this state of a Markov automaton has an instantaneous action, which is not read from a .drn "
    "file; use the model's JANI file, or let Storm turn it into a CTMC"
)


def read_drn(name: str) -> Model:
    """Describe the CTMC in a .drn file. Its states are parsed when the chain is loaded."""
    outline = Outline(name)
    return ready_model(
        name,
        partial(_load, outline),
        states=outline.states,
        transitions=outline.body.file.lines,
        first=0,
        digests=[outline.body.file.digest],
        variables=outline.variables,
        labels=outline.labels,
        rewards=[(n, at in outline.of_actions) for at, n in enumerate(outline.rewards)],
        has_several_starts=outline.starts > 1,
    )


def _load(outline: Outline, model: Model, comm: Comm, progress: Progress) -> Chain:
    body, labels, variables = outline.body, outline.labels, outline.variables
    earned = [field for number in range(len(outline.rewards)) for field in reward_fields(number)]
    words = len(variables) + len(labels) // 8 + 3 * len(earned)
    loader = Loader(model, comm, progress, body.file.lines, words)
    kinds = (len(labels), bool), (len(variables), int), (len(earned), float)
    masks, values, rewards = loader.read_states(body, partial(_parse, outline), *kinds)
    loader.labels |= zip(labels, masks.T, strict=True)
    loader.variables |= zip([*variables, *earned], [*values.T, *rewards.T], strict=True)
    return loader.labelled_chain(loader.arcs())


def _parse(outline: Outline, words: Words) -> list[np.ndarray]:
    """Return the states; their labels, variables and rewards; and sources, targets and rates."""
    piece = _Piece(outline, words)
    states, labels = words.states(piece.states + 1, 0, outline.states), piece.labels()
    targets = words.states(piece.arcs, 0, outline.states)
    rates, owners = piece.rates(), piece.owners(piece.arcs)
    kept = rates > 0
    if "deadlock" in outline.labels:  # Storm gives it a loop, which is no transition of the model
        kept &= (states[owners] != targets) | ~labels[owners, outline.labels.index("deadlock")]
    rewards = piece.rewards(np.bincount(owners[kept], rates[kept], len(states)))
    arcs = states[owners[kept]], targets[kept], rates[kept]
    return [states, labels, piece.variables(), rewards, *arcs]


class _Piece:
    """Some whole states. `states`, `actions` and `arcs` are the first words of their lines."""

    def __init__(self, outline: Outline, words: Words) -> None:
        self.outline, self.words, firsts = outline, words, words.firsts
        self._text = np.frombuffer(words.text, np.uint8)
        begin = words.text.rfind(b"\n", 0, words.starts[0]) + 1 if len(firsts) else len(words.text)
        self._check_lines(begin)
        letters = self._text[words.starts[firsts]]
        self.states, self.actions = firsts[letters == ord("s")], firsts[letters == ord("a")]
        self.arcs, self._counts = firsts[letters <= ord("9")], words.counts[letters == ord("a")]
        words.refuse(firsts[:1][letters[:1] != ord("s")], "a state must come first")
        valuation = rb"(?:%s//\[%s\])?+" % (GAP, b"&".join(map(_slot_form, outline.slots)))
        found = re.compile(STATE + valuation * bool(outline.slots)).findall(words.text, begin)
        columns = list(zip(*found, strict=True)) or [()] * (3 + len(outline.slots))
        exit_rates, rewards, self._tails, *self._values = columns
        self._has_exit_rate, self._has_rewards = map(_are_given, (exit_rates, rewards))

    def _check_lines(self, begin: int) -> None:
        count = len(self.outline.rewards)
        listed = rb"%s%s%s" % (GAP, _VALUE, GAP)
        rewards = rb"(?:%s\[%s(?:,%s){%d}\])?+" % (GAP, listed, listed, count - 1) if count else b""
        labels = rb'(?:[ \t]++(?:"[^"\n]++"|[^\s"!\[{][^\s"]*+))*+'
        forms = (
            rb"\d++%s:%s%s" % (GAP, GAP, _VALUE),
            rb"state[ \t]++\d++(?:[ \t]++!%s)?+%s%s" % (_VALUE, rewards, labels),
            rb"action[ \t]++[^\s/:\[\],!$]++%s" % rewards,
            rb"//.*+",
        )
        lines = re.compile(rb"(?:%s(?:%s)?%s\n)*+" % (GAP, b"|".join(forms), GAP))
        text, found = self.words.text, lines.match(self.words.text, begin)
        if found and found.end() < len(text):
            place = self.words.place(found.end())
            earned = f" [{count} reward{'s' * (count > 1)}]" * bool(count)
            examples = {"s": f"state NUMBER !RATE{earned} LABELS", "a": f"action NAME{earned}"}
            form = examples.get(place.line_text.strip()[:1], "TARGET : RATE")
            raise place.error(f"this line must be {form}, with plain numbers or fractions")

    def owners(self, lines: np.ndarray) -> np.ndarray:
        """Return the position among `states` of the state that each line belongs to."""
        return np.searchsorted(self.states, lines) - 1

    def _numbers(self, at: np.ndarray) -> np.ndarray:
        """Read these words, and look up those that are placeholders."""
        values, table = self.words.reals(at), self.outline.placeholders
        if (is_held := self._text[self.words.starts[at] - 1] == ord("$")).any():
            known = np.array(sorted(table.items())).reshape(-1, 2)
            unknown = is_held & ~np.isin(values, known[:, 0])
            self.words.refuse(at[unknown], "the placeholder {word} is not defined")
            values[is_held] = known[np.searchsorted(known[:, 0], values[is_held]), 1]
        return values

    def rates(self) -> np.ndarray:
        """Return the arcs' rates. A Markov automaton lists their shares of the exit rate."""
        words, states, given = self.words, self.states, self._has_exit_rate
        rates, owners, exits = self._numbers(self.arcs + 1), self.owners(self.arcs), 0.0 * given
        exits[given] = self._numbers(states[given] + 2)
        words.refuse(self.arcs[rates < 0] + 1, "the rate {word} is negative")
        choices = np.bincount(self.owners(self.actions), minlength=len(states))
        if self.outline.is_automaton:
            moves = np.bincount(owners, minlength=len(states)) > 0
            words.refuse(states[(choices > 1) | (moves & (exits == 0))], _INSTANT)
            with np.errstate(over="ignore"):
                rates *= exits[owners]
        words.refuse(states[choices > 1], "a state of a CTMC has one action, but this has more")
        totals = np.bincount(owners, rates, len(states))
        for row in np.flatnonzero(given & ~(np.abs(totals - exits) <= PRINTING * exits))[:1]:
            cause = f"this state's rates add up to {totals[row]:.6g}, not to its exit rate"
            words.refuse(states[[row]] + 2, f"{cause}; is a line missing?")
        return rates

    def rewards(self, outflow: np.ndarray) -> np.ndarray:
        """Return by state each reward's two rates. An action's is earned on every transition."""
        count, given = len(self.outline.rewards), self._has_rewards
        rates = np.zeros((len(self.states), count, 2))
        firsts = (self.states + 2 + self._has_exit_rate)[given]
        actions = self.actions[self._counts > 2]
        owners = self.owners(actions)
        for number in range(count):
            rates[given, number, 0] = self._numbers(firsts + number)
            with np.errstate(over="ignore", invalid="ignore"):
                rates[owners, number, 1] = self._numbers(actions + 2 + number) * outflow[owners]
        is_finite = np.isfinite(rates).all(axis=(1, 2))
        self.words.refuse(self.states[~is_finite], "this state's rewards are too large")
        return rates.reshape(len(rates), 2 * count)

    def labels(self) -> np.ndarray:
        """Return a mask with a row for each state, and a column for each label."""
        columns = {label: at for at, label in enumerate(self.outline.labels)}
        rows = {tail: at for at, tail in enumerate(dict.fromkeys(self._tails))}
        masks = np.zeros((len(rows), len(columns)), np.bool_)
        for tail, row in rows.items():
            masks[row, [columns[label] for label in labels_in(tail)]] = True
        return masks[np.fromiter(map(rows.__getitem__, self._tails), np.int64)]

    def variables(self) -> np.ndarray:
        """Return a row of the variables' values for each state."""
        table = np.zeros((len(self.states), len(self.outline.variables)), np.int64)
        named = [
            pair for pair in zip(self.outline.slots, self._values, strict=True) if pair[0].name
        ]
        for column, (slot, texts) in zip(table.T, named, strict=True):
            self.words.refuse(
                self.states[~_are_given(texts)],
                "a valuation must follow, of the first state's variables: integers or Booleans",
            )
            if slot.kind == Kind.BOOL:
                column[:] = np.array(texts, "S1") != b"!"
            else:
                column[:] = np.fromiter(map(int, texts), np.int64)
        return table


def _slot_form(slot: Slot) -> bytes:
    """Return a slot's pattern, which captures a number, or a Boolean's first character."""
    name = re.escape(slot.name.encode())
    if slot.kind == Kind.REAL:
        return rb"([^]&\n]++)"
    if slot.kind == Kind.BOOL:
        return rb"%s(?=(.))!?+(?:%s)?+%s" % (GAP, name, GAP)
    return rb"%s%s%s=%s(-?\d{1,18})%s" % (GAP, name, GAP, GAP, GAP)


def _are_given(texts: tuple[bytes, ...]) -> np.ndarray:
    return np.fromiter(map(bool, texts), np.bool_)

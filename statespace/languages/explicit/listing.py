"""PRISM's and Storm's explicit files: transitions (.tra), with labels (.lab) and states (.sta)
beside them; or all of those and rewards in one (.pexp)."""

import os
import re
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.core.errors import InputError
from sojourn.core.progress import Progress
from sojourn.statespace.chain import Chain
from sojourn.statespace.expressions import Kind
from sojourn.statespace.languages.explicit.assembly import Loader
from sojourn.statespace.languages.explicit.description import ready_model, reward_fields
from sojourn.statespace.languages.explicit.scanning import Body, NumberFile, Words
from sojourn.statespace.languages.explicit.sections import (
    ListedReward,
    Section,
    listed_rewards,
    reward_rates,
    sections_of,
)
from sojourn.statespace.languages.syntax.tokens import NAME
from sojourn.statespace.languages.text import clean
from sojourn.statespace.model import Model

_LABEL = r'\s*([0-9]{1,9})\s*=\s*"([^"]+)"'
_STORM_TYPES = ("CTMC", "DTMC", "MDP", "MA", "POMDP", "CTMDP")
_EXACT = (1 << 53) - 1
"""The largest integer that is sure to have been read without rounding."""


class _Listing:
    """The headers of a chain's lists, from which `load` reads the rest."""

    def __init__(self, tra: NumberFile, lab: NumberFile | None, sta: NumberFile | None) -> None:
        self.tra = tra.body()
        self.states, self.arcs = _sizes(self.tra)
        self.lab = lab.body(":") if lab else None
        self.labels = _label_names(self.lab) if self.lab else {}
        self.sta = sta.body(":(),") if sta else None
        self.variables = _variable_kinds(self.sta) if self.sta else {}
        self.rewards: list[ListedReward] = []

    def model(self, *files: NumberFile | None) -> Model:
        """Describe the chain, all of whose data lie in these files."""
        return ready_model(
            self.tra.file.name,
            self.load,
            states=self.states,
            transitions=min(self.arcs, self.tra.file.lines),
            first=0,
            digests=[file.digest for file in files if file],
            variables=self.variables,
            labels=list(self.labels.values()),
            rewards=[(reward.name, reward.has_transitions) for reward in self.rewards],
            has_several_starts=self._has_several_starts(),
        )

    def _has_several_starts(self) -> bool:
        names, starts = [self.labels[number] for number in sorted(self.labels)], set[int]()
        if self.lab and "init" in names:
            for states, which in self.lab.rounds(Comm(), self._parse_labels, Progress()):
                starts.update(np.unique(states[which == names.index("init")])[:2].tolist())
        return len(starts) > 1

    def load(self, model: Model, comm: Comm, progress: Progress) -> Chain:
        """Read the labels, the variables, the transitions and the rewards. Collective."""
        words = len(self.variables) + len(self.labels) // 8 + 6 * len(self.rewards)
        loader = Loader(model, comm, progress, min(self.arcs, self.tra.file.lines), words)
        if self.lab:
            masks = np.zeros((len(self.labels), len(loader.own)), np.bool_)
            for states, which in loader.read(self.lab, self._parse_labels):
                rows, which = loader.deliver(states, which)
                masks[which, rows] = True
            loader.labels |= {self.labels[n]: masks[at] for at, n in enumerate(sorted(self.labels))}
        if self.sta:
            (table,) = loader.read_states(self.sta, self._parse_values, (len(self.variables), int))
            loader.variables |= zip(self.variables, table.T, strict=True)
        for columns in loader.read(self.tra, partial(_transitions, self.states), "transitions"):
            loader.add_arcs(*columns)
        arcs = loader.arcs()
        for number, reward in enumerate(self.rewards):
            earned = reward_rates(reward, loader, arcs)
            loader.variables |= zip(reward_fields(number), earned, strict=True)
        return loader.labelled_chain(arcs)

    def _parse_labels(self, words: Words) -> list[np.ndarray]:
        """Return states, and for each the position of a label among the sorted numbers."""
        states = np.repeat(words.states(words.firsts, 0, self.states), words.counts - 1)
        others, what = np.delete(np.arange(len(words.values)), words.firsts), "a declared label"
        if self.lab and _spells_labels(self.lab):
            return [states, words.among(others, list(self.labels.values()), what)]
        numbers = np.array(sorted(self.labels))
        given = words.whole(others, 0, int(numbers[-1]), what)
        which = np.searchsorted(numbers, given)
        words.refuse(others[numbers[which] != given], f"{{word}} is not {what}")
        return [states, which]

    def _parse_values(self, words: Words) -> list[np.ndarray]:
        """Return states, and a row of the variables' values for each."""
        width = len(self.variables)
        words.expect_counts(width + 1, width + 1, f"STATE:(..) with {width} values")
        values = np.empty((len(words.firsts), width), np.int64)
        for column, (name, kind) in enumerate(self.variables.items()):
            at = words.firsts + 1 + column
            if kind == Kind.BOOL:
                words.refuse(at[~words.is_truth[at]], f"{name} is true or false, not {{word}}")
                values[:, column] = words.values[at]
            else:
                values[:, column] = words.whole(at, -_EXACT, _EXACT, f"an integer, as {name} is")
        return [words.states(words.firsts, 0, self.states), values]


def read_listing(name: str) -> Model:
    """Read the headers of the files that share `name`'s stem."""
    if not name.lower().endswith(".tra"):
        name = _beside(name, ".tra") or str(Path(name).with_suffix(".tra"))
    tra, others = NumberFile(name, "#"), (_beside(name, ".lab"), _beside(name, ".sta"))
    lab, sta = (NumberFile(other, "#") if other else None for other in others)
    return _Listing(tra, lab, sta).model(tra, lab, sta)


def read_combined(name: str) -> Model:
    """Read the headers of a .pexp file's sections."""
    file = NumberFile(name, "#")
    sections = sections_of(file)

    def section(kind: str) -> Section | None:
        found = [section for section in sections if section.kind == kind]
        if len(found) > 1:
            raise found[1].place.error(f"this is the second section of {kind}")
        return found[0] if found else None

    if not (transitions := section("transitions")):
        raise InputError(f"{name} has no section headed '# Transitions (CTMC)'")
    listing = _Listing(transitions, section("labels"), section("states"))
    listing.rewards = listed_rewards(sections, listing.states)
    return listing.model(file)


def _beside(name: str, suffix: str) -> str | None:
    wanted = Path(name).with_suffix(suffix)
    if wanted.exists():
        return str(wanted)
    with suppress(OSError):
        for other in sorted(os.listdir(wanted.parent)):
            if clean(other[:-4]) == clean(wanted.stem) and other[-4:].lower() == suffix:
                return str(wanted.with_name(other))
    return None


def _sizes(tra: Body) -> list[int]:
    """Return the numbers of states and of transitions."""
    typed = re.search(r"Transitions \((\w{1,20})\)", " ".join(tra.comments), re.IGNORECASE)
    sizes, hint = tra.sizes, tra.heading.upper()
    kind = hint if hint in _STORM_TYPES else typed[1].upper() if typed else "CTMC"
    if kind != "CTMC" or len(sizes) in (3, 4):
        cause = f"lists a model of type {'MDP' if kind == 'CTMC' else kind}"
        raise InputError(f"{tra.file.name} {cause}, and only a CTMC can be read")
    if hint == "CTMC":  # Storm gives no sizes
        sizes = [0, 0]
        for *ends, _ in tra.rounds(Comm(), partial(_transitions, _EXACT), Progress()):
            sizes = [max(sizes[0], 1 + int(np.max(ends, initial=-1))), sizes[1] + len(ends[0])]
        if not sizes[0]:
            raise tra.header.error("no transitions follow this line")
    if len(sizes) != 2 or not sizes[0]:
        raise tra.header.error(
            "PRISM's transitions begin with the line STATES TRANSITIONS, and Storm's with ctmc"
        )
    return sizes


def _spells_labels(lab: Body) -> bool:
    """Whether a state's line names its labels, as in Storm's files, and does not number them."""
    return "#DECLARATION" in lab.comments[-1:]


def _label_names(lab: Body) -> dict[int, str]:
    """Return the declared labels by their numbers."""
    if _spells_labels(lab):
        return dict(enumerate(dict.fromkeys(lab.heading.split())))
    if not (declared := re.fullmatch(rf"((?:{_LABEL})++)\s*(?:#.*)?", lab.header.line_text)):
        raise lab.header.error(
            'labels begin with a line like 0="init" 1="deadlock" 2="goal", or with #DECLARATION'
        )
    pairs = re.findall(_LABEL, declared[1])
    labels = {int(number): label for number, label in pairs}
    if len(set(labels.values())) < len(pairs):
        raise lab.header.error("a label or its number is declared twice")
    return labels


def _variable_kinds(sta: Body) -> dict[str, Kind]:
    """Return the declared variables. The first state shows which of them are Booleans."""
    line, names = sta.heading, [word.strip() for word in sta.heading[1:-1].split(",")]
    if line[0] + line[-1] != "()" or not all(re.fullmatch(NAME, word) for word in names):
        raise sta.header.error("states begin with the names of their variables, as in (x,y)")
    if len(set(names)) < len(names):
        raise sta.header.error("a variable is named twice")
    lines = (p.line_text for p in sta.file.filled_lines() if p.line > sta.header.line)
    state = next((line for line in lines if not line.lstrip().startswith("#")), "")
    values = dict(zip(names, re.findall(r"[^\s:(),]+", state.lower())[1:], strict=False))
    return {n: Kind.BOOL if values.get(n) in ("true", "false") else Kind.INT for n in names}


def _transitions(states: int, words: Words) -> list[np.ndarray]:
    firsts, form = words.firsts, "FROM TO RATE, or FROM TO RATE ACTION"
    words.expect_counts(3, 4, f"{form} (the row form is not read)")
    actions = firsts[words.counts == 4] + 3
    numeric = ~np.isnan(words.values[actions]) & ~words.is_truth[actions]
    words.refuse(actions[numeric], f"{{word}} is not the name of an action; a line is {form}")
    rates = words.reals(firsts + 2)
    words.refuse(firsts[rates < 0] + 2, "the rate {word} is negative")
    return [words.states(firsts, 0, states), words.states(firsts + 1, 0, states), rates]

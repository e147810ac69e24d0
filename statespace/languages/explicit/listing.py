"""PRISM's and Storm's explicit files: transitions (.tra), with labels (.lab) and states (.sta)
beside them; or all of those and rewards in one (.pexp)."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.core.errors import InputError, Place
from sojourn.core.progress import Progress
from sojourn.statespace.chain import Chain
from sojourn.statespace.expressions import Kind
from sojourn.statespace.languages.explicit.assembly import Stripes, assemble
from sojourn.statespace.languages.explicit.description import ready_model, reward_fields
from sojourn.statespace.languages.explicit.listed_rewards import (
    ListedReward,
    listed_rewards,
    reward_rates,
)
from sojourn.statespace.languages.explicit.row_sums import Rates, probability_warnings
from sojourn.statespace.languages.explicit.scanning import NumberFile, Words, header_numbers
from sojourn.statespace.languages.explicit.sections import Section, headings_of
from sojourn.statespace.languages.syntax.tokens import NAME
from sojourn.statespace.languages.text import clean
from sojourn.statespace.model import Model

_LABEL = r'\s*([0-9]{1,9})\s*=\s*"([^"]+)"'
_STORM_TYPES = ("CTMC", "DTMC", "MDP", "MA", "POMDP", "CTMDP")
_EXACT = (1 << 53) - 1


class _Part(NamedTuple):
    file: NumberFile
    header: Place


class _Labels(NamedTuple):
    part: _Part
    names: dict[int, str]
    are_spelt: bool
    """Whether a state's line names them, as in Storm's files, or numbers them."""


class _Listing(NamedTuple):
    states: int
    arcs: int
    transitions: _Part
    lab: _Labels | None
    sta: _Part | None
    variables: dict[str, Kind]
    rewards: Sequence[ListedReward]


def read_listing(name: str) -> Model:
    """Read the headers of the files that share `name`'s stem."""
    if not name.lower().endswith(".tra"):
        name = _beside(name, ".tra") or str(Path(name).with_suffix(".tra"))
    transitions, *sizes = _transitions_header(NumberFile(name, "#"))
    lab, sta = (
        NumberFile(found, "#", separators) if (found := _beside(name, suffix)) else None
        for suffix, separators in ((".lab", ":"), (".sta", ":(),"))
    )
    listing = _Listing(
        sizes[0], sizes[1], transitions, _labels_header(lab), *_states_header(sta), ()
    )
    return _model(listing, [file.digest for file in (transitions.file, lab, sta) if file])


def read_combined(name: str) -> Model:
    """Read the headers of a .pexp file's sections."""
    file = NumberFile(name, "#")
    headings = headings_of(file)

    def section(kind: str, separators: str = "") -> Section | None:
        found = [heading for heading in headings if heading.kind == kind]
        if len(found) > 1:
            raise found[1].place.error(f"this is the second section of {kind}")
        return Section(file, found[0], separators) if found else None

    if not (listed := section("transitions")):
        raise InputError(f"{name} has no section headed '# Transitions (CTMC)'")
    transitions, states, arcs = _transitions_header(listed)
    lab, sta = _labels_header(section("labels", ":")), _states_header(section("states", ":(),"))
    rewards = listed_rewards(file, headings, states)
    return _model(_Listing(states, arcs, transitions, lab, *sta, rewards), [file.digest])


def _model(listing: _Listing, digests: list[str]) -> Model:
    return ready_model(
        listing.transitions.file.name,
        partial(_load, listing),
        states=listing.states,
        first=0,
        digests=digests,
        variables=listing.variables,
        labels=list(listing.lab.names.values()) if listing.lab else [],
        rewards=[
            (r.name, bool(r.of_transitions and r.of_transitions.size)) for r in listing.rewards
        ],
    )


def _transitions_header(file: NumberFile) -> tuple[_Part, int, int]:
    """Also return the numbers of states and of transitions."""
    comments, (header,) = file.opening()
    typed = re.search(r"Transitions \((\w{1,20})\)", " ".join(comments), re.IGNORECASE)
    sizes, hint = header_numbers(header, "#"), header.line_text.partition("#")[0].strip().upper()
    kind = hint if hint in _STORM_TYPES else typed[1].upper() if typed else "CTMC"
    if kind != "CTMC" or len(sizes) in (3, 4):
        kind = "MDP" if kind == "CTMC" else kind
        raise InputError(f"{file.name} lists a model of type {kind}, and only a CTMC can be read")
    if hint == "CTMC":  # Storm gives no sizes
        sizes = [0, 0]
        for *ends, _ in file.rounds(Comm(), header, partial(_transitions, _EXACT), Progress()):
            sizes = [max(sizes[0], 1 + int(np.max(ends, initial=-1))), sizes[1] + len(ends[0])]
        if not sizes[0]:
            raise header.error("no transitions follow this line")
    if len(sizes) != 2 or not sizes[0]:
        raise header.error(
            "PRISM's transitions begin with the line STATES TRANSITIONS, and Storm's with ctmc"
        )
    return _Part(file, header), sizes[0], sizes[1]


def _beside(name: str, suffix: str) -> str | None:
    wanted = Path(name).with_suffix(suffix)
    if wanted.exists():
        return str(wanted)
    with suppress(OSError):
        for other in sorted(os.listdir(wanted.parent)):
            if clean(other[:-4]) == clean(wanted.stem) and other[-4:].lower() == suffix:
                return str(wanted.with_name(other))
    return None


def _labels_header(file: NumberFile | None) -> _Labels | None:
    if file is None:
        return None
    comments, (header,) = file.opening()
    if comments[-1:] == ["#DECLARATION"]:
        names = dict.fromkeys(header.line_text.partition("#")[0].split())
        return _Labels(_Part(file, header), dict(enumerate(names)), are_spelt=True)
    if not re.fullmatch(rf"(?:{_LABEL})++\s*(?:#.*)?", header.line_text):
        raise header.error(
            'labels begin with a line like 0="init" 1="deadlock" 2="goal", or with #DECLARATION'
        )
    pairs = re.findall(_LABEL, re.match(rf"(?:{_LABEL})++", header.line_text)[0])  # type: ignore[index]
    labels = {int(number): label for number, label in pairs}
    if len(set(labels.values())) < len(pairs):
        raise header.error("a label or its number is declared twice")
    return _Labels(_Part(file, header), labels, are_spelt=False)


def _states_header(file: NumberFile | None) -> tuple[_Part | None, dict[str, Kind]]:
    if file is None:
        return None, {}
    _, (header, *states) = file.opening(2)
    line = header.line_text.partition("#")[0].strip()
    names = [word.strip() for word in line[1:-1].split(",")]
    if line[0] + line[-1] != "()" or not all(re.fullmatch(NAME, word) for word in names):
        raise header.error("states begin with the names of their variables, as in (x,y)")
    if len(set(names)) < len(names):
        raise header.error("a variable is named twice")
    first = re.findall(r"[^\s:(),]+", states[0].line_text.lower())[1:] if states else []
    truths = {name for name, word in zip(names, first, strict=False) if word in ("true", "false")}
    return _Part(file, header), {name: Kind.BOOL if name in truths else Kind.INT for name in names}


def _load(listing: _Listing, model: Model, comm: Comm, progress: Progress) -> Chain:
    file, header = listing.transitions
    fields = len(listing.variables) + 6 * len(listing.rewards)
    fields += len(listing.lab.names) // 8 if listing.lab else 0
    stripes = Stripes(comm, listing.states, min(listing.arcs, file.lines), fields)
    labels, variables = _labels(listing, stripes, progress), _variables(listing, stripes, progress)
    deadlocks, seen = labels.get("deadlock", np.zeros(stripes.rows, np.bool_)), 0
    parse = partial(_transitions, listing.states)
    for sources, targets, rates in file.rounds(comm, header, parse, progress):
        seen += len(rates)
        # PRISM gives each deadlock a loop, which is no transition of the model.
        loops, kept = (sources == targets) & (rates > 0), (sources != targets) & (rates > 0)
        rows, values = stripes.deliver(sources[loops], rates[loops])
        looping = rows[~deadlocks[rows]] + stripes.own.start
        stripes.add_arcs(looping, looping, values[~deadlocks[rows]])
        stripes.add_arcs(sources[kept], targets[kept], rates[kept])
    if (seen := comm.sum(seen)) != listing.arcs:
        raise header.error(f"this announces {listing.arcs:,} transitions, but there are {seen:,}")
    arcs = stripes.arcs()
    initial, warnings = stripes.initial(file.name, labels.pop("init", None))
    warnings += probability_warnings(file.name, Rates.of(arcs))
    for number, reward in enumerate(listing.rewards):
        rates_earned = reward_rates(reward, stripes, arcs, progress)
        variables |= zip(reward_fields(number), rates_earned, strict=True)
    return assemble(model, arcs, initial, variables, labels, warnings)


def _transitions(states: int, words: Words) -> list[np.ndarray]:
    firsts, form = words.firsts, "FROM TO RATE, or FROM TO RATE ACTION"
    words.expect_counts(3, 4, f"{form} (the row form is not read)")
    actions = firsts[words.counts == 4] + 3
    numeric = ~np.isnan(words.values[actions]) & ~words.is_truth[actions]
    words.refuse(actions[numeric], f"{{word}} is not the name of an action; a line is {form}")
    rates = words.reals(firsts + 2)
    words.refuse(firsts[rates < 0] + 2, "the rate {word} is negative")
    return [words.states(firsts, 0, states), words.states(firsts + 1, 0, states), rates]


def _labels(listing: _Listing, stripes: Stripes, progress: Progress) -> dict[str, np.ndarray]:
    if listing.lab is None:
        return {}
    (file, header), names, are_spelt = listing.lab
    numbers = np.array(sorted(names))

    def parse(words: Words) -> list[np.ndarray]:
        states = np.repeat(words.states(words.firsts, 0, listing.states), words.counts - 1)
        others, what = np.delete(np.arange(len(words.values)), words.firsts), "a declared label"
        if are_spelt:
            return [states, words.among(others, list(names.values()), what)]
        given = words.whole(others, 0, int(numbers[-1]), what)
        which = np.searchsorted(numbers, given)
        words.refuse(others[numbers[which] != given], f"{{word}} is not {what}")
        return [states, which]

    masks = np.zeros((len(numbers), stripes.rows), np.bool_)
    for states, which in file.rounds(stripes.comm, header, parse, progress):
        rows, which = stripes.deliver(states, which)
        masks[which, rows] = True
    return {names[number]: mask for number, mask in zip(numbers, masks, strict=True)}


def _variables(listing: _Listing, stripes: Stripes, progress: Progress) -> dict[str, np.ndarray]:
    if listing.sta is None:
        return {}
    (file, header), width = listing.sta, len(listing.variables)

    def parse(words: Words) -> list[np.ndarray]:
        words.expect_counts(width + 1, width + 1, f"STATE:(..) with {width} values")
        values = np.empty((len(words.firsts), width), np.int64)
        for column, (name, kind) in enumerate(listing.variables.items()):
            at = words.firsts + 1 + column
            if kind == Kind.BOOL:
                words.refuse(at[~words.is_truth[at]], f"{name} is true or false, not {{word}}")
                values[:, column] = words.values[at]
            else:
                values[:, column] = words.whole(at, -_EXACT, _EXACT, f"an integer, as {name} is")
        return [words.states(words.firsts, 0, listing.states), values]

    table, listed = np.zeros((stripes.rows, width), np.int64), np.zeros(stripes.rows, np.int64)
    for states, values in file.rounds(stripes.comm, header, parse, progress):
        rows, values = stripes.deliver(states, values)
        table[rows] = values
        np.add.at(listed, rows, 1)
    stripes.require_once(file.name, listed)
    return dict(zip(listing.variables, table.T, strict=True))

"""Properties in PRISM's language, or those that come with the model."""

import hashlib
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np

from sojourn.api.arguments import one_of
from sojourn.api.calls import Options, checked_call
from sojourn.api.dry_runs import may_run_dry
from sojourn.api.subjects import Constants, Path, Subject, loaded
from sojourn.api.sweepable import sweepable
from sojourn.api.variation import Batching, Vary
from sojourn.cluster.comm import as_comm
from sojourn.core.errors import (
    ConvergenceError,
    InputError,
    LimitError,
    NotApplicable,
    UnknownConstant,
    suggestion,
)
from sojourn.engine.job import Job
from sojourn.engine.options import EVOLUTIONS
from sojourn.engine.planning.forecast import Foreseen, end_if_dry
from sojourn.engine.planning.planner import Scope, model_of
from sojourn.engine.questions.checking.checker import Checker, Verdict
from sojourn.results.base import plain
from sojourn.results.check import CheckResult
from sojourn.statespace.languages.prism.property_reader import in_model, names_in, read_properties
from sojourn.statespace.languages.syntax.tokens import Document
from sojourn.statespace.languages.text import decode_text, read_bytes
from sojourn.statespace.model import Model
from sojourn.statespace.networks.fitting import unfitted_laws
from sojourn.statespace.networks.network import Network
from sojourn.statespace.properties import Property
from sojourn.statespace.stored.dynamics import dynamics_digest

Texts = str | Sequence[str]


class _Point(NamedTuple):
    """A model, and the constants that are not its own."""

    subject: Model | Network
    constants: dict[str, bool | int | float]


def _documents(property_file: Path | Texts | None, properties: Texts) -> list[Document]:
    """The file comes first. A text in its place is taken for a property."""
    texts = [properties] if isinstance(properties, str) else list(properties)
    if isinstance(property_file, list | tuple):
        texts, property_file = [*property_file, *texts], None
    elif (
        isinstance(property_file, str)
        and "[" in property_file
        and not os.path.exists(property_file)
    ):
        texts, property_file = [property_file, *texts], None
    if not all(isinstance(text, str) for text in texts):
        raise InputError("`properties` must be texts, such as 'P=? [ F<=10 \"down\" ]'")
    given = [Document("`properties`", text, is_option=True) for text in texts]
    if not isinstance(property_file, str | os.PathLike):
        return given
    name = os.fspath(property_file)
    return [Document(name, decode_text(read_bytes(name), name, keeps_undecoded=True)), *given]


def _point(model: Subject, constants: Constants | None, documents: Sequence[Document]) -> _Point:
    """A constant is the properties' if they declare it, or use it and the model has none such.

    One that both declare is set in both.
    """
    given, names = dict(constants or {}), list(map(names_in, documents))
    own = {name for name in given if any(name in declared for declared, _ in names)}
    used = {name for name in given if any(name in words for _, words in names)}

    def loaded_without(withheld: set[str]) -> Model | Network:
        return loaded(model, {name: given[name] for name in given if name not in withheld})

    while True:
        try:
            subject = loaded_without(own)
            break
        except UnknownConstant as error:
            if not (lacking := (used - own).intersection(error.names)):
                raise
            own |= lacking
    if shared := {name for name in own if isinstance(subject, Model) and in_model(subject, name)}:
        with suppress(UnknownConstant):  # the model's name is that of a label or a variable
            subject = loaded_without(own - shared)
    return _Point(subject, {name: given[name] for name in own})


def _read(model: Subject, constants: Constants, **keywords: Any) -> Model | Network:
    return _point(
        model, constants, _documents(keywords["property_file"], keywords["properties"])
    ).subject


def _beside_the_chain(
    subject: Model | Network, varied: Sequence[str], **keywords: Any
) -> list[str]:
    """Name the constants that seem to leave the chain as it is. `_at_points` makes sure."""

    def is_idle(name: str) -> bool:
        if name not in subject.source.constants:
            return True
        with suppress(InputError):
            other = loaded(subject, {name: subject.source.constants[name] + 1})
            return dynamics_digest(other) == dynamics_digest(subject)
        return False

    return list(filter(is_idle, varied))


def _at_points(
    model: Subject,
    points: Sequence[Constants | None],
    *,
    property_file: Path | Texts | None,
    properties: Texts,
    names: Texts,
    method: str,
    **options: Any,
) -> list[CheckResult]:
    one_of(method, list(EVOLUTIONS), "`method`")
    with as_comm(options.get("comm")).together():
        documents = _documents(property_file, properties)
        read = [_point(model, constants, documents) for constants in points]
    groups: dict[str, list[int]] = {}
    for at, point in enumerate(read):
        groups.setdefault(dynamics_digest(point.subject) if len(read) > 1 else "", []).append(at)
    results: dict[int, CheckResult] = {}
    for number, members in enumerate(groups.values()):
        options["constants"], folder = None, options.get("checkpoint")
        apart: dict[str, Any] = {"checkpoint": f"{folder}-{number}"} if number and folder else {}
        with checked_call(read[members[0]].subject, **options | apart) as call:
            lowered = [_as_ctmc(call.job, read[at].subject) for at in members]
            with call.job.comm.together():
                asked = [
                    _asked(m, read[at].constants, documents, names)
                    for m, at in zip(lowered, members, strict=True)
                ]
            label = partial(_label, documents, asked, [points[at] for at in members])
            job = call.job_for("check", method, label)
            job.claim_checkpoint()
            if job.dry_run:
                _foresee(job, lowered[0], asked[0])
            answers = _answered(job, lowered[0], asked)
            entries = [entry for found in answers for entry in found.properties if "value" in entry]
            is_estimate = any(entry["error_is_estimate"] for entry in entries)
            call.judge(dict(sorted(map(_scaled_error, entries))), is_estimate)
            for at, found in zip(members, answers, strict=True):
                results[at] = replace(call, subject=read[at].subject).finish(found, method=method)
                results[at].provenance["constants"] |= read[at].constants
    return [results[at] for at in range(len(read))]


@sweepable(Batching(_beside_the_chain, _at_points, _read))
@may_run_dry
def check(
    model: Subject,
    property_file: Path | Texts | None = None,
    *,
    properties: Texts = (),
    names: Texts = (),
    method: str = "auto",
    vary: Vary | None = None,
    dry_run: bool = False,
    **options: Unpack[Options],
) -> CheckResult:
    """Find the value of each property, with PRISM's meaning and a bound on its error. Collective.

    A property that is faulty or not covered is refused in the result, and the others are answered.

    Args:
        model: A path, or what `load`, `network`, `from_generator` or `ModelBuilder` gave.
        property_file: The path of a PRISM property file. By default the model's own properties are
            checked, unless there are `properties`.
        properties: One or several in PRISM's language, such as 'P=? [ F<=10 "down" ]'.
        names: Check only these of the file's properties: by name, or by number from 1.
        method: For time bounds: "auto", "uniformization", "polynomial" or "rational".
        vary: Constants to sweep, as in `passage`. A time bound takes one pass.
        dry_run: Only check the question, and say how many states and how much memory it takes.
        **options: `constants`, which may be the properties' too, and the others of `Options`.
    """
    asked: Any = {"property_file": property_file, "properties": properties, "names": names}
    return _at_points(model, [options.get("constants")], method=method, **asked, **options)[0]


def _label(
    documents: Sequence[Document], asked: list[list[Property]], points: list[Constants | None]
) -> dict[str, Any]:
    """Return what tells the checkpoint of these properties from others, in JSON values."""
    texts = hashlib.sha256(ascii([document.text for document in documents]).encode())
    chosen = [[(found.name, found.text) for found in each] for each in asked]
    given = plain([{**(constants or {})} for constants in points])
    return {"text": texts.hexdigest(), "properties": chosen, "given": given}


def _as_ctmc(job: Job, subject: Model | Network) -> Model:
    """Return the model that properties speak of. A network's queues are not cut."""
    if unfitted_laws(subject) if isinstance(subject, Network) else subject.is_semi_markov:
        why = (
            "is semi-Markov" if isinstance(subject, Model) else "has service that is not phase-type"
        )
        raise NotApplicable(
            f"properties need a CTMC, and {subject.source.name} {why}; use `sojourn passage`, "
            "`steady` or `transient`"
        )
    return model_of(job, subject, Scope(is_uncut=True))[1]


def _asked(
    model: Model, constants: Constants, documents: Sequence[Document], names: Texts
) -> list[Property]:
    names = [names] if isinstance(names, str | int) else list(names)
    lists = read_properties(documents, model, constants)
    has_file = bool(documents) and not documents[0].is_option
    listed = lists.pop(0) if has_file else list(model.properties if names or not documents else ())
    given = [found for each in lists for found in each]
    if names and not listed:
        listed, given = given, []
    by_name = {str(number): found for number, found in enumerate(listed, 1)}
    by_name |= {found.name: found for found in listed if found.name}
    for name in map(str, names):
        if name not in by_name:
            known = [found.name for found in listed if found.name]
            hint = (
                suggestion(name, known)
                or f"; use {', '.join([*known, 'or a number'])} up to {len(listed)}"
            )
            raise InputError(f"`names`: there is no property '{name}'{hint}")
    if not (asked := [*([by_name[str(name)] for name in names] or listed), *given]):
        raise InputError("there is nothing to check; name a property file, or give `properties`")
    return asked


def _answered(job: Job, model: Model, asked: list[list[Property]]) -> list[CheckResult]:
    formulas = [p.formula for each in asked for p in each if p.formula is not None]
    checker, failures = Checker(job, model, formulas), []

    def entry(given: Property) -> dict[str, Any]:
        named = {"name": given.name, "text": given.text}
        if given.formula is None:
            return named | {"refused": given.refusal}
        try:
            return named | _entry(checker.verdict(given.formula))
        except (InputError, LimitError, ConvergenceError) as error:
            failures.append(error)
            return named | {"refused": str(error)}

    results = [CheckResult(list(map(entry, each))) for each in asked]
    if failures and len(failures) == len(formulas) and not checker.has_chain:
        raise failures[0]  # the model's fault, not a property's
    checker.note_largest_chain()
    return results


def _foresee(job: Job, model: Model, asked: list[Property]) -> None:
    """End a dry run with the largest chain that a property needs. Faulty ones are warned of."""
    checker = Checker(job, model, [given.formula for given in asked if given.formula is not None])
    ends, faults = [], []
    for given in asked:
        try:
            if given.formula is None:
                raise InputError(given.refusal)
            checker.verdict(given.formula)
        except Foreseen as end:
            ends.append(end)
        except (InputError, LimitError) as error:
            faults.append((given, error))
    if len(faults) == len(asked):
        raise faults[0][1]
    for given, fault in faults:
        job.progress.warn(f"'{given.name or given.text}' would be refused: {fault}")
    if not ends:
        end_if_dry(job, job.method)
    largest = max(ends, key=lambda end: (end.forecast.bytes_needed, end.forecast.states))
    raise Foreseen(largest.forecast._replace(is_partly_refused=bool(faults)), largest.record)


def _entry(verdict: Verdict) -> dict[str, Any]:
    values = [np.asarray(bounds.value).item() for bounds in verdict.values]
    found: dict[str, Any] = {"value": values if len(values) > 1 else values[0]}
    if not isinstance(values[0], bool):
        found["error_bound"] = float(max(bounds.error for bounds in verdict.values))
    else:
        found["error_bound"] = float(verdict.compared.error) if verdict.compared else 0.0
        if verdict.values[0].low != verdict.values[0].high:
            found |= {"value": None, "undecided": True}
        if verdict.compared:
            found["compared"] = float(verdict.compared.value)
    return found | {"error_is_estimate": verdict.is_estimate}


def _scaled_error(entry: dict[str, Any]) -> tuple[str, float]:
    """Name an answered property, and return its error: relative, if its value is above 1."""
    size = float(np.abs(entry.get("compared", entry["value"]) or 0.0).max())
    name, error = f"'{entry['name'] or entry['text']}'", entry["error_bound"]
    return (f"{name}, relative to it,", error / size) if 1 < size < np.inf else (name, error)

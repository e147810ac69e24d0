"""What a DNAmaca file asks: passages, transients, measures and solver settings."""

from collections.abc import Collection, Iterator
from dataclasses import replace

from sojourn.statespace.expressions import TRUE
from sojourn.statespace.languages.dnamaca.blocks import Block
from sojourn.statespace.languages.dnamaca.scope import Scope
from sojourn.statespace.languages.syntax.tokens import Word
from sojourn.statespace.model import CountMeasure, Question, Settings, StateMeasure

_ESTIMATORS = ("mean", "variance", "stddev", "distribution")


def read_question(scope: Scope, file: Block, keyword: str) -> Question:
    """Read the first block of this keyword: passage, moment or transient."""
    blocks = file.every(keyword)
    for block in blocks[1:]:
        file.document.warn(block.at, f"only the first \\{keyword} is used")
    if not blocks:
        return Question()
    block, moments = blocks[0], blocks[0].find("max_moment")
    target = block.find("targetcondition")
    return Question(
        source=scope.condition(block.find("sourcecondition")),
        target=scope.condition(target),
        avoid=scope.condition(block.find("excludedcondition")),
        times=_times(scope, block),
        moments=scope.integer(moments, 1) if moments else int(keyword == "moment"),
        target_text="".join(target.texts[0].words[:-2]) if target else None,
    )


def read_passage(scope: Scope, file: Block) -> Question:
    """Join `\\passage` and `\\moment`, if they are about the same passage."""
    passage, moment = (read_question(scope, file, keyword) for keyword in ("passage", "moment"))
    if not file.find("passage"):
        return moment
    pairs = [(getattr(passage, f), getattr(moment, f)) for f in ("source", "target", "avoid")]
    if all(ours is theirs for ours, theirs in pairs) or not any(theirs for _, theirs in pairs):
        return replace(passage, moments=moment.moments)
    file.document.warn(
        file.require("moment").at,
        "\\moment is ignored, as its conditions are not those of \\passage; "
        "ask for it with `source`, `target` and `moments`",
    )
    return passage


def _times(scope: Scope, block: Block) -> tuple[float, float, float] | None:
    if not any(map(block.find, ("t_start", "t_stop", "t_step"))):
        return None
    first = block.find("t_start")
    start = float(scope.number(first, 0)) if first else 0.0
    stop = float(scope.number(block.require("t_stop"), start))
    return start, stop, scope.positive(block.require("t_step"))


def read_settings(scope: Scope, file: Block) -> Settings:
    """Read what the file asks of the solvers and of the generator."""
    accuracy, states = file.find("solution", "accuracy"), file.find("generation", "maxstates")
    iterations = file.find("solution", "maxiterations")
    return Settings(
        weights="jump",
        accuracy=scope.positive(accuracy) if accuracy else None,
        max_iterations=scope.integer(iterations, 1) if iterations else None,
        max_states=scope.integer(states, 1) if states else None,
    )


def read_measures(
    scope: Scope, file: Block, transitions: Collection[str]
) -> Iterator[StateMeasure | CountMeasure]:
    """Yield the long-run measures, in the order of the file."""
    blocks = [b for p in file.every("performance") for group in p.inside.values() for b in group]
    names: dict[str, int] = {}
    for block in sorted(blocks, key=lambda block: block.at):
        name = " ".join(block.texts[0].words[:-2]).strip() or "measure"
        names[name] = names.get(name, 0) + 1
        name += f" ({names[name]})" if names[name] > 1 else ""  # results are keyed by name
        estimators = _listed(block.find("estimator"), _ESTIMATORS)
        if block.keyword == "statemeasure":
            expression = scope.expression(block.require("expression"))
            yield StateMeasure(name, expression, "distribution" in estimators)
        else:
            before = scope.condition(block.find("precondition")) or TRUE
            after = scope.condition(block.find("postcondition")) or TRUE
            counted = _listed(block.find("transition"), transitions)
            yield CountMeasure(name, counted or None, before, after)


def _listed(block: Block | None, known: Collection[str]) -> frozenset[str]:
    """Read `known` names that commas or spaces separate. Transitions may be left open as `all`."""
    if block is None:
        return frozenset()
    text = block.texts[0]
    words = [word for word in map(Word, text.words[:-2], text.offsets) if word.text != ","]
    if block.keyword == "transition":
        if [word.text for word in words] == ["all"] and "all" not in known:
            return frozenset()
        if not all(word.text.isidentifier() for word in words):
            words = [*block.items()]
    return frozenset(block.document.among(word, known, block.keyword) for word in words)

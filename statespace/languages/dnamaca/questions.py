"""What a DNAmaca file asks: passages, transients, measures and solver settings."""

from collections.abc import Collection, Iterator
from dataclasses import replace

from sojourn.statespace.expressions import TRUE
from sojourn.statespace.languages.dnamaca.blocks import Block
from sojourn.statespace.languages.dnamaca.contents import (
    condition_in,
    expression_in,
    integer_in,
    number_in,
)
from sojourn.statespace.languages.dnamaca.scope import Scope
from sojourn.statespace.languages.syntax.tokens import Word, quote, similar
from sojourn.statespace.model import CountMeasure, Question, Settings, StateMeasure

_ESTIMATORS = ("mean", "variance", "stddev", "distribution")


def read_question(scope: Scope, file: Block, keyword: str) -> Question:
    blocks = file.every(keyword)
    for block in blocks[1:]:
        file.document.warn(block.at, f"only the first \\{keyword} is used")
    if not blocks:
        return Question()
    block, moments = blocks[0], blocks[0].find("max_moment")
    return Question(
        source=condition_in(scope, block, "sourcecondition"),
        target=condition_in(scope, block, "targetcondition"),
        avoid=condition_in(scope, block, "excludedcondition"),
        times=_times(scope, block),
        moments=integer_in(scope, moments, 1) if moments else int(keyword == "moment"),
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
    start = float(number_in(scope, first, 0)) if first else 0.0
    stop = float(number_in(scope, block.require("t_stop"), start))
    return start, stop, _positive(scope, block.require("t_step"))


def _positive(scope: Scope, block: Block) -> float:
    value = float(number_in(scope, block))
    if value <= 0:
        raise block.document.error(block.at, f"\\{block.keyword} must be positive, not {value:g}")
    return value


def read_settings(scope: Scope, file: Block) -> Settings:
    def find(owner: str, keyword: str) -> Block | None:
        return block.find(keyword) if (block := file.find(owner)) else None

    accuracy, iterations = find("solution", "accuracy"), find("solution", "maxiterations")
    states = find("generation", "maxstates")
    return Settings(
        weights="jump",
        accuracy=_positive(scope, accuracy) if accuracy else None,
        max_iterations=integer_in(scope, iterations, 1) if iterations else None,
        max_states=integer_in(scope, states, 1) if states else None,
    )


def read_measures(
    scope: Scope, file: Block, transitions: Collection[str]
) -> Iterator[StateMeasure | CountMeasure]:
    blocks = [b for p in file.every("performance") for group in p.inside.values() for b in group]
    names: dict[str, int] = {}
    for block in sorted(blocks, key=lambda block: block.at):
        name = " ".join(block.texts[0].words[:-2]).strip() or "measure"
        names[name] = names.get(name, 0) + 1
        name += f" ({names[name]})" if names[name] > 1 else ""  # results are keyed by name
        estimators = _estimators(block)
        if block.keyword == "statemeasure":
            expression = expression_in(scope, block.require("expression"))
            yield StateMeasure(name, expression, "distribution" in estimators)
        else:
            before = condition_in(scope, block, "precondition") or TRUE
            after = condition_in(scope, block, "postcondition") or TRUE
            yield CountMeasure(name, _counted(block.find("transition"), transitions), before, after)


def _words(block: Block) -> list[Word]:
    text = block.texts[0]
    return [
        Word(*pair) for pair in zip(text.words[:-2], text.offsets, strict=False) if pair[0] != ","
    ]


def _known(block: Block, words: list[Word], known: Collection[str]) -> frozenset[str]:
    for word, at in words:
        if word not in known:
            cause = f"unknown {block.keyword} {quote(word)}{similar(word, known)}"
            raise block.document.error(at, cause)
    return frozenset(word.text for word in words)


def _estimators(measure: Block) -> frozenset[str]:
    block = measure.find("estimator")
    return _known(block, _words(block), _ESTIMATORS) if block else frozenset()


def _counted(block: Block | None, transitions: Collection[str]) -> frozenset[str] | None:
    """Read names that commas or spaces separate. None, or `all`, means every transition."""
    if block is None:
        return None
    words = _words(block)
    if not words or ([word.text for word in words] == ["all"] and "all" not in transitions):
        return None
    if not all(word.text.isidentifier() for word in words):
        words = [*block.items()]
    return _known(block, words, transitions)

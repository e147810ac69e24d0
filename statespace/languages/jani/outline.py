"""A property's JSON as one short line, for people to read. It may be of any shape."""

from typing import Any

_DEPTH, _WIDTH = 7, 160
_SIGNS = {"∧": "&", "\N{LOGICAL OR}": "|", "¬": "!", "≤": "<=", "≥": ">=", "≠": "!=", "⇒": "=>"}


def outline(raw: Any) -> str:
    if isinstance(raw, dict) and raw.get("states") == {"op": "initial"}:
        raw = raw.get("values") if raw.get("fun") == "values" else raw
    text = "".join(c if c.isprintable() else "?" for c in _shown(raw, _DEPTH)[: _WIDTH + 1])
    return text if len(text) <= _WIDTH else text[: _WIDTH - 2] + ".."


def _shown(raw: Any, depth: int, is_operand: bool = False) -> str:
    if not isinstance(raw, dict | list):
        return str(raw).lower() if isinstance(raw, bool) else str(raw)
    if not depth:
        return ".."
    if isinstance(raw, list):
        return "+".join(_shown(item, depth - 1) for item in raw)
    word = _shown(raw.get("op", ""), 0)
    if word == "filter":
        parts = (_shown(raw.get(key), depth - 1) for key in ("fun", "values", "states"))
        return f"filter({', '.join(parts)})"
    word, left = _SIGNS.get(word, word), raw.get("left")
    others = [
        _shown(value, depth - 1) if key == "exp" else f"{key} {_shown(value, depth - 1)}"
        for key, value in sorted(raw.items(), key=lambda pair: pair[0] != "exp")
        if key not in ("op", "left", "right", "comment") and not key.endswith("-exclusive")
    ]
    if left is None:
        return f"{word}({', '.join(others)})" if others else word
    sides = (_shown(side, depth - 1, True) for side in (left, raw.get("right")))
    text = ", ".join([f" {word} ".join(sides), *others])
    return f"({text})" if is_operand else text

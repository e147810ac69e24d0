"""Messages name a keyword as `max_states` or `method='euler'`. The command line shows its flag."""

import ast
import re

_MENTION = re.compile(r"`(\w+)(?:=([^`\n]+))?`")
FLAGS: dict[str, str] = {}
"""The flag for each keyword of the Python API. Each option adds its own."""


def with_flags(text: str) -> str:
    """Respell the keywords in a message as flags."""
    return _MENTION.sub(_as_flag, text)


def _as_flag(mention: re.Match[str]) -> str:
    keyword, literal = mention.groups()
    if keyword not in FLAGS:
        return mention[0]
    if literal is None:
        return FLAGS[keyword]
    try:
        value = ast.literal_eval(literal)
    except ValueError, SyntaxError:
        return mention[0]
    if isinstance(value, dict):
        value = ",".join(f"{name}={str(item).lower()}" for name, item in value.items())
    return FLAGS[keyword] if value is True else f"{FLAGS[keyword]} {value}"

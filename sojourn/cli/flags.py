"""Messages name a keyword as `max_states` or `method='euler'`. The command line shows its flag."""

import ast
import re

import click

_MENTION = re.compile(r"`(\w+)(?:=([^`\n]+))?`")
_FLAGS: dict[str, str] = {}


def with_flags(text: str) -> str:
    """Respell the keywords in a message as flags."""
    return _MENTION.sub(_as_flag, text)


def _as_flag(mention: re.Match[str]) -> str:
    keyword, literal = mention.groups()
    if keyword not in _FLAGS:
        return mention[0]
    if literal is None:
        return _FLAGS[keyword]
    try:
        value = ast.literal_eval(literal)
    except ValueError, SyntaxError:
        return mention[0]
    if isinstance(value, dict):
        value = ",".join(f"{name}={str(item).lower()}" for name, item in value.items())
    return _FLAGS[keyword] if value is True else f"{_FLAGS[keyword]} {value}"


def register(option: click.Option) -> None:
    """Note the flag that stands for an option's keyword."""
    _FLAGS[str(option.name)] = option.opts[0]

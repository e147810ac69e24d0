"""From a file or a `Source` to its model, by the reader that `readers` names for it."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from sojourn.core.errors import BadConstant, InputError, UnknownConstant, summary
from sojourn.statespace.languages.text import decode_text, read_bytes
from sojourn.statespace.languages.xml_text import decode_xml, looks_like_xml
from sojourn.statespace.model import Model, Source, StoredChain
from sojourn.statespace.readers import READERS, Reader, file_types

if TYPE_CHECKING:
    from sojourn.statespace.networks.network import Network


def load_file(
    path: str | os.PathLike[str], constants: Mapping[str, bool | int | float]
) -> Model | Network:
    """Read a model of the kind that its extension names, or else that its contents show."""
    name = os.fspath(path)
    suffix = Path(name).suffix.lower()
    candidates = [reader for reader in READERS if suffix in reader.suffixes] or _by_magic(name)
    if not candidates or candidates[0].language:
        data, asked = read_bytes(name), {reader.is_xml for reader in candidates}
        is_xml = asked.pop() if len(asked) == 1 else looks_like_xml(data, name)
        text = decode_xml(data, name) if is_xml else decode_text(data, name)
        reader = candidates[0] if len(candidates) == 1 else _by_pattern(name, text, candidates)
        return read_source(Source(reader.language, name, text, dict(constants)))
    reader = candidates[0]
    if reader.holds_source:
        source = reader.read(name)
        return read_source(replace(source, constants={**source.constants, **constants}))
    if constants:
        cause = f"`constants`: {name} lists a chain, which has no constants"
        raise UnknownConstant(cause).blaming(*constants)
    return reader.read(name)


def read_source(source: Source) -> Model | Network:
    """Build the model that a source describes."""
    reader = next((r for r in READERS if r.language and r.language == source.language), None)
    if reader is None:
        raise InputError(f"{source.name} is in a language of a later Sojourn; upgrade")
    if source.stored is None:
        return reader.read(source)
    try:
        subject = reader.read(source)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        # Only the readers without files of their own take their text on trust.
        if reader.suffixes or isinstance(error, InputError):
            raise
        cause = f"the description of its model is damaged ({summary(error)})"
        raise InputError(f"{source.stored.name}: {cause}; store the chain again") from None
    _check_constants(source.stored, subject)
    return subject


def _by_magic(name: str) -> list[Reader]:
    opening = b""
    if os.path.isfile(name):  # a pipe can be read only once
        with suppress(OSError), open(name, "rb") as file:
            opening = file.read(max(len(reader.magic) for reader in READERS))
    return [reader for reader in READERS if reader.magic and opening.startswith(reader.magic)]


def _by_pattern(name: str, text: str, candidates: list[Reader]) -> Reader:
    for reader in reversed(candidates or READERS):
        if reader.pattern and re.search(reader.pattern, text, re.MULTILINE):
            return reader
    if candidates:
        formats = ", ".join(reader.name for reader in candidates)
        raise InputError(f"{name} is in none of the formats that have its suffix: {formats}")
    raise InputError(f"cannot tell what kind of model {name} is; name it {file_types()}")


def _check_constants(stored: StoredChain, subject: Model | Network) -> None:
    """Refuse constants that a chain was not built with, unless they leave it as it is."""
    from sojourn.statespace.stored.dynamics import dynamics_digest

    used, given = stored.source.constants, subject.source.constants
    changed = [name for name in given if given[name] != used.get(name)]
    conflicts = [f"{name}={used[name]}" for name in changed if name in used]
    if conflicts or (
        changed and dynamics_digest(subject) != dynamics_digest(read_source(stored.source))
    ):
        built = ", ".join(conflicts) or f"its model's own {', '.join(changed)}"
        raise BadConstant(
            f"`constants`: the chain in {stored.name} was built with {built}; leave that out, or "
            f"start from {stored.source.name}"
        ).blaming(*changed)

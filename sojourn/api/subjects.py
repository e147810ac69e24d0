"""What a question is asked of: a model or a network."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from sojourn.core.errors import InputError, NotApplicable
from sojourn.statespace.load import load_file, read_source
from sojourn.statespace.model import Model
from sojourn.statespace.networks.network import Network

type Path = str | os.PathLike[str]
type Subject = Model | Network | Path
type Constants = Mapping[str, bool | int | float]


def load(path: Path, constants: Constants | None = None) -> Model | Network:
    """Read a model, a network or a chain, to ask several questions of it.

    Args:
        path: The file. Its extension, or else its contents, tell its format.
        constants: Values that set or override the file's constants, by name.
    """
    return load_file(path, constants or {})


def loaded(subject: Subject, constants: Constants | None) -> Model | Network:
    if isinstance(subject, str | os.PathLike):
        return load(subject, constants)
    if not isinstance(subject, Model | Network):
        hint = "; sojourn.from_generator takes a matrix" * hasattr(subject, "shape")
        raise InputError(
            f"a model or the path of one is needed, not {type(subject).__name__}{hint}"
        )
    if not constants:
        return subject
    source = subject.source
    return read_source(replace(source, constants={**source.constants, **constants}))


def provenance(subject: Model | Network) -> dict[str, Any]:
    source = subject.source
    digest = hashlib.sha256(source.text.encode(errors="surrogateescape")).hexdigest()
    constants = {name: getattr(v, "item", lambda v=v: v)() for name, v in source.constants.items()}
    return {"model": source.name, "model_sha256": digest, "constants": constants}


def as_network(subject: Model | Network, wanted_by: str) -> Network:
    if not isinstance(subject, Network):
        raise NotApplicable(
            f"{wanted_by} needs a queueing network (.toml, or of JMT), and {subject.source.name} "
            "is none; the engine takes any model: use passage, steady or transient with "
            "`method='auto'`"
        )
    return subject

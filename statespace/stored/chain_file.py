"""A stored chain as MODEL: the file carries its model's source, which is read again."""

import os
from dataclasses import dataclass, replace

from sojourn.cluster.checked_files import CheckedFile, write_checked
from sojourn.cluster.comm import Comm
from sojourn.core.errors import InputError
from sojourn.core.progress import Progress
from sojourn.statespace.chain import Chain
from sojourn.statespace.languages.text import opened
from sojourn.statespace.model import Model, Source
from sojourn.statespace.sizes import ChainSize
from sojourn.statespace.stored.contents import KIND, chain_contents, read_chain, work_of_reading
from sojourn.statespace.stored.dynamics import dynamics_digest


def store_chain(chain: Chain, path: str | os.PathLike[str]) -> None:
    """Collective."""
    facts, arrays = chain_contents(chain)
    if chain.model.depends_on_question:
        facts["dynamics"] = dynamics_digest(chain.model)
    write_checked(chain.comm, path, KIND, facts, arrays)


def stored_source(name: str) -> Source:
    """Return the source of the model that the file was generated from."""
    if not os.path.isfile(name):
        with opened(name):  # which reports a missing file or a folder
            raise InputError(f"{name} is a stored chain, so it must be a file, not a pipe")
    with CheckedFile(name, KIND) as file:
        if not file.facts["whole"]:
            raise InputError(
                f"{name} is part of a checkpoint, and ends at its question's targets; to store "
                "the whole chain, run explore with `output='FILE.h5'`"
            )
        source = Source(**file.facts["source"], first_grammar=file.facts.get("grammar", 1) == 1)
        stored = ChainFile(
            name, os.path.abspath(name), file.digest, source, file.facts.get("dynamics")
        )
    return replace(source, stored=stored)


@dataclass(frozen=True)
class ChainFile:
    """A `StoredChain` in an HDF5 file."""

    name: str
    path: str
    digest: str
    source: Source
    dynamics: str | None
    """Tells the stored chain of a network from the others that its questions need."""

    def holds(self, model: Model) -> bool:
        if not model.depends_on_question:
            return True
        return model.starts is None and self.dynamics == dynamics_digest(model)

    def size(self) -> ChainSize:
        with CheckedFile(self.path, KIND) as file:
            words = file.read("keys", slice(0, 1)).shape[1]
            return ChainSize(file.rows("keys"), file.rows("sources"), words, work_of_reading(file))

    def load(self, comm: Comm, model: Model, max_states: int | None, progress: Progress) -> Chain:
        """Collective."""
        with comm.together():
            file = CheckedFile(self.path, KIND)
        with file:
            if comm.any({comm.broadcast(self.digest), self.digest} != {file.digest}):
                raise InputError(f"{self.name} was replaced after it was opened; load it again")
            return read_chain(comm, file, model, None, max_states, progress)

"""Runs that are cut off just after a save, as by `kill -9`, and what they say when they resume."""

import pytest

from sojourn.cluster.checkpoint import Checkpoint
from sojourn.core.progress import Progress


class Killed(BaseException):
    pass


class Notes(Progress):
    text = ""

    def note(self, text):
        self.text += text + "\n"


def killed_after(piece, last, ask):
    """Ask, until the `last` save of a piece whose path in the checkpoint holds this text."""
    save, saves = Checkpoint.save, []

    def save_and_die(checkpoint, name, *arguments, **keywords):
        save(checkpoint, name, *arguments, **keywords)
        saves.append(piece in (checkpoint.pieces / name).relative_to(checkpoint.folder).as_posix())
        if sum(saves) == last:
            raise Killed

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Killed):
        patch.setattr(Checkpoint, "save", save_and_die)
        ask(checkpoint_interval=0, progress=Progress())

"""A sound file opens whoever else has it open, and only damage is called damage."""

import errno
import fcntl
import os
import resource
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import pytest

import sojourn
from sojourn import InputError, LimitError
from sojourn.cluster import checked_files
from sojourn.cluster.checked_files import CheckedFile, Damaged, write_checked
from sojourn.cluster.checkpoint import Checkpoint
from sojourn.cluster.comm import Comm
from sojourn.core.progress import Progress

VALUES = np.arange(300_000.0)
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's devices")


def write(path):
    write_checked(Comm(), path, "vector", {}, {"values": VALUES})


@pytest.fixture
def path(tmp_path):
    write(tmp_path / "piece.h5")
    return tmp_path / "piece.h5"


def read(path):
    with CheckedFile(path, "vector") as file:
        return file.read("values")


@contextmanager
def refused(words):
    with pytest.raises(InputError, match=f"^cannot read .*: {words}") as caught:
        yield
    assert not isinstance(caught.value, Damaged)


@pytest.mark.parametrize("options", [{}, {"mode": "r+"}, {"locking": False}, {"swmr": True}])
def test_a_chain_opens_while_the_script_has_it_open(tmp_path, options):
    path = shutil.copy(Path(__file__).parents[1] / "format1" / "chain.h5", tmp_path)
    with h5py.File(path, **options) as theirs:
        assert sojourn.explore(path).states == len(theirs["keys"]) == 4


def test_the_script_may_open_and_lock_a_file_that_is_being_read(path):
    with CheckedFile(path, "vector") as file, h5py.File(path, "r+") as theirs:
        assert (file.read("values") == theirs["values"]).all()


def test_a_file_that_another_process_holds_is_read_and_replaced(path):
    hold = "import h5py, sys; file = h5py.File(sys.argv[1], 'r+'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold, path], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(BlockingIOError):
            h5py.File(path)
        assert (read(path) == VALUES).all()
        write(path)
        holder.communicate(b"\n")
    assert (read(path) == VALUES).all()


def test_a_file_under_a_writers_hands_is_not_yet_damaged(path):
    with h5py.File(path, "r+") as theirs:
        theirs["values"][0] = -1
        theirs.flush()
        with refused("it is locked by a program that is writing it"):
            read(path)
    with pytest.raises(Damaged):
        read(path)
    with h5py.File(path, "w"), refused("it is locked"):
        read(path)


def test_damage_is_told_where_there_are_no_locks(path, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", flock)
    os.truncate(path, 1000)
    with pytest.raises(Damaged, match="truncated"):
        read(path)


def test_a_missing_file_and_too_many_open_ones(path):
    with refused("No such file"):
        read(path.with_name("gone.h5"))
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    with refused("Too many open files"):
        resource.setrlimit(resource.RLIMIT_NOFILE, (0, limits[1]))
        try:
            read(path)
        finally:
            resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def fail_from_now_on(file):
    """Put in the file's place one whose every read is an I/O error: unmapped memory."""
    with open("/proc/self/mem", "rb") as broken:
        os.dup2(broken.fileno(), file._device.fileno())


@on_linux
def test_a_disk_that_fails_ends_the_run_and_costs_no_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(checked_files, "BLOCK_BYTES", 1000)
    with Checkpoint(Comm(), tmp_path, {}, 600, progress := Progress()) as checkpoint:
        checkpoint.claim()
        checkpoint.save("piece", {}, {"values": VALUES[:1000]})
        with refused("Input/output error"):
            checkpoint.restore("piece", lambda file: fail_from_now_on(file) or file.read("values"))
        assert (
            checkpoint.restore("piece", lambda file: file.read("values")) == VALUES[:1000]
        ).all()
    assert not progress.warnings


@on_linux
def test_a_full_disk_is_a_limit():
    with pytest.raises(LimitError, match="No space left on device"):
        write("/dev/full")

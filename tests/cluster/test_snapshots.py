"""A vector that is saved by one partition of its states, and restored by another."""

import tracemalloc
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sojourn.cluster import snapshots
from sojourn.cluster.checked_files import spans
from sojourn.cluster.checkpoint import Checkpoint
from sojourn.cluster.comm import Comm
from sojourn.cluster.snapshots import Snapshot


class Counting:
    """The numbers from 0 on, of which no array exists."""

    def __init__(self, count):
        self.range = range(count)

    def __len__(self):
        return len(self.range)

    def __getitem__(self, states):
        return np.arange(self.range[states].start, self.range[states].stop)


@pytest.mark.mpi
@given(st.integers(1, 60), st.integers(1, 3), st.integers(8, 200), st.booleans(), st.integers(0))
def test_any_partition_restores_what_another_saved(
    comm, shared_path, states, vectors, window, is_copied, seed
):
    random = np.random.default_rng(seed)
    numbers = random.choice(3 * states, states, replace=False)
    values = random.random((vectors, states)) * random.integers(2, size=(vectors, states))
    savers, readers = random.integers(comm.size, size=(2, states)) == comm.rank
    group, readers = (Comm(), np.ones(states, bool)) if is_copied else (comm, readers)
    with pytest.MonkeyPatch.context() as patch, Checkpoint(comm, shared_path, {}, 1e9) as folder:
        patch.setattr(snapshots, "_WINDOW", window)
        patch.setattr(snapshots, "spans", partial(spans, length=16))
        folder.claim()
        saving = Snapshot(folder, "x", comm, numbers[savers], vectors)
        saving.save(values[:, savers].ravel(), {"steps": 7})
        saved = Snapshot(folder, "x", group, numbers[readers][::-1], vectors).restore()
        assert Snapshot(folder, "x", group, numbers[readers] + 1, vectors).restore() is None
    assert saved.facts["steps"] == 7
    assert np.array_equal(saved.vector, values[:, readers][:, ::-1].ravel())


def test_saving_and_restoring_make_no_second_vector(tmp_path, monkeypatch):
    monkeypatch.setattr(snapshots, "_WINDOW", 1 << 16)
    monkeypatch.setattr(snapshots, "spans", partial(spans, length=1 << 14))
    vector = np.arange(2e6)
    with Checkpoint(Comm(), tmp_path, {}, 1e9) as folder:
        folder.claim()
        tracemalloc.start()
        snapshot = Snapshot(folder, "x", Comm(), Counting(len(vector)))
        snapshot.save(vector, {})
        restored = snapshot.restore().vector
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert np.array_equal(restored, vector)
    assert peak < 1.5 * vector.nbytes

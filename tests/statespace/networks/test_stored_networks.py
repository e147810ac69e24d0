"""A release wrote the chains and checkpoints in tests/format1/networks. Never write them anew."""

import shutil
import tomllib
from pathlib import Path

import pytest
from network_oracle import oracle_cdf

import sojourn
from sojourn.core.progress import Progress

STORED = Path(__file__).parents[2] / "format1" / "networks"


class Notes(Progress):
    def __init__(self):
        super().__init__()
        self.notes = []

    def note(self, text):
        self.notes.append(text)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "station", "mean"),
    [("tandem", "a", 5 / 13), ("ring", "b", 66 / 65), ("erlang", "b", 0.1 + 0.015 / 1.8)],
)
def test_a_stored_chain_is_loaded_whole(comm, name, station, mean):
    path = STORED / f"{name}.h5"
    loaded, generated = sojourn.explore(path), sojourn.explore(path.with_suffix(".toml"))
    assert (loaded.states, loaded.transitions) == (generated.states, generated.transitions)
    steady = sojourn.steady(path, station)
    assert loaded.details["stored_chain"] == steady.details["stored_chain"] == str(path)
    assert steady.measures[station]["mean"] == pytest.approx(mean, rel=1e-8)


def test_a_stored_chain_does_not_stand_for_one_that_is_cut_elsewhere():
    tolerances = [factor * 1e-10 for factor in (0.2, 0.4, 0.7, 1, 1.5, 2.5, 4)]
    for tolerance in tolerances:
        found = sojourn.explore(STORED / "tandem.h5", tolerance=tolerance)
        assert found.states == sojourn.explore(STORED / "tandem.toml", tolerance=tolerance).states


def test_a_checkpoint_of_queue_lengths_is_resumed(tmp_path):
    folder, progress = shutil.copytree(STORED / "tandem-transient", tmp_path / "saved"), Notes()
    question = STORED / "tandem.toml", "a", [1]
    resumed = sojourn.transient(*question, checkpoint=folder, progress=progress)
    assert any("resumed" in note for note in progress.notes) and not resumed.warnings
    expected = sojourn.transient(*question).measures["a"]["mean"]
    assert resumed.measures["a"]["mean"] == pytest.approx(expected, rel=1e-12)


def test_a_checkpoint_of_other_tagged_states_is_left_alone(tmp_path):
    """Its chain has as many states as the question's, but in another order."""
    folder, path = (
        shutil.copytree(STORED / "ring-response", tmp_path / "saved"),
        STORED / "ring.toml",
    )
    expected = oracle_cdf(tomllib.loads(path.read_text()), "response", "a", [1, 4])
    for is_again in (False, True):
        progress = Notes()
        found = sojourn.passage(
            path, response="a", times=[1, 4], checkpoint=folder, progress=progress
        )
        assert found.cdf([1, 4]) == pytest.approx(expected, abs=1e-10) and not found.warnings
        assert any("resumed" in note for note in progress.notes) == is_again

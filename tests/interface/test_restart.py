import json
import os
import resource
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import numpy as np
import psutil
import pytest
from scipy import stats

import sojourn
from sojourn import InputError, Interrupted
from sojourn.cluster.comm import Comm
from sojourn.core.progress import Progress
from support import EXAMPLES, ROOT, command_line, run_sojourn

TREE = EXAMPLES / "tree.sm"
PASSAGE = {"constants": {"N": 6}, "source": "start", "target": "finish", "times": [5]}
PASSAGE |= {"moments": 1, "linear_solver": "krylov"}
ANSWER = pytest.approx([0.9165421523992, 2.3209915749203], abs=2e-10)
RESUMED = {
    "explore": "the exploration, at",
    "stationary": "a linear solve, after",
    "moments": "a linear solve, after",
    "solve": "uniformization, after",
}
SLOW = """ctmc
module m
  flip : [0..1]; stage : [0..20];
  [] true -> 1e5 : (flip'=1-flip);
  [] stage<20 -> 1 : (stage'=stage+1);
endmodule
"""


class Watcher(Progress):
    """Keeps the notes, and signals its own process a few rounds into one stage."""

    def __init__(self, stage=None, rounds=5):
        super().__init__()
        self.notes, self._stage, self._rounds = "", stage, rounds

    def advance(self, *_):
        self._rounds -= self.current == self._stage
        if self._rounds == 0:
            self._rounds = -1
            os.kill(os.getpid(), signal.SIGUSR1)

    def note(self, text):
        self.notes += text + "\n"


def passage(folder, progress=None, **options):
    result = sojourn.passage(
        TREE, **PASSAGE | options, checkpoint=folder, progress=progress or Watcher()
    )
    return [result.cdf(5), result.mean()]


def pieces(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.mpi
@pytest.mark.parametrize("stage", RESUMED)
def test_one_signalled_rank_stops_all_and_other_ranks_resume(comm, shared_path, stage):
    """All ranks are stopped and one resumes; then one is stopped and all resume."""
    for folder, first, second in (("a", comm, Comm()), ("b", Comm(), comm)):
        if first is comm or comm.rank == 0:
            stopper = Watcher(stage if first.rank == first.size - 1 else None, 2)
            with pytest.raises(Interrupted):
                passage(shared_path / folder, stopper, comm=first, partition="random")
        comm.barrier()
        if second is comm or comm.rank == 0:
            watcher = Watcher()
            assert (
                passage(shared_path / folder, watcher, comm=second, partition="stripes") == ANSWER
            )
            assert RESUMED[stage] in watcher.notes


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("method", "rounds", "note"),
    [("polynomial", 12, "the polynomial method, after"), ("rational", 9, "the rational method")],
)
def test_each_method_resumes_on_a_lumped_chain_on_other_ranks(
    comm, shared_path, method, rounds, note
):
    options = {"method": method, "lump": "always"}
    stopper = Watcher("solve" if comm.rank == comm.size - 1 else None, rounds)
    with pytest.raises(Interrupted):
        passage(shared_path, stopper, partition="random", **options)
    comm.barrier()
    if comm.rank == 0:
        assert passage(shared_path, watcher := Watcher(), comm=Comm(), **options) == ANSWER
        assert note in watcher.notes and "the finished stationary" in watcher.notes


@pytest.mark.mpi
def test_a_transient_that_every_rank_has_copied(comm, shared_path):
    model, times = shared_path / "slow.sm", np.array([0.01, 0.1])
    if comm.rank == 0:
        model.write_text(SLOW)
    comm.barrier()
    options = {"measures": "stage", "times": times, "checkpoint": shared_path / "saved"}
    options["lump"] = "never"
    with pytest.raises(Interrupted):
        stopper = Watcher("solve" if comm.rank == comm.size - 1 else None, 40)
        sojourn.transient(model, **options, progress=stopper, checkpoint_interval=0.01)
    for partition in ("auto", "random"):
        watcher = Watcher()
        found = sojourn.transient(model, **options, progress=watcher, partition=partition)
        assert "uniformization, after" in watcher.notes
        for moment in ("mean", "variance"):
            assert found.measures["stage"][moment] == pytest.approx(times, 1e-8)


def test_a_search_resumes_with_the_ranges_that_it_had_widened(tmp_path):
    (tmp_path / "grid.mod").write_text(
        r"""\model{ \statevector{ \type{int}{a, b, c, d, e, f, g, h} } \initial{ a = 0; }
        \transition{a}{ \condition{a < 300} \action{next->a = a + 1;} \rate{1} }
        \transition{b}{ \condition{b < 300} \action{next->b = b + 1;} \rate{1} }
        \transition{x}{ \condition{a < 0} \rate{1} \action{next->c = c + 1; next->d = d + 1;
          next->e = e + 1; next->f = f + 1; next->g = g + 1; next->h = h + 1;} } }"""
    )

    class Stopper(Watcher):
        def advance(self, done, *_):
            if self.current == "explore" and done > 60_000:
                os.kill(os.getpid(), signal.SIGTERM)

    with pytest.raises(Interrupted):
        sojourn.explore(tmp_path / "grid.mod", checkpoint=tmp_path / "c", progress=Stopper())
    watcher = Watcher()
    found = sojourn.explore(tmp_path / "grid.mod", checkpoint=tmp_path / "c", progress=watcher)
    assert (found.states, found.transitions) == (301**2, 2 * 300 * 301)
    assert "the exploration, at 6" in watcher.notes
    assert set(pieces(tmp_path / "c")) == {".lock", "question.json", "chain.h5"}


def test_a_finished_run_does_nothing_again(tmp_path):
    assert passage(tmp_path, times=None, quantiles=[0.95]) == ANSWER
    before, watcher = pieces(tmp_path), Watcher()
    watcher.advance = lambda *_: pytest.fail() if watcher.current != "checkpoint" else None
    assert passage(tmp_path, watcher, times=None, quantiles=[0.95]) == ANSWER
    assert pieces(tmp_path) == before
    assert not any(name.startswith(("iteration", "exploration")) for name in before)


def test_a_later_time_goes_on_from_an_earlier_and_a_result_outlives_its_checkpoint(tmp_path):
    early = sojourn.passage(TREE, **PASSAGE | {"times": [1]}, checkpoint=tmp_path)
    before, watcher = pieces(tmp_path), Watcher()
    assert [early.cdf(5), early.mean()] == ANSWER
    assert pieces(tmp_path) == before
    assert passage(tmp_path, watcher) == ANSWER
    assert f"after {early.details['steps']} steps" in watcher.notes


def test_steady_resumes(tmp_path):
    options = {"measures": "n1", "constants": {"N": 6}, "checkpoint": tmp_path, "lump": "never"}
    with pytest.raises(Interrupted):
        sojourn.steady(TREE, **options, progress=Watcher("stationary", 10))
    means = sojourn.means(EXAMPLES / "tree.toml", constants={"population": 6})
    expected = means.to_dict()["queue_length"]["q1"]["jobs"]
    for note in ("a linear solve, after", "the finished stationary"):
        found = sojourn.steady(TREE, **options, progress=(watcher := Watcher()))
        assert found.measures["n1"]["mean"] == pytest.approx(expected, 1e-9)
        assert note in watcher.notes


@pytest.mark.parametrize("piece", ["chain", "stationary", "moments-1", "uniformization"])
def test_a_damaged_piece_is_done_again(tmp_path, piece):
    passage(tmp_path)
    data = bytearray((tmp_path / f"{piece}.h5").read_bytes())
    data[len(data) // 2] ^= 4
    (tmp_path / f"{piece}.h5").write_bytes(data)
    for warnings in (1, 0):
        assert passage(tmp_path, watcher := Watcher()) == ANSWER
        assert [f"{piece}.h5 is damaged" in text for text in watcher.warnings] == [True] * warnings


def test_a_full_disk_keeps_the_last_good_checkpoint(tmp_path):
    with pytest.raises(Interrupted):
        passage(tmp_path, Watcher("solve"))
    before, limits = pieces(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limits[1]))
    try:
        with pytest.raises(Interrupted, match="up to the last good save"):
            passage(tmp_path, Watcher("solve"))
        assert passage(tmp_path, watcher := Watcher(), checkpoint_interval=0) == ANSWER
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "File too large; going on" in watcher.warnings[0]
    assert pieces(tmp_path) == before


def test_the_folder_of_another_question_is_left_alone(tmp_path):
    sojourn.passage(TREE, constants={"N": 3}, target="finish", checkpoint=tmp_path)
    before = pieces(tmp_path)
    with pytest.raises(InputError, match="differs in: source, constants"):
        passage(tmp_path)
    with pytest.raises(InputError, match="part of a checkpoint"):
        sojourn.explore(tmp_path / "chain.h5")
    with pytest.raises(InputError, match="holds files but is no checkpoint"):
        passage(tmp_path.parent)
    assert pieces(tmp_path) == before
    (tmp_path / "question.json").write_text('{"format": 2, "question": {}}')
    with pytest.raises(InputError, match="a later Sojourn"):
        passage(tmp_path)


KILLED = """
import os, signal, sys, sojourn
from sojourn.cluster import checked_files
folder, piece, nth = sys.argv[1], sys.argv[2], int(sys.argv[3])
check = checked_files._Device.check
def die_in_mid_write(device):
    global nth
    nth -= piece in str(device.name)
    check(device) if nth else os.kill(os.getpid(), signal.SIGKILL)
checked_files._Device.check = die_in_mid_write
sojourn.passage({tree!r}, **{passage!r}, checkpoint=folder, checkpoint_interval=0)
"""


def test_kill_9_in_the_middle_of_each_kind_of_write(tmp_path):
    script = KILLED.format(tree=str(TREE), passage=PASSAGE)
    points = {"exploration": 4, "chain": 3, "iteration": 20, "uniformization": 30}
    for piece, nth in points.items():
        command = [sys.executable, "-c", script, tmp_path, piece, str(nth)]
        assert subprocess.run(command, timeout=300).returncode == -signal.SIGKILL
        assert [piece in path.name for path in tmp_path.glob(".*.part")] == [True]
    assert passage(tmp_path, watcher := Watcher()) == ANSWER
    assert ("uniformization, after" in watcher.notes, watcher.warnings) == (True, [])
    assert not list(tmp_path.glob(".*.part"))


@contextmanager
def running(arguments, until, ranks=1):
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command_line(*arguments, ranks=ranks), text=True, **pipes) as job:
        try:
            while not until():
                assert job.poll() is None, job.stderr.read()
                time.sleep(0.01)
            yield job
        finally:
            if job.poll() is None:
                for process in (*psutil.Process(job.pid).children(recursive=True), job):
                    process.kill()


def test_a_job_survives_a_kill_a_rival_and_its_time_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("sojourn.cluster.checkpoint.LOCK_SECONDS", 0.1)
    (tmp_path / "slow.sm").write_text(SLOW)
    folder, piece = tmp_path / "saved", tmp_path / "saved" / "uniformization.h5"
    question = {"target": "stage=20", "method": "uniformization", "checkpoint": folder}
    question["lump"] = "never"
    arguments = ["passage", tmp_path / "slow.sm", *(f"--{k}={v}" for k, v in question.items())]
    long_run = [*arguments, "--times=40", "--checkpoint-interval=0"]
    with running(long_run, piece.exists) as job:
        job.send_signal(signal.SIGSTOP)
        with pytest.raises(InputError, match="another job is using"):
            sojourn.passage(tmp_path / "slow.sm", **question)
    assert job.returncode == -signal.SIGKILL

    written = piece.stat().st_mtime_ns
    with running(long_run, lambda: piece.stat().st_mtime_ns != written, ranks=2) as job:
        job.send_signal(signal.SIGTERM)  # to the launcher alone
        output, errors = job.communicate(timeout=120)
    assert (job.returncode, output, errors.count("the same command resumes it")) == (75, "", 1)

    done = run_sojourn(*arguments, "--times=8", "--json")
    assert f"resumed from {folder}: uniformization, after" in done.stderr
    assert json.loads(done.stdout)["cdf"] == [pytest.approx(stats.erlang.cdf(8, 20), abs=1e-10)]


def metis_workers(job):
    workers = []
    for process in psutil.Process(job.pid).children(recursive=True):
        with suppress(psutil.Error):
            workers += [process] * ("metis_worker" in "".join(process.cmdline()))
    return workers


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_signal_to_the_job_and_to_metis_is_a_clean_stop(ranks):
    arguments = ["steady", ROOT / "tests/cases/shuffle.sm", "--measure=x", "--linear-solver=direct"]
    with running(arguments, lambda: True, ranks) as job:
        while not (workers := metis_workers(job)) or workers[0].cpu_times().user < 0.2:
            assert job.poll() is None
            time.sleep(0.05)
        for process in (*workers, job):
            process.send_signal(signal.SIGTERM)
        errors = job.communicate(timeout=60)[1]
    assert (job.returncode, errors.count("stopped by a signal")) == (75, 1)
    assert "Traceback" not in errors


STUCK = """
import os, signal, sys, time
from sojourn.cluster import checkpoint, comm
checkpoint.LEAST_GRACE = 0.1
with checkpoint.Checkpoint(comm.world(), sys.argv[1], {}, 600) as folder:
    folder.claim()
    if comm.world().rank == comm.world().size - 1:
        os.kill(os.getpid(), signal.SIGUSR1)
    time.sleep(200)
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_stage_that_cannot_save_is_ended(tmp_path, ranks):
    command = [*command_line(ranks=ranks)[:-1], sys.executable, "-c", STUCK, tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=100)
    assert (done.returncode, done.stderr.count("stopped by a signal")) == (75, 1)

"""A farm that is killed or stopped resumes with only the missing s-points."""

import json
import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from semi_markov import absorbing

import sojourn
from sojourn.core.errors import InputError, Interrupted, LimitError
from sojourn.core.progress import Progress
from sojourn.engine.laplace.journal import Journal
from sojourn.engine.operators.transforms.placement import choose_group_size
from support import EXAMPLES, command_line, run_sojourn

VOTING = EXAMPLES / "voting.mod"
FORMAT_1 = Path(__file__).parents[2] / "format1"


def test_the_journal_survives_torn_and_damaged_records(tmp_path):
    journal, s = Journal(tmp_path, 1.5), np.arange(5) + 1j
    assert len(journal.read()) == 0
    journal.append(s[:3], 2 * s[:3], s[:3].real)
    data = bytearray(journal.path.read_bytes())
    data[40] ^= 1
    journal.path.write_bytes(data[:-7])
    journal.append(s[3:], 2 * s[3:], s[3:].real)
    assert journal.read()["value"].tolist() == (2 * s[[1, 3, 4]]).tolist()
    assert len(Journal(tmp_path, 0.0).read()) == 0
    data[16] += 1
    journal.path.write_bytes(data)
    with pytest.raises(InputError, match="another version"):
        journal.read()


def test_kill_9_and_resume_on_two_ranks(tmp_path):
    constants, times = {"CC": 40, "MM": 15, "NN": 4}, [20, 50, 60, 200]
    arguments = ["passage", VOTING, "--const", "CC=40,MM=15,NN=4", "--times", "20,50,60,200"]
    arguments += ["--checkpoint", tmp_path, "--json"]
    whole = sojourn.passage(VOTING, constants=constants, times=times)
    log = tmp_path / "s-points.bin"
    with subprocess.Popen(command_line(*arguments), stdout=subprocess.DEVNULL) as job:
        while job.poll() is None and not (log.exists() and log.stat().st_size > 1000):
            time.sleep(0.001)
        job.kill()
    assert job.returncode == -signal.SIGKILL
    saved = len(Journal(tmp_path, whole.details["least_time"]).read())
    assert 0 < saved < whole.details["s_points"]

    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match="another model or question"):
        sojourn.passage(VOTING, times=times, checkpoint=tmp_path)
    assert before == {path.name: path.read_bytes() for path in tmp_path.iterdir()}

    resumed = run_sojourn(*arguments, ranks=2)
    assert resumed.returncode == 0, resumed.stderr
    answer = json.loads(resumed.stdout)
    assert answer["s_points_reused"] == saved
    assert answer["s_points"] + saved in (whole.details["s_points"], whole.details["s_points"] + 8)
    np.testing.assert_allclose(answer["cdf"], whole.cdf(times), rtol=0, atol=1e-11)


def test_a_farm_of_format_1_resumes(tmp_path):
    """The first release wrote tests/format1/farm. Never write it anew."""
    model, folder = FORMAT_1 / "farm.mod", shutil.copytree(FORMAT_1 / "farm", tmp_path / "farm")
    question = {"target": "x==2", "checkpoint": folder}
    result = sojourn.passage(model, times=[3, 4], **question)
    assert (result.details["s_points"], result.details["s_points_reused"]) == (0, 131)
    np.testing.assert_allclose(result.cdf([3, 4]), stats.gamma(2).cdf([1, 2]), rtol=1e-10)

    first, again = (sojourn.passage(model, times=[2.00001, 40], **question) for _ in range(2))
    assert first.details["s_points"] and not again.details["s_points"]
    tails = again.cdf(2.00001), again.sf(40)
    np.testing.assert_allclose(tails, [stats.gamma(2).cdf(1e-5), stats.gamma(2).sf(38)], rtol=1e-8)


@pytest.mark.mpi
def test_a_signal_stops_all_ranks(comm, shared_path):
    class Signaller(Progress):
        def advance(self, done, total=None, detail=""):
            if detail == "s-points":
                os.kill(os.getpid(), signal.SIGUSR1)

    options = {"times": [20, 25], "checkpoint": shared_path}
    with pytest.raises(Interrupted, match="the same command resumes it"):
        sojourn.passage(VOTING, progress=Signaller(), **options)
    resumed, again = sojourn.passage(VOTING, **options), sojourn.passage(VOTING, **options)
    assert resumed.details["s_points"] and resumed.details["s_points_reused"]
    assert again.details["s_points"] == 0
    np.testing.assert_allclose(again.cdf([20, 25]), [0.2700581, 0.8078984], rtol=0, atol=1e-7)


@pytest.mark.mpi
def test_groups_grow_until_the_chain_fits(comm, monkeypatch):
    moves = absorbing(sojourn.load(VOTING), "p2 == CC", comm).moves
    assert choose_group_size(moves, None) == 1
    monkeypatch.setenv("SOJOURN_MEMORY", "700k")
    assert choose_group_size(moves, None) == comm.size
    monkeypatch.setenv("SOJOURN_MEMORY", "100k")
    with pytest.raises(LimitError, match="use more nodes"):
        choose_group_size(moves, None)

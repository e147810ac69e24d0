"""Batch scripts: their text, their logic under a stand-in scontrol, and jobs in a real SLURM."""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from rigs import library, require, run, slurm_cluster, until

from sojourn.cli.main import run as run_in_process
from sojourn.cluster import slurm
from sojourn.core.errors import InputError
from support import BIN, EXAMPLES

SOJOURN = BIN / "sojourn"
TREE = str(EXAMPLES / "tree.sm")
EXPLORE = ["explore", TREE, "--const", "N=6"]
AWKWARD = [
    "two words",
    "it's",
    '"q"',
    "$(touch made)",
    "`touch made`",
    "a\\",
    "#b;*",
    "é",
    "hetjob",
]


@pytest.fixture
def written(capsys, monkeypatch, tmp_path):
    """Run `sojourn slurm` in a scratch folder, and return its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    (sinfo := tmp_path / "sinfo").write_text('#!/bin/sh\nprintf "$PARTITIONS"\n')
    sinfo.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    return lambda *words: (run_in_process(["slurm", *words]), *capsys.readouterr())


def test_a_checkpoint_and_the_ranks_are_added(written):
    status, script, _ = written("-n", "8", "--time", "10", "--", "sojourn", *EXPLORE)
    assert status == 0
    assert "#SBATCH --signal=B:USR1@150\n" in script
    assert "#SBATCH --ntasks=8\n" in script
    folder = re.search(r"explore -n \S+ --checkpoint (tree-\w+\.checkpoint)\S* ", script)[1]
    assert folder in written("--", *EXPLORE)[1]
    assert folder not in written("--", *EXPLORE[:-1], "N=7")[1]


def test_the_commands_own_choices_stand(written):
    script = written("--", *EXPLORE, "--checkpoint", "mine", "-n", "3")[1]
    assert (script.count("--checkpoint"), script.count(" -n ")) == (1, 1)
    assert "#SBATCH --ntasks=3\n" in script
    script = written("-N", "2", "--launcher", "srun --mpi=pmix", "--", "doctor")[1]
    assert "exec srun --mpi=pmix " in script
    assert not re.search("requeue|--ntasks| -n ", script)


@pytest.mark.parametrize("own", [[], ["--checkpoint", "my work"], ["--checkpoint=mine/"]])
def test_each_task_of_an_array_has_its_own_checkpoint(written, own):
    script = written("--launcher", r"printf '%s\n'", "--", *EXPLORE, *own)[1]

    def folder(**variables):
        words = run("bash", "-c", script, env=variables).stdout
        return Path(re.search(r"--checkpoint[=\n](.*)", words)[1])

    assert folder(SLURM_ARRAY_TASK_ID="0") == folder() / "task-0"
    assert folder(SLURM_ARRAY_TASK_ID="12") == folder() / "task-12"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--", "pasage", TREE], "did you mean 'passage'"),
        (["--", "explore", "absent.sm"], "there is no file absent.sm"),
        (["--", *EXPLORE, "--cons"], "No such option"),
        (["--time", "2h", "--", *EXPLORE], "write it as 90"),
        (["--time", "5", "--signal-ahead", "300", "--", *EXPLORE], "between 1 and 299"),
        (["-n", "2", "--", *EXPLORE, "-n", "3"], "give one"),
        (["-J", "a\nb", "--", *EXPLORE], "control characters"),
        (["--sbatch", "-C fast", "--", *EXPLORE], "--OPTION=VALUE"),
        (["--launcher", "'srun", "--", *EXPLORE], "quotation"),
        (["--output", TREE, "--", *EXPLORE], "is the model itself"),
        (["--", "steady", TREE, "--const", "N=6", "--measure", "n11"], "did you mean 'n1'"),
        (["--node-memory", "plenty", "--", *EXPLORE], "--node-memory is 'plenty'"),
    ],
)
def test_slips_are_found_before_the_queue(written, words, cause):
    status, script, message = written(*words)
    assert (status, script) == (2, "")
    assert cause in message


@pytest.fixture
def proposed(written, monkeypatch):
    """Return the directives and the messages for a job whose chain takes 100 GB."""
    monkeypatch.setattr("sojourn.engine.planning.forecast.bytes_for", lambda *_: 100e9)

    def directives(*words):
        status, script, message = written(*words, "--", *EXPLORE)
        assert status == 0
        return dict(re.findall(r"#SBATCH --([\w-]+)=?(.*)", script)), message

    return directives


@pytest.mark.parametrize(
    ("words", "nodes", "mem", "warning"),
    [
        (["--node-memory", "200G"], None, "119418M", None),
        (["--node-memory", "64G"], "2", "59814M", None),
        (["--node-memory", "64G", "-n", "8"], "2-8", "60440M", None),
        (["--node-memory", "64G", "-N", "4"], "4", "30011M", None),
        (["--node-memory", "64G", "-N", "1"], "1", "65536M", "100.2 GB on its node"),
        (["--mem", "32G"], "4", "32G", None),
        (["--sbatch=--mem=32G", "--sbatch=--nodes=2"], "2", "32G", "each of its 2 nodes"),
        (["--node-memory", "64G", "--mem-per-cpu", "4G", "-n", "40"], "2-40", None, None),
        (["--no-dry-run"], None, None, None),
    ],
)
def test_what_is_not_given_of_memory_and_nodes_is_proposed(proposed, words, nodes, mem, warning):
    found, message = proposed(*words)
    assert (found.get("nodes"), found.get("mem")) == (nodes, mem)
    assert warning in message if warning else "warning" not in message


def test_a_nodes_memory_is_that_of_its_partition_or_else_of_this_machine(proposed, monkeypatch):
    monkeypatch.setenv("SOJOURN_MEMORY", "16G")
    assert proposed()[0]["nodes"] == "8"
    monkeypatch.setenv("PARTITIONS", r"fat 500000\nthin* 64000\nthin* 32000\nunscheduled 1\n")
    assert proposed()[0]["nodes"] == "4"
    assert "nodes" not in proposed("-p", "fat")[0]
    assert "mem" not in proposed("-p", "unscheduled")[0]


def test_a_question_that_meets_a_limit_here_still_gets_its_script(written):
    status, script, message = written("--", *EXPLORE, "--max-states", "10")
    assert status == 0
    assert "--max-states 10" in script
    assert "no memory is proposed" in message


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("90", 5400), ("2:30", 150), ("1:00:05", 3605), ("1-2", 93600), ("1-0:1", 86460), ("0", None)],
)
def test_time_limits_read_as_in_sbatch(text, seconds):
    assert slurm.limit_seconds(text) == seconds


def test_words_reach_the_program_as_they_are(tmp_path):
    words = [*AWKWARD, "", "a\n#SBATCH --hold\r\n", os.fsdecode(b"\xff")]
    line = " ".join(map(slurm.shell_word, ["printf", r"%s\0", *words]))
    assert line.isprintable()
    done = subprocess.run(["bash", "-c", line], capture_output=True, cwd=tmp_path)
    assert done.stdout.split(b"\0")[:-1] == [os.fsencode(word) for word in words]


def test_submitting_needs_sbatch(monkeypatch):
    monkeypatch.setenv("PATH", "/no/such/folder")
    with pytest.raises(InputError, match="needs sbatch"):
        slurm.submit("")


# Python runs a handler between bytecodes. So a signal that comes just before a sleep begins is not
# handled until that sleep has ended, and the program must wait in short naps.
WAITING = (
    "signal.signal(signal.SIGUSR1, {}); signal.signal(signal.SIGTERM, stop); up(); "
    "[sleep(0.02) for _ in range(3000)]"
)


@pytest.mark.parametrize(
    ("program", "sent", "restarts", "status", "requeued"),
    [
        (WAITING.format("stop"), signal.SIGUSR1, 0, 0, True),
        (WAITING.format("stop"), signal.SIGUSR1, 2, 75, False),
        (WAITING.format("signal.SIG_DFL"), signal.SIGUSR1, 1, 0, True),
        (WAITING.format("stop"), signal.SIGTERM, 0, 75, False),
        (WAITING.format("lambda *_: exit(255)"), signal.SIGUSR1, 2, 75, False),
        ("exit(3)", None, 0, 3, False),
        ("exit(0)", None, 0, 0, False),
    ],
    ids=["warned", "too often", "not yet listening", "cancelled", "lost", "failed", "done"],
)
def test_only_a_stop_for_time_goes_back_in_the_queue(
    tmp_path, program, sent, restarts, status, requeued
):
    prelude = "import signal; from time import sleep; stop = lambda *_: (sleep(.2), exit(75)); "
    prelude += "up = lambda: print(flush=True); "
    command = shlex.join([sys.executable, "-c", prelude + program])
    stand_in = ['scontrol() { echo "$@"; }']
    script = slurm.batch_script([], str(tmp_path), stand_in, command, slurm.Resumption(60, 2))
    variables = os.environ | {"SLURM_JOB_ID": "7", "SLURM_RESTART_COUNT": str(restarts)}
    with subprocess.Popen(
        ["bash", "-c", script], env=variables, stdout=subprocess.PIPE, text=True, process_group=0
    ) as shell:
        if sent:
            shell.stdout.readline()
            (os.killpg if sent == signal.SIGTERM else os.kill)(shell.pid, sent)
        said = shell.stdout.read()
    assert (shell.returncode, said) == (status, "requeue 7\n" * requeued)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with slurm_cluster(tmp_path_factory.mktemp("slurm")) as inside:
        yield inside


def submitted(cluster, folder, *words, env=None):
    done = cluster(SOJOURN, "slurm", "--submit", "--log", "job.log", *words, cwd=folder, env=env)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()[-1]


def ended(cluster, job):
    def record():
        text = cluster("scontrol", "show", "job", job).stdout
        return re.search("JobState=(COMPLETED|FAILED)", text) and text

    return until(record)


@pytest.mark.parametrize(
    ("mpi", "wrong", "plugin"), [("mpich", "none", "pmi2"), ("openmpi", "pmi2", "pmix")]
)
def test_srun_needs_its_mpi_plugin(cluster, mpi, wrong, plugin):
    if plugin == "pmix":
        require(cluster("srun", "--mpi=pmix", "true").returncode == 0, "SLURM's pmix plugin")
    plain = cluster("srun", f"--mpi={wrong}", "-n", 2, SOJOURN, *EXPLORE, env=library(mpi))
    assert (plain.returncode, plain.stdout) == (2, "")
    assert plain.stderr.count(f"srun --mpi={plugin}") == plain.stderr.count("sojourn:") == 1
    done = cluster(
        "srun", f"--mpi={plugin}", "-n", 2, SOJOURN, *EXPLORE, "--json", env=library(mpi)
    )
    found = json.loads(done.stdout)
    assert (found["states"], found["ranks"]) == (5544, 2)


AT_A_TERMINAL = sys.executable, "-c", "import pty, sys; pty.spawn(sys.argv[1:])"
PROBE = """
import sys
from sojourn.cluster.launch import current
with open("sizes", "a") as sizes:
    print(sys.argv[1], current().size, file=sizes)
"""


def test_a_command_at_a_prompt_is_alone_and_steps_from_there_are_not(cluster, tmp_path):
    (tmp_path / "probe.py").write_text(PROBE)
    probe = f"{shlex.quote(sys.executable)} probe.py"
    both = "(($(grep -c terminal sizes) == 2))"
    typed = f"""
        [[ $SLURM_PROCID == 0 ]] || exit
        {probe} typed
        : $({probe} substituted)
        setsid --wait {probe} detached
        srun --overlap -n 2 {probe} step
        srun --overlap -n 2 bash -c '{probe} script; true'
        srun --overlap -n 2 --pty bash -c '{probe} terminal; until {both}; do sleep 0.05; done'
        sbatch -n 2 --wrap '{probe} batch'
        exit
    """
    (tmp_path / ".bashrc").write_text(typed)
    shell = "srun", "-n", 2, "--mpi=pmi2", "--pty", "bash"
    cluster(*AT_A_TERMINAL, *shell, cwd=tmp_path, env={"HOME": str(tmp_path)})
    until(lambda: "batch" in (tmp_path / "sizes").read_text(), 30)
    assert (tmp_path / "sizes").read_text().splitlines() == [
        *["typed 1", "substituted 1", "detached 1"],
        *["step 2", "step 2", "script 2", "script 2", "terminal 2", "terminal 2"],
        "batch 1",
    ]


def test_ranks_find_each_other_from_an_interactive_step(cluster, tmp_path):
    words = "srun", "--mpi=pmix", "-n", "2", str(SOJOURN), *EXPLORE, "--json"
    require(cluster(*words[:2], "true").returncode == 0, "SLURM's pmix plugin")
    (shell := tmp_path / "shell").write_text(f"#!/bin/sh\n{shlex.join(words)} > found\n")
    shell.chmod(0o755)
    variables = library("openmpi") | {"SHELL": str(shell)}
    cluster(*AT_A_TERMINAL, "salloc", "-n", 2, cwd=tmp_path, env=variables)
    assert json.loads((tmp_path / "found").read_text())["ranks"] == 2


def test_a_task_of_an_array_requeues_only_itself(cluster, tmp_path):
    """The last task has the array's own number."""
    task = "((SLURM_ARRAY_TASK_ID == 1)) || exit 75"
    options = "--sbatch", "--array=1-3", "--launcher", "env"
    job = submitted(cluster, tmp_path, *options, "--", "bash", "-c", task)

    def restarts():
        text = cluster("scontrol", "show", "job", job).stdout
        found = dict(re.findall(r"(?s)ArrayTaskId=(\d) .*?Restarts=(\d)", text))
        return "0" not in (found.get("2", "0"), found.get("3", "0")) and found

    try:
        assert until(restarts, 30)["1"] == "0"
    finally:
        cluster("scancel", job)


def test_users_text_stays_text_in_a_job(cluster, tmp_path):
    text = " ".join(AWKWARD)
    folder = tmp_path / text.replace("\\", "")  # which SLURM drops from the path of the log
    folder.mkdir()
    alone = f"{shlex.quote(str(SOJOURN))} --version"  # one process in a batch shell of two tasks
    echo = sys.executable, "-c", "import sys; sys.stdout.write(sys.argv[1] + '\\n')", text
    options = "-n", 2, "-J", text, "--sbatch", f"--comment={text}", "--setup", alone
    record = ended(cluster, submitted(cluster, folder, *options, "--", *echo))
    assert f"JobName={text}\n" in record
    assert f"Comment={text}" in record
    version, *echoes = (folder / "job.log").read_text().splitlines()
    assert (version, echoes) == (run(SOJOURN, "--version").stdout.strip(), [text, text])
    assert [path.name for path in folder.iterdir()] == ["job.log"]


def test_a_refusal_is_passed_on(cluster):
    done = cluster(SOJOURN, "slurm", "--submit", "-p", "absent", "--", *EXPLORE)
    assert done.returncode == 2
    assert "invalid partition" in done.stderr


def test_an_interrupted_job_resumes(cluster, tmp_path):
    passage = ["passage", TREE, "--const", "N=15", "--source", "start", "--target", "finish"]
    passage += ["--times", "5,20", "--output", "result.json"]
    job = submitted(cluster, tmp_path, "-n", 2, "--time", "30", "--", *passage)
    until(lambda: list(tmp_path.glob("tree-*.checkpoint/*.h5")))
    cluster("scancel", "--batch", "--signal=USR1", job, check=True)  # as before the time limit
    until(lambda: "Restarts=1" in cluster("scontrol", "show", "job", job).stdout)
    assert not (tmp_path / "result.json").exists()
    record, log = ended(cluster, job), (tmp_path / "job.log").read_text()
    assert "JobState=COMPLETED" in record, log
    assert re.search("stopped by a signal.*back in the queue.*resumed from", log, re.DOTALL), log
    found = json.loads((tmp_path / "result.json").read_text())
    assert found["ranks"] == 2
    assert found["cdf"] == pytest.approx([0.5975602682131, 0.9971790278943], abs=1e-9)

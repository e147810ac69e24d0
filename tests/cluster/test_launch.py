"""Launchers that fit the MPI library and those that do not, and what ranks do to each other."""

import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from textwrap import dedent

import numpy as np
import psutil
import pytest
from rigs import (
    is_gone,
    launcher,
    library,
    namespace,
    program,
    require,
    run,
    run_script,
    until,
    within,
)

from sojourn.cluster import comm as comm_module
from sojourn.cluster import launch
from sojourn.cluster.halo import Halo
from sojourn.cluster.spawn import without_exit_notices
from support import BIN, EXAMPLES

SOJOURN = BIN / "sojourn"
TREE = EXAMPLES / "tree.sm"
PASSAGE = ["passage", TREE, "--source", "start", "--target", "finish", "--json"]
SMALL = [*PASSAGE, "--const", "N=6", "--times", "5", "--partition", "stripes"]
CDF_AT_5 = 0.9165421523992
NO_LIBRARY = {"MPI4PY_LIBMPI": "/no/such/libmpi.so"}
both_mpis = pytest.mark.parametrize("mpi", ["mpich", "openmpi"])


def answer_of(done):
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def assert_one_message(done, status, text):
    assert (done.returncode, done.stderr.count(text)) == (status, 1), done.stderr
    assert done.stderr.count("sojourn: ") == 1
    assert "Traceback" not in done.stderr


STEP = {"SLURM_NTASKS": "4", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "3"}
BY_PORT = {"PMI_PORT": "node:1", "PMI_ID": "0", "MPI_LOCALRANKID": "0", "MPI_LOCALNRANKS": "1"}
BY_HYDRA = {"PMI_SIZE": "4", "PMI_RANK": "0", "MPI_LOCALRANKID": "0"}


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, "no"),
        (BY_HYDRA | {"MPI_LOCALNRANKS": "4"}, "no"),
        (BY_HYDRA | {"MPI_LOCALNRANKS": "2"}, None),
        (BY_PORT, None),
        ({"UCX_MEM_EVENTS": "yes"}, "yes"),
    ],
)
def test_ucx_hooks_no_memory_on_one_node(monkeypatch, variables, expected):
    monkeypatch.setattr(os, "environ", dict(variables))
    with launch._no_memory_hooks_on_one_node():
        assert os.environ.get("UCX_MEM_EVENTS") == expected
    assert os.environ == variables


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}, ("", 1, 0)),  # a batch shell
        (STEP, (launch.SRUN, 4, 3)),
        (STEP | {"SLURM_PTY_PORT": "1"}, (launch.SRUN, 4, 3)),
        (STEP | {"PMI_SIZE": "1", "PMI_RANK": "0"}, (launch.SRUN, 4, 3)),
        (STEP | BY_PORT, (launch.HYDRA, 1, 0, False)),
        ({"PMI_SIZE": "2", "PMI_RANK": "1"}, (launch.OTHER, 2, 1)),
        ({"PMIX_RANK": "2"}, (launch.OTHER, 3, 2, False)),
        ({"PMIX_RANK": "0", "OMPI_MCA_ess": "singleton"}, ("", 1, 0)),
        (STEP | {"SOJOURN_ALONE": "1"}, ("", 1, 0)),
        (STEP | {"PMI_SIZE": "4", "PMI_RANK": "3"}, (launch.SRUN, 4, 3)),
        (STEP | {"PMI_SIZE": "8", "PMI_RANK": "5", "MPI_LOCALRANKID": "1"}, (launch.HYDRA, 8, 5)),
        (STEP | {"OMPI_COMM_WORLD_SIZE": "1"}, (launch.OPEN_MPI, 1, 0)),
        ({"PMI_SIZE": ""}, ("", 1, 0)),
    ],
)
def test_the_innermost_launcher_counts(monkeypatch, variables, expected):
    monkeypatch.setattr(os, "environ", variables)
    assert launch.current() == launch.Launch(*expected)


BY_PORT_LAUNCHER = BIN / "mpiexec", "-pmi-port", "-n"


def test_ranks_that_are_not_told_their_number_find_each_other():
    done = run(*BY_PORT_LAUNCHER, 2, SOJOURN, "explore", TREE, "--const", "N=6", "--json")
    assert answer_of(done)["ranks"] == 2


@pytest.mark.parametrize(
    ("prelude", "variables", "level"),
    [
        ("", {}, "SERIALIZED"),
        ("mpi4py.rc.thread_level = 'multiple'", {}, "MULTIPLE"),
        ("mpi4py.rc.thread_level = 'multiple'", {"MPI4PY_RC_THREAD_LEVEL": "funneled"}, "FUNNELED"),
        ("", {"MPI4PY_RC_THREADS": "0"}, "SINGLE"),
    ],
)
def test_the_thread_level_is_the_users_or_else_the_one_needed(prelude, variables, level):
    script = f"""
        import mpi4py
        {prelude}
        from sojourn.cluster.launch import checked_world
        checked_world()
        print(mpi4py.MPI.Query_thread() == mpi4py.MPI.THREAD_{level})
    """
    assert run(sys.executable, "-P", "-c", dedent(script), env=variables).stdout == "True\n"


def test_an_unknown_thread_level_is_refused():
    done = run(SOJOURN, *SMALL, "-n", 2, env={"MPI4PY_RC_THREAD_LEVEL": "many"})
    assert_one_message(done, 2, "MPI4PY_RC_THREAD_LEVEL is 'many'")


def test_open_mpi_adds_nothing_to_an_error_but_says_why_it_cannot_start():
    words = SOJOURN, "explore", TREE, "--const", "M=1", "-n", 2
    done = run(*words, env=library("openmpi"))
    assert_one_message(done, 2, "sojourn: ")
    assert "-----" not in done.stderr
    done = run(*words, env=library("openmpi") | {"OMPI_MCA_rmaps": "absent"})
    assert done.returncode != 0
    assert "A requested component was not found" in done.stderr


def test_only_notices_of_an_exit_are_dropped():
    rule = b"-" * 74 + b"\n"
    killed = rule + b"prterun noticed that process rank 0 exited on\nsignal 9 (Killed).\n" + rule
    failed = rule + b"prterun detected that processes exited with non-zero status,\n\n" + rule
    ours = b"sojourn: a non-zero status\n"
    reader, writer = os.pipe()
    os.write(writer, failed[100:] + ours)  # version 5 writes a notice line by line
    os.close(writer)
    with open(reader, "rb") as pipe:
        assert without_exit_notices(killed + ours + failed[:100], pipe) == killed + ours + ours
        assert without_exit_notices(rule + ours, pipe) == rule + ours


SHARING = """
import json, os, warnings, sojourn
from sojourn.cluster.comm import world
from sojourn.cluster.team import Team
model, found = sojourn.load({tree!r}, {{"N": 6}}), []
asked = dict(source="start", target="finish", times=[5], partition="stripes")
methods = "uniformization", "euler"
for os.environ["SOJOURN_SHARED_MEMORY"] in "10":
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", sojourn.SojournWarning)
        cdfs = [sojourn.passage(model, method=m, **asked).cdf(5) for m in methods]
    found.append((Team.of_node(world()).comm.size, cdfs, [str(one.message) for one in said]))
if world().rank == 0:
    print(json.dumps(found))
"""


def test_open_mpi_without_shared_windows_uses_the_team_or_else_copies():
    done = run_script(SHARING.format(tree=str(TREE)), "openmpi", env={"OMPI_MCA_osc": "^sm"})
    (team, shared, nothing), (alone, copied, (warning,)) = answer_of(done)
    assert (team, alone, nothing) == (2, 1, [])
    assert "cannot make a shared window" in warning
    assert shared + copied == pytest.approx([CDF_AT_5] * 4, rel=0, abs=1e-7)


@both_mpis
def test_n_finds_the_librarys_launcher_and_may_oversubscribe(mpi):
    found = answer_of(run(SOJOURN, *SMALL, "-n", 3, env=library(mpi), preexec_fn=on_one_core))
    assert found["ranks"] == 3
    assert found["cdf"] == pytest.approx([CDF_AT_5], abs=1e-9)


def on_one_core():
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])


@pytest.mark.parametrize(("starter", "loaded"), [("mpich", "openmpi"), ("openmpi", "mpich")])
def test_the_other_mpis_launcher_is_found_out(starter, loaded):
    done = run(*launcher(starter), 2, SOJOURN, *SMALL, env=library(loaded))
    assert_one_message(done, 2, "started 2 ranks, but each is alone")
    assert "-n 2" in done.stderr
    assert len(done.stderr.splitlines()) == 3
    assert not done.stdout


def test_one_process_needs_no_library():
    assert answer_of(run(SOJOURN, *SMALL, env=NO_LIBRARY))["cdf"] == pytest.approx([CDF_AT_5])
    report = answer_of(run(SOJOURN, "doctor", "--json", env=NO_LIBRARY))
    assert report["ok"]
    assert report["checks"]["mpi"]["status"] == "absent"


def test_ranks_without_a_library_say_how_to_get_one():
    assert_one_message(run(SOJOURN, *SMALL, "-n", 2, env=NO_LIBRARY), 2, "pip install mpich")
    done = run(*launcher("mpich"), 2, SOJOURN, *SMALL, env=NO_LIBRARY)
    assert_one_message(done, 2, "pip install mpich")


@pytest.mark.parametrize("start", [launcher("mpich"), BY_PORT_LAUNCHER], ids=["socket", "port"])
def test_a_library_missing_on_one_node_does_not_hang_the_others(start):
    lacking = "-env", *NO_LIBRARY.keys(), *NO_LIBRARY.values()
    done = run(*start, 1, SOJOURN, *SMALL, ":", "-n", 1, *lacking, SOJOURN, *SMALL)
    assert_one_message(done, 2, "no MPI library can be loaded")


SCRIPT = """
import os, sojourn
from sojourn.cluster.comm import world
comm = world()
if comm.rank in {failing}:
    {failure}
comm.barrier()
"""


@both_mpis
def test_an_uncaught_exception_ends_a_users_script(mpi):
    done = run_script(SCRIPT.format(failing=(1, 2), failure="1 / 0"), mpi, ranks=3)
    assert (done.returncode, done.stderr.count("ZeroDivisionError")) == (1, 1), done.stderr
    assert "(on rank 1 of 3)" in done.stderr


@pytest.mark.parametrize("failing", [(0,), (0, 1)])
def test_a_users_error_has_its_status_and_no_traceback(failing):
    done = run_script(SCRIPT.format(failing=failing, failure="raise sojourn.LimitError('full')"))
    assert_one_message(done, 3, "sojourn: full")


def test_a_failure_before_mpi_has_started_ends_the_job():
    script = f"""
        import os, sojourn
        model = sojourn.load({str(TREE)!r} + "x" * int(os.environ["PMI_RANK"]), {{"N": 2}})
        sojourn.explore(model)
    """
    assert_one_message(run_script(dedent(script)), 2, "no such file")


def ranks_at_work(job):
    def working():
        assert job.poll() is None, job.communicate()
        family = psutil.Process(job.pid).children(recursive=True)
        with suppress(psutil.NoSuchProcess):
            ranks = [child for child in family if "numba" in str(child.memory_maps())]
            return len(ranks) == 2 and (ranks, family)

    return until(working)


@pytest.mark.parametrize(
    ("mpi", "event"),
    [("mpich", "ctrl-c"), ("openmpi", "ctrl-c"), ("mpich", "crash"), ("mpich", "kill -9")],
)
def test_all_ranks_end_together(mpi, event):
    hours = [SOJOURN, *PASSAGE, "--const", "N=14", "--times", "5", "--method", "simulation"]
    hours += ["--samples", "10000000000", "-n", "2"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(hours, env=os.environ | library(mpi), process_group=0, **pipes) as job:
        try:
            ranks, family = ranks_at_work(job)
            if event == "ctrl-c":
                os.killpg(job.pid, signal.SIGINT)
            else:
                (ranks[1] if event == "crash" else job).kill()
            out, err = job.communicate(timeout=30)
        finally:
            job.kill()
    until(lambda: all(map(is_gone, family)), 30)
    assert job.returncode != 0
    assert "Traceback" not in err
    if event == "ctrl-c":
        assert (job.returncode, out, err.count("sojourn: interrupted")) == (130, "", 1)


@pytest.mark.parametrize(("chosen", "expected"), [("", 1), ("2", 2)])
def test_a_script_under_a_launcher_gets_one_thread(monkeypatch, chosen, expected):
    require(sys.platform == "linux" and len(os.sched_getaffinity(0)) > 1, "2 cores")
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    script = """
        import numpy
        from sojourn.cluster.libraries import library_threads
        before = library_threads()
        from sojourn.cluster.comm import world
        found = world().max(library_threads())
        if world().rank == 0:
            print(before > 1, found)
    """
    done = run_script(dedent(script), env={"OPENBLAS_NUM_THREADS": chosen} if chosen else None)
    assert done.stdout == f"True {expected}\n", done.stderr


@pytest.mark.mpi
def test_long_messages_travel_in_pieces(comm, monkeypatch):
    monkeypatch.setattr(comm_module, "LARGEST_MESSAGE", 13)  # even within a number
    assert len(comm_module.pieces(np.zeros(50))) == 31
    parts = [np.arange(50.0) + 50 * rank for rank in range(comm.size)]
    assert np.array_equal(comm.gather_arrays(parts[comm.rank]), np.arange(50 * comm.size))
    others = np.setdiff1d(np.arange(50 * comm.size), parts[comm.rank].astype(int))
    assert np.array_equal(Halo(comm, 50, others).extended(parts[comm.rank])[50:], others)


def test_a_message_past_2_gb_arrives_where_mpi_counts_in_32_bits():
    require(psutil.virtual_memory().available > 8e9, "8 GB of free memory")
    done = run(SOJOURN, "doctor", "--json", "-n", 2, "--large-message", env=library("openmpi"))
    checks = answer_of(done)["checks"]
    assert "2.1 GB arrived intact" in checks["messages"]["detail"]
    assert "Open MPI" in checks["mpi"]["detail"]


def test_doctor_tries_a_launch():
    done = run(SOJOURN, "doctor")
    assert done.returncode == 0
    assert "2 trial ranks found each other" in " ".join(done.stdout.split())


def test_doctor_warns_of_crowding_and_tells_cpus_apart():
    require(sys.platform == "linux", "Linux")
    script = (  # the whole of doctor would compile a solver for the other CPU
        "from sojourn.cli import checkup as c; from sojourn.cluster.comm import world\n"
        "w = world()\n"
        "found = c.cores(w).status, c.processors(w).detail\n"
        "if w.rank == 0: print(*found)"
    )
    checks, other = (sys.executable, "-P", "-c", script), ("-env", "NUMBA_CPU_NAME", "generic")
    words = *launcher("mpich"), 1, *checks, ":", "-n", 1, *other, *checks
    found = run(*words, preexec_fn=on_one_core).stdout
    assert found.startswith("warning") and "1 on generic" in found


def test_doctor_reports_a_launch_fault():
    done = run(*launcher("mpich"), 2, SOJOURN, "doctor", "--json", env=library("openmpi"))
    report = json.loads(done.stdout)
    assert (done.returncode, report["ok"]) == (2, False)
    assert "each is alone" in report["checks"]["ranks"]["detail"]


def test_two_hosts_over_tcp(tmp_path):
    ip, addresses = program("ip"), ["10.77.0.1", "10.77.0.2"]
    with namespace("a") as near, namespace("b") as far:
        ends = "wire", "netns", near, "type", "veth", "peer", "name", "wire", "netns", far
        run(ip, "link", "add", "name", *ends, check=True)
        for name, address in zip((near, far), addresses, strict=True):
            run(ip, "-n", name, "address", "add", f"{address}/24", "dev", "wire", check=True)
            run(ip, "-n", name, "link", "set", "wire", "up", check=True)
        until(lambda: all("state UP" in run(ip, "-n", n, "link").stdout for n in (near, far)))
        shell = tmp_path / "remote-shell"
        shell.write_text(
            f'#!/bin/sh\n[ "$1" = {addresses[1]} ] && name={far} || name={near}\nshift\n'
            f'exec {ip} netns exec $name sh -c "$*"\n'
        )
        shell.chmod(0o755)
        options = "-launcher", "rsh", "-launcher-exec", shell, "-iface", "wire"
        words = BIN / "mpiexec", *options, "-hosts", ",".join(addresses), "-n", 2, SOJOURN, *SMALL
        found = answer_of(run(*within(near), *words, env={"UCX_TLS": "tcp,self"}))
        sent = run(*within(far), "cat", "/sys/class/net/wire/statistics/tx_bytes").stdout
    assert (found["ranks"], found["cdf"]) == (2, pytest.approx([CDF_AT_5], abs=1e-9))
    assert int(sent) > 200_000  # starting up takes a tenth of that

"""The cache of compiled kernels: cold, shared, read-only, damaged, and on unlike CPUs."""

import os
import shutil
import sys

import pytest
from rigs import launcher, program, run

SCRIPT = """
import errno, fcntl, os, sys
from sojourn.cluster.comm import world
from sojourn.core.jit import kernel

@kernel
def double(x):
    return 2 * x

if "NO_LOCKS" in os.environ:  # as on Lustre without its flock option
    def flock(descriptor, how, real=fcntl.flock):
        if os.readlink(f"/proc/self/fd/{descriptor}").startswith(os.environ["SOJOURN_CACHE"]):
            raise OSError(errno.ENOSYS, "no locks")
        real(descriptor, how)
    fcntl.flock = flock

world().barrier()
for number in map(eval, sys.argv[1:]):
    assert double(number) == 2 * number
compiled = world().sum(len(double.stats.cache_misses))
if world().rank == 0:
    print(compiled)
"""
ALLOCATING = """
import numpy as np
from numba.core.runtime import rtsys
from sojourn.core.jit import kernel

@kernel
def room(count):
    return np.empty(count)

made = room(5)
made[:] = 2
print(made.sum(), rtsys._init)
"""


@pytest.fixture(scope="module")
def script(tmp_path_factory):
    path = tmp_path_factory.mktemp("kernels") / "doubling.py"
    path.write_text(SCRIPT)
    return path


def compilations(script, folder, *numbers, ranks=1, before=(), **variables):
    (folder / "node").mkdir(exist_ok=True)
    variables |= {"SOJOURN_CACHE": str(folder / "cache"), "TMPDIR": str(folder / "node")}
    done = run(*before, *launcher("mpich"), ranks, sys.executable, script, *numbers, env=variables)
    assert done.returncode == 0, done.stderr
    return int(done.stdout)


@pytest.fixture(scope="module")
def first_run(script, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cold")
    return folder, compilations(script, folder, 3, ranks=3)


@pytest.fixture
def warm(first_run, tmp_path):
    shutil.copytree(first_run[0] / "cache", tmp_path / "cache")
    return tmp_path


def test_a_loaded_kernel_allocates_without_compiling_numbas_runtime(tmp_path):
    path = tmp_path / "counting.py"
    path.write_text(ALLOCATING)
    cache = {"SOJOURN_CACHE": str(tmp_path / "cache")}
    said = [run(sys.executable, path, env=cache, check=True).stdout.split() for _ in range(2)]
    assert said == [["10.0", "True"], ["10.0", "False"]]


def test_one_rank_of_many_compiles(first_run):
    assert first_run[1] == 1


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_ranks_of_a_node_take_turns_without_shared_locks(script, tmp_path):
    assert compilations(script, tmp_path, 3, ranks=2, NO_LOCKS="1") == 1


def test_a_read_only_cache_is_read_and_the_rest_compiled_once(script, warm):
    files = sorted(warm.glob("cache/**/*"))
    for path in files:
        path.chmod(0o555)
    as_anyone = [program("setpriv"), "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    assert compilations(script, warm, 3, 0.5, ranks=2, before=as_anyone) == 1
    assert sorted(warm.glob("cache/**/*")) == files
    assert len(list(warm.glob("node/**/*.nbc"))) == 1


def test_another_cpu_has_its_own_code(script, warm):
    assert compilations(script, warm, 3, NUMBA_CPU_NAME="generic") == 1
    assert [len(list(cpu.glob("*.nbc"))) for cpu in warm.glob("cache/*")] == [1, 1]


def test_a_damaged_entry_is_compiled_again(script, warm):
    (entry,) = warm.glob("cache/**/*.nbc")
    entry.write_bytes(entry.read_bytes()[:100])
    assert compilations(script, warm, 3) == 1

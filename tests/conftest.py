import gc
import math

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile("thorough", settings.get_profile("seeded"), max_examples=2000)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--with-mpi", action="store_true", help="has no effect: all tests run")


def pytest_collection_finish():
    """Numba's compiler makes millions of objects. Spare it most of the collector's passes."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


def pytest_runtest_setup(item):
    for mark in item.iter_markers("mpi"):
        from sojourn.cluster.comm import world

        if world().size < (ranks := mark.kwargs.get("min_size", 1)):
            pytest.skip(f"this needs mpiexec -n {ranks}")
        if world().size > mark.kwargs.get("max_size", math.inf):
            pytest.skip("this is slow where ranks outnumber cores")


@pytest.fixture(autouse=True)
def quick_path():
    """Users get a warning. Here a new numba, or a helper that allocates, must not pass unseen."""
    from sojourn.core.progress import lost_shortcuts

    yield
    lost = list(lost_shortcuts.values())
    lost_shortcuts.clear()
    assert not lost


@pytest.fixture
def comm():
    """All ranks of the test run. Tests marked `mpi` run on 1, 2 and 3."""
    from sojourn.cluster.comm import world

    return world()


@pytest.fixture
def shared_path(comm, tmp_path):
    """A scratch folder that is the same on all ranks."""
    return comm.broadcast(tmp_path)

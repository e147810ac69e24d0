"""PETSc as the linear solver, against dense solves and closed forms."""

import importlib.util
import json
import sys

import numpy as np
import pytest
from rigs import library, require, run

import sojourn
from sojourn.cluster.comm import Comm, node_cpus
from sojourn.core.progress import Progress
from sojourn.engine.linear import direct, escalation, petsc
from sojourn.engine.linear.balance import Balance
from sojourn.engine.operators.arcs.operator import ArcOperator
from sojourn.engine.options import LinearOptions
from sojourn.statespace.arcs import ArcsBuilder
from sojourn.statespace.chain import Weights
from support import BIN, EXAMPLES

STATES = 300
CHOICES = [
    "",
    "-ksp_type gmres -sub_pc_factor_levels 1",
    "-pc_type sor",
    escalation.MULTIGRID,
    "-ksp_type preonly -pc_type redundant",
]


@pytest.fixture
def installed():
    require(importlib.util.find_spec("petsc4py"), "PETSc, from `make petsc`")


def random_chain(comm, classes=1):
    """Return arcs with self-loops and parallel ones, their dense D - R, and the owned rows."""
    random, size = np.random.default_rng(1), STATES // classes
    targets = np.repeat(np.arange(STATES), 5)
    steps = random.integers(0, size, (STATES, 5))
    steps[:, 0], steps[:, 1], steps[::7, 2] = 1, steps[:, 3], 0
    sources = targets // size * size + (targets + steps.ravel()) % size
    rates = random.uniform(0.01, 10, len(targets))
    dense = np.zeros((STATES, STATES))
    np.add.at(dense, (sources, targets), -rates)
    np.add.at(dense, (sources, sources), rates)
    cuts = [0, STATES] if comm.size == 1 else [0, *[100] * (comm.size - 1), STATES]  # some empty
    first, last = cuts[comm.rank : comm.rank + 2]
    builder = ArcsBuilder(comm, np.full(last - first, 5))
    builder.put(0, sources[5 * first : 5 * last], rates[5 * first : 5 * last])
    return builder.finish(), dense, slice(first, last)


def solved(comm, options="", progress=None, **limits):
    """Solve a system with a leak, and compare with the dense solution."""
    arcs, dense, mine = random_chain(comm)
    leak, inflow = np.arange(STATES) % 50 == 0, np.arange(STATES) % 3 * 1.0
    options = LinearOptions("petsc", petsc_options=options, **limits)
    found = Balance(
        ArcOperator(arcs, Weights.of(1.0 * leak[mine])), options, progress or Progress()
    ).solve(inflow[mine])
    expected = np.linalg.solve((dense + np.diag(leak)).T, inflow)
    assert found.solver == "petsc"
    assert comm.gather_arrays(found.values) * 2**found.powers == pytest.approx(expected, rel=1e-9)
    return found


@pytest.mark.mpi
@pytest.mark.parametrize("options", CHOICES)
def test_a_system_with_a_leak(installed, comm, options):
    progress = Progress()
    solved(comm, options, progress)
    assert not progress.warnings


@pytest.mark.mpi
@pytest.mark.parametrize("classes", [1, 3])
@pytest.mark.parametrize("options", CHOICES)
def test_a_singular_system(installed, comm, options, classes):
    arcs, dense, mine = random_chain(comm, classes)
    size = STATES // classes
    balance = Balance(ArcOperator(arcs), LinearOptions("petsc", petsc_options=options), Progress())
    found = balance.stationary(np.arange(STATES)[mine] // size, np.ones(arcs.rows))
    for at, shares in enumerate(comm.gather_arrays(found.values).reshape(classes, size)):
        block = dense[at * size : (at + 1) * size, at * size : (at + 1) * size]
        expected = np.linalg.solve((block + 1).T, np.ones(size))
        assert shares / shares.sum() == pytest.approx(expected, rel=1e-8)


@pytest.mark.mpi
def test_some_ranks_solve_without_the_others(installed, comm):
    group = comm.split(comm.rank == 0)
    solved(group if comm.rank else Comm())


@pytest.mark.mpi
def test_options_take_effect_and_unused_ones_are_named(installed, comm):
    progress = Progress()
    exact = solved(comm, "-ksp_type gmres -pc_type redundant -ksp_tpye cg", progress)
    assert exact.iterations < 10 < solved(comm, "-pc_type none").iterations
    tells = petsc.started_petsc().Sys.getVersion() >= (3, 23)
    assert progress.warnings == ["PETSc did not use these options: -ksp_tpye"] * tells


@pytest.mark.mpi
def test_no_result_without_convergence(installed, comm):
    with pytest.raises(sojourn.ConvergenceError, match="did not converge in 6 iterations"):
        solved(comm, max_iterations=6)


WALK = """ctmc
module m
  x : [0..1500]; y : [0..3];
  [] x<1500 -> 1+1/(x+1) : (x'=x+1);
  [] x>0 -> 1 : (x'=x-1);
  [] true -> 1+y : (y'=mod(y+1,4));
endmodule
"""
"""x has weights x + 1, and so the mean 1000."""


@pytest.mark.mpi
def test_auto_turns_to_multigrid_on_a_chain_that_mixes_slowly(
    installed, comm, shared_path, monkeypatch
):
    is_crowded = comm.size > node_cpus(comm)
    if not is_crowded:
        monkeypatch.setattr(direct, "MOST_TRANSITIONS", 0)
    if comm.rank == 0:
        (shared_path / "walk.sm").write_text(WALK)
    comm.barrier()
    found = sojourn.steady(shared_path / "walk.sm", "x", partition="stripes", lump="never")
    assert found.details["linear_solver"] == ("direct" if is_crowded else "petsc")
    assert found.measures["x"]["mean"] == pytest.approx(1000, rel=1e-8)


@pytest.mark.parametrize(
    "useless", ["-ksp_type richardson -ksp_richardson_scale 1e-9", "-pc_type x"]
)
def test_auto_goes_back_when_petsc_does_not_win(installed, tmp_path, monkeypatch, useless):
    monkeypatch.setattr(escalation, "MULTIGRID", useless)
    monkeypatch.setattr(escalation, "STEPS_BEFORE_MULTIGRID", 1)
    monkeypatch.setattr(escalation, "SLOW_PACE", np.inf)
    (tmp_path / "walk.sm").write_text(WALK.replace("1500", "150"))
    found = sojourn.steady(tmp_path / "walk.sm", "x", max_iterations=5000, lump="never")
    assert found.details["linear_solver"] == "bicgstab"
    assert found.details["iterations"] > 24  # the patience for 604 states
    assert found.measures["x"]["mean"] == pytest.approx(100, rel=1e-8)


def test_auto_leaves_petsc_alone_on_a_chain_that_mixes_quickly(monkeypatch):
    monkeypatch.delattr(petsc, "check_options")
    found = sojourn.steady(EXAMPLES / "tree.sm", "n1", constants={"N": 7}, lump="never")
    assert found.details["linear_solver"] == "bicgstab"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-ksp_type nonsense", "nonsense"),
        ("-ksp_max_it many", "many"),
        ("gmres", "follows no option"),
        ("-pc_type 'sor", "quotation"),
    ],
)
def test_bad_options_are_refused_before_any_work(installed, options, cause):
    with pytest.raises(sojourn.InputError, match=f"`petsc_options.*{cause}"):
        sojourn.steady(EXAMPLES / "voting.mod", linear_solver="petsc", petsc_options=options)


def test_options_need_the_solver():
    with pytest.raises(sojourn.InputError, match="needs `linear_solver='petsc'`"):
        LinearOptions(petsc_options="-pc_type sor")


def test_without_petsc_the_flag_says_how_to_install_it(monkeypatch):
    monkeypatch.setattr(petsc, "started_petsc", petsc.started_petsc.__wrapped__)
    monkeypatch.setitem(sys.modules, "petsc4py", None)
    with pytest.raises(sojourn.InputError, match="make petsc"):
        sojourn.steady(EXAMPLES / "tree.sm", "n1", constants={"N": 60}, linear_solver="petsc")


PASSAGE = [BIN / "sojourn", "passage", EXAMPLES / "tree.sm", "--const", "N=6", "--json"]
PASSAGE += ["--source", "start", "--target", "finish", "--times", "5", "--linear-solver", "petsc"]


def test_a_passage_on_two_ranks_keeps_petscs_output_apart(installed):
    options = "--moments", 1, "-n", 2, "--partition", "stripes", "--petsc-options", "-ksp_monitor"
    done = run(*PASSAGE, *options)
    found = json.loads(done.stdout)
    assert found["cdf"] == pytest.approx([0.9165421523992], abs=1e-9)
    assert found["moments"] == pytest.approx([2.3209915749203], rel=1e-9)
    assert "KSP Residual norm" in done.stderr


def test_petsc_built_with_another_mpi_is_refused(installed):
    done = run(*PASSAGE, env=library("openmpi"))
    assert done.returncode == 2
    assert "build it again" in done.stderr

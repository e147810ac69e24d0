"""Steps against SciPy: in both forms, in shared memory, by messages, and with both at once."""

import gc
import resource
import time
from pathlib import Path

import numpy as np
import pytest
from arc_lists import as_arcs, as_links, lattice, tangle
from dense import prism
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from random_operators import FORMS, random_operator
from scipy import sparse, stats

import sojourn
from sojourn.cluster.comm import Comm
from sojourn.cluster.team import Team
from sojourn.core.errors import InputError
from sojourn.core.precision import ROUNDING
from sojourn.core.simd import LANES
from sojourn.engine.operators.arcs import segments
from sojourn.engine.operators.arcs.operator import ArcOperator
from sojourn.engine.operators.blocks.operator import BlockOperator
from sojourn.engine.operators.stepper import DROPPED, MASS, OBSERVED, Recurrence
from sojourn.statespace.chain import Weights

pytestmark = pytest.mark.mpi


@pytest.fixture(params=["shared", "messages", "two nodes"])
def ranks(request, comm, monkeypatch):
    """The two nodes are the even and the odd ranks."""
    if request.param != "shared" and comm.size < (2 if request.param == "messages" else 3):
        pytest.skip("one rank has one way, and two have two")
    monkeypatch.setenv("SOJOURN_SHARED_MEMORY", str(int(request.param != "messages")))
    ranks = Comm(comm.raw)
    if request.param == "two nodes":
        ranks.node = comm.split(comm.rank % 2)
    return ranks


@pytest.fixture(params=[0, 100, 2500], ids=["arcs", "short blocks", "long blocks"])
def block(request):
    return request.param


class Rig:
    """A stepper with one observable, beside its matrix in SciPy. Without a `block`, on arcs."""

    def __init__(self, comm, size, sources, ends, rates, cuts=None, copies=None, block=0):
        sources, ends, rates = (part[sources != ends] for part in (sources, ends, rates))
        cuts = np.arange(comm.size + 1) * size // comm.size if cuts is None else cuts
        self.mine, self.observable = slice(*cuts[comm.rank :][:2]), np.arange(size) % 5.0
        given = size, sources, ends, rates, comm, cuts
        operator = BlockOperator(as_links(*given, block)) if block else ArcOperator(as_arcs(*given))
        self.matrix = operator.step_matrix([self.observable[self.mine]], copies)
        self.stepper = self.matrix.stepper(has_total=True)
        flows = sparse.csr_array((rates / self.matrix.rate, (ends, sources)), (size, size))
        self.change = flows - sparse.diags_array(flows.sum(axis=0))

    def start(self, x):
        sums = self.stepper.start(Weights.of(x[self.mine]))
        self.check(sums[0], x)

    def follow(self, x, steps):
        for sums in self.stepper.advance(steps, 0.0):
            x = x + self.change @ x
            self.check(sums, x)
        np.testing.assert_allclose(self.stepper.vector, x[self.mine], rtol=1e-11, atol=1e-240)
        return x

    def check(self, sums, x):
        expected = x.sum(), x @ self.observable
        np.testing.assert_allclose(sums[[MASS, OBSERVED]], expected, rtol=1e-11, atol=0)


def line(size):
    return np.arange(size - 1), np.arange(1, size), np.ones(size - 1)


def unit(size, state=0):
    return 1.0 * (np.arange(size) == state)


def grid(*shape):
    return np.prod(shape), *lattice(shape, [1, 2, 3], [2, 0.5, 1])


@pytest.mark.parametrize("size", [2, 9, 255, 257, 1023, 1025, 3000])
def test_steps_of_a_tangle_with_parallel_arcs(ranks, block, size):
    random = np.random.default_rng(size)
    rig, x = Rig(ranks, size, *tangle(random, size, 3, 2), block=block), random.random(size)
    rig.start(x)
    rig.follow(rig.follow(x, 3), 20)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, 2**32), FORMS, st.booleans())
def test_random_chains_step_within_their_bound(ranks, seed, form, is_backward):
    """Forwards they leak, and some states twice. The reference has longer numbers."""
    random = np.random.default_rng(seed)
    operator, _, moves, own = random_operator(ranks, form, random)
    operator.drop_loops()
    size, moves = len(moves), moves.astype(np.longdouble)
    leaky = random.integers(size, size=0 if is_backward else size // 2)
    leak = Weights(leaky, random.choice([0.1, 5.0], len(leaky)))
    is_mine = (own.start <= leaky) & (leaky < own.stop)
    operator = operator.with_leak(Weights(leaky[is_mine] - own.start, leak.values[is_mine]))
    exits = moves.sum(axis=1) + leak.dense(size)
    if is_backward:
        operator, moves = operator.transposed(), moves.T
    assert operator.fastest_exit() == pytest.approx(exits.max(), rel=1e-14, abs=0)
    matrix, x = operator.step_matrix([operator.leak]), random.random(size) ** 20
    stepper = matrix.stepper()
    stepper.start(x[own])
    for _ in range(2):
        [sums] = stepper.advance(1, 0.0)
        kept, inflow = x * (1 - exits / matrix.rate), x @ moves / matrix.rate
        allowed = matrix.roundings * ROUNDING * (x + inflow)
        x = ranks.gather_arrays(stepper.vector)
        assert np.all(np.abs(x - (kept + inflow)) <= allowed)
        expected = x.sum(), x @ leak.dense(size)
        np.testing.assert_allclose(sums[[MASS, OBSERVED]], expected, rtol=1e-13, atol=0)


@pytest.mark.parametrize("idle", [0, 1, 2])
def test_a_rank_may_have_no_rows(ranks, block, idle):
    counts = 400 * (np.arange(ranks.size) != idle) if ranks.size > 1 else [400]
    size, cuts = sum(counts), np.append(0, np.cumsum(counts))
    rig = Rig(ranks, size, *tangle(np.random.default_rng(1), size, 2, 1), cuts, block=block)
    rig.start(unit(size))
    rig.follow(unit(size), 20)


@pytest.mark.parametrize("block", [0, 7600])
def test_many_chunks_and_tiles_that_read_too_many_to_list(ranks, block):
    size, sources, ends, rates = grid(70, 76, 100)
    spokes = np.arange(1, size, 300)
    arcs = np.append(sources, spokes), np.append(ends, 0 * spokes), np.append(rates, 0 * spokes + 1)
    rig, x = Rig(ranks, size, *arcs, block=block), unit(size, spokes[700])
    assert ranks.any(rig.matrix.tiles.always_due[0])
    rig.start(x)
    rig.follow(x, 18)


@pytest.mark.parametrize("distinct", [60_000, 70_000])
def test_too_many_patterns_on_one_rank_keep_the_masks(ranks, distinct):
    size = 3 * 72_000
    sources, ends, rates = line(size)
    rates[:distinct] += np.random.default_rng(2).random(distinct)
    rig, x = Rig(ranks, size, sources, ends, rates), np.ones(size)
    has_masks = ranks.any(rig.matrix.arcs.segments.masks is not None)
    assert has_masks == (distinct > segments._MOST_PATTERNS)
    rig.start(x)
    rig.follow(x, 2)


@pytest.mark.parametrize("block", [0, 1, 100, 20_000])
def test_a_long_row_is_summed_within_its_bound(ranks, block):
    """Added one by one, each of the small terms would be lost."""
    size = 20_000
    spokes = np.arange(1, size), np.zeros(size - 1, int), np.ones(size - 1)
    rig = Rig(ranks, size, *spokes, block=block)
    x = np.append(1.0, np.full(size - 1, 1e-16))
    rig.start(x)
    rig.stepper.advance(1, 0.0)
    found = ranks.gather_arrays(rig.stepper.vector)[0]
    assert abs(found - 1 - x[1:].sum() / rig.matrix.rate) <= rig.matrix.roundings * ROUNDING
    assert rig.matrix.roundings * ROUNDING < (2e-13 if block == 1 else 1e-13)


def test_the_chunks_follow_moving_mass(ranks, block, monkeypatch):
    monkeypatch.setattr("sojourn.engine.operators.stepping.stepper.SUM_ROWS", 64)
    size, steps, stride = 40_000, 160, 100
    sources = np.arange(size - stride)
    rig = Rig(ranks, size, sources, sources + stride, np.ones(len(sources)), block=block)
    rig.start(unit(size))
    sums = rig.stepper.advance(steps, 1e-30)
    expected = stats.binom.pmf(np.arange(size) / stride, steps, 1 / rig.matrix.rate)
    np.testing.assert_allclose(sums[:, MASS], 1.0, rtol=1e-13, atol=0)
    np.testing.assert_allclose(rig.stepper.vector, expected[rig.mine], rtol=1e-9, atol=1e-26)
    assert 0 < sums[:, DROPPED].sum() < steps * 1e-30
    assert rig.stepper.step_seconds() < rig.matrix.product_seconds / (3 if block else 5)
    if rig.matrix.team.comm.size == ranks.size > 1:
        held = np.flatnonzero(expected > 1e-33) // (LANES * rig.matrix.tiles.slices)
        assert all(held[0] <= cut <= held[-1] + 2 for cut in rig.stepper._state.cuts[1:-1])


def test_a_recurrence_goes_on_from_two_vectors_after_an_overflow(ranks, block):
    size, *arcs = grid(11, 13, 17)
    rig, random = Rig(ranks, size, *arcs, block=block), np.random.default_rng(3)
    rig.stepper.start(Weights.of(np.full(size, np.inf)[rig.mine]))
    rig.stepper.advance(2, 0.0)
    x, before, total = unit(size, 5), -unit(size, size - 1), np.zeros(size)
    sums = rig.stepper.start(Weights.of(x[rig.mine]), 7, Weights.of(before[rig.mine]))
    rig.check(sums[0], x)
    momenta, gains, weights = random.random(20), random.random(20), random.random((20, 2))
    rig.stepper.advance(20, 0.0, Recurrence(momenta, gains, weights, 10.0))
    for momentum, gain, (of_old, of_new) in zip(momenta, gains, weights, strict=True):
        x, before = x + momentum * (x - before) + gain * (rig.change @ x), x
        total += of_old * before + of_new * x
    np.testing.assert_allclose(rig.stepper.vector, x[rig.mine], rtol=0, atol=1e-13)
    np.testing.assert_allclose(rig.stepper.total, total[rig.mine], rtol=0, atol=1e-13)


@pytest.mark.mpi(min_size=2)
def test_a_late_rank_holds_up_no_step_and_changes_no_bit(comm, monkeypatch):
    size, *arcs = grid(20, 20, 20)
    rig, found = Rig(comm, size, *arcs), []
    reach, board = rig.stepper._reach, rig.stepper._state.board

    def reach_last(run, end, requests):
        deadline = time.monotonic() + 60
        while comm.rank and board[0] < end:
            assert time.monotonic() < deadline
            time.sleep(1e-3)
        reach(run, end, requests)

    for way in (reach, reach_last):
        monkeypatch.setattr(rig.stepper, "_reach", way)
        rig.start(unit(size))
        found.append(rig.stepper.advance(100, 1e-20).tolist())
    assert found[0] == found[1]


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("least", [1, 1 << 30])
def test_large_vectors_keep_their_values_while_ranks_let_go_of_them(comm, monkeypatch, least):
    monkeypatch.setattr("sojourn.engine.operators.stepping.stepper._LARGE_VECTOR", least)
    monkeypatch.setattr("sojourn.engine.operators.stepping.stepper.use_huge_pages", lambda _: True)
    size = 300_000
    rig, x = Rig(comm, size, *line(size), block=size), np.arange(size) % 7.0
    rig.start(x)
    rig.follow(x, 3)


def test_copies_share_steps_and_then_go_on_alone(comm, block):
    size, *arcs = grid(10, 20, 20)
    team = Team.of_node(comm)
    rig = Rig(Comm(), size, *arcs, copies=team, block=block)
    rig.start(unit(size))
    x = rig.follow(unit(size), 30)
    assert rig.stepper.ranks.size == comm.size
    team.disband()
    rig.follow(x, 5 + comm.rank)


@pytest.mark.parametrize("method", ["uniformization", "polynomial"])
@pytest.mark.parametrize("size", [9_900, 10_100])
def test_one_rank_asks_a_small_chain_about_later_times(comm, method, size):
    """It has one arc a state, so these sizes lie on both sides of sharing its steps."""
    model = prism(f"module m\nx : [0..{size}];\n[] x<{size} -> 1 : (x'=x+1);\nendmodule")
    result = sojourn.passage(model, target=f"x={size}", times=[size - 200], method=method)
    for time_asked in [size - 200] + [size + 100] * (comm.rank == comm.size - 1):
        expected = stats.gamma.cdf(time_asked, size)
        assert result.cdf(time_asked) == pytest.approx(expected, rel=0, abs=1e-9)


def shared_mappings():
    gc.collect()
    return Path("/proc/self/maps").read_text().count("memfd:sojourn")


@pytest.mark.mpi(min_size=2)
def test_shared_memory_goes_with_the_stepper(comm):
    before, rig = shared_mappings(), Rig(comm, 1000, *line(1000))
    assert shared_mappings() == before + 3
    del rig
    assert shared_mappings() == before


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("fault", ["nameless_file", "open", "limit"])
def test_ranks_that_cannot_share_memory_send_messages(comm, monkeypatch, fault):
    def refuse(*_):
        raise PermissionError

    with monkeypatch.context() as patch:
        if fault == "limit" and comm.rank == 1:
            patch.setattr(resource, "getrlimit", lambda _: (1 << 40, 1 << 40))
        elif fault != "limit" and comm.rank == (fault == "open"):
            patch.setattr(f"{'os' if fault == 'open' else 'sojourn.cluster.team'}.{fault}", refuse)
        assert Team.of_node(comm).comm.size == 1
    assert Team.of_node(comm).comm.size == comm.size


@pytest.mark.mpi(min_size=2)
def test_a_bad_switch_is_refused(comm, monkeypatch):
    monkeypatch.setenv("SOJOURN_SHARED_MEMORY", "no")
    with pytest.raises(InputError, match="give 0 or 1"):
        Team.of_node(comm)

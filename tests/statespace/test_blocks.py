"""The generator of blocks, held to the stored arcs entry for entry."""

import itertools
import math
import random
from dataclasses import replace

import numpy as np
import pytest
from arc_lists import dense_rates
from block_chains import block_chain, link_entries
from dense import prism
from hypothesis import given
from hypothesis import strategies as st
from random_models import random_condition, random_model

from sojourn.cluster.comm import world
from sojourn.core.errors import InputError
from sojourn.statespace.blocks import firing, linking, ordering, pool, search
from sojourn.statespace.blocks.firing import Unsuited
from sojourn.statespace.blocks.footprints import footprints_of
from sojourn.statespace.blocks.signatures import signature
from sojourn.statespace.compiler.native import NativeModel
from sojourn.statespace.evaluate import evaluate
from sojourn.statespace.generator.assembly import compiled
from sojourn.statespace.generator.expander import Expander
from sojourn.statespace.generator.generate import generate
from sojourn.statespace.layout import Layout
from sojourn.statespace.reduction.reduce import reduce_model

pytestmark = pytest.mark.mpi


@pytest.fixture(autouse=True, scope="module")
def tiny_thresholds():
    """Let small models share out their search, and outgrow each table."""
    with pytest.MonkeyPatch.context() as patch:
        for module, name in [
            (search, "WIDE_FRONTIER"),
            (search, "FIRST_ROOM"),
            (firing, "FIRST_ARCS"),
            (linking, "BATCH_LINKS"),
        ]:
            patch.setattr(module, name, 2)
        patch.setattr(search, "ROUND_EFFORT", 100)
        patch.setattr(ordering, "BLOCKS_PER_TRIAL", 1)
        yield


def cuts_of(model):
    names = [variable.name for variable in model.variables]
    sizes = range(len(names) + 1)
    return [cut for size in sizes for cut in itertools.combinations(names, size)]


def assert_same_chain(blocks, arcs):
    comm = arcs.comm
    states = [comm.gather_arrays(c.layout.values(c.keys[:])).tolist() for c in (blocks, arcs)]
    assert sorted(states[0]) == states[1]
    number = {tuple(state): at for at, state in enumerate(states[1])}
    places = np.array([number[tuple(state)] for state in states[0]])
    sources, ends, rates = link_entries(blocks.arcs)
    found = np.zeros((arcs.states, arcs.states))
    np.add.at(found, (places[sources], places[ends]), rates)
    np.testing.assert_allclose(found, dense_rates(arcs.arcs), rtol=1e-14, atol=0)
    starts = [comm.gather_arrays(c.initial.dense(len(c.keys))) for c in (blocks, arcs)]
    np.testing.assert_allclose(starts[0], starts[1][places], rtol=1e-14, atol=0)
    assert blocks.deadlocks == arcs.deadlocks
    assert bool(blocks.warnings) == bool(arcs.warnings)
    assert blocks.seen_vanishing == arcs.seen_vanishing
    return places


def errors_within_reach(model, stop):
    """Return the message of each faulty state that transitions without a fault lead to."""
    comm, layout = world(), Layout(model.variables)
    code = compiled(comm, model, [], stop, None)
    immediate = [command for command in model.commands if command.immediate]
    timed = [footprint.activity for footprint in footprints_of(model)]
    models = [model, *(replace(model, activities=(one, *immediate)) for one in timed)]
    expanders, messages = [Expander(NativeModel(m, layout, code.stop)) for m in models], set()
    pending = comm.gather_arrays(layout.pack(code.layout.values(code.seeds))).tolist()
    seen = set(map(tuple, pending))
    while pending:
        state = np.array([pending.pop()])
        for expander in expanders:
            try:
                new = set(map(tuple, expander.expand(state).keys.tolist())) - seen
                seen |= new
                pending += new
            except InputError as error:
                messages.add(str(error))
    return messages


@given(st.integers(0, 2**32))
def test_blocks_have_the_arcs_or_the_error_of_a_random_model(seed):
    draws = random.Random(seed)
    model = random_model(draws)
    stop = random_condition(draws, model.variables) if draws.random() < 0.4 else None
    cuts = draws.sample(cuts_of(model), 3)
    try:
        arcs = generate(world(), model, stop=stop)
    except InputError as error:
        for cut in cuts:
            with pytest.raises(InputError) as raised:
                block_chain(world(), model, cut, stop)
            assert str(raised.value) == str(error) or str(raised.value) in errors_within_reach(
                model, stop
            )
        return
    for cut in [*cuts, None]:
        blocks = block_chain(world(), model, cut, stop)
        places = assert_same_chain(blocks, arcs)
        condition = random_condition(draws, model.variables)
        found, expected = (world().gather_arrays(c.values(condition, "")) for c in (blocks, arcs))
        assert np.array_equal(found, expected[places])


def test_every_cut_of_a_model_with_counted_copies():
    unit = "x# : [0..2]; [] x#<2 -> 1+load : (x#'=x#+1); [fix] true -> (x#'=max(x#-1,0));"
    text = "".join(f"module m{i} {unit.replace('#', str(i))} endmodule\n" for i in range(3))
    model = prism(
        f"{text} module crew load : [0..2]; [fix] true -> (load'=mod(load+1,3)); endmodule"
    )
    model = reduce_model(model, [model.parse("x0+x1+x2", "")]).model
    assert model.copies
    arcs = generate(world(), model)
    for cut in cuts_of(model):
        assert_same_chain(block_chain(world(), model, cut), arcs)


def test_a_long_queue_counts_fastest_whatever_the_order_of_the_file():
    text = "module m stage : [0..9]; queue : [0..99]; on : bool; [] stage<9 -> (stage'=stage+1);"
    text += "[] true -> (on'=!on); [] queue<99 -> (queue'=queue+1); endmodule"
    model = prism(text)
    chain = block_chain(world(), model, ["stage"])
    assert len(chain.arcs.matrices.runs) == 5
    assert_same_chain(chain, generate(world(), model))


def test_two_negative_factors_are_left_to_arcs():
    model = prism("module m x : [0..1]; y : [0..1]; [] y=0 -> (x-2)*(y-2) : (y'=1); endmodule")
    with pytest.raises(Unsuited):
        block_chain(world(), model, ["x"])


def test_a_state_with_more_arcs_than_the_first_buffer_holds():
    flip = "module m# b# : bool; [go] !b# -> 1 : (b#'=false) + 1 : (b#'=true); endmodule\n"
    gate = "module gate open : bool init true; [go] open -> (open'=false); endmodule\n"
    model = prism(gate + "".join(flip.replace("#", str(i)) for i in range(16)))
    for cut in (["open"], [f"b{i}" for i in range(16)]):
        assert block_chain(world(), model, cut).states == 2**16 + 1


@given(st.integers(0, 2**32))
def test_blocks_of_one_signature_agree_on_an_expression(seed):
    draws = random.Random(seed)
    variables = [replace(v, high=min(v.high, v.low + 2)) for v in random_model(draws).variables]
    draws.shuffle(variables)
    grids = np.meshgrid(*(np.arange(v.low, v.high + 1) for v in variables), indexing="ij")
    count = draws.randrange(len(variables) + 1)
    blocks = math.prod(grids[0].shape[:count])
    columns = {v.name: grid.reshape(blocks, -1) for v, grid in zip(variables, grids, strict=True)}
    expr = random_condition(draws, variables, depth=3)
    needed = signature([expr], [v.name for v in variables[:count]])
    known = {}
    for block, values in enumerate(evaluate(expr, columns).tolist()):
        key = tuple(evaluate(part, columns)[block, 0] for part in needed)
        assert known.setdefault(key, values) == values


def test_a_signature_adds_up_what_it_can():
    model = prism("module m a : [0..3]; x : [0..3]; b : [0..3]; endmodule")
    (needed,) = signature([model.parse("a + x > 3 - b", "")], {"a", "b"})
    assert abs(evaluate(needed, {"a": np.array(1), "b": np.array(2)})) == 3


def test_ranks_unite_their_pools(comm):
    rows = np.array([[1, 2], [comm.rank, 7], [1, 2]])
    own, numbers = pool.with_rows(pool.pool_of_nothing(), rows)
    whole, renamed = pool.united(comm, own)
    starts, words = whole.members()
    assert whole.count == 2 + comm.size
    assert [words[starts[k] : starts[k + 1]].tolist() for k in renamed[numbers]] == rows.tolist()

import json
import math

import jani_models as jani
import numpy as np
import petri_nets
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import linalg

import sojourn
from sojourn import InputError, NotApplicable
from support import EXAMPLES, ROOT, call_sojourn

ASSEMBLY = ROOT / "tests" / "cases" / "assembly.pnpro"
ASSEMBLY_RATES = {"machine": 1.26104997294, "load": 1.00883997835, "rework": 0.252209994588}
SWITCH = """ctmc
const double down = 3;
module a  on : bool init false;
  [start] !on -> 1 : (on'=true);  [stop] on -> down : (on'=false);
  [ping] on -> 2 : true + 3 : true;
endmodule
module b  throughput : [0..1];
  [ping] true -> 0.5 : (throughput'=1-throughput);  [tick] true -> 7 : true;
endmodule
"""
"""It is on for a quarter of the time in the long run, and for (1 - exp(-4 t)) / 4 at time t."""
LAMP = r"""\model{ %s \statevector{ \type{short}{ x } } \initial{ x = 0; }
  \transition{on}{ \condition{ x == 0 } \action{ next->x = 1; } %s }
  \transition{off}{ \condition{ x == 1 } \action{ next->x = 0; } %s } %s }"""


@pytest.fixture
def saved(shared_path, comm):
    def save(name, text):
        if comm.rank == 0:
            (shared_path / name).write_text(text)
        return comm.broadcast(shared_path / name)

    return save


def means(result):
    return [found["mean"] for found in result.measures.values()]


def throughputs(*names):
    return [f"throughput({name})" for name in names]


@pytest.mark.mpi
@pytest.mark.parametrize("options", [{}, {"lump": "always"}, {"by_state": True}])
def test_timed_and_immediate_transitions_of_a_net(comm, options):
    asked, exact = (
        throughputs(*ASSEMBLY_RATES),
        pytest.approx([*ASSEMBLY_RATES.values()], rel=1e-10),
    )
    found = sojourn.steady(ASSEMBLY, asked, comm=comm, **options)
    assert means(found) == exact
    assert all(m["variance"] is None and m["error_bound"] < 1e-9 for m in found.measures.values())
    found = sojourn.transient(ASSEMBLY, asked, [0, 100], comm=comm, **options)
    assert [mean[0] for mean in means(found)] == pytest.approx([0, 1.5, 0], abs=1e-12)
    assert [mean[1] for mean in means(found)] == exact


@given(st.integers(0, 10**9))
def test_random_nets_agree_with_dense_solves_within_their_bounds(tmp_path_factory, seed):
    random = np.random.default_rng(seed)
    game = petri_nets.random_game(random)
    for move in game.moves:  # immediate moves that go backwards make cycles
        move.priority = move.priority or int(random.random() < 0.1)
    try:
        _, generator, start = game.chain()
    except TimeoutError:
        assume(False)
    assume(1 < len(start) < 150)
    path = tmp_path_factory.getbasetemp() / "random.pnpro"
    path.write_text(petri_nets.as_pnpro(game))
    rates, times = game.firing_rates(), [0.0, 0.4, 3.0]
    limit = linalg.expm(generator.toarray())
    for _ in range(30):
        limit = limit @ limit
        limit /= limit.sum(axis=1, keepdims=True)
    shares = start @ np.array([*(linalg.expm(generator.toarray() * t) for t in times), limit])
    over_time = sojourn.transient(path, throughputs(*rates), times).measures.values()
    long_run = sojourn.steady(path, throughputs(*rates)).measures.values()
    for rate, early, late in zip(rates.values(), over_time, long_run, strict=True):
        exact, rounding = shares @ rate, 1e-13 * (1 + rate.max())
        assert np.abs(early["mean"] - exact[:-1]).max() <= early["error_bound"] + rounding
        assert abs(late["mean"] - exact[-1]) <= late["error_bound"] + rounding
        assert max(early["error_bound"], late["error_bound"]) < 1e-8


@pytest.mark.mpi
def test_actions_count_when_synchronised_and_as_self_loops(comm, saved):
    asked = {"ping": "throughput(ping)", "tick": 'throughput("tick")', "variable": "throughput"}
    asked["profit"] = "2*(throughput(start) + throughput(stop)/4) - throughput(tick) + (on ? 8 : 0)"
    path = saved("switch.sm", SWITCH)
    assert means(sojourn.steady(path, asked, comm=comm)) == pytest.approx([0.625, 7, 0.5, -3.125])
    found = sojourn.transient(path, "throughput(ping)", [0.3], comm=comm)
    assert means(found)[0] == pytest.approx([0.625 * -math.expm1(-1.2)], rel=1e-9)
    assert found.details["states"] == 2


def test_an_action_goes_by_its_name_after_renaming(saved):
    path = saved("switch.sm", SWITCH + "system (a || b) {start<-change, stop<-change} endsystem")
    assert means(sojourn.steady(path, "throughput(change)")) == pytest.approx([1.5])


def test_copies_are_counted_only_if_the_action_treats_them_alike(saved):
    text = "ctmc module m0 x0 : bool; [] x0 -> 3:(x0'=false); [a0] !x0 -> 1:(x0'=true); endmodule"
    text += "".join(f" module m{k} = m0 [x0=x{k}, a0=a{k}] endmodule" for k in range(1, 5))
    path = saved("copies.sm", text)
    found = sojourn.steady(path, "+".join(throughputs("a0", "a1", "a2", "a3", "a4")))
    assert (means(found), found.details["states"]) == (pytest.approx([3.75]), 6)
    assert means(sojourn.steady(path, ["throughput(a1)", "x0&x1&x2"])) == pytest.approx(
        [0.75, 1 / 64]
    )


def test_a_region_of_an_endless_net_bounds_an_immediate_throughput(saved):
    moves = [
        petri_nets.Move("come in", 2.0, gives={"door": 1}),
        petri_nets.Move("stay", 3.0, {"door": 1}, {"hall": 1}, priority=1),
        petri_nets.Move("balk", 1.0, {"door": 1}, priority=1),
        petri_nets.Move("go-on", 1.0, {"hall": 1}, servers=np.inf),
    ]
    path = saved("hall.pnpro", petri_nets.as_pnpro(petri_nets.Game({"door": 0, "hall": 0}, moves)))
    found = sojourn.transient(path, throughputs('"come in"', "balk", "go-on"), [1])
    assert np.ravel(means(found)) == pytest.approx([2, 0.5, 1.5 * -math.expm1(-1)], rel=1e-9)
    assert not found.details["whole_chain"]


def test_sweeps_stored_chains_and_files(tmp_path, saved):
    sweep = sojourn.steady(saved("switch.sm", SWITCH), "throughput(stop)", vary="down=1:3")
    assert sweep.to_arrays()["mean(throughput(stop))"] == pytest.approx([1 / 2, 2 / 3, 3 / 4])
    sojourn.explore(ASSEMBLY, output=tmp_path / "chain.h5")
    asked = [tmp_path / "chain.h5", "--measure", "throughput(rework)", "--times", "100"]
    shown = call_sojourn("transient", *asked).stdout
    assert "0.2522" in shown
    assert "variance" not in shown
    (found,) = json.loads(call_sojourn("transient", *asked, "--json").stdout)["measures"].values()
    assert (found["mean"], found["variance"]) == (pytest.approx([0.252209994588]), [None])


def test_simulation_gives_a_timed_throughput_and_refuses_an_immediate_one():
    simulated = {"times": [30], "method": "simulation", "samples": 4000}
    (found,) = sojourn.transient(ASSEMBLY, "throughput(load)", **simulated).measures.values()
    assert abs(found["mean"][0] - ASSEMBLY_RATES["load"]) < 2 * found["half_width"][0] < 0.05
    with pytest.raises(NotApplicable, match=r"throughput\(rework\), as that .* immediate"):
        sojourn.transient(ASSEMBLY, "throughput(rework)", **simulated)


def test_priorities_and_negative_rates_shut_firings_out(saved):
    more = r"\transition{idle}{ \rate{ 5 } } \transition{never}{ \rate{ -x - 1 } }"
    path = saved("lamp.mod", LAMP % ("", r"\rate{1}", r"\rate{3} \priority{2}", more))
    with pytest.warns(sojourn.SojournWarning):
        found = sojourn.steady(path, throughputs("on", "off", "idle", "never"))
    assert means(found) == pytest.approx([0.75, 0.75, 3.75, 0])


def test_a_function_of_the_model_keeps_its_name(saved):
    header = r"\header{ double throughput(int n) { return 12 * n; } }"
    path = saved("lamp.mod", LAMP % (header, r"\rate{1}", r"\rate{3}", ""))
    assert means(sojourn.steady(path, "throughput(x)")) == pytest.approx([3])


def test_general_delays_have_a_throughput_in_the_long_run_only(saved):
    delay = r"\sojourntimeLT{ return detLT(%s, s); }"
    path = saved("lamp.mod", LAMP % ("", delay % 1, delay % 3, ""))
    assert means(
        sojourn.steady(path, ["throughput(on)", "8*throughput(off) + x"])
    ) == pytest.approx([0.25, 2.75])
    with pytest.raises(NotApplicable, match="only in the long run"):
        sojourn.transient(path, "throughput(on)", [1])
    with pytest.raises(NotApplicable, match="whose delay is 0"):
        sojourn.steady(saved("flash.mod", LAMP % ("", delay % 0, delay % 3, "")), "throughput(on)")


@pytest.mark.parametrize("is_open", [False, True])
def test_an_immediate_action_is_counted_unless_a_choice_is_open(tmp_path, is_open):
    def moving(start, end, **more):
        return jani.edge(jani.to(x=end), guard=jani.op("=", "x", start), **more)

    edges = [moving(0, 1, rate=2, action="go"), moving(1, 2, action="on"), moving(2, 0)]
    edges += [moving(1, 2)] * is_open
    data = jani.model([jani.automaton("A", *edges)], [jani.counter("x", 2)], "ma")
    data["actions"] = [{"name": name} for name in ("go", "on")]
    data["system"]["syncs"] = [{"synchronise": [name], "result": name} for name in ("go", "on")]
    path = jani.saved(tmp_path, data)
    assert means(sojourn.steady(path, "throughput(go)")) == pytest.approx([2])
    if is_open:
        with pytest.raises(NotApplicable, match=r"throughput\(on\) may depend on which"):
            sojourn.steady(path, "throughput(on)")
    else:
        assert means(sojourn.steady(path, "throughput(on)")) == pytest.approx([2])


@pytest.mark.parametrize(
    ("model", "measure", "message"),
    [
        (ASSEMBLY, "throughput(machin)", "did you mean 'machine'"),
        (ASSEMBLY, "throughput(x)", "has load, machine, accept, rework"),
        (ASSEMBLY, "throughput()", "expected the name of a transition"),
        (ASSEMBLY, "throughput(load", r"expected '\)'"),
        (ASSEMBLY, "loaded / throughput(load)", "combine their means"),
        (ASSEMBLY, "throughput(load) * throughput(load)", "combine their means"),
        (ASSEMBLY, "throughput(load) > 1", "combine their means"),
        (EXAMPLES / "shop.toml", "throughput(app)", "a network has none"),
        (sojourn.from_generator([[-1, 1], [2, -2]]), "throughput(a)", "none with a name"),
    ],
)
def test_a_measure_without_a_meaning_is_refused(model, measure, message):
    with pytest.raises(InputError, match=message):
        sojourn.steady(model, measure)


def test_a_throughput_is_no_condition():
    with pytest.raises(InputError, match="not a property of a state"):
        sojourn.passage(ASSEMBLY, target="throughput(load) > 1")

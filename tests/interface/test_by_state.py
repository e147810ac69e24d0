import csv
import json

import h5py
import numpy as np
import pytest
from dense import generator, prism, stationary
from scipy import linalg, sparse, stats

import sojourn
from sojourn import InputError, LimitError
from sojourn.engine.questions.transient import by_state as state_vectors
from support import call_sojourn

Q = np.array([[-1.0, 1, 0], [2, -3, 1], [0, 2, -2]])
TWINS = """ctmc
module one a: bool init false; [] !a -> 1:(a'=true); [] a -> 3:(a'=false); endmodule
module two = one [a=b] endmodule
module idle n: [-1..0] init 0; [] true -> 1:(n'=-1-n); endmodule
"""


def check(table, expected, most=1e-9):
    assert table["probabilities"].shape == np.shape(expected)
    assert (np.abs(table["probabilities"] - expected) <= table["error_bounds"] + 1e-15).all()
    assert table["error_bounds"].max() <= most


def queue(size, up=1.0, down=2.0):
    return sparse.diags_array([np.full(size - 1, down), np.full(size - 1, up)], offsets=[-1, 1])


@pytest.mark.mpi
@pytest.mark.parametrize("partition", ["auto", "random"])
def test_no_state_is_lost_to_symmetry_lumping_or_idle_variables(partition):
    def product(up, low):
        return np.kron(np.kron([1 - up, up], [1 - up, up]), [low, 1 - low])

    options = {"by_state": True, "lump": "always", "partition": partition}
    steady = sojourn.steady(prism(TWINS), "a & b", **options)
    check(steady.by_state, product(0.25, 0.5))
    assert {name: column.tolist() for name, column in steady.by_state["states"].items()} == {
        "a": [False] * 4 + [True] * 4,
        "b": [False, False, True, True] * 2,
        "n": [-1, 0] * 4,
    }
    times = np.array([2.0, 0.0, 0.3, 500.0, 0.3])
    ups, lows = -np.expm1(-4 * times) / 4, -np.expm1(-2 * times) / 2
    found = sojourn.transient(prism(TWINS), "2*n", times, **options)
    check(found.by_state, list(map(product, ups, lows)))
    measure = found.measures["2*n"]
    assert np.abs(measure["mean"] + 2 * lows).max() <= measure["error_bound"] < 1e-9
    assert measure["variance"] == pytest.approx(4 * lows * (1 - lows), rel=1e-10, abs=1e-14)


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["auto", "polynomial", "rational", "euler"])
def test_a_matrix_needs_no_measure_with_any_method(method):
    chain, times = sojourn.from_generator(Q, variables={"cost": [0.5, -1.25, 3]}), [0.1, 1.5]
    found = sojourn.transient(chain, times=times, method=method, source=[2], partition="random")
    check(found.by_state, [linalg.expm(Q * t)[2] for t in times], 1e-6)
    assert found.by_state["states"]["state"].tolist() == [0, 1, 2]
    assert found.by_state["states"]["cost"].tolist() == [0.5, -1.25, 3]


def test_several_closed_classes_and_weighted_sources():
    forks = sojourn.from_generator(np.array([[0, 1.0, 3], [0, 0, 0], [0, 0, 0]]))
    check(sojourn.steady(forks).by_state, [0, 0.25, 0.75])
    found = sojourn.transient(sojourn.from_generator(Q), times=[1.0], source=[0, 1])
    check(found.by_state, [np.array([2, 1, 0]) / 3 @ linalg.expm(Q)])
    assert sojourn.steady(forks, "state").by_state is None


@pytest.mark.mpi
def test_small_probabilities_of_a_longer_chain_keep_their_digits():
    births = sojourn.from_generator(queue(3000, down=0.0))
    times = np.array([1.0, 900.0, 910.0])
    found = sojourn.transient(births, times=times, partition="stripes")
    expected = stats.poisson.pmf(np.arange(3000), times[:, None])
    np.testing.assert_allclose(found.by_state["probabilities"], expected, rtol=1e-9, atol=1e-21)
    assert found.error_bound < 1e-10


@pytest.mark.mpi
def test_a_time_far_beyond_any_steps(monkeypatch):
    rates, times = queue(40).toarray(), [1.0, 1e12]
    expected = [linalg.expm(generator(rates))[0], stationary(rates)]
    check(sojourn.transient(sojourn.from_generator(rates), times=times).by_state, expected)
    monkeypatch.setattr(state_vectors, "MOST_AS_MEASURES", 10)
    found = sojourn.transient(sojourn.from_generator(rates), times=times, partition="stripes")
    check(found.by_state, expected)
    assert found.details["steps"] < 20_000


@pytest.mark.mpi
def test_a_semi_markov_chain_gives_shares_of_time():
    model = sojourn.ModelBuilder().variable("n", 0, 1)
    model.transition("go", when="n=0", delay="erlangLT(2, 2, s)", updates={"n": "1"})
    model.transition("back", when="n=1", delay="expLT(4, s)", updates={"n": "0"})
    check(sojourn.steady(model.build(), by_state=True).by_state, [0.8, 0.2])
    phases = linalg.expm(np.array([[-2.0, 2, 0], [0, -2, 2], [4, 0, -4]]))[0]
    found = sojourn.transient(model.build(), times=[1.0], by_state=True)
    check(found.by_state, [[1 - phases[2], phases[2]]], 1e-6)
    assert found.error_is_estimate


def test_vanishing_states_are_left_out():
    model = sojourn.ModelBuilder().variable("n", 0, 3)
    model.transition("go", when="n=0", rate=4, updates={"n": "1"})
    model.transition("left", when="n=1", weight=1, updates={"n": "2"})
    model.transition("right", when="n=1", weight=3, updates={"n": "3"})
    model.transition("back", when="n>1", rate=1, updates={"n": "0"})
    table = sojourn.steady(model.build(), by_state=True).by_state
    check(table, [0.2, 0.2, 0.6])
    assert table["states"]["n"].tolist() == [0, 2, 3]


@pytest.mark.mpi
def test_a_network_goes_by_its_queue_lengths():
    table = sojourn.steady(sojourn.network({"web-1": {"arrivals": 1, "rate": 2}}), by_state=True)
    lengths = table.by_state["states"]["web-1"]
    assert lengths.tolist() == list(range(len(lengths)))
    check(table.by_state, 0.5 ** (lengths + 1))
    erlang = {"a": {"service": {"type": "erlang", "phases": 3, "mean": 0.5}, "routing": {"b": 1}}}
    network = sojourn.network(erlang | {"b": {"rate": 1, "routing": {"a": 1}}}, population=1)
    table = sojourn.steady(network, by_state=True).by_state
    check(table, [2 / 3, 1 / 3])
    assert table["states"]["a"].tolist() == [0, 1]


def test_refusals(monkeypatch):
    with pytest.raises(InputError, match="by_state=True"):
        sojourn.steady(prism(TWINS))
    with pytest.raises(InputError, match="`vary`"):
        sojourn.steady(prism(TWINS + "const int k=1;"), by_state=True, vary="k=1,2")
    with pytest.raises(InputError, match="simulation"):
        sojourn.transient(prism(TWINS), times=1, by_state=True, method="simulation")
    fixed = sojourn.network(
        {"a": {"arrivals": 1, "service": {"type": "lognormal", "mean": 0.5, "cv": 2}}}
    )
    with pytest.raises(InputError, match="fitted"):
        sojourn.steady(fixed, by_state=True)
    endless = prism("ctmc module m n: int init 0; [] true -> 1:(n'=n+1); endmodule")
    with pytest.raises(LimitError, match=r"infinitely many.*`by_state`"):
        sojourn.transient(endless, times=1, by_state=True)
    long = sojourn.from_generator(queue(2000))
    with pytest.raises(LimitError, match="up to 1,000 states"):
        sojourn.transient(long, times=1, method="euler")
    monkeypatch.setenv("SOJOURN_MEMORY", "1G")
    with pytest.raises(LimitError, match="2,000 states at 10,001 times"):
        sojourn.transient(long, times="0:1:0.0001")


def test_the_command_line_prints_and_writes_it(tmp_path):
    (model := tmp_path / "twins.sm").write_text(TWINS)
    asked = "transient", model, "--by-state", "--times", "0,0.5", "--output"
    shown = call_sojourn(*asked, tmp_path / "out.csv", "--plot", tmp_path / "out.svg").stdout
    assert "probability at 0.5" in shown
    assert "a=false, b=true, n=-1" in (tmp_path / "out.svg").read_text()
    table = json.loads(call_sojourn(*asked, tmp_path / "out.h5", "--json").stdout)["by_state"]
    header, *rows = csv.reader((tmp_path / "out.csv").read_text().splitlines())
    assert header == ["a", "b", "n", "probability at 0", "probability at 0.5", "error bound"]
    assert rows[1][:4] == ["false", "false", "0", "1.0"]
    assert [float(row[4]) for row in rows] == table["probabilities"][1]
    with h5py.File(tmp_path / "out.h5") as file:
        assert file["by_state/probabilities"][:].tolist() == table["probabilities"]
        assert file["by_state/states/n"][:].tolist() == table["states"]["n"]


def test_named_states_go_by_their_names(tmp_path):
    (matrix := tmp_path / "q.csv").write_text(
        ",up,=slow,down\nup,-1,1,0\n=slow,2,-3,1\ndown,0,2,-2\n"
    )
    shown = call_sojourn("steady", matrix, "--output", tmp_path / "out.csv").stdout
    assert shown.splitlines()[-3].split()[:2] == ["up", f"{4 / 7:.10g}"]
    _, *rows = csv.reader((tmp_path / "out.csv").read_text().splitlines())
    assert [row[0] for row in rows] == ["up", "'=slow", "down"]
    assert [float(row[1]) for row in rows] == pytest.approx([4 / 7, 2 / 7, 1 / 7], rel=1e-12)
    assert "P(down)" in call_sojourn("transient", matrix, "--times", "0:2:1").stdout


def test_a_long_summary_keeps_the_likeliest():
    result = sojourn.steady(sojourn.from_generator(queue(100, up=4.0)))
    assert "the 12 likeliest of 100" in str(result)
    assert [line.split()[0] for line in str(result).splitlines()[-12:]] == [
        *map(str, range(88, 100))
    ]


def test_a_checkpoint_of_a_reduced_chain_is_not_taken_up(tmp_path):
    sojourn.steady(prism(TWINS), "a & b", checkpoint=tmp_path / "reduced")
    with pytest.raises(InputError, match="question"):
        sojourn.steady(prism(TWINS), "a & b", by_state=True, checkpoint=tmp_path / "reduced")
    for _ in range(2):
        found = sojourn.steady(prism(TWINS), by_state=True, checkpoint=tmp_path / "whole")
        check(found.by_state, np.kron([9, 3, 3, 1], [1, 1]) / 32)

import csv
import json
import math

import numpy as np
import pytest
from dense import from_arcs
from scipy import stats

import sojourn
from sojourn import comparators
from sojourn.api.arguments import time_points
from sojourn.cli import display
from sojourn.distributions.grids import covering_grid
from support import EXAMPLES

TREE = EXAMPLES / "tree.toml"
ERLANG = from_arcs((0, 2, 1), (1, 2, 2))


def test_every_public_name_exists():
    for module in (sojourn, comparators):
        assert all(callable(getattr(module, name)) for name in module.__all__)


def test_a_result_behaves_like_a_frozen_distribution():
    result, exact = sojourn.passage(ERLANG, target="x=2"), stats.gamma(2, scale=0.5)
    t, p = np.array([[-1, 0], [0.7, np.inf]]), np.array([-0.1, 0, 0.3, 1, np.nan])
    for name, points in (("pdf", t[:, 0]), ("cdf", t), ("sf", t), ("ppf", p), ("isf", p)):
        np.testing.assert_allclose(
            getattr(result, name)(points), getattr(exact, name)(points), 1e-9
        )
    for name in ("mean", "median", "var", "std"):
        assert getattr(result, name)() == pytest.approx(getattr(exact, name)())
    assert isinstance(result.cdf(1), float)
    assert list(result.quantiles) == [0.5, 0.9, 0.95, 0.99]


@pytest.mark.mpi
def test_a_communicator_can_be_given(comm):
    from mpi4py import MPI

    if not MPI.Is_initialized():  # `doctor` loads the library without starting it
        MPI.Init()
    half = MPI.COMM_WORLD.Split(comm.rank % 2)
    stages = 1 + comm.rank % 2
    result = sojourn.passage(ERLANG, target=f"x={stages}", comm=half, partition="stripes")
    assert result.details["ranks"] == half.Get_size()
    assert result.median() == pytest.approx(stats.gamma(stages, scale=0.5).median())
    half.Free()


def test_warnings_reach_python():
    with pytest.warns(sojourn.SojournWarning, match="never reached"):
        assert sojourn.passage(ERLANG, target="false").cdf(5) == 0


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("0:0.3:0.1", [0, 0.1, 0.2, 0.3]),
        ("1:2:0.4", [1, 1.4, 1.8, 2]),
        ("5:5:1", [5]),
        ("3, 1", [3, 1]),
    ],
)
def test_times_include_their_stop(text, times):
    assert time_points(text).tolist() == times


@pytest.mark.parametrize("last", [1e-9, 0.37, 1, 19.99, 5e11])
def test_the_default_grid_covers_its_time(last):
    grid = covering_grid(last)
    assert 100 <= len(grid) <= 252
    assert last <= grid[-1] < 1.02 * last


@pytest.mark.parametrize(
    ("question", "message"),
    [
        ({"times": "1:0:1"}, "start <= stop"),
        ({"times": "0:1"}, "three parts"),
        ({"times": "nan"}, "cannot read"),
        ({"times": "0:1e9:1e-9"}, "the limit is 1,000,000"),
        ({"quantiles": 95}, "write 0.95"),
        ({"moments": -1}, "whole number"),
        ({"method": "uniformisation"}, "did you mean 'uniformization'"),
        ({"method": "exact"}, "needs a queueing network"),
        ({"tolerance": 0}, "between 0 and 1"),
        ({"target": "x"}, "give a condition"),
        ({"target": None}, "no target"),
    ],
)
def test_bad_questions(question, message):
    with pytest.raises(sojourn.SojournError, match=message):
        sojourn.passage(ERLANG, **{"target": "x=2", **question})


def test_users_text_stays_text(tmp_path):
    name = r"$\frac$<b>"
    network = tmp_path / f"{name}.toml"
    network.write_text(
        f"population = 2\n[stations.'=cmd']\ndemand = 1\n[stations.'{name}']\ndemand = 2\n"
    )
    result = sojourn.means(network)
    result.save(tmp_path / "out.csv")
    rows = list(csv.reader((tmp_path / "out.csv").read_text().splitlines()))
    assert [row[0] for row in rows[1:]] == ["'=cmd", name]
    assert "<b>" not in result._repr_html_()
    sojourn.compare(network).plot(tmp_path / "out.svg")
    assert r"$\frac$&lt;b&gt;" in (tmp_path / "out.svg").read_text()


@pytest.mark.filterwarnings("ignore::sojourn.SojournWarning")
def test_compare_a_passage(tmp_path):
    found = sojourn.compare(TREE, constants={"population": 6}, cycle="q1", quantiles=0.95)
    assert list(found.results) == ["exact", "engine", "simulation", "be", "chebyshev", "markov"]
    assert found.results["exact"].quantiles[0.95] == pytest.approx(5.978052586508, abs=1e-9)
    assert found.errors["engine"] < 1e-9 < found.errors["simulation"] < 0.02
    assert found.results["markov"].quantiles[0.95] == pytest.approx(2.3209915749203 / 0.05)
    legend = found.plot(tmp_path / "all.png").axes[1].get_legend()
    assert [text.get_text().strip() for text in legend.get_texts()][:6] == list(found.results)
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["best"] == "exact"


@pytest.mark.filterwarnings("ignore::sojourn.SojournWarning")
def test_compare_skips_the_engine_on_a_large_chain():
    found = sojourn.compare(TREE, constants={"population": 150}, cycle="q1", samples=100)
    assert "too large" in found.skipped["engine"]
    assert "engine: the chain is too large" in repr(found)


@pytest.mark.filterwarnings("ignore::sojourn.SojournWarning")
def test_compare_keeps_the_engine_to_its_chain_and_bounds_to_what_they_say():
    desk = {"arrivals": 1, "rate": 1, "abandonment": 0.5}
    found = sojourn.compare(sojourn.network({"q": desk}), waiting="q", samples=100)
    assert found.results["engine"].method == "uniformization" and found.errors["engine"] < 1e-8
    assert found.results["exact"].arrivals_quantiles
    assert not found.results["markov"].arrivals_quantiles
    even = {"interarrival": {"type": "deterministic", "mean": 2}, "rate": 1, "capacity": 9}
    found = sojourn.compare(sojourn.network({"q": even}), waiting="q", samples=100)
    assert list(found.results) == ["simulation"] and "out of reach" in found.skipped["engine"]


def test_compare_a_transient():
    found = sojourn.compare(EXAMPLES / "central_server.toml", measures="server", times="0:5:1")
    assert list(found.errors) == ["engine", "simulation", "qpf"]
    assert 0 < found.errors["qpf"] < 0.01
    assert len(found.plot().axes) == 2


def test_comparators_give_the_same_kind_of_result():
    result = comparators.mg1_response_time(0.5, stats.expon())
    assert result.quantiles[0.5] == pytest.approx(2 * math.log(2))
    assert result.to_arrays()["cdf"][-1] >= 0.999


def test_a_batch_log_gets_plain_lines_now_and_then(monkeypatch, capsys):
    clock = [0.0]
    monkeypatch.setattr(display.time, "monotonic", lambda: clock[0])
    progress = display.Display()
    with progress.stage("solve"):
        for clock[0] in range(12):
            progress.advance(clock[0], 20)
    assert capsys.readouterr().err.splitlines() == [
        "[0:00:05] solve: 25%, about 0:00:15 left",
        "[0:00:10] solve: 50%, about 0:00:10 left",
    ]

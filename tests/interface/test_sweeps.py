import csv
import json
import os
import signal

import numpy as np
import pytest

import sojourn
from sojourn.api import sweep as sweeping
from sojourn.api.sweepable import sweepable
from sojourn.api.variation import Batching, read_variation
from sojourn.cluster.comm import Comm, world
from sojourn.core.progress import Progress
from support import EXAMPLES, ROOT, call_sojourn

QUEUE = """ctmc
const int K = 4; const double a = 1; const double mu = 2; const double skip = 0;
module queue
  n : [0..K];
  [] n<K -> a : (n'=n+1);
  [] n>0 -> mu : (n'=n-1);
endmodule
"""
TRAPS = """ctmc
const double a = 1; const double b = 1; const double fade = 1; const int goal = 5;
module one
  x : [0..9];
  [] x<6 -> max(a - x, 0) : (x'=x+1);
  [] x>0 -> 1 + a * x : (x'=x-1);
  [] x=1 -> b - 1 : (x'=7);
  [] x=0 -> pow(fade, 20 + x) : (x'=9);
endmodule
"""
TWINS = """ctmc
const double a = 1; const double b = 1;
module one x : [0..2]; [] x<2 -> a : (x'=x+1); [] x>0 -> 1 : (x'=0); endmodule
module two = one [x=y, a=b] endmodule
"""
SERVERS = "[stations.q]\narrivals = 2.5\nrate = 1\nservers = 3\n"


@pytest.fixture
def file(tmp_path):
    def write(text):
        path = tmp_path / ("model.sm" if text.startswith("ctmc") else "model.toml")
        path.write_text(text)
        return path

    return write


def mean_length(load, capacity):
    weights = load ** np.arange(capacity + 1)
    return weights @ np.arange(capacity + 1) / weights.sum()


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ("a=1,2.5,1", [1, 2.5]),
        ("a=0:0.3:0.1", [0, 0.1, 0.2, 0.3]),
        ("a=1.5:2.5:0.5,3.0", [1.5, 2, 2.5, 3.0]),
        ("a=1e20:2e20:1e20", [1e20, 2e20]),
        ("a = 1:10:4, 20,", [1, 5, 9, 20]),
        ("a=3:1:-1", [3, 2, 1]),
        ("a=2:4", [2, 3, 4]),
        ({"a": np.array([1e-3, 1.0])}, [1e-3, 1.0]),
        ({"a": range(2)}, [0, 1]),
    ],
)
def test_values_are_read_exactly(given, values):
    assert repr(read_variation(given).values) == repr({"a": values})


@pytest.mark.parametrize(
    ("vary", "words"),
    [
        ("a", "needs the form"),
        ("a=1,mu=2", "one NAME"),
        ("a=", "no values"),
        ("a=1:2:0", "do not lead"),
        ("a=0.5:2", "three numbers"),
        ("a=1,nan", "finite"),
        ("a=0:1:1e-9", "10,000 points"),
        ("a+a=1", "twice"),
        ("K=1,2", "both --const and --vary"),
        ("nu=1,2", "--vary: .* no constant 'nu'"),
    ],
)
def test_bad_values_are_refused(file, vary, words):
    done = call_sojourn("steady", file(QUEUE), "--measure", "n", "--const", "K=3", "--vary", vary)
    assert (done.returncode, done.stdout) in [(2, ""), (3, "")]
    assert all(part in done.stderr for part in words.split(" .* "))


@pytest.mark.mpi
@pytest.mark.parametrize(("farmed", "partition"), [(99, "auto"), (4, "auto"), (99, "stripes")])
def test_points_are_shared_among_ranks_or_solved_by_all(file, monkeypatch, farmed, partition):
    monkeypatch.setattr(sweeping, "FARMED_STATES", farmed)
    vary = {"K": [1, 7], "a": [0.5, -1, 3]}
    found = sojourn.steady(file(QUEUE), "n", vary=vary, partition=partition, progress=Progress())
    assert [run["constants"] for run in found.runs] == [
        {"K": k, "a": a} for k in vary["K"] for a in vary["a"]
    ]
    for run in found.runs:
        capacity, arrivals = run["constants"].values()
        if arrivals < 0:
            assert "negative" in run["error"]
            continue
        expected = mean_length(arrivals / 2, capacity)
        assert run["measures"]["n"]["mean"] == pytest.approx(expected, rel=1e-9)
        is_spread = partition != "auto" or capacity > farmed
        assert run["ranks"] == (world().size if is_spread else 1)
        if is_spread or world().size == 1:
            assert ("reused_states" in run) == (arrivals == 3)


@pytest.mark.parametrize(
    ("text", "target", "vary", "reused"),
    [
        (TRAPS, "x=5", "a=2,6,3", [0, 0, 0]),
        (TRAPS, "x=7", "b=1,2,3,1.0000001", [0, 0, 1, 1]),
        (TRAPS, "x=9", "fade=1e-20,1", [0, 0]),
        (QUEUE, "n=K", "a=0,1,2", [0, 0, 1]),
        (QUEUE, "n>2+skip", "skip=0,1", [0, 0]),
        (TWINS, "x+y=4", "a=2,1,3", [0, 0, 1]),
        (SERVERS, "q=6", "q.rate=1,2", [0, 1]),
    ],
    ids=["sign", "zero", "underflow", "stuck", "stop", "symmetry", "network"],
)
def test_states_are_reused_only_where_they_are_the_same(file, text, target, vary, reused):
    question = {"target": target, "times": [1, 5], "progress": Progress()}
    runs = sojourn.passage(file(text), vary=vary, **question).runs
    for run in runs:
        alone = sojourn.passage(file(text), constants=run["constants"], **question).to_dict()
        assert (run["states"], run["cdf"]) == (alone["states"], alone["cdf"])
    assert [run.get("reused_states", 0) for run in runs] == reused


def test_an_unstable_point_costs_the_others_nothing(file, tmp_path):
    question = "passage", file(SERVERS), "--response", "q", "--quantiles", "0.9"
    files = "--output", tmp_path / "out.csv", "--plot", tmp_path / "out.png", "--log"
    done = call_sojourn(*question, "--vary", "q.servers=2,40", *files, "--json")
    unstable, idle = json.loads(done.stdout)["runs"]
    assert (done.returncode, list(unstable)) == (2, ["constants", "error"])
    assert "no answer at q.servers=2: the network is unstable" in done.stderr
    assert idle["quantiles"]["0.9"] == pytest.approx(np.log(10), rel=1e-8)
    with (tmp_path / "out.csv").open() as table:
        first, second = csv.DictReader(table)
    assert "unstable" in first["error"]
    assert (second["q.servers"], float(second["90%"])) == ("40", idle["quantiles"]["0.9"])
    assert (tmp_path / "out.png").stat().st_size


def test_transients_and_means_give_a_table_and_a_plot(file, tmp_path):
    times = np.linspace(0, 2, 6)
    found = sojourn.transient(file(QUEUE), "n", times, constants={"K": 1}, vary="a+mu=1,3")
    expected = [(1 - np.exp(-2 * rate * times)) / 2 for rate in (1, 3)]
    at_end, curves = found.plot().axes
    np.testing.assert_allclose([line.get_ydata() for line in curves.lines], expected, rtol=1e-9)
    np.testing.assert_allclose(at_end.lines[0].get_ydata(), np.array(expected)[:, -1], rtol=1e-9)
    found.save(tmp_path / "out.csv")
    assert len((tmp_path / "out.csv").read_text().splitlines()) == 1 + 2 * len(times)

    means = sojourn.means(EXAMPLES / "shop.toml", vary={"population": [1, 30]})
    (throughput,) = (v for name, v in means.to_arrays().items() if name.startswith("throughput"))
    alone = sojourn.means(EXAMPLES / "shop.toml", constants={"population": 30}).throughput
    assert [throughput[1]] == list(alone.values())
    assert len(means.plot(log=True).axes) == 3


def test_a_stopped_sweep_resumes_by_point(file, tmp_path):
    class Stopping(Progress):
        def advance(self, *_):
            if self.current == "a=2":
                os.kill(os.getpid(), signal.SIGUSR1)

    model, folder = file(QUEUE), tmp_path / "saved"
    with pytest.raises(sojourn.Interrupted):
        sojourn.steady(model, "n", vary="a=1,2,3", checkpoint=folder, progress=Stopping())
    (first,) = (json.loads(path.read_text())["values"] for path in folder.glob("point-*.json"))
    found = sojourn.steady(model, "n", vary="a=1:4", checkpoint=folder)
    assert found.runs[0] == first
    expected = [mean_length(a / 2, 4) for a in (1, 2, 3, 4)]
    np.testing.assert_allclose(found.to_arrays()["mean(n)"], expected, rtol=1e-9)
    with pytest.raises(sojourn.InputError, match="differs in: measures"):
        sojourn.steady(model, "n>0", vary="a=1", checkpoint=folder)


def test_a_question_may_take_several_points_in_one_call(file):
    calls = []

    def ask_all(model, points, **options):
        calls.append([(point["K"], point["a"]) for point in points])
        return [sojourn.steady(model, "n", **options | {"constants": point}) for point in points]

    def read(model, constants, **options):
        return sojourn.load(model, constants)

    @sweepable(Batching(lambda model, names, **options: ["a"], ask_all, read))
    def question(model, *, vary=None, **options):
        raise AssertionError("no point should come alone")

    found = question(file(QUEUE), vary=["a=1,3", "K=1,2"], comm=Comm())
    assert calls == [[(1, 1), (1, 3)], [(2, 1), (2, 3)]]
    expected = [mean_length(a / 2, k) for a in (1, 3) for k in (1, 2)]
    np.testing.assert_allclose(found.to_arrays()["mean(n)"], expected, rtol=1e-9)


@pytest.mark.parametrize("vary", ["N=3:4:0.5", "N=3,3.5,4", "N=3.0:4.0:0.5"])
def test_a_row_is_that_of_its_constant_however_it_was_asked(vary):
    halves = ROOT / "tests" / "cases" / "halves.mod"
    found = sojourn.passage(halves, target="s==1", moments=1, times=[1], vary=vary)
    assert [run["moments"][0] for run in found.runs] == pytest.approx([1, 2 / 3.5, 0.5])

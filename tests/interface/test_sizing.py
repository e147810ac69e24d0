import json
import math

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import sojourn
from sojourn.core.progress import Progress
from sojourn.distributions.boundary import Boundary, Outcome
from support import ROOT, call_sojourn

STAGES = """ctmc
const int K = 1; const double mu = 1;
module m x : [0..K]; [] x<K -> mu : (x'=x+1); endmodule
"""
GOAL = {"target": "x=K", "quantiles": 0.9}


@pytest.fixture
def stages(tmp_path):
    (tmp_path / "stages.sm").write_text(STAGES)
    return tmp_path / "stages.sm"


def erlang_cdf(stages, t):
    return 1 - sum(math.exp(-t) * t**k / math.factorial(k) for k in range(stages))


@settings(max_examples=300, derandomize=True, deadline=None)
@given(
    st.floats(-5, 60), st.sampled_from([1, -1]), st.sampled_from([0, 1e-9, 0.3, 4]), st.booleans()
)
@example(turn=50.0, direction=-1, doubt=1e-9, is_whole=False)
@example(turn=1.0, direction=1, doubt=1e-9, is_whole=False)
def test_the_boundary_is_found_from_either_side(turn, direction, doubt, is_whole):
    def test(value):
        score = direction * (value - turn)
        return Outcome(None if abs(score) < doubt else score >= 0, math.expm1(score))

    found = Boundary(test, 1, 50, is_whole)
    passing = [value for value in range(1, 51) if test(value).passes]
    nearest = min(passing, key=lambda value: abs(value - turn), default=None)
    assert len(found.outcomes) < 60
    if is_whole or nearest is None:
        assert found.value == nearest
    else:
        assert test(found.value).passes
        inside = min(max(turn + direction * doubt, 1), 50)
        assert abs(found.value - inside) <= max(1e-6 * inside, 1.5 * doubt)


def test_the_fewest_servers_pass_over_unstable_networks(tmp_path):
    (tmp_path / "q.toml").write_text("[stations.q]\narrivals = 2.5\nrate = 1\n")
    question = "--waiting", "q", "--quantiles", "0.99", "--within", "1", "--vary", "q.servers=1:999"
    done = call_sojourn(
        "size", tmp_path / "q.toml", *question, "--json", "--plot", tmp_path / "p.png"
    )
    found = json.loads(done.stdout)

    def delayed(servers):  # Erlang's C formula
        last = 2.5**servers / math.factorial(servers) / (1 - 2.5 / servers)
        return last / (last + sum(2.5**k / math.factorial(k) for k in range(servers)))

    fewest = next(c for c in range(3, 99) if delayed(c) * math.exp(2.5 - c) <= 0.01)
    assert (done.returncode, repr(found["value"]), found["warnings"]) == (0, repr(fewest), [])
    quantile = math.log(delayed(fewest) / 0.01) / (fewest - 2.5)
    assert found["quantiles"] == {"0.99": pytest.approx(quantile, rel=1e-7)}
    assert [t["meets"] for t in found["trials"] if "unstable" in t.get("error", "")] == [False] * 2


@pytest.mark.mpi
def test_a_double_is_real_and_an_int_is_whole(stages):
    rate = sojourn.size(stages, "mu=1:10", within=0.5, **GOAL)
    assert 0 <= rate.value / (math.log(10) / 0.5) - 1 < 1e-6
    assert rate.quantiles[0.9] == pytest.approx(math.log(10) / rate.value, rel=1e-9)
    most = sojourn.size(stages, {"K": (1.0, 40.0)}, within=10, moments=1, **GOAL)
    assert most.value == max(k for k in range(1, 40) if erlang_cdf(k, 10) >= 0.9)
    assert most.to_dict()["passage"]["moments"] == [pytest.approx(most.value)]
    assert "the most that meets the goal" in repr(most)


def test_all_of_several_goals_must_be_met(stages):
    found = sojourn.size(stages, "mu=1:10", target="x=K", quantiles="0.5,0.9", within=[0.1, 0.5])
    assert found.value == pytest.approx(math.log(2) / 0.1, rel=1e-6)


@pytest.mark.parametrize(
    ("more", "status", "value", "words"),
    [
        (["--vary", "K=1:3"], 0, 3, "every value of K from 1 to 3 meets"),
        (["--vary", "K=20:30"], 3, None, "no value of K from 20 to 30 meets"),
        (["--vary", "K=1:30", "--max-states", "4"], 3, 3, "no answer at K=4"),
    ],
)
def test_a_boundary_out_of_reach_is_reported(stages, more, status, value, words):
    question = "--target", "x=K", "--quantiles", "0.9", "--within", "10", "--moments", "1"
    done = call_sojourn("size", stages, *question, *more, "--json")
    assert (done.returncode, json.loads(done.stdout)["value"]) == (status, value)
    assert words in done.stderr


def test_simulation_tries_harder_and_then_says_what_it_cannot_tell(stages):
    how = {"target": "x=K", "within": 5, "method": "simulation", "samples": 500}
    found = sojourn.size(stages, "K=1:9", quantiles=erlang_cdf(4, 5), progress=Progress(), **how)
    assert (found.value, found.undecided) == (3, [4])
    assert "8,000 samples cannot tell whether K=4 meets the goal" in found.warnings[0]


def test_a_sizing_resumes_from_its_trials(stages, tmp_path):
    first, again = (
        sojourn.size(stages, "K=1:4", within=5, checkpoint=tmp_path / "saved", **GOAL).to_dict()
        for _ in range(2)
    )
    assert (first["value"], first["passage"]) == (2, again["passage"])  # even in its seconds


@pytest.mark.parametrize(
    ("vary", "within", "words"),
    [("K=1:9:2", 1, "two numbers"), ("K=0.5:9", 1, "must be"), ("K=1:9", [1, 2], "one time")],
)
def test_bad_goals_are_refused(stages, vary, within, words):
    with pytest.raises(sojourn.InputError, match=words):
        sojourn.size(stages, vary, within=within, **GOAL)


@pytest.mark.parametrize(("low", "rate"), [("3", 1), ("3.0", 1.5)])
def test_an_end_of_a_real_range_is_read_as_a_constant_is(low, rate):
    halves = ROOT / "tests" / "cases" / "halves.mod"
    found = sojourn.size(halves, f"N={low}:7.0", target="s==1", quantiles=0.9, within=1)
    assert repr(found.trials[0]["value"]) == low
    assert found.trials[0]["cdf"] == pytest.approx([-math.expm1(-rate)])
    assert found.value == pytest.approx(2 * math.log(10))

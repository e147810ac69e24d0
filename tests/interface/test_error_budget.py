"""Every error figure of a result is the sum of the same named parts."""

import math

import numpy as np
import pytest

import sojourn
from sojourn.core.progress import Progress
from support import EXAMPLES

ERLANG = {"type": "erlang", "phases": 2, "mean": 0.5}
GAMMA = {"type": "gamma", "mean": 0.5, "cv": 0.9}


def queue(**service):
    return sojourn.network({"a": {"arrivals": 1, **service}})


def sources(budget):
    return {part["source"]: part["is_estimate"] for part in budget}


@pytest.mark.parametrize(
    ("subject", "question", "expected"),
    [
        (
            EXAMPLES / "tree.sm",
            {"constants": {"N": 3}, "source": "start", "target": "finish"},
            {"method": False, "start": False},
        ),
        (queue(rate=2), {"target": "a=3", "source": "a=1"}, {"method": False, "cut": False}),
        (
            queue(service=GAMMA, capacity=3),
            {"waiting": "a", "method": "uniformization"},
            {"method": False, "start": False, "fit": True},
        ),
        (queue(rate=2), {"waiting": "a", "method": "simulation"}, {"sampling": True}),
    ],
)
def test_a_passage(subject, question, expected):
    result = sojourn.passage(subject, times=[0.5, 2], samples=500, progress=Progress(), **question)
    values = result.to_dict()
    assert sources(values["error_budget"]) == expected
    total = sum(part["size"] for part in values["error_budget"])
    assert total == pytest.approx(result.error_bound, rel=1e-12, abs=0)
    assert result.error_is_estimate == any(expected.values()) == ("an estimate" in str(result))
    assert f"{total:.1e} in the CDF" in str(result)
    further = sum(p["size"] for p in values["error_budget"] if p["source"] in ("cut", "fit"))
    assert min(values.get("cdf_errors", [further])) >= further


@pytest.mark.parametrize("service", [ERLANG, GAMMA])
def test_a_long_run_whose_cut_is_estimated_says_so(service):
    result = sojourn.steady(queue(service=service), "a", progress=Progress())
    measure = result.to_dict()["measures"]["a"]
    assert sources(measure["error_budget"])["cut"] and result.error_is_estimate
    assert sources(measure["error_budget"])["method"] == (service is GAMMA)
    assert "(an estimate)" in str(result)
    exact = 0.5 + 0.25 * (1 + service.get("cv", math.sqrt(0.5)) ** 2)  # Pollaczek and Khinchine
    assert abs(measure["mean"] - exact) <= measure["error_bound"]


def test_a_fit_counts_in_a_transient_at_every_time():
    network = queue(service=GAMMA, capacity=3)
    result = sojourn.transient(network, "a", [1, 2], method="uniformization", progress=Progress())
    assert result.mean_errors["a"].min() > 1e-7
    assert result.mean_errors["a"].max() >= result.details["fit_error"]
    assert result.measures["a"]["error_bound"] == np.max(result.mean_errors["a"])
    assert sources(result.to_dict()["error_budget"])["fit"]

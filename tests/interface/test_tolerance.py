"""Every kind of answer warns once of an error above the tolerance, and keeps within 0 to 1."""

import numpy as np
import pytest
from dense import from_rates, rate_matrices
from hypothesis import given, settings

import sojourn

pytestmark = pytest.mark.filterwarnings("ignore::sojourn.SojournWarning")

WALK = """ctmc
module m x : [0..60];
  [] x<60 -> 1.1 : (x'=x+1); [] x>0 -> 1 : (x'=x-1);
endmodule"""
QUESTIONS = {
    "the CDF": (sojourn.passage, {"target": "x=60", "times": 400}),
    "moment 3": (sojourn.passage, {"target": "x=60", "times": 0, "moments": 3}),
    "the distribution": (sojourn.transient, {"measures": "x", "times": [5, 400]}),
    "the distribution is": (sojourn.steady, {"measures": "x"}),
    "'P=? [ F<=400 x=60 ]'": (sojourn.check, {"properties": ["P=? [ F<=400 x=60 ]", "S=? [x<9]"]}),
}


@pytest.mark.parametrize("subject", QUESTIONS)
def test_a_bound_above_the_tolerance_gets_one_warning(tmp_path, subject):
    (path := tmp_path / "walk.sm").write_text(WALK)
    ask, keywords = QUESTIONS[subject]
    (warning,) = ask(path, tolerance=1e-15, **keywords).warnings
    assert f"the error bound of {subject}" in warning and "above the tolerance 1e-15" in warning
    assert ask(path, **keywords).warnings == []


@settings(max_examples=10)
@given(rate_matrices(most=12))
def test_what_is_sure_has_a_probability_of_at_most_1(rates):
    model, sure = from_rates(rates), "x>=0"
    for by_state in (False, True):
        steady = sojourn.steady(model, sure, by_state=by_state)
        later = sojourn.transient(model, sure, [0.3, 7, 900], by_state=by_state)
        means = np.append(steady.measures[sure]["mean"], later.measures[sure]["mean"])
        assert 1 - 1e-10 < means.min() <= means.max() <= 1
    assert max(each.by_state["probabilities"].max() for each in (steady, later)) <= 1

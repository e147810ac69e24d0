import numpy as np
import pytest
from scipy import stats
from simulated import chain_model, delay, dnamaca, prism, transient

import sojourn
from sojourn.cluster.comm import Comm
from sojourn.core.errors import InputError
from sojourn.engine.job import Job
from sojourn.engine.quantities import Sampling, Transient
from sojourn.engine.questions.simulated import simulated_transient

POISSON = prism("module m x:[0..1000]; [] x<1000 -> 3:(x'=x+1); endmodule")


def test_a_poisson_process():
    times = np.array([2, 0, 0.5, 2, 1])
    means, variances, half_widths = transient(POISSON, ["x+1e9", "x=0", "x>900"], times)
    expected = np.array([3 * times + 1e9, np.exp(-3 * times), 0 * times])
    assert (np.abs(means - expected) <= 1.7 * half_widths).all()
    assert variances[0] == pytest.approx(3 * times, rel=0.04)
    assert half_widths[0] == pytest.approx(1.96 * np.sqrt(3 * times / 20_000), rel=0.02)
    unseen = stats.binomtest(0, 20_000).proportion_ci(method="wilson").high
    assert half_widths[2] == pytest.approx(unseen)


def test_a_state_lasts_until_its_delay_has_passed():
    clock = dnamaca(
        ("x==0 && n<3", "next->x=1;", delay("detLT(0.1, s)")),
        ("x==1", "next->x=0; next->n=n+1;", r"\weight{1}"),
    )
    means, variances, _ = transient(clock, ["n", "x"], [0, 0.05, 0.1, 0.29, 0.3, 99], samples=10)
    assert means.tolist() == [[0, 0, 1, 2, 3, 3], [0] * 6] and not variances.any()


def test_deadlocks_and_absorbing_states_keep_their_value():
    model = chain_model([(0, 1.0, 1), (0, 3.0, 2), (2, 1.0, 3)])
    means, _, half_widths = transient(model, ["x=1", "x=2"], [50], absorbing=model.parse("x=2", ""))
    assert (np.abs(means - [[0.25], [0.75]]) <= 1.7 * half_widths).all()


def test_absorbing_states_of_a_stored_chain_keep_their_value():
    model = sojourn.from_generator(np.array([[-4.0, 1, 3], [0, 0, 0], [0, 1, -1]]))
    last = model.parse("state=2", "")
    question = Transient({"last": last}, np.array([50.0]), absorbing=last)
    means, _, half_widths = simulated_transient(Job(Comm()), model, question, Sampling(20_000, 1))
    assert abs(means.item() - 0.75) <= 1.7 * half_widths.item()


def test_a_measure_without_a_value():
    with pytest.raises(InputError, match=r"not finite in the state \(x=2\)"):
        transient(POISSON, ["1/(x-2)"], [1])

"""Small models, and short ways to simulate them."""

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.core.progress import Progress
from sojourn.engine.job import Job
from sojourn.engine.quantities import Passage, Sampling, Transient
from sojourn.engine.reduction.vanishing import ending_model
from sojourn.engine.simulation.passage import simulate_passage
from sojourn.engine.simulation.rounds import Patience
from sojourn.engine.simulation.transient import simulate_transient
from sojourn.statespace.languages.dnamaca.reader import read_dnamaca
from sojourn.statespace.languages.prism.reader import read_prism
from sojourn.statespace.model import Source


def prism(text):
    return read_prism(Source("prism", "test.sm", f"ctmc\n{text}"))


def chain_model(arcs):
    """A CTMC over x, from (state, rate, state) triples."""
    commands = "\n".join(f"[] x={a} -> {rate!r}:(x'={b});" for a, rate, b in arcs)
    return prism(f"module m x:[0..{max(max(a, b) for a, _, b in arcs)}];\n{commands}\nendmodule")


def dnamaca(*transitions, initial=""):
    """A model over x and n, from (condition, action, the rest) triples. The first is on line 2."""
    lines = [rf"\model{{ \statevector{{ \type{{int}}{{x, n}} }} \initial{{ {initial} }}"]
    for number, (condition, action, rest) in enumerate(transitions):
        lines.append(
            rf"\transition{{t{number}}}{{ \condition{{{condition}}} \action{{{action}}} {rest} }}"
        )
    return read_dnamaca(Source("dnamaca", "test.mod", "\n".join([*lines, "}"])))


def delay(transform, weight=1):
    return rf"\weight{{{weight}}} \sojourntimeLT{{ return {transform}; }}"


def passage(
    model,
    target=None,
    avoid=None,
    comm=None,
    starts=None,
    samples=20_000,
    seed=1,
    progress=None,
    **patience,
):
    asked = Passage(
        model.parse(target, "target") if target else model.passage.target,
        avoid=avoid and model.parse(avoid, "avoid"),
    )
    job, ending = Job(comm or Comm(), progress or Progress()), ending_model(model, asked)
    sampling = Sampling(samples, seed)
    return simulate_passage(job, ending, asked, starts, sampling, Patience(**patience))


def transient(model, measures, times, comm=None, samples=20_000, absorbing=None):
    parsed = {text: model.parse(text, "measure") for text in measures}
    question = Transient(parsed, np.array(times, float), absorbing=absorbing)
    return simulate_transient(Job(comm or Comm()), model, question, None, Sampling(samples, 1))


def assert_in_band(found, times, cdf):
    """A right simulator leaves 1.4 times its 95% band once in 700 seeds."""
    times = np.asarray(times, float)
    expected = cdf(times) if callable(cdf) else np.asarray(cdf)
    assert np.abs(found.cdf(times) - expected).max() <= 1.4 * found.error_bound

"""Simulating a network that is given as the dictionaries of its stations."""

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.engine.job import Job
from sojourn.engine.quantities import Sampling, Wanted
from sojourn.engine.simulation.networks.timing import simulated_timing
from sojourn.statespace.languages.network.reader import network_from_dict
from sojourn.statespace.networks.network import Timing


def simulate(
    stations, *timing, job_class=None, samples=10_000, seed=0, comm=None, max_steps=None, **others
):
    network = network_from_dict({"stations": stations, **others})
    asked = Timing(*timing, job_class=job_class)
    job, sampling = Job(comm or Comm()), Sampling(samples, seed)
    return simulated_timing(job, network, asked, Wanted(), sampling, max_steps=max_steps)


def fixed(time):
    return {"type": "deterministic", "mean": time}


def assert_cdf(found, times, cdf):
    lower, upper = found.band(np.array(times, float))
    assert (lower <= cdf).all() and (cdf <= upper).all()
    assert found.error_bound < 0.018 and not found.warnings


def assert_mean(found, mean):
    """To twice the 95% margin, which is about four standard errors."""
    assert abs(found.mean() / mean - 1) <= 2 * found.moment_errors[0] < 0.1

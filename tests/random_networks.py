"""Small networks with every feature, a timing of each, and the model of any network."""

import numpy as np

import sojourn
from sojourn.cluster.comm import Comm
from sojourn.engine.job import Job
from sojourn.engine.reduction.cuts import cut_model
from sojourn.statespace.networks.chain.question import NetworkQuestion

LAWS = [
    lambda mean: {"type": "exponential", "mean": mean},
    lambda mean: {"type": "exponential", "mean": mean},
    lambda mean: {"type": "erlang", "phases": 2, "mean": mean},
    lambda mean: {
        "type": "hyperexponential",
        "probabilities": [0.75, 0.25],
        "rates": [1.5 / mean, 0.5 / mean],
    },
]


def network_model(network, timing=None, tolerance=1e-10, expressions=(), **options):
    question = NetworkQuestion(network, timing, expressions)
    return cut_model(Job(Comm()), question, tolerance, **options).model


def random_question(seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def by_class(make):
        return {name: make(name) for name in classes} if rng.random() < 0.4 else make(None)

    classes = ["x", "y"][: pick(1, 2)]
    closed = pick([], [], classes, classes[1:])
    names = ["a", "b", "c"][: pick(1, 2, 2, 3) + (bool(closed) and rng.random() < 0.5)]
    has_fork = len(names) > 1 and rng.random() < 0.25

    def routing(name, job_class):
        weights = rng.random(len(names)) * (rng.random(len(names)) < 0.3)
        at = names.index(name)
        weights[(at + 1) % len(names)] += 1.0 if job_class in closed or at + 1 < len(names) else 0
        leaves = 0.0 if job_class in closed else pick(0.0, 0.5) + 2 * (at + 1 == len(names))
        return dict(zip(names, weights / (weights.sum() + leaves), strict=True))

    def queue():
        keys = {"service": by_class(lambda _: pick(*LAWS)(pick(0.2, 0.35, 0.5)))}
        keys["servers"] = pick(1, 1, 1, 2, 2, "infinite")
        keys["discipline"] = pick("fcfs", "fcfs", "ps", "priority", "preemptive")
        if rng.random() < 0.1:
            keys = keys | {"service": None, "rates": [2.0, 3.0, 5.0]}
        if keys["discipline"] != "ps" and rng.random() < 0.25:
            keys["abandonment"] = by_class(lambda _: pick(0.5, 2.0))
        if rng.random() < (0.3 if closed == classes else 0.7):
            keys["capacity"] = pick(2, 3)
        return keys

    stations = {name: queue() for name in names}
    if has_fork:
        branches = ["u", "v", "w"][: pick(2, 2, 3)]
        is_simple = bool(closed) or rng.random() < 0.5
        for name in branches:
            stations[name] = {"service": pick(*LAWS)(0.2)} if is_simple else queue()
        forked = names[-1] if not is_simple else pick(*names)
        stations[forked] = {"fork": branches, "quorum": pick(len(branches), len(branches) - 1)}
    for name in names:
        stations[name]["routing"] = {job_class: routing(name, job_class) for job_class in classes}
        if has_fork and name == forked and not is_simple:
            stations[name]["routing"] = None
    for name in names[: pick(1, 1, 2)]:
        stations[name]["arrivals"] = {c: pick(0.3, 0.6) for c in classes if c not in closed} or None
    network = sojourn.network(
        stations,
        population={name: pick(1, 2, 3) for name in closed} or None,
        classes={"x": {"priority": pick(-1, 1)}},
    )
    here, there = pick(*stations), pick(*names)
    timings = [{kind: here} for kind in ("response", "waiting", "cycle", "interdeparture")]
    timing = pick(*timings, {"between": (pick(*names), there)}, *[{"end_to_end": True}] * 2)
    return network, timing | {"job_class": pick(None, *classes)}

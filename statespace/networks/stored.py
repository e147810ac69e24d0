"""Recognising the stored chain of an exponential network by its states, whatever wrote it."""

from dataclasses import replace

from sojourn.cluster.checked_files import CheckedFile
from sojourn.statespace.model import Model
from sojourn.statespace.networks.chain.cuts import queue_lengths
from sojourn.statespace.networks.chain.question import NetworkQuestion
from sojourn.statespace.networks.chain.stations import Cuts
from sojourn.statespace.networks.product_form import downstream
from sojourn.statespace.stored.chain_file import ChainFile
from sojourn.statespace.stored.contents import KIND
from sojourn.statespace.stored.dynamics import dynamics_digest


def with_stored_chain(model: Model, question: NetworkQuestion, cuts: Cuts) -> Model:
    """Let a model of queue lengths load the file that it came from, if that is cut alike.

    A file notes a digest of its model's commands, which releases spell in different ways. But its
    network is this one, so only the cuts can differ. The variables' ranges show those of the
    queues. If jobs reach every station, the number of states shows that of their sum.
    """
    stored, network = model.source.stored, question.network
    if not all(variable.declared for variable in model.variables):  # no file holds such a chain
        return replace(model, source=replace(model.source, stored=None))
    if not isinstance(stored, ChainFile) or question.timing or not question.is_memoryless:
        return model
    with CheckedFile(stored.path, KIND) as file:
        ranges = [(v["name"], v["low"], v["high"]) for v in file.facts["variables"]]
        states = file.rows("keys")
    if ranges != [(v.name, v.low, v.high) for v in model.variables]:
        return model
    is_fed = downstream(network, [station.arrivals > 0 for station in network.stations])
    if cuts and not (is_fed.all() and states == queue_lengths(network, cuts).size()):
        return model
    stored = replace(stored, dynamics=dynamics_digest(model))
    return replace(model, source=replace(model.source, stored=stored))

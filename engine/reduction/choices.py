"""Proving that the choices which a model leaves open do not matter. Collective.

Most lead to the same states. Others are harmless if their ends lump together, so that the question
cannot tell them apart: the model is then weakly bisimilar to one CTMC, however it chooses.
"""

import math
from dataclasses import replace

import numpy as np

from sojourn.core.errors import InputError
from sojourn.core.progress import Progress
from sojourn.engine.operators.storage import operator_of
from sojourn.statespace.chain import Chain
from sojourn.statespace.compiler.native import NativeModel
from sojourn.statespace.generator.assembly import stripe_splitters, with_arcs
from sojourn.statespace.generator.choices import Crossroads, choices_of, open_choices
from sojourn.statespace.generator.expander import Expander
from sojourn.statespace.generator.linking import link
from sojourn.statespace.keys import search
from sojourn.statespace.model import Command, with_commands


def check_choices(chain: Chain, progress: Progress) -> None:
    """Refuse a choice that matters. A chain of arcs must still be striped."""
    comm = chain.comm
    with comm.together():
        expander = Expander(NativeModel(chain.model, chain.layout, chain.stop))
        doubts = []
        for found in open_choices(comm, expander, chain.keys):
            if chain.model.observed is None:
                _refuse_disagreement(expander, found, _ranks(found.ends))
            doubts.append(found)
    if not comm.any(bool(doubts)):
        return
    chain = with_arcs(chain, progress)
    splitters = stripe_splitters(comm, chain.keys[:])
    ends = np.concatenate([chain.keys[:0], *(found.ends for found in doubts)])
    lumps = _looked_up(chain, splitters, _lumps(chain, splitters, progress), ends)
    with comm.together():
        for found in doubts:
            own, lumps = np.split(lumps, [len(found.ends)])
            _refuse_disagreement(expander, found, _ranks(own))


def _ranks(items: np.ndarray) -> np.ndarray:
    return np.unique(items, axis=0, return_inverse=True)[1].ravel()


def _lumps(chain: Chain, splitters: np.ndarray, progress: Progress) -> np.ndarray:
    """Return the number of each owned state's lump.

    Always taking the first choice gives rates without the rounding of equal weights.
    """

    def ranked(command: Command) -> Command:
        return replace(command, priority=-command.choice) if command.immediate else command

    model, comm = chain.model, chain.comm
    decided = replace(model, activities=tuple(with_commands(a, ranked) for a in model.activities))
    expander = Expander(NativeModel(decided, chain.layout, chain.stop))
    relinked, _, _ = link(comm, expander, chain.keys[:], splitters, progress, None)
    operator = operator_of(replace(chain, arcs=relinked))
    values = [chain.values(expr, "the question") for expr in model.observed or ()]
    if (found := operator.lumped([], values, math.inf, progress)) is None:
        return operator.halo.first + np.arange(operator.rows)
    return found.lumps.spread(found.operator.halo.first + np.arange(found.operator.rows))


def _looked_up(
    chain: Chain, splitters: np.ndarray, values: np.ndarray, keys: np.ndarray
) -> np.ndarray:
    """Return the values that the owners of these states have for them."""
    comm, found = chain.comm, np.empty(len(keys), values.dtype)
    askers, places = np.full(len(keys), comm.rank), np.arange(len(keys))
    keys, askers, places = comm.route(search(splitters, keys, "right"), keys, askers, places)
    answers, places = comm.route(askers, values[search(chain.keys[:], keys)], places)
    found[places] = answers
    return found


def _refuse_disagreement(expander: Expander, found: Crossroads, classes: np.ndarray) -> None:
    for arc in found.disagreements(choices_of(expander), classes)[:1]:
        native, row = expander.native, found.rows[arc]
        first, other = (
            native.commands[found.commands[at]] for at in (np.searchsorted(found.rows, row), arc)
        )
        effect = "the question" if native.model.observed is not None else "the chain"
        raise InputError(
            f"{first.place}: nondeterminism is not supported. In the state "
            f"({native.layout.describe(found.states[row])}) this can fire, and so can "
            f"{other.place}, and {effect} may depend on which does. Give them probabilities, or "
            "guards that exclude each other"
        )

"""Small semi-Markov models, and the Laplace solver's parts built from them."""

from contextlib import contextmanager

import numpy as np
from dense import dnamaca

from sojourn.cluster.comm import Comm
from sojourn.core.progress import Progress
from sojourn.engine.laplace.placement import placed_matrix
from sojourn.engine.laplace.shift import label_arcs
from sojourn.engine.laplace.solver import Kinds, TransformSolver
from sojourn.engine.linear.absorbing import absorbing_chain
from sojourn.engine.options import LinearOptions
from sojourn.statespace.delays.laws import DelayLaws
from sojourn.statespace.generator.generate import generate


def with_delays(*moves):
    """A model over x, from (origin, weight, transform, end). Move k is on line k + 2.

    An origin may be a condition, and a weight or an end an expression.
    """
    lines = [r"\model{ \statevector{ \type{int}{x} } \initial{ x = 0; }"]
    for number, (origin, weight, transform, end) in enumerate(moves):
        guard = origin if isinstance(origin, str) else f"x == {origin}"
        lines.append(
            rf"\transition{{t{number}}}{{ \condition{{{guard}}} \action{{next->x = {end};}} "
            rf"\weight{{{weight}}} \sojourntimeLT{{ return {transform}; }} }}"
        )
    return dnamaca("\n".join([*lines, "}"]))


def absorbing(model, target, comm=None):
    chain = generate(comm or Comm(), model)
    targets = chain.where(model.parse(target, "target"), "target")
    return absorbing_chain(chain, chain.initial, targets, np.zeros_like(targets))


@contextmanager
def solver_of(chain, tolerance=1e-13, group_size=1, **options):
    """Yield the solver, and the shift that it takes out."""
    delays = chain.delays and DelayLaws(chain.delays)
    labels = label_arcs(chain, delays)
    kinds = Kinds(delays, labels.delays, labels.slacks)
    with placed_matrix(chain, labels, group_size, Progress()) as (matrix, halo):
        yield (
            TransformSolver(matrix, halo, kinds, LinearOptions(**options), tolerance),
            labels.shift,
        )

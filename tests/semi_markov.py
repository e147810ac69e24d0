"""Small semi-Markov models, and the Laplace solver's parts built from them."""

from contextlib import contextmanager

import numpy as np
from dense import dnamaca

from sojourn.cluster.comm import Comm
from sojourn.core.progress import Progress
from sojourn.engine.laplace.passage import timed_chain
from sojourn.engine.laplace.solver import TransformSolver
from sojourn.engine.linear.absorbing import absorbing_chain
from sojourn.engine.operators.transforms.labels import shifted_labels
from sojourn.engine.operators.transforms.placement import placed_system
from sojourn.engine.options import LinearOptions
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
    labels = shifted_labels(timed := timed_chain(chain))
    with placed_system(timed, labels, group_size, Progress()) as system:
        yield TransformSolver(system, LinearOptions(**options), tolerance), labels.shift

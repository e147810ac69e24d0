"""The states in which a network's chain starts: with its initial jobs, or with a tagged job."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from sojourn.statespace.evaluate import evaluate
from sojourn.statespace.expressions import Expr
from sojourn.statespace.model import Starts, Variable
from sojourn.statespace.networks.chain.steps import NoChain, Step
from sojourn.statespace.networks.starts import Batches

_MOST_INITIAL_JOBS = 20_000
"""Where jobs have phases or an order, they are placed one by one."""
_MOST_INITIAL_STATES = 100_000
"""Every rank lists them all."""


def initial_states(
    names: list[str],
    arrivals: Sequence[tuple[list[Step], int]],
    draws: Sequence[list[Step]],
    all_phases: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Let jobs arrive at empty queues. Return the states, a row each, and their probabilities.

    `arrivals` pairs the ways in which a job can enter with the number of such jobs. The `draws`
    follow each arrival. Without `all_phases`, only the likeliest first phases are kept.
    """
    if (jobs := sum(count for _, count in arrivals)) > _MOST_INITIAL_JOBS:
        raise NoChain(f"it begins with {jobs:,} jobs")
    states, chances = np.zeros((1, len(names)), np.int64), np.ones(1)
    for entries, count in arrivals:
        for steps in [entries, *draws] * count:
            states, chances = _after_one_of(steps, names, states, chances)
            if not all_phases:
                states, chances = states[[chances.argmax()]], np.ones(1)
            states, which = np.unique(states, axis=0, return_inverse=True)
            chances = np.bincount(which.ravel(), chances).astype(float)
            if len(states) > _MOST_INITIAL_STATES:
                raise NoChain("its initial jobs can begin in too many phases")
    return states, chances


def _after_one_of(
    steps: list[Step], names: list[str], states: np.ndarray, chances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """In each state, take one of the steps that are enabled, if any is."""
    stays, found, weights = np.ones(len(states), np.bool_), [], []
    for step in steps:
        is_enabled = _values(step.guard, names, states).astype(np.bool_)
        stays &= ~is_enabled
        if is_enabled.any():
            found.append(_updated(step.updates, names, states[is_enabled]))
            weights.append(chances[is_enabled] * _values(step.rate, names, states[is_enabled]))
    chances = np.concatenate([*weights, chances[stays]])
    return np.concatenate([*found, states[stays]])[chances > 0], chances[chances > 0]


def _updated(updates: Mapping[str, Expr], names: list[str], states: np.ndarray) -> np.ndarray:
    after = states.copy(order="F")
    for name, value in updates.items():
        after[:, names.index(name)] = _values(value, names, states)
    return after


def _values(expr: Expr, names: list[str], states: np.ndarray) -> np.ndarray:
    return np.broadcast_to(evaluate(expr, dict(zip(names, states.T, strict=True))), len(states))


class TaggedStarts:
    """The `Starts` of a timing: given queue lengths, after the step that starts the clock."""

    def __init__(
        self, lengths: Starts, stations: list[str], tagging: Step, variables: list[Variable]
    ) -> None:
        """`lengths` has a column for each of the `stations`, which name their variables."""
        self._lengths, self._tagging = lengths, tagging
        self._names = [variable.name for variable in variables]
        self._columns = [self._names.index(name) for name in stations]
        self.sample: Callable[..., np.ndarray] | None = None
        """Draws states without listing them, if the queue lengths can be drawn."""
        if draw := getattr(lengths, "sample", None):
            self.sample = lambda uniforms, paths: self._states(draw(uniforms, paths))

    def __call__(self, rank: int, ranks: int) -> Batches:
        return ((self._states(rows), weights) for rows, weights in self._lengths(rank, ranks))

    def _states(self, lengths: np.ndarray) -> np.ndarray:
        states = np.zeros((len(lengths), len(self._names)), np.int64, order="F")
        states[:, self._columns] = lengths
        return _updated(self._tagging.updates, self._names, states)

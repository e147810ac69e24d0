"""A code for the rate of each arc of a chain of blocks.

That rate is a product which has been rounded, so its residue does not follow from those of its
factors. Each distinct pair of a scale and a matrix therefore has a table of its rates.
"""

from typing import NamedTuple

import numpy as np

from sojourn.statespace.blocks.links import Links, Matrices
from sojourn.statespace.blocks.pool import picked
from sojourn.statespace.rowset import numbered


class RateCodes(NamedTuple):
    """The arcs of run r in link k have the rate `rates[of_links[k] + of_runs[r]]`; loops have 0."""

    rates: np.ndarray
    kinds: np.ndarray
    """By link: a number for its scale, its matrix, and whether it stays in its block."""
    matrices: np.ndarray
    """By link."""
    of_links: np.ndarray
    of_runs: np.ndarray


class DistinctRates(NamedTuple):
    """Matrix m has the rates `rates[starts[m]:starts[m + 1]]`, on its main diagonal or off it."""

    starts: np.ndarray
    rates: np.ndarray
    on_diagonal: np.ndarray
    of_runs: np.ndarray
    """Each run's place among those of its matrix."""


def distinct_rates(matrices: Matrices) -> DistinctRates:
    run_starts, runs = matrices
    owners = np.repeat(np.arange(len(run_starts) - 1), np.diff(run_starts))
    on_diagonal = runs["source"] == runs["end"]
    labels = np.column_stack([2 * owners + on_diagonal, runs["rate"].view(np.int64)])
    numbers, models = numbered(labels, expected=4 * len(run_starts))
    starts = np.searchsorted(models, run_starts)
    numbers -= starts[owners]
    return DistinctRates(starts, runs["rate"][models], on_diagonal[models], numbers)


def rate_codes(links: Links) -> RateCodes:
    graph, distinct = links.graph, distinct_rates(links.matrices)
    stays = graph.sources == links.ends
    kinds, models = numbered((2 * graph.codes.astype(np.int64) + stays)[:, None])
    starts, chosen = picked(distinct.starts, graph.delays[graph.codes[models]])
    models = np.repeat(models, np.diff(starts))
    rates = graph.rates[graph.codes[models]] * distinct.rates[chosen]
    rates[stays[models] & distinct.on_diagonal[chosen]] = 0.0
    return RateCodes(rates, kinds, graph.delays[graph.codes], starts[kinds], distinct.of_runs)

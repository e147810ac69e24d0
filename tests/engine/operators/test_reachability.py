from unittest.mock import patch

import numpy as np
import pytest
from dense import from_rates, rate_matrices
from hypothesis import given
from scipy.sparse.csgraph import shortest_path

from sojourn.cluster.comm import world
from sojourn.engine.operators.arcs import reachability
from sojourn.engine.operators.arcs.reachability import TRANSIENT, closed_classes, reached, reaching
from sojourn.statespace.generator.generate import generate

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("sweeps", [0, 1])
@given(rate_matrices())
def test_reachability_matches_the_transitive_closure(sweeps, rates):
    with patch.multiple(reachability, WORTH_SWEEPING=0, SWEEPS=sweeps):
        check_reachability(rates)


def check_reachability(rates):
    comm = world()
    arcs = generate(comm, from_rates(rates)).arcs
    index = np.arange(len(rates))
    mine = arcs.halo.owners(index) == comm.rank
    paths = np.isfinite(shortest_path(rates))
    recurrent = (paths <= paths.T).all(axis=1)
    expected = np.where(recurrent, (paths * index).max(axis=1), TRANSIENT)
    np.testing.assert_array_equal(comm.gather_arrays(closed_classes(arcs)), expected)

    seeds, through = index % 7 == 1, index % 4 != 1
    for search, links in ((reaching, rates.T), (reached, rates)):
        expected = np.isfinite(shortest_path(links * through, "D"))[seeds].any(axis=0)
        found = search(arcs, seeds[mine], through[mine])
        np.testing.assert_array_equal(comm.gather_arrays(found), expected)

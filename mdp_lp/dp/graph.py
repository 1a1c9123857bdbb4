"""What the possible moves alone decide, whatever their chances are."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mdp_lp.arrays import Flags, Ints


def closed_classes(graph: sparse.csr_array) -> tuple[Ints, Ints]:
    """Return each state's communicating class, and the classes that nothing leaves."""
    label = csgraph.connected_components(graph, connection="strong")[1]
    source, target = (label[states] for states in graph.nonzero())
    return label, np.setdiff1d(label, source[source != target])


def repeatable(state: Ints, matrix: sparse.csr_array) -> Flags:
    """Tell which pairs some policy can take again and again for ever: those of end components.

    `state` is each pair's state, and `matrix` its chances of each next state.
    """
    pair, after = matrix.nonzero()
    kept = np.ones(len(state), bool)
    while True:
        edges = np.ones(len(pair)), (state[pair], after)
        label = closed_classes(sparse.csr_array(edges, (matrix.shape[1],) * 2))[0]
        if not (leaves := label[state[pair]] != label[after]).any():
            return kept
        kept[pair[leaves]] = False
        pair, after = pair[kept[pair]], after[kept[pair]]

"""A user's integer variables: HiGHS finds a solution, and a short search tries to prove it.

The search branches on those variables, and the induction proves each node's bound. If it does not
finish, HiGHS's own bound stands only where the LP's figures are well within its resolution.
"""

from __future__ import annotations

import heapq
from dataclasses import replace

import numpy as np

from mdp_lp.arrays import Floats
from mdp_lp.control import Control
from mdp_lp.errors import InfeasibleError, LimitError, SolverError
from mdp_lp.lp.highs import Answer, Highs
from mdp_lp.lp.own.edits import Edits
from mdp_lp.lp.own.proof import prove
from mdp_lp.tolerances import GAP, INTEGRALITY, TRUSTED_SPAN

_MOST_NODES = 300
UNPROVED = (
    "with integer variables, and figures that span more than HiGHS can resolve, no closer bound "
    "could be proved"
)


def proved_search(edits: Edits, control: Control) -> Answer:
    """Return the best solution with the bound that can be trusted."""
    arrays = edits.arrays
    assert arrays.integer is not None
    whole = np.flatnonzero(arrays.integer)
    highs = Highs(replace(arrays, integer=None))
    try:
        claimed: Answer | None = Highs(arrays).solve(control)
    except InfeasibleError:
        claimed = None

    def solved(lower: Floats, upper: Floats) -> Answer | None:
        highs.change_column_bounds(whole, lower[whole], upper[whole])
        try:
            return highs.solve(control)
        except InfeasibleError:
            return None

    best, closed, visited = claimed, np.inf, 0
    nodes = [(-np.inf, 0, arrays.lower, arrays.upper)]
    try:
        if claimed is not None:  # the LP at its whole numbers has none of the MILP's tolerances
            best = solved(claimed.x.round(), claimed.x.round())
        while nodes and visited < _MOST_NODES:
            bound, _, lower, upper = nodes[0]
            enough = np.inf if best is None else best.objective - GAP / 10 * abs(best.objective)
            if bound >= enough:
                break
            answer = solved(lower, upper)
            heapq.heappop(nodes)
            visited += 1
            if answer is None:
                continue
            node = replace(arrays, lower=lower, upper=upper)
            bound = max(bound, prove(edits, answer.row_duals, node)[0])
            off = np.abs(answer.x - answer.x.round())[whole]
            if off.max() <= INTEGRALITY and (best is None or answer.objective < best.objective):
                best = solved(answer.x.round(), answer.x.round()) or best
            if bound >= enough or not off.any():
                closed = min(closed, bound)
                continue
            column = whole[off.argmax()]
            below, above = upper.copy(), lower.copy()
            below[column], above[column] = np.floor(answer.x[column]), np.ceil(answer.x[column])
            heapq.heappush(nodes, (bound, 2 * visited, lower, below))
            heapq.heappush(nodes, (bound, 2 * visited + 1, above, upper))
    except LimitError as stop:
        if best is None:
            raise
        best = replace(best, stopped=stop)
    proved = min([closed, *(node[0] for node in nodes[:1])])
    if best is None:
        if claimed is None and (proved == np.inf or _is_tame(edits)):
            raise InfeasibleError
        raise SolverError(f"No solution was found, but {UNPROVED}.")
    if claimed is not None and _is_tame(edits) and claimed.bound <= best.objective:
        proved = max(proved, claimed.bound)
    stopped = best.stopped or (claimed and claimed.stopped)
    return replace(best, bound=proved, duals=None, stopped=stopped or None)


def _is_tame(edits: Edits) -> bool:
    entries, costs = abs(edits.arrays.matrix).tocoo(), np.abs(edits.arrays.cost)
    entries.eliminate_zeros()
    largest = entries.max(axis=1).toarray()[entries.row]
    rows = (entries.data * TRUSTED_SPAN >= largest).all()
    return bool(rows and (costs[costs > 0] * TRUSTED_SPAN >= costs.max()).all())

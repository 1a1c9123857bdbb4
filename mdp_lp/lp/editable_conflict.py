"""Why an LP that a user has edited is infeasible, where only its arrays tell the whole story."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from scipy import sparse

from mdp_lp.arrays import Floats
from mdp_lp.control import Control
from mdp_lp.errors import Conflict, InfeasibleError, SolverError
from mdp_lp.lp.compiled import ABSENT
from mdp_lp.lp.decomposition.conflict import advice_on, irreducible
from mdp_lp.lp.editable import EditableLp
from mdp_lp.lp.highs import Highs


@contextmanager
def naming_conflicts(lp: EditableLp, control: Control) -> Iterator[None]:
    """Name the rows in conflict. Those of a model with no edits are left to its own diagnosis."""
    try:
        yield
    except InfeasibleError as error:
        if lp.edited:
            raise InfeasibleError(_conflicts(lp, control)) from None
        users = {row.name for row in lp.user_rows} & {c.name for c in error.conflicts}
        raise (error if users else InfeasibleError()) from None


def _conflicts(lp: EditableLp, control: Control) -> list[Conflict]:
    arrays = replace(lp.arrays, cost=np.zeros(len(lp.arrays.cost)), offset=0.0)
    names = [row.constraint.label for row in lp.problem.rows] + [row.name for row in lp.user_rows]
    sources = [*lp.side_rows, *lp.user_rows]
    numbers = lp.compiled.rows(sources).tolist()
    rows = [row for row in zip(numbers, names, sources, strict=True) if row[0] != ABSENT]
    ratios = {
        r.constraint.label for r in lp.problem.rows if len(r.terms) > 1 or r.side == "confidence"
    }

    def least(kept: Sequence[tuple[int, str, object]], cost: Floats) -> float | None:
        lower, upper = arrays.row_lower.copy(), arrays.row_upper.copy()
        dropped = np.setdiff1d(lp.extra_rows, [number for number, _, _ in kept])
        lower[dropped.astype(np.intp)], upper[dropped.astype(np.intp)] = -np.inf, np.inf
        try:
            return (
                Highs(replace(arrays, cost=cost, row_lower=lower, row_upper=upper))
                .solve(control)
                .objective
            )
        except InfeasibleError:
            return None
        except SolverError:  # unbounded, through a variable of the user's own
            return -np.inf

    if least([], arrays.cost) is None:
        return [Conflict("the variables' bounds", "", None, "they leave some state with no action")]
    found = irreducible(rows, lambda kept: least(kept, arrays.cost) is not None)
    conflicts = []
    for number, name, source in found:
        others = [other for other in found if other[0] != number]
        coefficients = sparse.csr_array(arrays.matrix)[[number]].toarray()[0]
        low, high = least(others, coefficients), least(others, -coefficients)
        assert low is not None
        assert high is not None
        side = "max" if low > arrays.row_upper[number] else "min"
        if side == "max":
            level = low + source.ub - arrays.row_upper[number]
        else:
            level = -high + (source.lb or 0) - arrays.row_lower[number]
        if name in ratios or not np.isfinite(level):
            conflicts.append(Conflict(name, side, None, "loosen it"))
        else:
            conflicts.append(
                Conflict(name, side, float(level), advice_on("its total", side, level))
            )
    return conflicts

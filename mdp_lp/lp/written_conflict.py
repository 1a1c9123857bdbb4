"""Why an LP that a user has edited is infeasible, where only its arrays tell the whole story."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from mdp_lp.arrays import Floats
from mdp_lp.control import Control
from mdp_lp.errors import Conflict, InfeasibleError, SolverError
from mdp_lp.lp.compiled import ABSENT
from mdp_lp.lp.decomposition.conflict import advice_on, irreducible
from mdp_lp.lp.highs import Highs
from mdp_lp.lp.written import Layout


def written_conflicts(layout: Layout, control: Control) -> list[Conflict]:
    arrays = replace(layout.arrays, cost=np.zeros(len(layout.arrays.cost)), offset=0.0)
    names = [row.constraint.label for row in layout.written.problem.rows] + [
        row.name for row in layout.own
    ]
    sources = [*layout.written.side_rows, *layout.own]
    numbers = np.append(layout.side, layout.own_numbers).tolist()
    rows = [own for own in zip(numbers, names, sources, strict=True) if own[0] != ABSENT]
    ratios = {
        r.constraint.label
        for r in layout.written.problem.rows
        if len(r.terms) > 1 or r.side == "confidence"
    }

    def least(kept: Sequence[tuple[int, str, object]], cost: Floats) -> float | None:
        lower, upper = arrays.row_lower.copy(), arrays.row_upper.copy()
        dropped = np.setdiff1d(layout.extra_rows, [number for number, _, _ in kept])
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

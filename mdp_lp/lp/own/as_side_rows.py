"""Own rows as side constraints, so that the decomposition can solve what HiGHS cannot."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from mdp_lp.arrays import Floats
from mdp_lp.lp.own.edits import Edits
from mdp_lp.mdp.base import StateActions, Tabulated
from mdp_lp.mdp.problem import Problem
from mdp_lp.mdp.side import Scoped
from mdp_lp.model.constraint import Constraint

MOST_ROWS = 200


def is_only_rows(edits: Edits) -> bool:
    """Tell whether the edits are a few rows on the occupancies, and bans."""
    plain = not (edits.variables or edits.changes_objective or edits.is_integer)
    return plain and not len(edits.limited) and len(edits.rows) <= MOST_ROWS


def as_constraint(edits: Edits, name: str, coefficients: Floats, **bounds: Any) -> Scoped:
    """Return a constraint on the occupancies' part of a row of coefficients."""

    def amounts(pairs: StateActions) -> Floats:
        number = next(n for n, matrices in enumerate(edits.machines) if matrices.lists(pairs))
        return coefficients[edits.columns_of(number, pairs)] / edits.problem.blocks[number].count

    return Scoped(name, Constraint.model_construct(measure=Tabulated(amounts), **bounds))


def as_problem(edits: Edits, freed: int | None = None) -> Problem:
    """Return a problem whose rows are `edits.sides`, with the side `freed` no longer a ban."""
    problem, added, others = edits.problem, [], []
    number = len(problem.rows)
    for place, row in enumerate(edits.rows):
        bounds = {"max" if sense > 0 else "min": b - row.constant for sense, b in row.bounds()}
        added.append(
            as_constraint(edits, row.name, edits.own_matrix[[place]].toarray()[0], **bounds)
        )
        others += [row] * (freed not in range(number, number + len(bounds)))
        number += len(bounds)
    if freed is not None:
        problem = problem.with_limits(problem.limits, problem.rows[freed : freed + 1])
        edits = replace(edits, problem=problem, rows=others)
    return edits.narrowed.with_constraints(added)

"""Keep other solvers' absolute tolerances from changing an exported LP's optimum."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace

from mdp_lp.files.linear.form import LinearForm

# HiGHS drops a coefficient of 1e-9 and refuses one of 1e15, and a row may be broken by 1e-7.
_SMALL, _LARGE = 1e-6, 1e12
_ROUNDING = 1e-13  # less may be what rounding left of a 0, which must not become a constraint
_FAINT = 1e-4


def rescaled(form: LinearForm) -> tuple[LinearForm, list[str]]:
    """Change the unit of a row or variable whose coefficients are all extreme, and say which."""
    rows, objective, notes = list(form.rows), dict(form.objective), []
    weights: dict[int, list[float]] = defaultdict(list)
    for number, row in enumerate(rows):
        if (factor := _factor(row.terms.values(), row.bound)) != 1:
            terms = {column: weight * factor for column, weight in row.terms.items()}
            rows[number] = row._replace(terms=terms, bound=row.bound * factor)
            notes.append(f"Row {row.name} is multiplied by {factor:g}: multiply its dual by that.")
        for column, weight in rows[number].terms.items():
            weights[column].append(weight)

    factors = {}
    for number, own in weights.items():
        name, lower, upper, integer = form.columns[number]
        has_no_unit = not integer and {lower, upper} <= {-math.inf, 0, math.inf}
        if has_no_unit and (factor := _factor(own, objective.get(number, 0))) != 1:
            factors[number] = factor
            notes.append(f"Variable {name} is in units of {factor:g}: multiply its value by that.")
    if factors:
        objective = {n: weight * factors.get(n, 1) for n, weight in objective.items()}
        rows = [
            row._replace(terms={n: weight * factors.get(n, 1) for n, weight in row.terms.items()})
            for row in rows
        ]
    return replace(form, objective=objective, rows=rows), notes


def _factor(weights: Collection[float], beside: float) -> float:
    """Return the power of ten that brings the weights near 1, if they need it and `beside` fits."""
    if not weights:
        return 1
    largest = max(map(abs, weights))
    if not (_ROUNDING < largest < _SMALL or min(map(abs, weights)) > _LARGE):
        return 1
    factor = 10.0 ** -math.floor(math.log10(largest))
    return factor if abs(beside) * factor < _LARGE else 1


def tightest_first(form: LinearForm) -> LinearForm:
    """Order the rows that bound one variable, such as a last period's Bellman rows.

    GLPK's presolver ignores such a row unless it beats the earlier ones by 0.001.
    """
    alike: dict[tuple[int, bool], list[tuple[float, int]]] = defaultdict(list)
    for number, row in enumerate(form.rows):
        if len(row.terms) == 1 and row.relation != "=":
            ((column, weight),) = row.terms.items()
            from_above = (weight > 0) == (row.relation == "<=")
            limit = row.bound / weight
            alike[column, from_above].append((limit if from_above else -limit, number))
    rows = list(form.rows)
    for group in alike.values():
        first, tightest = group[0][1], min(group)[1]
        rows[first], rows[tightest] = rows[tightest], rows[first]
    return replace(form, rows=rows)


def is_faint(form: LinearForm) -> bool:
    """Tell whether the costs, which are the bounds of a dual, are all lost in the tolerances."""
    sides = form.objective.values(), [row.bound for row in form.rows]
    return any(0 < max(map(abs, side), default=0) < _FAINT for side in sides)

"""A Pyomo LP, for people: its size, and the first rows of each family."""

from __future__ import annotations

import itertools
from typing import Any

import pandas as pd
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from mdp_lp.analysis.explain.written import Row, Symbol
from mdp_lp.display.document import Paragraph, Parts, Rows, table

_ROWS_OF_EACH, _FEW_ROWS, _MOST_FAMILIES, _MOST_TERMS = 3, 40, 12, 10


def lp_parts(lp: Any) -> Parts:
    """`lp` is a Pyomo model, or holds one as `pyomo`."""
    model = lp if isinstance(lp, pyo.ConcreteModel) else lp.pyomo
    variables, rows = model.nvariables(), model.nconstraints()
    yield Paragraph(
        f"The {model.local_name} has {variables:,} variables and {rows:,} rows.", "lead"
    )
    families = [
        (family, noun)
        for kind, noun in ((pyo.Var, "variables"), (pyo.Constraint, "rows"))
        for family in model.component_objects(kind, active=True)
        if len(family)
    ]
    sizes = [(family.name, noun, len(family), family.doc or "") for family, noun in families]
    yield from table(
        pd.DataFrame(sizes, columns=["name", "holds", "count", "meaning"]), most=_MOST_FAMILIES
    )
    written = []
    for objective in model.component_data_objects(pyo.Objective, active=True):
        terms, _, complete = _terms(objective.expr)
        sense = "minimise" if objective.sense == pyo.minimize else "maximise"
        written.append(Row("", terms, sense, None, complete))
    shown = 0
    for family in [family for family, noun in families if noun == "rows"][:_MOST_FAMILIES]:
        active = (row for row in family.values() if row.active)
        for row in itertools.islice(active, _FEW_ROWS if rows <= _FEW_ROWS else _ROWS_OF_EACH):
            (terms, constant, complete), shown = _terms(row.body), shown + 1
            sides = {"=": row.ub} if row.equality else {">=": row.lb, "<=": row.ub}
            written += [
                Row(row.name, terms, relation, float(bound - constant), complete)
                for relation, bound in sides.items()
                if bound is not None
            ]
    yield Rows(written, _MOST_TERMS if variables > _FEW_ROWS else _FEW_ROWS)
    if shown < rows:
        yield Paragraph(
            f"… and {rows - shown:,} more rows, which explain or export writes out.", "note"
        )


def _terms(expression: Any) -> tuple[list[tuple[float, Symbol]], float, bool]:
    linear = generate_standard_repn(expression, quadratic=False)
    first = itertools.islice(zip(linear.linear_coefs, linear.linear_vars, strict=True), _FEW_ROWS)
    terms = [(float(coefficient), Symbol(variable.name)) for coefficient, variable in first]
    return (
        terms,
        float(linear.constant),
        linear.is_linear() and len(terms) == len(linear.linear_vars),
    )

"""A Pyomo model as arrays for HiGHS, with the way back to its variables and rows."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException, InvalidValueError
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, StandardFormFormat
from scipy import sparse

from mdp_lp.arrays import Ints
from mdp_lp.errors import Conflict, InfeasibleError, InputError
from mdp_lp.lp.highs import Arrays

ABSENT = -1


class Compiled:
    """`arrays` always minimises; `sense` is −1 where the Pyomo model maximises."""

    def __init__(self, model: Any) -> None:
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) != 1:
            raise InputError(f"the LP has {len(objectives)} active objectives, and needs one")
        self.sense = 1 if objectives[0].sense == pyo.minimize else -1
        # The compiler would fold a fixed variable into the constants, and lose its column.
        fixed = [variable for variable in model.component_data_objects(pyo.Var) if variable.fixed]
        for variable in fixed:
            variable.unfix()
        try:
            form = _standard_form(model)
        finally:
            for variable in fixed:
                variable.fix()

        self.variables = form.columns
        self._column = {id(variable): number for number, variable in enumerate(form.columns)}
        self._row = {id(row.constraint): number for number, row in enumerate(form.rows)}
        bounds = [(v.value, v.value) if v.fixed else v.bounds for v in form.columns]
        kind = np.array([row.bound_type for row in form.rows])
        right, width = np.array(form.rhs, float), np.array(form.rhs_range, float)
        self.arrays = Arrays(
            cost=self.sense * form.c.toarray()[0],
            matrix=sparse.csc_array(form.A, dtype=float),
            row_lower=np.where(kind == 1, -np.inf, np.where(kind == 2, right - width, right)),
            row_upper=np.where(kind == -1, np.inf, right),
            lower=np.array([-np.inf if low is None else low for low, _ in bounds], float),
            upper=np.array([np.inf if high is None else high for _, high in bounds], float),
            integer=np.array([not variable.is_continuous() for variable in form.columns]),
            offset=self.sense * float(form.c_offset[0]),
        )

    def columns(self, variables: Iterable[Any]) -> Ints:
        return np.array([self._column.get(id(variable), ABSENT) for variable in variables], np.intp)

    def rows(self, constraints: Iterable[Any]) -> Ints:
        """Return each row's number, or ABSENT for one with no variable in it."""
        return np.array([self._row.get(id(row), ABSENT) for row in constraints], np.intp)


def _standard_form(model: Any) -> Any:
    try:
        return LinearStandardFormCompiler().write(
            model, format=StandardFormFormat.EXTENDED_MIXED_STANDARD_FORM, set_sense=None
        )
    except InfeasibleConstraintException as error:
        name = str(error).split("'")[1] if "'" in str(error) else "a row"
        advice = "no action adds to it, so it can only be 0"
        raise InfeasibleError([Conflict(name, "", 0.0, advice)]) from None
    except (ValueError, TypeError, InvalidValueError) as error:
        raise InputError(f"the LP must be linear, with finite numbers: {error}") from None

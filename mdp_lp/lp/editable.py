"""The LP after a user's edits in Pyomo: added rows and variables, bounds, and objective terms."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from mdp_lp.arrays import Floats, Ints
from mdp_lp.errors import InputError
from mdp_lp.lp.compiled import ABSENT, PrimalLp
from mdp_lp.lp.highs import Answer
from mdp_lp.mdp.problem import Problem
from mdp_lp.results.result import Result, UserRow
from mdp_lp.tolerances import EXCESS


class EditableLp(PrimalLp):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._built = {id(row): (row, row.expr) for row in self._active_rows()}
        self._objective = self.pyomo.objective.expr
        self.user_rows: list[Any] = []
        self.edited = False

    def read_edits(self) -> None:
        """Compile the Pyomo model as it now stands, and find what was changed."""
        self.edited = False
        for stale in ("compiled", "occupancy"):
            vars(self).pop(stale, None)
        self.user_rows = self._added_rows()
        if self.compiled.sense != self.problem.sign:
            raise InputError("the objective's sense was turned round: negate its terms instead")
        arrays, columns = self.arrays, np.concatenate(self.occupancy)
        objective = getattr(self.pyomo, "objective", None)
        self.edited = bool(
            self.user_rows
            or (arrays.lower[columns] != 0).any()
            or np.isfinite(arrays.upper[columns]).any()
            or objective is None
            or not objective.active
            or objective.expr is not self._objective
            or (arrays.integer is not None and arrays.integer.any())
        )

    def _active_rows(self) -> list[Any]:
        return list(self.pyomo.component_data_objects(pyo.Constraint, active=True))

    def _added_rows(self) -> list[Any]:
        rows = self._active_rows()
        present = set(map(id, rows))
        for key, (row, expression) in self._built.items():
            if key not in present or row.expr is not expression:
                raise InputError(
                    f"{row.name} was changed or removed, so the results would not describe the "
                    "model. Change the model with with_changes, and add rows of your own beside "
                    "these"
                )
        return [row for row in rows if id(row) not in self._built]

    @property
    def _user_row_numbers(self) -> Ints:
        rows = self.compiled.rows(self.user_rows)
        return rows[rows != ABSENT]

    @property
    def extra_rows(self) -> Ints:
        return np.append(super().extra_rows, self._user_row_numbers)

    def priced_costs(self, number: int, multipliers: Floats, duals: Floats) -> Floats:
        costs = super().priced_costs(number, multipliers, duals)
        if not self.edited:
            return costs
        matrices, columns, arrays = self.machines[number], self.occupancy[number], self.arrays
        user_duals = np.zeros(len(duals))
        user_duals[self._user_row_numbers] = duals[self._user_row_numbers]
        edits = (arrays.cost - arrays.matrix.T @ user_duals)[columns] - matrices.cost
        reduced = (arrays.cost - arrays.matrix.T @ duals)[columns]
        upper = arrays.upper[columns]
        held = ((reduced < 0) & np.isfinite(upper)) | ((reduced > 0) & (arrays.lower[columns] > 0))
        edits -= np.where(held, reduced, 0)  # a bound on a variable is a side row too
        block = matrices.block
        costs += edits / (block.count * np.maximum(block.discounts[matrices.t], 1e-300))
        has_choice = matrices.leaving @ (1.0 * (upper > 0)) > 0
        return np.where((upper > 0) | ~has_choice[matrices.node], costs, np.inf)

    def is_earned(self, result: Result, answer: Answer, tolerance: float) -> bool:
        if self.edited:
            x = self.point(result, answer.x)
            if not self._keeps_edits(x):
                return False
            result = replace(result, known_cost=self._cost_at(x))
        return super().is_earned(result, answer, tolerance)

    def completed(self, result: Result, answer: Answer, duals: Floats | None = None) -> Result:
        """Load the Pyomo variables, and add the user's rows and objective terms to the result."""
        if not self.edited:
            return result
        x = self.point(result, answer.x)
        for variable, value in zip(self.compiled.variables, x.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        rows = []
        for row, number in zip(self.user_rows, self.compiled.rows(self.user_rows), strict=True):
            dual = None if duals is None else 0.0 if number == ABSENT else float(duals[number])
            price = None if dual is None else self.compiled.sense * dual + 0.0
            rows.append(UserRow(row.name, float(row(exception=False) or 0), row.lb, row.ub, price))
        return replace(result, known_cost=self._cost_at(x), user_rows=rows)

    def _cost_at(self, x: Floats) -> float:
        return float(self.arrays.cost @ x + self.arrays.offset)

    def _keeps_edits(self, x: Floats) -> bool:
        arrays, rows = self.arrays, self._user_row_numbers
        if (x < arrays.lower - EXCESS).any() or (x > arrays.upper + EXCESS).any():
            return False
        if not len(rows):
            return True
        matrix = arrays.matrix.tocsr()[rows]
        activity = matrix @ x
        room = EXCESS * np.maximum(abs(matrix) @ np.abs(x), abs(matrix).max(axis=1).toarray())
        lower, upper = arrays.row_lower[rows] - room, arrays.row_upper[rows] + room
        return bool(((activity >= lower) & (activity <= upper)).all())

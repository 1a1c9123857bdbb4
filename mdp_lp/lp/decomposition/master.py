"""The master LP of the decomposition, which mixes whole policies.

    minimise        Σ cost(p) · weight[p]
    side[row]       Σ usage(row, p) · weight[p] − excess[row] − direction(row) · shift ≤ limit(row)
    convex[block]   Σ weight[p] over the block's policies = 1
                    weight, excess ≥ 0

`excess` is minimised first, to find a feasible mix, and then held. `shift` serves only to find the
nearest bound that can be met. Pyomo writes the LP for each block's first policy. Later policies
go straight to HiGHS as new columns, so that it keeps its basis from round to round.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from mdp_lp.arrays import Floats
from mdp_lp.control import UNLIMITED
from mdp_lp.lp.compiled import Compiled
from mdp_lp.lp.decomposition.pricing import Column
from mdp_lp.lp.expressions import Sums, as_array
from mdp_lp.lp.highs import Highs
from mdp_lp.mdp.problem import Problem
from mdp_lp.tolerances import LEAST_WEIGHT


class Goal(Enum):
    EXCESS = "excess"
    COST = "cost"
    SHIFT = "shift"


class Mix(NamedTuple):
    """The master's optimum. Figures are in the units of its goal."""

    objective: float
    weights: list[tuple[Column, float]]
    multipliers: Floats
    thresholds: Floats  # a block's column improves the mix if its priced value is below this


class Master:
    def __init__(
        self, problem: Problem, first: Sequence[Column], direction: Floats | None = None
    ) -> None:
        self._problem = problem
        self.limits = problem.limits
        self._rows, self._blocks = len(problem.rows), len(problem.blocks)
        self._counts = np.array([block.count for block in problem.blocks])
        self._choose_units(first)
        self._shift_unit = 1.0 if direction is None else 1 / np.abs(direction / self.row_unit).max()
        shift = np.zeros(self._rows) if direction is None else direction * self._shift_unit
        model = self._build(self._matrix(first)[: self._rows].tocsr(), shift / self.row_unit)

        compiled = Compiled(model)
        self._highs = Highs(compiled.arrays, scale=False, warm=True)
        self._highs.prefer_primal_simplex()
        self._row_numbers = compiled.rows([*model.side.values(), *model.convex.values()])
        self._excess = compiled.columns(model.excess.values())
        self._shift = compiled.columns([model.shift])[0]
        self._columns: list[Column | None] = [None] * len(compiled.variables)
        for number, column in zip(compiled.columns(model.weight.values()), first, strict=True):
            self._columns[number] = column
        self._goal = Goal.EXCESS
        self._x: Floats = np.zeros(0)

    def _choose_units(self, first: Sequence[Column]) -> None:
        """Scale the figures so that the solver's absolute tolerances act as relative ones."""
        self.row_unit = np.abs(self.limits)
        gross = np.zeros(self._rows)
        for column, block in zip(first, self._problem.blocks, strict=True):
            amounts = np.tensordot(np.abs(block.weights), np.abs(column.totals.by_period), 2)
            gross[block.rows] += amounts * block.copies
        self.row_unit = np.where(self.row_unit > 1e-4 * gross, self.row_unit, 1e-2 * gross)
        self.row_unit[self.row_unit == 0] = 1
        self._base_cost = self._counts * np.array([column.totals.cost for column in first])
        self._cost_unit = float(np.abs(self._base_cost).mean()) / 100 or 1.0

    def _build(self, usage: sparse.csr_array, direction: Floats) -> Any:
        model = pyo.ConcreteModel("master")
        model.weight = pyo.Var(range(self._blocks), domain=pyo.NonNegativeReals)
        model.excess = pyo.Var(range(self._rows), domain=pyo.NonNegativeReals)
        model.shift = pyo.Var()
        used = Sums([(r,) for r in range(self._rows)], usage, as_array(model.weight), UNLIMITED)
        limit, direction = (self.limits / self.row_unit).tolist(), direction.tolist()

        @model.Constraint(range(self._rows))
        def side(model: Any, row: int) -> Any:
            return used[row,] - model.excess[row] - direction[row] * model.shift <= limit[row]

        @model.Constraint(range(self._blocks))
        def convex(model: Any, block: int) -> Any:
            return model.weight[block] == 1

        model.objective = pyo.Objective(expr=pyo.quicksum(model.excess.values()))
        return model

    def _matrix(self, columns: Sequence[Column], numbers: Any = None) -> sparse.csc_array:
        rows: list[Any] = []
        entries = []
        for column in columns:
            block = self._problem.blocks[column.block]
            rows += [block.rows, [self._rows + column.block]]
            entries += [block.usage(column.totals.by_period) / self.row_unit[block.rows], [1.0]]
        index = np.concatenate(rows)
        starts = np.cumsum([0, *(len(side) + 1 for side in rows[::2])])
        parts = np.concatenate(entries), index if numbers is None else numbers[index], starts
        return sparse.csc_array(parts, (self._rows + self._blocks, len(columns)))

    def _cost(self, column: Column | None) -> float:
        if column is None or self._goal is not Goal.COST:
            return 0.0
        cost = self._counts[column.block] * column.totals.cost - self._base_cost[column.block]
        return float(cost / self._cost_unit)

    def add(self, columns: Sequence[Column]) -> None:
        if columns:
            costs = np.array([self._cost(column) for column in columns])
            self._highs.add_columns(costs, self._matrix(columns, self._row_numbers))
            self._columns += columns

    def aim_at(self, goal: Goal) -> None:
        """Leave the search for a feasible mix, holding what tiny excess it ended with."""
        self._goal = goal
        excess = np.maximum(self._x[self._excess], 0)
        self._highs.change_column_bounds(self._excess, excess, excess)
        costs = np.array([self._cost(column) for column in self._columns])
        if goal is Goal.SHIFT:
            costs[self._shift] = 1
        self._highs.change_costs(costs)

    def change_limits(self, limits: Floats) -> None:
        self.limits = limits
        rows = self._row_numbers[: self._rows]
        self._highs.change_row_bounds(rows, np.full(len(rows), -np.inf), limits / self.row_unit)

    def solve(self) -> Mix:
        answer = self._highs.solve()
        self._x = answer.x
        unit = {Goal.EXCESS: 1.0, Goal.COST: self._cost_unit, Goal.SHIFT: self._shift_unit}[
            self._goal
        ]
        base = self._base_cost * (self._goal is Goal.COST)
        duals = answer.row_duals[self._row_numbers] * unit
        used = [
            (self._columns[n], float(answer.x[n])) for n in np.flatnonzero(answer.x > LEAST_WEIGHT)
        ]
        return Mix(
            answer.objective * unit + base.sum(),
            [(column, weight) for column, weight in used if column is not None],
            np.maximum(-duals[: self._rows], 0) / self.row_unit,
            duals[self._rows :] + base,
        )

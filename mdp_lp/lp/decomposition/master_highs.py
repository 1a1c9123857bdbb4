"""The master LP in HiGHS. Policies go to it as new columns, so that it keeps its basis."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from mdp_lp.arrays import Floats
from mdp_lp.lp.decomposition.tableau import Goal, MasterAnswer, Tableau
from mdp_lp.lp.highs import Arrays, Highs


class HighsMaster:
    def __init__(self, tableau: Tableau) -> None:
        self._tableau, self._limits, self._goal = tableau, tableau.limits, tableau.goal
        self._rows, self._blocks = len(tableau.limits), tableau.block_count
        self._base_cost = tableau.costs(range(self._blocks))
        self._cost_unit = float(np.abs(self._base_cost).mean()) / 100 or 1.0
        direction = tableau.direction / tableau.row_unit
        self._shift_unit = 1 / (np.abs(direction).max() or 1)

        # The columns are each block's first policy, each row's excess, and the shift.
        rows, blocks = self._rows, self._blocks
        side = np.append(-direction * self._shift_unit, np.zeros(blocks))[:, None]
        parts = [
            self._matrix(range(blocks)),
            -sparse.eye_array(rows + blocks, rows),
            sparse.csc_array(side),
        ]
        self._weights, self._excess = np.arange(blocks), blocks + np.arange(rows)
        self._shift, self._x = blocks + rows, np.zeros(blocks + rows + 1)
        arrays = Arrays(
            1.0 * np.isin(np.arange(len(self._x)), self._excess),
            sparse.csc_array(sparse.hstack(parts, format="csc")),
            np.append(np.full(rows, -np.inf), np.ones(blocks)),
            np.append(self._limits / tableau.row_unit, np.ones(blocks)),
            np.append(np.zeros(blocks + rows), -np.inf),
            np.full(len(self._x), np.inf),
        )
        self._highs = Highs(arrays, scale=False, warm=True)
        self._highs.prefer_primal_simplex()

    def _matrix(self, numbers: range) -> sparse.csc_array:
        rows: list[Any] = []
        entries: list[Any] = []
        tableau = self._tableau
        for column in tableau.columns[numbers.start : numbers.stop]:
            side = tableau.problem.blocks[column.block].rows
            rows += [side, [self._rows + column.block]]
            entries += [column.usage / tableau.row_unit[side], [1.0 * (column.loop is None)]]
        index = np.concatenate(rows)
        starts = np.cumsum([0, *(len(side) + 1 for side in rows[::2])])
        shape = self._rows + self._blocks, len(numbers)
        return sparse.csc_array((np.concatenate(entries), index, starts), shape)

    def _costs(self, numbers: range) -> Floats:
        if self._goal is not Goal.COST:
            return np.zeros(len(numbers))
        columns = [self._tableau.columns[number] for number in numbers]
        base = [self._base_cost[column.block] * (column.loop is None) for column in columns]
        return (self._tableau.costs(numbers) - base) / self._cost_unit

    def _catch_up(self) -> None:
        """Tell HiGHS what has changed in the tableau."""
        tableau, count = self._tableau, len(self._x)
        if new := range(len(self._weights), len(tableau.columns)):
            self._highs.add_columns(self._costs(new), self._matrix(new))
            self._weights = np.append(self._weights, count + np.arange(len(new)))
        if tableau.goal is not self._goal:  # hold what tiny excess the search for a mix ended with
            self._goal, excess = tableau.goal, np.maximum(self._x[self._excess], 0)
            self._highs.change_column_bounds(self._excess, excess, excess)
            costs = np.zeros(count + len(new))
            costs[self._weights] = self._costs(range(len(self._weights)))
            if self._goal is Goal.SHIFT:
                costs[self._shift] = 1
            self._highs.change_costs(costs)
        if tableau.limits is not self._limits:
            self._limits, rows = tableau.limits, np.arange(self._rows)
            none = np.full(len(rows), -np.inf)
            self._highs.change_row_bounds(rows, none, self._limits / tableau.row_unit)

    def solve(self) -> MasterAnswer:
        self._catch_up()
        answer = self._highs.solve()
        self._x = answer.x.astype(float)
        units = {Goal.EXCESS: 1.0, Goal.COST: self._cost_unit, Goal.SHIFT: self._shift_unit}
        base = self._base_cost * (self._goal is Goal.COST)
        duals = answer.row_duals * units[self._goal]
        return MasterAnswer(
            [answer.x[self._weights]],
            answer.objective * units[self._goal] + base.sum(),
            np.maximum(-duals[: self._rows], 0) / self._tableau.row_unit,
            duals[self._rows :] + base,
        )

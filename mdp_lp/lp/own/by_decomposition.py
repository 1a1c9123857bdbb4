"""An edited LP by the decomposition, for what HiGHS cannot resolve and for lots.

Own rows and the occupancies' bounds become side rows, and own costs each machine's cost. An own
variable becomes a block with two policies, a step up or down and none, whose mixes are its values.
A step with no bound is lengthened until the prices show that no longer one would help.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from mdp_lp.arrays import Floats, Ints
from mdp_lp.control import Control
from mdp_lp.errors import InfeasibleError, LimitError, SolverError
from mdp_lp.lp.decomposition.loop import ILL_CONDITIONED, Decomposition
from mdp_lp.lp.decomposition.master import Mix
from mdp_lp.lp.decomposition.mixture import markov_policy
from mdp_lp.lp.decomposition.smoothing import LagrangianBound
from mdp_lp.lp.highs import LARGEST_ENTRY, UnboundedError
from mdp_lp.lp.own.as_side_rows import MOST_ROWS, as_constraint, as_problem
from mdp_lp.lp.own.edits import Edits
from mdp_lp.lp.own.proof import prove
from mdp_lp.mdp.base import Quantity, StateActions, Tabulated
from mdp_lp.mdp.problem import Block, Problem, mdp_of
from mdp_lp.model.base import Member
from mdp_lp.model.equations import EquationModel
from mdp_lp.results.result import Result
from mdp_lp.tolerances import EXCESS, GAP, NO_DIFFERENCE

_LONGER = 100.0


def can_decompose(edits: Edits) -> bool:
    """Whole numbers aside, tell whether the master would be small enough."""
    return max(len(edits.rows) + len(edits.limited), len(edits.variables)) <= MOST_ROWS


def by_decomposition(edits: Edits, control: Control) -> tuple[Result, Edits]:
    """Solve it as if no variable had to be whole."""
    problem, ends = _with_bounds_and_costs(edits)
    steps = _Steps(edits, len(problem.rows))
    while True:
        decomposition = _WithSteps(problem, steps, control)
        try:
            found = decomposition.solve()
        except InfeasibleError:
            assert decomposition.farkas is not None
            if not steps.lengthen(decomposition.farkas, 0.0):
                raise
            continue
        assert found.multipliers is not None
        if not steps.lengthen(found.multipliers, 1.0, decomposition.taken):
            break
        if found.status != "optimal" and found.stopped_early:
            raise KeyboardInterrupt if found.status == "interrupted" else LimitError

    prices = -found.multipliers * [row.sense for row in problem.rows]
    duals, bound_prices = np.zeros(len(edits.arrays.row_lower) + 1), np.zeros(len(steps.origin))
    np.add.at(duals, [side.rows[0] for side in edits.sides], prices[: len(edits.sides)])
    np.add.at(bound_prices, ends, prices[len(edits.sides) :])
    plain = edits.narrowed.with_blocks([block.mdp for block in found.problem.blocks])
    result = replace(found, problem=plain, multipliers=None)
    x = edits.point(result, steps.point(decomposition.taken))
    solved = replace(edits, x=x, duals=duals[:-1], bound_prices=bound_prices)
    assert found.bound is not None
    # The decomposition's own bound holds only for steps as long as they are now.
    bound = prove(solved, duals[:-1])[0] if steps.is_open.any() else found.bound + steps.constant
    result = replace(result, known_cost=edits.cost(x), bound=bound)
    if not (np.isfinite(bound) and edits.excess(x) <= EXCESS):
        raise SolverError("The LP's own rows could not be resolved: rescale them.")
    if result.status == "optimal" and result.gap_to(bound) > GAP:
        result = result.unproved(ILL_CONDITIONED)
    return result, solved


def _with_bounds_and_costs(edits: Edits) -> tuple[Problem, Ints]:
    """Return the problem, whose rows are `edits.sides` and then bounds, and each bound's column."""
    arrays, bounds, ends = edits.arrays, [], []
    for column in edits.limited.tolist():
        unit = 1.0 * (np.arange(len(arrays.cost)) == column)
        for side, end in (("min", arrays.lower[column]), ("max", arrays.upper[column])):
            if np.isfinite(end) and (end or side == "max"):
                bounds.append(as_constraint(edits, f"{side} of {column}", unit, **{side: end}))
                ends.append(column)
    problem = as_problem(edits).with_constraints(bounds)
    if edits.own_cost[np.concatenate(edits.occupancy)].any():
        cost = arrays.cost.copy()
        for matrices, columns in zip(edits.machines, edits.occupancy, strict=True):
            block = matrices.block  # the induction adds the terminal cost itself
            cost[columns] -= block.count * block.discounts[matrices.t] * matrices.terminal
        blocks = enumerate(problem.blocks)
        problem = problem.of_blocks(b.minimising(edits.quantity(n, cost)) for n, b in blocks)
    return problem, np.array(ends, np.intp)


class _Step(EquationModel):
    """Take a step or do not, once."""

    def states(self) -> list[int]:
        return [0]

    def actions(self, t: int, state: int) -> list[int]:
        return [0, 1]

    def period(self, t: int, state: int, action: int) -> tuple[dict[str, float], dict[int, float]]:
        return {"cost": 0, "taken": action}, {0: 1.0}


def _paid(cost: float, pairs: StateActions) -> Floats:
    return cost * pairs.amount("taken")


class _Steps:
    """Each way that an own variable can go from `origin`, its allowed value nearest to zero."""

    def __init__(self, edits: Edits, row_count: int) -> None:
        arrays, own = edits.arrays, np.array(list(edits.variables), np.intp)
        self.origin = np.zeros(len(arrays.cost))
        self.origin[own] = np.clip(0, arrays.lower[own], arrays.upper[own])
        self.constant = edits.cost(self.origin)
        room = np.append(arrays.upper[own], arrays.lower[own]) - np.tile(self.origin[own], 2)
        self._columns, self._room = np.tile(own, 2)[room != 0], room[room != 0]
        self._lengths = np.clip(self._room, -1, 1)
        self._cost, self._names = arrays.cost[self._columns], edits.variables
        # What a unit of each column adds to each row, as the problem has it.
        rows = [(n, sense) for n, row in enumerate(edits.rows) for sense, _ in row.bounds()]
        own_rows = sparse.csr_array(edits.own_matrix[[n for n, _ in rows]][:, own]).toarray()
        usage = np.zeros((row_count, len(own)))
        usage[len(edits.problem.rows) :][: len(rows)] = own_rows * np.c_[[s for _, s in rows]]
        self.at_origin, self._usage = usage @ self.origin[own], np.tile(usage, 2)[:, room != 0]

    @property
    def is_open(self) -> Any:
        return self._lengths != self._room

    def blocks(self) -> list[Block]:
        blocks, model = [], _Step(horizon=1)
        machine = (Member("", model, 1),), mdp_of(model), frozenset[Any]()
        for cost, usage, length in zip(self._cost, self._usage.T, self._lengths, strict=True):
            rows = np.flatnonzero(usage)
            weights = length * usage[rows, None, None]
            block = Block(*machine, (Quantity("taken"),), rows, weights, np.ones(len(rows)))
            blocks.append(block.minimising(Quantity(Tabulated(partial(_paid, length * cost)))))
        return blocks

    def point(self, taken: Floats) -> Floats:
        x = self.origin.copy()
        np.add.at(x, self._columns, taken * self._lengths)
        return x

    def lengthen(self, multipliers: Floats, cost_weight: float, taken: Any = 1.0) -> bool:
        """Lengthen the steps that these prices want longer, and tell whether there were any."""
        terms = np.vstack([cost_weight * self._cost, multipliers[:, None] * self._usage])
        pays = np.sign(self._room) * terms.sum(axis=0) < -NO_DIFFERENCE * np.abs(terms).sum(axis=0)
        short = pays & self.is_open & (taken > 0.5)
        longest = np.abs(self._lengths) * _LONGER >= LARGEST_ENTRY
        for column in self._columns[short & longest][:1] if cost_weight else ():
            raise UnboundedError(
                f"The LP is unbounded: {self._names[column]} can go on for ever, and always helps."
            )
        most, short = np.abs(self._room), short & ~longest
        self._lengths[short] = np.clip(self._lengths * _LONGER, -most, most)[short]
        return bool(short.any())


class _WithSteps(Decomposition):
    """Its result is the machines' policy, and `taken` the share of each step."""

    def __init__(self, machines: Problem, steps: _Steps, control: Control) -> None:
        self._machines = machines = machines.with_limits(machines.limits - steps.at_origin)
        super().__init__(machines.of_blocks([*machines.blocks, *steps.blocks()]), control)

    def _result(self, mix: Mix, proof: LagrangianBound, hurry: bool = False) -> Result:
        count, blocks = len(self._machines.blocks), self.problem.blocks
        self.taken, cost = np.zeros(len(blocks) - count), np.zeros(2)
        used = np.zeros((2, len(self.problem.rows)))  # by the machines, and by the steps
        for column, weight in mix.weights:
            is_step = int(column.block >= count)
            used[is_step, blocks[column.block].rows] += weight * column.usage
            cost[is_step] += weight * blocks[column.block].count * column.totals.cost
            if is_step:
                self.taken[column.block - count] += weight * column.totals.by_period[1, 0]
        # What the steps leave of a limit has their rounding, which the policy need not make up.
        left = self.problem.limits - used[1]
        problem = self._machines.with_limits(np.where(used[1], np.maximum(left, used[0]), left))
        weights = [(column, weight) for column, weight in mix.weights if column.block < count]
        greedy = [column.actions(problem) for column in proof.columns[:count]]
        result = markov_policy(
            problem, mix._replace(objective=float(cost[0]), weights=weights), greedy, hurry
        )
        return result.amended(
            known_cost=result.cost + cost[1], bound=proof.bound, multipliers=proof.multipliers
        )

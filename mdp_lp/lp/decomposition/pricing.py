"""The decomposition's subproblem: each block's best policy at given prices, as a column."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor, wait
from dataclasses import dataclass

import numpy as np

from mdp_lp.arrays import Floats, Ints
from mdp_lp.control import UNLIMITED, Control
from mdp_lp.dp import evaluation
from mdp_lp.dp.induction import optimal_policy
from mdp_lp.mdp.base import Mdp
from mdp_lp.mdp.policy import Policy
from mdp_lp.mdp.problem import Prices, Problem

_BLOCKS_PER_TASK = 50


@dataclass(eq=False)
class Column:
    """A policy with one action a state, for one block, with one machine's expected totals."""

    block: int
    prices: Prices
    value: float  # its priced cost
    totals: evaluation.Totals
    kept_actions: Ints | None  # dropped when memory is short, as the prices give them again

    def actions(self, problem: Problem) -> Ints:
        if self.kept_actions is None:
            self.kept_actions = optimal_policy(problem.blocks[self.block].mdp, self.prices).actions
        return self.kept_actions


def price(
    problem: Problem,
    multipliers: Floats,
    cost_weight: float,
    control: Control,
    executor: Executor | None,
) -> list[Column]:
    jobs = [
        (number, block.mdp, block.prices(multipliers, cost_weight))
        for number, block in enumerate(problem.blocks)
    ]
    if executor is None or len(jobs) == 1:
        return _columns(jobs, control)
    size = int(np.clip(len(jobs) // 8, 1, _BLOCKS_PER_TASK))
    tasks = [executor.submit(_columns, jobs[at : at + size]) for at in range(0, len(jobs), size)]
    try:
        while wait(tasks, timeout=0.1).not_done:
            control.check()
    finally:
        for task in tasks:
            task.cancel()
    return [column for task in tasks for column in task.result()]


def _columns(jobs: Sequence[tuple[int, Mdp, Prices]], control: Control = UNLIMITED) -> list[Column]:
    columns = []
    for block, mdp, prices in jobs:
        best = optimal_policy(mdp, prices, control)
        totals = evaluation.totals(mdp, Policy(best.actions), prices.quantities)
        columns.append(Column(block, prices, best.objective, totals, best.actions))
    return columns

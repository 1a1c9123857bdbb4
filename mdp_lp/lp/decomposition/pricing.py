"""The decomposition's subproblem: each block's best policy at given prices, as a column."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor, wait
from dataclasses import dataclass, field, replace

import numpy as np

from mdp_lp.arrays import Floats, Ints
from mdp_lp.control import UNLIMITED, Control
from mdp_lp.dp import evaluation
from mdp_lp.dp.induction import optimal_policy
from mdp_lp.dp.total import PayingLoopError
from mdp_lp.mdp.base import Mdp
from mdp_lp.mdp.policy import DecisionRule, Policy
from mdp_lp.mdp.problem import Prices, Problem

_BLOCKS_PER_TASK = 50
_Solved = tuple[Prices, float, evaluation.Totals, Ints | None, DecisionRule | None]


@dataclass(eq=False)
class Column:
    """A policy with one action a state, for one block, with one machine's expected totals.

    Under a total it may instead be one step round a `loop` that pays at its prices. Any amount of
    that can be added to a mix.
    """

    block: int
    prices: Prices
    value: float  # its priced cost
    totals: evaluation.Totals
    kept_actions: Ints | None  # dropped when memory is short, as the prices give them again
    loop: DecisionRule | None = None
    usage: Floats = field(init=False)  # of the block's rows, by all its machines
    gross_usage: Floats = field(init=False)

    def weigh(self, problem: Problem) -> Column:
        block = problem.blocks[self.block]
        self.usage = block.usage(self.totals.by_period)
        self.gross_usage = block.gross_usage(self.totals.gross)
        return self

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
    strict: bool = False,
) -> list[Column]:
    jobs = [
        (block.mdp, replace(block.prices(multipliers, cost_weight), strict=strict))
        for block in problem.blocks
    ]
    if executor is None or len(jobs) == 1:
        return _columns(problem, _solved(jobs, control))
    size = int(np.clip(len(jobs) // 8, 1, _BLOCKS_PER_TASK))
    tasks = [executor.submit(_solved, jobs[at : at + size]) for at in range(0, len(jobs), size)]
    try:
        while wait(tasks, timeout=0.1).not_done:
            control.check()
    finally:
        for task in tasks:
            task.cancel()
    return _columns(problem, [solved for task in tasks for solved in task.result()])


def _solved(jobs: Sequence[tuple[Mdp, Prices]], control: Control = UNLIMITED) -> list[_Solved]:
    solved: list[_Solved] = []
    for mdp, prices in jobs:
        try:
            best = optimal_policy(mdp, prices, control)
        except PayingLoopError as error:
            totals = _round_loop(mdp, error.loop, prices)
            solved.append((prices, -np.inf, totals, None, error.loop))
            continue
        totals = evaluation.totals(mdp, Policy(best.actions), prices.quantities)
        solved.append((prices, best.objective, totals, best.actions, None))
    return solved


def _round_loop(mdp: Mdp, loop: DecisionRule, prices: Prices) -> evaluation.Totals:
    pairs = mdp.pairs(0, loop.state, loop.action)
    amounts = np.array([pairs.measure(quantity) for quantity in prices.quantities])
    net, gross = (each @ loop.probability[:, None] for each in (amounts, np.abs(amounts)))
    return evaluation.Totals(net, gross, 0.0, float(net[0, 0]))


def _columns(problem: Problem, solved: Sequence[_Solved]) -> list[Column]:
    return [Column(number, *found).weigh(problem) for number, found in enumerate(solved)]

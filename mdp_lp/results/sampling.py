"""Random runs of a policy, all at once."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mdp_lp.arrays import Flags, Floats, Ints
from mdp_lp.dp.evaluation import evaluate_policy
from mdp_lp.mdp.base import COST, Mdp, StateActions
from mdp_lp.mdp.meter import breaks_bounds
from mdp_lp.mdp.policy import Policy
from mdp_lp.mdp.problem import Block, Problem
from mdp_lp.mdp.side import SideConstraint
from mdp_lp.results.result import Result

_MOST_AT_ONCE = 500_000


class Runs(NamedTuple):
    cost: Floats
    amounts: dict[
        SideConstraint, Floats
    ]  # [quantity, run]; for a machine's own constraint, of one such machine

    def value(self, constraint: SideConstraint) -> Floats:
        part, *whole = self.amounts[constraint]
        if not whole:
            return np.asarray(part)
        return np.divide(part, whole[0], out=np.full(len(part), np.nan), where=whole[0] > 0)

    def broken(self, constraint: SideConstraint) -> Flags:
        return breaks_bounds(self.value(constraint), constraint.lower, constraint.upper)


class Tally:
    """Adds up what the machines of a problem realise, run by run."""

    def __init__(
        self, problem: Problem, runs: int, side_constraints: Sequence[SideConstraint]
    ) -> None:
        self._problem = problem
        self._in_period: dict[int, list[SideConstraint]] = {}
        for constraint in side_constraints:
            for t in constraint.stages:
                self._in_period.setdefault(t, []).append(constraint)
        self.runs = Runs(
            np.zeros(runs), {n: np.zeros((len(n.quantities), runs)) for n in side_constraints}
        )

    def add(self, block: Block, played: StateActions, weight: float, first: bool = True) -> None:
        """Count pairs laid out as [machine, run]. `first` says that they hold the first machine."""
        runs = len(self.runs.cost)
        self.runs.cost[:] += weight * played.measure(COST).reshape(-1, runs).sum(axis=0)
        counted = weight if self._problem.stationary else 1.0
        for constraint in self._in_period.get(played.t, ()):
            if constraint in block.side_constraints and (first or constraint.block is None):
                for total, quantity in zip(
                    self.runs.amounts[constraint], constraint.quantities, strict=True
                ):
                    amounts = played.measure(quantity).reshape(-1, runs)
                    total += counted * (
                        amounts.sum(axis=0) if constraint.block is None else amounts[0]
                    )

    def finish(self, mdp: Mdp, state: Ints) -> None:
        terminal = mdp.terminal[state].reshape(-1, len(self.runs.cost)).sum(axis=0)
        self.runs.cost[:] += mdp.discount**mdp.stages * terminal


def period_count(mdp: Mdp, for_average: int) -> int:
    """Return a run's length. A discounted one stops where the rest weighs a billionth."""
    if mdp.averages:
        return for_average
    return int(np.ceil(np.log(1e-9) / np.log(mdp.discount))) if mdp.stationary else mdp.stages


def sample(
    result: Result,
    runs: int,
    seed: int,
    side_constraints: Sequence[SideConstraint],
    periods: int = 1_000,
) -> Runs:
    streams = np.random.default_rng(seed).spawn(len(result.policies))  # one for each machine
    tally = Tally(result.problem, runs, side_constraints)
    for (block, policy), rng in zip(result, streams, strict=True):
        mdp, start = block.mdp, _start(block.mdp, policy)
        for first, machines in _batches(block.count, runs):
            state = rng.choice(mdp.state_count, machines * runs, p=start)
            for step in range(period_count(mdp, periods)):
                weight = 1 / periods if mdp.averages else mdp.discount**step
                t = 0 if mdp.stationary else step
                played, state = mdp.pairs(t, state, policy.draw(t, state, rng)).draw(rng)
                tally.add(block, played, weight, first)
            tally.finish(mdp, state)
    return tally.runs


def _start(mdp: Mdp, policy: Policy) -> Floats:
    """An average is sampled from the long-run distribution, so that the start does not bias it."""
    if not mdp.averages:
        return mdp.start
    pairs, _, occupancy = next(evaluate_policy(mdp, policy))
    shares: Floats = np.bincount(pairs.state, occupancy, mdp.state_count) / occupancy.sum()
    return shares


def _batches(count: int, runs: int) -> Iterator[tuple[bool, int]]:
    size = max(_MOST_AT_ONCE // runs, 1)
    return ((done == 0, min(size, count - done)) for done in range(0, count, size))

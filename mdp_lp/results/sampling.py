"""Random runs of a plan, all at once."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mdp_lp.arrays import Flags, Floats, Ints
from mdp_lp.dp.evaluation import follow
from mdp_lp.process.base import COST, Moves, Process
from mdp_lp.process.meter import breaks_bounds
from mdp_lp.process.policy import Policy
from mdp_lp.process.problem import Block, Line, Problem
from mdp_lp.results.plan import Plan

_MOST_AT_ONCE = 500_000


class Runs(NamedTuple):
    cost: Floats
    amounts: dict[Line, Floats]  # [quantity, run]; for a machine's own line, of one such machine

    def value(self, line: Line) -> Floats:
        part, *whole = self.amounts[line]
        if not whole:
            return np.asarray(part)
        return np.divide(part, whole[0], out=np.full(len(part), np.nan), where=whole[0] > 0)

    def broken(self, line: Line) -> Flags:
        return breaks_bounds(self.value(line), line.lower, line.upper)


class Tally:
    """Adds up what the machines of a problem realise, run by run."""

    def __init__(self, problem: Problem, runs: int, lines: Sequence[Line]) -> None:
        self._problem = problem
        self._in_period: dict[int, list[Line]] = {}
        for line in lines:
            for t in line.stages:
                self._in_period.setdefault(t, []).append(line)
        self.runs = Runs(np.zeros(runs), {n: np.zeros((len(n.quantities), runs)) for n in lines})

    def add(self, block: Block, played: Moves, weight: float, first: bool = True) -> None:
        """Count moves laid out as [machine, run]. `first` says that they hold the first machine."""
        runs = len(self.runs.cost)
        self.runs.cost[:] += weight * played.measure(COST).reshape(-1, runs).sum(axis=0)
        counted = weight if self._problem.stationary else 1.0
        for line in self._in_period.get(played.t, ()):
            if line in block.lines and (first or line.source.block is None):
                for total, quantity in zip(self.runs.amounts[line], line.quantities, strict=True):
                    amounts = played.measure(quantity).reshape(-1, runs)
                    total += counted * (
                        amounts.sum(axis=0) if line.source.block is None else amounts[0]
                    )

    def finish(self, process: Process, state: Ints) -> None:
        terminal = process.terminal[state].reshape(-1, len(self.runs.cost)).sum(axis=0)
        self.runs.cost[:] += process.discount**process.stages * terminal


def period_count(process: Process, for_average: int) -> int:
    """Return a run's length. A discounted one stops where the rest weighs a billionth."""
    if process.averages:
        return for_average
    return (
        int(np.ceil(np.log(1e-9) / np.log(process.discount)))
        if process.stationary
        else process.stages
    )


def sample(plan: Plan, runs: int, seed: int, lines: Sequence[Line], periods: int = 1_000) -> Runs:
    streams = np.random.default_rng(seed).spawn(len(plan.policies))  # one for each machine
    tally = Tally(plan.problem, runs, lines)
    for (block, policy), rng in zip(plan, streams, strict=True):
        process, start = block.process, _start(block.process, policy)
        for first, machines in _batches(block.count, runs):
            state = rng.choice(process.state_count, machines * runs, p=start)
            for step in range(period_count(process, periods)):
                weight = 1 / periods if process.averages else process.discount**step
                t = 0 if process.stationary else step
                played, state = process.moves(t, state, policy.draw(t, state, rng)).draw(rng)
                tally.add(block, played, weight, first)
            tally.finish(process, state)
    return tally.runs


def _start(process: Process, policy: Policy) -> Floats:
    """An average is sampled from the long-run distribution, so that the start does not bias it."""
    if not process.averages:
        return process.start
    moves, _, occupancy = next(follow(process, policy))
    shares: Floats = np.bincount(moves.state, occupancy, process.state_count) / occupancy.sum()
    return shares


def _batches(count: int, runs: int) -> Iterator[tuple[bool, int]]:
    size = max(_MOST_AT_ONCE // runs, 1)
    return ((done == 0, min(size, count - done)) for done in range(0, count, size))

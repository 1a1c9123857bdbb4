"""Follow a given policy exactly: forward for occupancies and totals, backward for values."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mdp_lp.arrays import Floats, summed_by
from mdp_lp.dp.backup import action_values
from mdp_lp.dp.chain import Chain
from mdp_lp.process.base import COST, Moves, Process, Quantity
from mdp_lp.process.policy import Policy, Rule


class Stage(NamedTuple):
    """The pairs that a policy uses in one period."""

    moves: Moves
    probability: Floats
    occupancy: Floats


class Totals(NamedTuple):
    """Expectations for one machine. The first quantity is the cost."""

    by_period: Floats  # [quantity, t], not discounted over a finite horizon
    terminal: float  # discounted
    cost: float


def follow(process: Process, policy: Policy, visited_only: bool = False) -> Iterator[Stage]:
    """Yield each period's pairs. Leaving out the states that are never visited is quicker."""
    mass = process.start
    for t in range(process.stages):
        if visited_only and t not in policy.mixed and not process.stationary:
            visited = np.flatnonzero(mass > 0)
            rule = Rule(visited, policy.actions[t].take(visited), np.ones(len(visited)))
        else:
            rule = policy.rule(t)
        state, action, probability = rule
        moves = process.moves(t, state, action)
        if process.stationary:
            mass = Chain(moves, probability).occupancy(process.start)
        occupancy = mass[state] * probability
        yield Stage(moves, probability, occupancy)
        if t + 1 < process.stages:
            mass = moves.advance(occupancy)


def totals(process: Process, policy: Policy, quantities: Sequence[Quantity]) -> Totals:
    assert quantities[0] == COST
    by_period = np.empty((len(quantities), process.stages))
    for moves, _, occupancy in follow(process, policy, visited_only=True):
        by_period[:, moves.t] = moves.total(quantities, occupancy)
    terminal = 0.0
    if process.terminal.any():
        final = float(moves.advance(occupancy) @ process.terminal)
        terminal = process.discount**process.stages * final
    running = by_period[0] @ process.discount ** np.arange(process.stages, dtype=float)
    return Totals(by_period, terminal, float(running) + terminal)


def cost_to_go(process: Process, policy: Policy) -> tuple[Floats, Floats | None]:
    """Return values[t, state] in each period's money, and for average cost each state's gain."""
    if process.stationary:
        state, action, probability = policy.rule(0)
        moves = process.moves(0, state, action)
        gain, value = Chain(moves, probability).values(moves.measure(COST))
        return value[None], gain if process.averages else None
    values = np.empty((process.stages, process.state_count))
    following = process.terminal
    for t in reversed(range(process.stages)):
        state, action, probability = policy.rule(t)
        by_pair = action_values(process.moves(t, state, action), following, [(COST, 1.0)])
        following = values[t] = summed_by(state, probability * by_pair, process.state_count)
    return values, None

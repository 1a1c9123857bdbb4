"""Follow a given policy exactly: forward for occupancies and totals, backward for values."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from mdp_lp.arrays import Flags, Floats, summed_by
from mdp_lp.dp.chain import Chain
from mdp_lp.mdp.base import COST, Mdp, Quantity, StateActions
from mdp_lp.mdp.policy import NO_ACTION, DecisionRule, Policy


class Stage(NamedTuple):
    """The pairs that a policy uses in one period."""

    pairs: StateActions
    probability: Floats
    occupancy: Floats


class Totals(NamedTuple):
    """Expectations for one machine. The first quantity is the cost."""

    by_period: Floats  # [quantity, t], not discounted over a finite horizon
    gross: Floats  # the same, of the amounts without their signs
    terminal: float  # discounted
    cost: float


def evaluate_policy(mdp: Mdp, policy: Policy, visited_only: bool = False) -> Iterator[Stage]:
    """Yield each period's pairs. Leaving out the states that are never visited is quicker."""
    mass = mdp.start
    for t in range(mdp.stages):
        if visited_only and t not in policy.mixed and not mdp.stationary:
            visited = np.flatnonzero(mass > 0)
            rule = DecisionRule(visited, policy.actions[t].take(visited), np.ones(len(visited)))
        else:
            rule = policy.rule(t)
        state, action, probability = rule
        pairs = mdp.pairs(t, state, action)
        if mdp.stationary:
            mass = Chain(pairs, probability).occupancy(mdp.start)
        occupancy = mass[state] * probability
        yield Stage(pairs, probability, occupancy)
        if t + 1 < mdp.stages:
            mass = pairs.advance(occupancy)


def reached_states(mdp: Mdp, policy: Policy) -> Flags:
    """Tell which [t, state] the policy can come to, however rarely or briefly."""
    reached = np.zeros((mdp.stages, mdp.state_count), bool)
    reached[0] = mdp.start > 0
    if mdp.stationary:
        state, action, probability = policy.rule(0)
        graph = Chain(mdp.pairs(0, state, action), probability).matrix
        first = np.flatnonzero(reached[0])
        reached[0] = np.isfinite(csgraph.dijkstra(graph, indices=first, min_only=True))
    for t in range(mdp.stages - 1):
        state, action, _ = policy.rule(t)
        reached[t + 1] = mdp.pairs(t, state, action).advance(1.0 * reached[t, state]) > 0
    return reached


def is_endless(mdp: Mdp, policy: Policy) -> bool:
    """Tell whether, under a total, the policy may never end from some state where it acts."""
    if not mdp.until_end:
        return False
    state, action, probability = policy.rule(0)
    return bool(Chain(mdp.pairs(0, state, action), probability).endless[state].any())


def totals(mdp: Mdp, policy: Policy, quantities: Sequence[Quantity]) -> Totals:
    by_period = np.empty((len(quantities), mdp.stages))
    signed = [number for number, q in enumerate(quantities) if mdp.may_be_negative(q)]
    gross = np.zeros_like(by_period)
    for pairs, _, occupancy in evaluate_policy(mdp, policy, visited_only=True):
        by_period[:, pairs.t] = pairs.total(quantities, occupancy)
        for number in signed:
            gross[number, pairs.t] = np.abs(pairs.measure(quantities[number])) @ occupancy
    terminal = 0.0
    if mdp.terminal.any():
        final = float(pairs.advance(occupancy) @ mdp.terminal)
        terminal = mdp.discount**mdp.stages * final
    running = by_period[0] @ mdp.discount ** np.arange(mdp.stages, dtype=float)
    return Totals(
        by_period, np.maximum(gross, np.abs(by_period)), terminal, float(running) + terminal
    )


def cost_to_go(mdp: Mdp, policy: Policy) -> tuple[Floats, Floats | None]:
    """Return values[t, state] in each period's money, and for average cost each state's gain."""
    if mdp.stationary:
        state, action, probability = policy.rule(0)
        pairs = mdp.pairs(0, state, action)
        gain, value = Chain(pairs, probability).values(pairs.measure(COST))
        value[policy.actions[0] == NO_ACTION] = 0
        return value[None], gain if mdp.averages else None
    values = np.empty((mdp.stages, mdp.state_count))
    next_values = mdp.terminal
    for t in reversed(range(mdp.stages)):
        state, action, probability = policy.rule(t)
        by_pair = mdp.pairs(t, state, action).action_values(next_values, [(COST, 1.0)])
        next_values = values[t] = summed_by(state, probability * by_pair, mdp.state_count)
    return values, None

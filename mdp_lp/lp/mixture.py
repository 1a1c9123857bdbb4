"""From a mix of whole policies to one Markov policy with the same occupancies."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mdp_lp.arrays import Floats, Ints, summed_by
from mdp_lp.control import UNLIMITED
from mdp_lp.dp.evaluation import follow
from mdp_lp.lp.direct import earning_plan, solve_occupancies
from mdp_lp.lp.master import Mix
from mdp_lp.lp.terms import Listing
from mdp_lp.lp.vertex import to_vertex
from mdp_lp.lp.written import Layout, Written
from mdp_lp.process.base import Process
from mdp_lp.process.policy import Policy, Rule
from mdp_lp.process.problem import Problem
from mdp_lp.results.plan import GAP, Plan

# A state visited less than this cannot move a total, and takes the best action at the prices.
_NEGLIGIBLE = 1e-17
_MOST_EXTRAS_IN_A_HURRY = 2_000


def markov_plan(problem: Problem, mix: Mix, greedy: Sequence[Ints], hurry: bool) -> Plan:
    """Return a policy that earns the mix, with at most one extra action for each binding row."""
    parts: list[list[tuple[Ints, float]]] = [[] for _ in problem.blocks]
    usage = np.zeros(len(problem.rows))
    for column, weight in mix.weights:
        block = problem.blocks[column.block]
        parts[column.block].append((column.actions(problem), weight))
        usage[block.rows] += weight * block.usage(column.totals.by_period)
    merged = [
        _merge(b.process, p, g) for b, p, g in zip(problem.blocks, parts, greedy, strict=True)
    ]
    plan = Plan(problem, [Policy.from_weights(*own) for own in merged])
    extras = sum(policy.extra_actions for policy in plan.policies)
    few = extras <= np.count_nonzero(mix.multipliers)

    if problem.stationary:
        if few and plan.feasible and plan.gap_to(mix.objective) <= GAP / 10:
            return plan
        return _by_restricted_lp(problem, parts, greedy)
    if few:
        return plan
    if hurry and extras > _MOST_EXTRAS_IN_A_HURRY:
        return replace(plan, notices=["the solve stopped early, so many states still randomise"])
    return Plan(problem, to_vertex(problem, merged, np.maximum(problem.limits - usage, 0)))


def _merge(
    process: Process, parts: Sequence[tuple[Ints, float]], greedy: Ints
) -> tuple[Ints, dict[int, Rule]]:
    """Return each state's busiest action, and the occupancies where the policies disagree."""
    if len(parts) == 1 and np.array_equal(parts[0][0], greedy):
        return greedy, {}
    merged, shared = greedy.copy(), {}
    runs = [follow(process, Policy(own), visited_only=True) for own, _ in parts]
    for t, stages in enumerate(zip(*runs, strict=True)):
        state = np.concatenate([stage.moves.state for stage in stages])
        action = np.concatenate([stage.moves.action for stage in stages])
        mass = np.concatenate(
            [w * stage.occupancy for (_, w), stage in zip(parts, stages, strict=True)]
        )
        disputed = np.zeros(process.state_count, bool)
        disputed[state[action != greedy[t, state]]] = True
        kept = disputed[state] & (mass > _NEGLIGIBLE)
        rule = _summed(state[kept], action[kept], mass[kept])
        by_mass = np.argsort(rule.probability)
        merged[t, rule.state[by_mass]] = rule.action[by_mass]
        several = np.bincount(rule.state)[rule.state] > 1
        if several.any():
            shared[t] = rule.select(several)
    return merged, shared


def _summed(state: Ints, action: Ints, mass: Floats) -> Rule:
    width = int(action.max(initial=0)) + 1
    pairs, pair = np.unique(state * width + action, return_inverse=True)
    return Rule(pairs // width, pairs % width, summed_by(pair, mass))


def _by_restricted_lp(
    problem: Problem, parts: Sequence[Sequence[tuple[Ints, float]]], greedy: Sequence[Ints]
) -> Plan:
    """With no periods to sweep through, find a vertex of the LP on the mix's own actions."""
    listings = []
    for block, own, best in zip(problem.blocks, parts, greedy, strict=True):
        actions = np.concatenate([best[0], *(actions[0] for actions, _ in own)])
        state = np.tile(np.arange(block.process.state_count), len(own) + 1)
        rule = _summed(state, actions, np.ones(len(state)))
        listings.append(Listing(block, [block.process.moves(0, rule.state, rule.action)]))
    layout = Layout(Written(problem, listings))
    return earning_plan(layout, solve_occupancies(layout, greedy, UNLIMITED)[1], greedy)

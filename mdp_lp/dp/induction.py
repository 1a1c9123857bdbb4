"""The best policy for priced costs: backward induction, or else policy iteration.

Policy iteration is Puterman's, Markov Decision Processes, sections 6.4 and 9.2. The average-cost
form first improves the gain and then the bias, so it is right with several recurrent classes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mdp_lp.arrays import Floats, Ints
from mdp_lp.control import UNLIMITED, Control
from mdp_lp.dp.backup import action_values, backup, greedy
from mdp_lp.dp.chain import Chain
from mdp_lp.errors import SolverError
from mdp_lp.mdp.base import Mdp, StateActions, Weights
from mdp_lp.mdp.problem import Prices, Problem

_IMPROVEMENT = 1e-12
_SAME_GAIN = 1e-9
_MOST_ITERATIONS = 10_000


@dataclass(frozen=True, eq=False)
class Optimum:
    objective: float
    actions: Ints  # [t, state]
    values: Floats | None  # [t, state], in each period's money; relative for average cost
    gain: Floats | None = None


def optimal_policy(
    mdp: Mdp, prices: Prices, control: Control = UNLIMITED, keep_values: bool = False
) -> Optimum:
    if mdp.stationary:
        return policy_iteration(mdp, prices.at(0), control)
    actions = np.empty((mdp.stages, mdp.state_count), mdp.action_dtype)
    values = np.empty(actions.shape) if keep_values else None
    following = prices.terminal * mdp.terminal
    for t in reversed(range(mdp.stages)):
        control.check()
        following, actions[t] = backup(mdp, t, following, prices.at(t))
        if values is not None:
            values[t] = following
    return Optimum(float(mdp.start @ following), actions, values)


def optima(problem: Problem, multipliers: Floats, control: Control = UNLIMITED) -> list[Optimum]:
    """Return each block's optimum at these multipliers, with its values."""
    return [optimal_policy(b.mdp, b.prices(multipliers), control, True) for b in problem.blocks]


def proved_bound(problem: Problem, multipliers: Floats, best: Sequence[Optimum]) -> float:
    """Return the cost that no feasible policy can beat, from the optima at these multipliers."""
    priced = sum(b.count * own.objective for b, own in zip(problem.blocks, best, strict=True))
    return float(priced - multipliers @ problem.limits)


def gain_keeping(pairs: StateActions, gain: Floats, values: Floats) -> Floats:
    """Return the action values, made infinite for the actions that lead to a worse gain."""
    if np.ptp(gain) == 0:
        return values
    expected = pairs.expect(gain)
    least = np.repeat(pairs.groups.minimum(expected), pairs.groups.sizes)
    return np.where(expected > least + _SAME_GAIN * np.ptp(gain), np.inf, values)


def policy_iteration(mdp: Mdp, weights: Weights, control: Control) -> Optimum:
    states = np.arange(mdp.state_count)
    _, actions = backup(mdp, 0, np.zeros(len(states)), weights)
    tried: set[bytes] = set()
    for _ in range(_MOST_ITERATIONS):
        control.check()
        pairs = mdp.pairs(0, states, actions)
        gain, values = Chain(pairs, np.ones(len(states))).values(costs := pairs.priced(weights))
        scale = float(np.abs(gain).max())
        if np.ptp(gain) <= _IMPROVEMENT * scale:
            gain = np.full(len(gain), gain[0])
            best, proposed = backup(mdp, 0, values, weights)
            worse_gain = np.zeros(len(states), bool)
        else:
            every = mdp.all_pairs(0)
            kept = gain_keeping(every, gain, action_values(every, values, weights))
            best, proposed = greedy(every, kept, scale)
            least_gain = every.groups.minimum(every.expect(gain))
            worse_gain = pairs.expect(gain) > least_gain + _SAME_GAIN * np.ptp(gain)
        current = costs + mdp.discount * pairs.expect(values)
        worse_value = current - best > 20 * _IMPROVEMENT * (np.abs(best) + np.abs(costs) + scale)
        change = worse_gain if worse_gain.any() else worse_value
        # Exact arithmetic never returns to a policy, so a return means that only rounding is left.
        if not change.any() or actions.tobytes() in tried:
            objective = mdp.start @ (gain if mdp.averages else values)
            own_gain = gain if mdp.averages else None
            return Optimum(float(objective), proposed[None], values[None], own_gain)
        tried.add(actions.tobytes())
        actions = np.where(change, proposed, actions)
    raise SolverError(f"policy iteration did not settle in {_MOST_ITERATIONS:,} steps")

"""Policy iteration, as in Puterman, Markov Decision Processes, sections 6.4 and 9.2.

The average-cost form first improves the gain and then the bias, so it is right with several
recurrent classes.
"""

from __future__ import annotations

import numpy as np

from mdp_lp.arrays import Floats, Ints
from mdp_lp.control import Control
from mdp_lp.dp.chain import Chain
from mdp_lp.errors import SolverError
from mdp_lp.mdp.base import Mdp, StateActions, Weights
from mdp_lp.tolerances import IMPROVEMENT, ROUNDING, SAME_GAIN

_MOST_ITERATIONS = 10_000


def policy_iteration(mdp: Mdp, weights: Weights, control: Control) -> tuple[Ints, Floats, Floats]:
    """Return each state's best action, value and gain. With discounting the gain is zero."""
    states = np.arange(mdp.state_count)
    _, actions = mdp.backup(0, np.zeros(len(states)), weights)
    tried: set[bytes] = set()
    for _ in range(_MOST_ITERATIONS):
        control.check()
        pairs = mdp.pairs(0, states, actions)
        gain, values = Chain(pairs, np.ones(len(states))).values(costs := pairs.priced(weights))
        scale = np.abs(gain)
        if np.ptp(gain) <= ROUNDING * scale.max():
            gain = np.full(len(gain), gain[0])
            best, proposed = mdp.backup(0, values, weights)
            worse_gain = np.zeros(len(states), bool)
        else:
            every = mdp.all_pairs(0)
            kept = gain_keeping(every, gain, every.action_values(values, weights))
            best, proposed = every.greedy(kept, scale)
            least_gain = every.groups.minimum(every.expect(gain))
            worse_gain = pairs.expect(gain) > least_gain + gain_noise(pairs, gain)
        current = costs + mdp.discount * pairs.expect(values)
        worse_value = current - best > IMPROVEMENT * (np.abs(best) + np.abs(costs) + scale)
        change = worse_gain if worse_gain.any() else worse_value
        # Exact arithmetic never returns to a policy, so a return means that only rounding is left.
        if not change.any() or actions.tobytes() in tried:
            return proposed, values, gain
        tried.add(actions.tobytes())
        actions = np.where(change, proposed, actions)
    raise SolverError(f"policy iteration did not settle in {_MOST_ITERATIONS:,} steps")


def gain_noise(pairs: StateActions, gain: Floats) -> Floats:
    """Return how far each pair's expected gain may be from another's, and still be the same."""
    size = np.abs(gain)
    # Gains of both signs can cancel to the rounding of the largest, and no more is allowed for it.
    return SAME_GAIN * pairs.expect(size) + np.spacing(size.max())


def gain_keeping(pairs: StateActions, gain: Floats, action_values: Floats) -> Floats:
    """Return the action values, made infinite for the actions that lead to a worse gain."""
    if np.ptp(gain) == 0:
        return action_values
    expected = pairs.expect(gain)
    least = np.repeat(pairs.groups.minimum(expected), pairs.groups.sizes)
    return np.where(expected > least + gain_noise(pairs, gain), np.inf, action_values)

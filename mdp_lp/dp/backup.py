"""One step of Bellman's equation, by the fastest way that the process allows."""

from __future__ import annotations

import numpy as np

from mdp_lp.arrays import Floats, Ints
from mdp_lp.kinds.production import induction as structured
from mdp_lp.kinds.production.arrays import ProductionMdp
from mdp_lp.mdp.base import NO_ACTION, Breach, Mdp, StateActions, Weights
from mdp_lp.mdp.capped import CappedMdp


def backup(mdp: Mdp, t: int, following: Floats, weights: Weights) -> tuple[Floats, Ints]:
    """Return each state's least priced value and least best action, given the values that follow.

    A state that the period does not have gets the value 0 and NO_ACTION.
    """
    if isinstance(mdp, CappedMdp):
        return _capped_backup(mdp, t, following, weights)
    if isinstance(mdp, ProductionMdp) and not mdp.listed:
        return structured.backup(mdp, t, following, weights)
    pairs = mdp.all_pairs(t)
    return greedy(pairs, action_values(pairs, following, weights))


def action_values(pairs: StateActions, following: Floats, weights: Weights) -> Floats:
    discount = pairs.mdp.discount
    values = pairs.expect(following if discount == 1 else discount * following)
    values += pairs.priced(weights)
    return values


def greedy(pairs: StateActions, values: Floats, scale: float = 0.0) -> tuple[Floats, Ints]:
    """Return the least of each state's action values, and the least action tied with it."""
    best, position = pairs.groups.least(values, scale)
    count = pairs.mdp.state_count
    if len(best) == count:
        return best, pairs.action[position]
    least, actions = np.zeros(count), np.full(count, NO_ACTION)
    least[pairs.groups.labels], actions[pairs.groups.labels] = best, pairs.action[position]
    return least, actions


def option_values(mdp: Mdp, t: int, following: Floats, weights: Weights) -> tuple[Floats, Ints]:
    """Return the value and action of each of `process.options`, for each row of `following`."""
    if isinstance(mdp, ProductionMdp) and not mdp.listed:
        rows = [structured.best_by_maintenance(mdp, t, row, weights) for row in following]
        return np.array([values for values, _ in rows]), np.array([action for _, action in rows])
    pairs = mdp.all_pairs(t)
    values = action_values(pairs, following, weights)
    return values, np.broadcast_to(pairs.action, values.shape)


def _capped_backup(
    mdp: CappedMdp, t: int, following: Floats, weights: Weights
) -> tuple[Floats, Ints]:
    options = mdp.base.options(t)
    levels, after, breaches, barred = mdp.choices(options)
    needed = np.flatnonzero(np.bincount(after.ravel()))
    row = np.searchsorted(needed, after)
    ordinary = [(q, w) for q, w in weights if not isinstance(q.measure, Breach)]
    by_level = following.reshape(-1, mdp.level_count).T[needed]
    values, actions = option_values(mdp.base, t, by_level, ordinary)

    values = np.take_along_axis(values, row, axis=0)
    for quantity, weight in weights:
        if isinstance(quantity.measure, Breach):
            values += weight * breaches[quantity.measure.name]
    values[barred] = np.inf
    best, position = options.groups.least(values)
    action = actions[np.take_along_axis(row, position, axis=1), position]

    least, chosen = np.zeros(mdp.state_count), np.full(mdp.state_count, NO_ACTION)
    alive = np.isfinite(best)
    state = (options.groups.labels * mdp.level_count + levels[:, None])[alive]
    least[state], chosen[state] = best[alive], action[alive]
    return least, chosen

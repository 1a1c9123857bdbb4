"""One step of Bellman's equation, by the fastest way that the process allows."""

from __future__ import annotations

import numpy as np

from mdp_lp.arrays import Floats, Ints
from mdp_lp.dp import structured
from mdp_lp.process.base import NO_ACTION, Breach, Moves, Process, Weights
from mdp_lp.process.capped import CappedProcess
from mdp_lp.process.production import ProductionProcess


def backup(process: Process, t: int, following: Floats, weights: Weights) -> tuple[Floats, Ints]:
    """Return each state's least priced value and least best action, given the values that follow.

    A state that the period does not have gets the value 0 and NO_ACTION.
    """
    if isinstance(process, CappedProcess):
        return _capped_backup(process, t, following, weights)
    if isinstance(process, ProductionProcess) and not process.listed:
        return structured.backup(process, t, following, weights)
    moves = process.all_moves(t)
    return greedy(moves, action_values(moves, following, weights))


def action_values(moves: Moves, following: Floats, weights: Weights) -> Floats:
    discount = moves.process.discount
    values = moves.expect(following if discount == 1 else discount * following)
    values += moves.priced(weights)
    return values


def greedy(moves: Moves, values: Floats, scale: float = 0.0) -> tuple[Floats, Ints]:
    """Return the least of each state's action values, and the least action tied with it."""
    best, position = moves.groups.least(values, scale)
    count = moves.process.state_count
    if len(best) == count:
        return best, moves.action[position]
    least, actions = np.zeros(count), np.full(count, NO_ACTION)
    least[moves.groups.labels], actions[moves.groups.labels] = best, moves.action[position]
    return least, actions


def option_values(
    process: Process, t: int, following: Floats, weights: Weights
) -> tuple[Floats, Ints]:
    """Return the value and action of each of `process.options`, for each row of `following`."""
    if isinstance(process, ProductionProcess) and not process.listed:
        rows = [structured.best_by_maintenance(process, t, row, weights) for row in following]
        return np.array([values for values, _ in rows]), np.array([action for _, action in rows])
    moves = process.all_moves(t)
    values = action_values(moves, following, weights)
    return values, np.broadcast_to(moves.action, values.shape)


def _capped_backup(
    process: CappedProcess, t: int, following: Floats, weights: Weights
) -> tuple[Floats, Ints]:
    options = process.base.options(t)
    levels, after, breaches, barred = process.choices(options)
    needed = np.flatnonzero(np.bincount(after.ravel()))
    row = np.searchsorted(needed, after)
    ordinary = [(q, w) for q, w in weights if not isinstance(q.measure, Breach)]
    by_level = following.reshape(-1, process.level_count).T[needed]
    values, actions = option_values(process.base, t, by_level, ordinary)

    values = np.take_along_axis(values, row, axis=0)
    for quantity, weight in weights:
        if isinstance(quantity.measure, Breach):
            values += weight * breaches[quantity.measure.name]
    values[barred] = np.inf
    best, position = options.groups.least(values)
    action = actions[np.take_along_axis(row, position, axis=1), position]

    least, chosen = np.zeros(process.state_count), np.full(process.state_count, NO_ACTION)
    alive = np.isfinite(best)
    state = (options.groups.labels * process.level_count + levels[:, None])[alive]
    least[state], chosen[state] = best[alive], action[alive]
    return least, chosen

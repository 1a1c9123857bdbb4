"""One step of backward induction for the production model, without listing its actions.

With y = i + b, an action's priced value splits into

    fixed(i, j, a) + [b > 0]·setup + b·unit + level(y) + discount·E[V(next state)].

By Lemma 1, `unit` is the cheaper of inspecting all or nothing. The expectation is two small
matrix products, over demand and then over wear. Since b·unit = y·unit − i·unit, the best batch
from stock i is a running minimum over y > i. That minimum is taken once for each *post-decision
class*: the pairs (a, j) that leave the same distribution of conditions and the same time for a
batch, at the same prices.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mdp_lp.arrays import Flags, Floats, Ints, least_along_first, tie_ceiling
from mdp_lp.kinds.production import events
from mdp_lp.mdp.base import Weights
from mdp_lp.tolerances import TIE

if TYPE_CHECKING:
    from mdp_lp.kinds.production.arrays import ProductionMdp


class _BestBatches(NamedTuple):
    """The best (b, k) in each class, for the stock levels that share one set of prices."""

    stock: Flags | slice
    class_of: Ints  # [a, j]
    fixed: Floats  # [a, j]
    value: Floats  # [class, i]
    batch_code: Ints  # [class, i]


def backup(
    mdp: ProductionMdp, t: int, next_values: Floats, weights: Weights
) -> tuple[Floats, Ints]:
    """Return the least value of each state, and the least action that attains it."""
    values = np.empty((mdp.stock_levels, mdp.conditions))
    actions = np.empty(values.shape, mdp.action_dtype)
    conditions = np.arange(mdp.conditions)[:, None]
    for batches in _best_batches(mdp, t, next_values, weights):
        options = batches.value[batches.class_of]
        options += batches.fixed[:, :, None]
        best, a = least_along_first(options)
        chosen_class = batches.class_of.take(a * mdp.conditions + conditions)
        width = best.shape[1]
        codes = batches.batch_code.take(chosen_class * width + np.arange(width))
        values[batches.stock] = best.T
        actions[batches.stock] = (a << 2 * mdp.bits | codes).T
    return values.ravel(), actions.ravel()


def best_by_maintenance(
    mdp: ProductionMdp, t: int, next_values: Floats, weights: Weights
) -> tuple[Floats, Ints]:
    """Return the least value and action of each (i, j, a), in the order of `mdp.options`."""
    values = np.empty((mdp.stock_levels, mdp.conditions, len(mdp.names)))
    actions = np.empty(values.shape, mdp.action_dtype)
    maintenance = mdp.encode(np.arange(len(mdp.names)), 0, 0)
    for batches in _best_batches(mdp, t, next_values, weights):
        values[batches.stock] = batches.value[batches.class_of].T + batches.fixed.T
        actions[batches.stock] = batches.batch_code[batches.class_of].T | maintenance
    return values.ravel(), actions.ravel()


def _best_batches(
    mdp: ProductionMdp, t: int, next_values: Floats, weights: Weights
) -> Iterator[_BestBatches]:
    stock = mdp.stock(t)
    after_demand = stock.expect(next_values.reshape(mdp.stock_levels, -1))
    future = (mdp.discount * mdp.next_condition) @ after_demand.T
    idle_future, worn_future = future.reshape(2, -1, mdp.stock_levels)
    y = np.arange(mdp.stock_levels)

    for levels, class_of, pair, prices in _priced_classes(mdp, t, weights):
        outcome, reach = mdp.outcome.take(pair), mdp.max_batch[t].take(pair // mdp.conditions)
        level = prices[:, events.DEMAND] @ stock.events
        passed, inspected = mdp.unit_events[:, outcome] @ prices[:, events.UNITS, None]
        passed, inspected = passed[:, 0], inspected[:, 0]
        linear = np.minimum(passed, inspected) * y

        idle = idle_future[outcome] + level
        produce, target = _best_above(worn_future[outcome] + level + linear, reach)
        produce += prices[:, events.SETUP, None] - linear
        best = np.minimum(idle, produce)
        batch = (target - y) * (idle > tie_ceiling(best))
        codes = batch * ((1 << mdp.bits) + (passed > tie_ceiling(inspected)))

        by_maintenance = prices[:, events.MAINTENANCE] @ mdp.maintenance_events[t]
        row = class_of if len(prices) > 1 else 0
        fixed = by_maintenance[row, np.arange(len(mdp.names))[:, None]]
        yield _BestBatches(levels, class_of, fixed, best[:, levels], codes[:, levels])


def _best_above(values: Floats, reach: Ints) -> tuple[Floats, Ints]:
    """For each i, return the least of values[c, i+1 : i+1+reach[c]] and the first y tied."""
    count = values.shape[1]
    best, target = np.full(values.shape, np.inf), np.zeros(values.shape, np.intp)
    reaches = sorted(set(reach.tolist()) - {0})
    if reaches and reaches[-1] >= count - 1:
        np.minimum.accumulate(values[:, :0:-1], axis=1, out=best[:, -2::-1])
        tied = values[:, 1:] <= tie_ceiling(best[:, :-1])
        candidates = np.where(tied, np.arange(1, count), count)
        np.minimum.accumulate(candidates[:, ::-1], axis=1, out=target[:, -2::-1])
        best[reach < reaches.pop()] = np.inf
    if not reaches:
        return best, target
    # One window grows to each reach in turn. It at most doubles, and its last halves overlap.
    least, place = values[:, 1:].copy(), np.tile(np.arange(1, count), (len(values), 1))
    covered = 1
    for wanted in reaches:
        while covered < wanted:
            shift = min(covered, wanted - covered)
            near, far = least[:, :-shift], least[:, shift:]
            place[:, :-shift] = np.where(
                near - far > TIE * np.abs(far), place[:, shift:], place[:, :-shift]
            )
            least[:, :-shift] = np.minimum(near, far)
            covered += shift
        these = reach == wanted
        best[these, :-1], target[these, :-1] = least[these], place[these]
    return best, target


def _priced_classes(
    mdp: ProductionMdp, t: int, weights: Weights
) -> Iterator[tuple[Flags | slice, Ints, Ints, Floats]]:
    """Yield stock levels, each (a, j)'s class, an (a, j) of each class, and the events' prices.

    The prices are one row for all classes, unless a `where` filter makes them differ. That splits
    both the levels and the classes.
    """
    everywhere = np.zeros((1, len(events.EVENTS)))
    at_levels, at_pairs, filtered = [], [], []
    for quantity, weight in weights:
        assert isinstance(quantity.measure, str)
        prices = weight * mdp.event_weights(quantity.measure)[t]
        if not quantity.where:
            everywhere += prices
            continue
        masks = {key: mdp.labels_mask(key, labels) for key, labels in quantity.where}
        pairs = np.ones(mdp.outcome.shape, bool) & masks.get("machine", True)
        at_pairs.append((pairs & masks.get("maintenance", np.ones(1, bool))[:, None]).ravel())
        at_levels.append(masks.get("inventory", np.ones(mdp.stock_levels, bool)))
        filtered.append(prices)
    if not filtered:
        yield slice(None), mdp.class_of, mdp.class_pair, everywhere
        return

    keys = [mdp.class_of.ravel(), *at_pairs]
    classes, pair, class_of = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    counted = classes[1:].T
    level_groups, group_of = np.unique(at_levels, axis=1, return_inverse=True)
    for group, applies in enumerate(level_groups.T):
        prices = everywhere + (counted * applies) @ np.array(filtered)
        yield group_of.ravel() == group, class_of.reshape(mdp.outcome.shape), pair, prices

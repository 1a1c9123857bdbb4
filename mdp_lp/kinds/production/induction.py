"""One step of backward induction for the production model, without listing its actions.

With y = i + b, an action's priced value splits into

    fixed(i, j, a) + [b > 0]·setup + b·unit + level(y) + discount·E[V(next state)].

By Lemma 1, `unit` is the cheaper of inspecting all or nothing. The expectation is two small
matrix products, over demand and then over wear. Since b·unit = y·unit − i·unit, the best batch
from stock i is a running minimum over y > i. That minimum is taken once for each *lane*: the
pairs (a, j) that leave the machine in the same distribution of conditions, at the same prices.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mdp_lp.arrays import TIE, Flags, Floats, Ints, least_along_first, tie_ceiling
from mdp_lp.kinds.production.arrays import EVENTS, ProductionMdp
from mdp_lp.mdp.base import Weights


class _Lanes(NamedTuple):
    """The best (b, k) in each lane, for the stock levels that share one set of prices."""

    stock: Flags | slice
    lane: Ints  # [a, j]
    fixed: Floats  # [a, j]
    value: Floats  # [lane, i]
    batch_code: Ints  # [lane, i]


def backup(mdp: ProductionMdp, t: int, following: Floats, weights: Weights) -> tuple[Floats, Ints]:
    """Return the least value of each state, and the least action that attains it."""
    values = np.empty((mdp.levels, mdp.conditions))
    actions = np.empty(values.shape, mdp.action_dtype)
    conditions = np.arange(mdp.conditions)[:, None]
    for lanes in _solve_lanes(mdp, t, following, weights):
        options = lanes.value[lanes.lane]
        options += lanes.fixed[:, :, None]
        best, a = least_along_first(options)
        lane = lanes.lane.take(a * mdp.conditions + conditions)
        width = best.shape[1]
        codes = lanes.batch_code.take(lane * width + np.arange(width))
        values[lanes.stock] = best.T
        actions[lanes.stock] = (a << 2 * mdp.bits | codes).T
    return values.ravel(), actions.ravel()


def best_by_maintenance(
    mdp: ProductionMdp, t: int, following: Floats, weights: Weights
) -> tuple[Floats, Ints]:
    """Return the least value and action of each (i, j, a), in the order of `process.options`."""
    values = np.empty((mdp.levels, mdp.conditions, len(mdp.names)))
    actions = np.empty(values.shape, mdp.action_dtype)
    maintenance = mdp.encode(np.arange(len(mdp.names)), 0, 0)
    for lanes in _solve_lanes(mdp, t, following, weights):
        values[lanes.stock] = lanes.value[lanes.lane].T + lanes.fixed.T
        actions[lanes.stock] = lanes.batch_code[lanes.lane].T | maintenance
    return values.ravel(), actions.ravel()


def _solve_lanes(
    mdp: ProductionMdp, t: int, following: Floats, weights: Weights
) -> Iterator[_Lanes]:
    stock, quality = mdp.stock(t), mdp.model.quality
    after_demand = stock.expect(following.reshape(mdp.levels, -1))
    future = (mdp.discount * mdp.next_condition) @ after_demand.T
    idle_future, worn_future = future.reshape(2, -1, mdp.levels)
    y = np.arange(mdp.levels)

    for levels, lane, outcome, w in _priced_lanes(mdp, t, weights):
        p = mdp.defect_rate[outcome][:, None]
        level = w["held"] * stock.held + w["short"] * stock.short
        level = level + (w["visit"] + w["demanded"] * stock.mean + w["stockout"] * stock.stockout)
        shipped = w["shipped_defective"] * p
        found = p * (1 - quality.miss_rate)
        checked = (
            w["inspected"]
            + w["repaired"] * found
            + w["falsely_rejected"] * quality.false_reject_rate * (1 - p)
            + shipped * quality.miss_rate
        )
        inspects = shipped > tie_ceiling(checked)
        linear = (w["produced"] + np.minimum(shipped, checked)) * y

        idle = idle_future[outcome] + level
        produce, target = _best_above(worn_future[outcome] + level + linear, mdp.max_batch)
        produce += w["setup"] - linear
        best = np.minimum(idle, produce)
        batch = (target - y) * (idle > tie_ceiling(best))
        codes = batch * ((1 << mdp.bits) + inspects)

        spend, count = (
            w[event][lane, 0] if isinstance(w[event], np.ndarray) else w[event]
            for event in ("maintenance_spend", "maintained")
        )
        fixed = spend * mdp.maintenance_cost[t][:, None] + np.zeros(lane.shape)
        fixed[1:] += count[1:] if isinstance(count, np.ndarray) else count
        yield _Lanes(levels, lane, fixed, best[:, levels], codes[:, levels])


def _best_above(values: Floats, reach: int) -> tuple[Floats, Ints]:
    """For each i, return the least of values[:, i+1 : i+1+reach] and the first y tied with it."""
    count = values.shape[1]
    best = np.full(values.shape, np.inf)
    target = np.zeros(values.shape, np.intp)
    if reach == 0:
        return best, target
    if reach >= count - 1:
        np.minimum.accumulate(values[:, :0:-1], axis=1, out=best[:, -2::-1])
        tied = values[:, 1:] <= tie_ceiling(best[:, :-1])
        candidates = np.where(tied, np.arange(1, count), count)
        np.minimum.accumulate(candidates[:, ::-1], axis=1, out=target[:, -2::-1])
        return best, target
    best[:, :-1], target[:, :-1] = values[:, 1:], np.arange(1, count)
    covered = 1
    while covered < reach:  # windows double, and the last two overlap
        shift = min(covered, reach - covered)
        near, far = best[:, : -shift - 1], best[:, shift:-1]
        better = near - far > TIE * np.abs(far)
        target[:, : -shift - 1] = np.where(better, target[:, shift:-1], target[:, : -shift - 1])
        best[:, : -shift - 1] = np.minimum(near, far)
        covered += shift
    return best, target


def _priced_lanes(
    mdp: ProductionMdp, t: int, weights: Weights
) -> Iterator[tuple[Flags | slice, Ints, Any, dict[str, Any]]]:
    """Yield stock levels, the lane of each (a, j), each lane's outcome, and each event's weight.

    A `where` filter makes the weights differ, which splits both the levels and the lanes.
    """
    everywhere: dict[str, Any] = dict.fromkeys(EVENTS, 0.0)
    filtered = []
    for quantity, weight in weights:
        assert isinstance(quantity.measure, str)
        events = [(e, weight * w) for e, w in mdp.event_weights(quantity.measure, t)]
        if quantity.where:
            masks = {key: mdp.labels_mask(key, labels) for key, labels in quantity.where}
            pairs = np.ones(mdp.outcome.shape, bool) & masks.get("machine", True)
            pairs &= masks.get("maintenance", np.ones(1, bool))[:, None]
            filtered.append((masks.get("inventory", np.ones(mdp.levels, bool)), pairs, events))
        else:
            for event, amount in events:
                everywhere[event] += amount
    if not filtered:
        yield slice(None), mdp.outcome, slice(None), everywhere
        return

    signatures = np.stack([mdp.outcome.ravel(), *(pairs.ravel() for _, pairs, _ in filtered)])
    lanes, lane = np.unique(signatures, axis=1, return_inverse=True)
    classes, of_level = np.unique([f[0] for f in filtered], axis=1, return_inverse=True)
    for number, applies in enumerate(classes.T):
        priced = dict(everywhere)
        for (_, _, events), counted, here in zip(filtered, lanes[1:], applies, strict=True):
            for event, amount in events:
                priced[event] = priced[event] + here * amount * counted[:, None]
        yield of_level.ravel() == number, lane.reshape(mdp.outcome.shape), lanes[0], priced

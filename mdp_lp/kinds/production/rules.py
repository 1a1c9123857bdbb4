"""A production policy in a planner's words."""

from __future__ import annotations

import numpy as np

from mdp_lp.arrays import Flags, Ints
from mdp_lp.kinds.base import Rule
from mdp_lp.kinds.production.machine import Machine
from mdp_lp.wording import counted


def rules(machine: Machine, actions: Ints, reached: Flags) -> list[Rule]:
    """Return sentences that give one period's action in every state where it does something."""
    a, b, k = machine.decode(actions)
    stock = np.arange(machine.stock_levels)[:, None]
    # At the batch limit the batch is what stays the same from stock to stock, not the target.
    at_limit = (b == machine.max_batch) & (machine.max_batch < machine.stock_levels - 1)
    target = np.where(b == 0, 0, np.where(at_limit, -b, stock + b))
    keys = np.stack([a, target, np.where((k == b) & (b > 0), -1, k)], axis=-1)
    reached = reached.reshape(a.shape)
    conditions: dict[tuple[int, int, str], list[int]] = {}
    for j in range(machine.conditions):
        starts = np.flatnonzero(np.append(True, np.diff(keys[:, j], axis=0).any(axis=1))).tolist()
        for low, end in zip(starts, [*starts[1:], machine.stock_levels], strict=True):
            if keys[low, j].any():
                what = _action(machine, *keys[low, j].tolist())
                conditions.setdefault((low, end, what), []).append(j)
    sentences = [
        Rule(
            f"in {counted('condition', alike)} {_stock(low, end - 1, len(stock) - 1)}, {what}",
            bool(reached[low:end, alike].any()),
        )
        for (low, end, what), alike in conditions.items()
    ]
    if (idle := ~keys.any(axis=-1)).any():
        text = "otherwise, do nothing" if sentences else "do nothing"
        sentences.append(Rule(text, bool(reached[idle].any())))
    return sentences


def _stock(low: int, high: int, capacity: int) -> str:
    if (low, high) == (0, capacity):
        return "whatever the stock"
    if low == high:
        return f"with {low} in stock"
    held = (
        f"{high} or fewer"
        if low == 0
        else f"{low} or more"
        if high == capacity
        else f"{low} to {high}"
    )
    return f"with {held} in stock"


def _action(machine: Machine, a: int, target: int, inspect: int) -> str:
    steps = [str(machine.names[a])] * (a > 0)
    steps += [f"fill to {target}" if target > 0 else f"make {-target}"] * (target != 0)
    steps += ["inspect every unit" if inspect < 0 else f"inspect {inspect}"] * (inspect != 0)
    return " and ".join(filter(None, [", ".join(steps[:-1]), steps[-1]]))

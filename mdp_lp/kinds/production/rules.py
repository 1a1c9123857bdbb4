"""A production policy in a planner's words."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from mdp_lp.arrays import Ints
from mdp_lp.kinds.production.arrays import ProductionMdp
from mdp_lp.mdp.policy import Policy


def spans(numbers: Iterable[int]) -> str:
    """Return 1, 2, 3, 5 as "1-3, 5"."""
    runs = itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    ends = [(own[0][1], own[-1][1]) for own in (list(run) for _, run in runs)]
    return ", ".join(str(first) if first == last else f"{first}-{last}" for first, last in ends)


def counted(noun: str, numbers: Sequence[int]) -> str:
    return f"{noun}{'s' * (len(numbers) > 1)} {spans(numbers)}"


def equal_periods(policy: Policy) -> list[list[int]]:
    """Return the periods, counted from 1, in groups that have the same rule."""
    groups: dict[tuple[bytes, ...], list[int]] = {}
    for t, actions in enumerate(policy.actions):
        key = tuple(
            np.ascontiguousarray(part).tobytes() for part in (actions, *policy.mixed.get(t, ()))
        )
        groups.setdefault(key, []).append(t + 1)
    return list(groups.values())


def rules(mdp: ProductionMdp, actions: Ints) -> list[str]:
    """Return sentences that give one period's action in every state where it does something."""
    a, b, k = (part.reshape(mdp.levels, -1) for part in mdp.decode(actions))
    stock = np.arange(mdp.levels)[:, None]
    # At the batch limit the batch is what stays the same from one stock to the next, not the
    # target.
    at_limit = (b == mdp.max_batch) & (mdp.max_batch < mdp.levels - 1)
    target = np.where(b == 0, 0, np.where(at_limit, -b, stock + b))
    keys = np.stack([a, target, np.where((k == b) & (b > 0), -1, k)], axis=-1)
    conditions: dict[tuple[str, str], list[int]] = {}
    for j in range(mdp.conditions):
        starts = np.flatnonzero(np.append(True, np.diff(keys[:, j], axis=0).any(axis=1))).tolist()
        for low, end in zip(starts, [*starts[1:], mdp.levels], strict=True):
            if keys[low, j].any():
                what = _action(mdp, *keys[low, j].tolist())
                conditions.setdefault((_stock(low, end - 1, mdp.levels - 1), what), []).append(j)
    sentences = [
        f"in {counted('condition', own)} {held}, {what}" for (held, what), own in conditions.items()
    ]
    if not keys.any(axis=-1).all():
        sentences.append("otherwise, do nothing" if sentences else "do nothing")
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


def _action(mdp: ProductionMdp, a: int, target: int, inspect: int) -> str:
    steps = [str(mdp.names[a])] * (a > 0)
    steps += [f"fill to {target}" if target > 0 else f"make {-target}"] * (target != 0)
    steps += ["inspect every unit" if inspect < 0 else f"inspect {inspect}"] * (inspect != 0)
    return " and ".join(filter(None, [", ".join(steps[:-1]), steps[-1]]))

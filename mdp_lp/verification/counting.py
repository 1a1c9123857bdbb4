"""The amounts used under `confidence` caps, counted here and not by the solver's meters.

The solver gives only the names of its levels. A total takes such a name if it is that amount but
for rounding, or if it is past deciding anything: over a `max`, or up to a lone `min`.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np

from mdp_lp.mdp.base import Mdp
from mdp_lp.model.constraint import Constraint
from mdp_lp.tolerances import ROUNDING
from mdp_lp.verification.limits import bounds_in


class Step(NamedTuple):
    level: int | None  # None if the solver has no level for the totals
    breaches: tuple[bool, ...]  # of each cap, in the period that decides it
    barred: bool  # whether a cap that must always hold is broken


class CapCounter:
    def __init__(self, caps: Mapping[str, Constraint], mdp: Mdp) -> None:
        self.caps, self._mdp = caps, mdp
        used = mdp.amounts_used(np.arange(mdp.level_count))
        self._summed = [name for name, cap in caps.items() if not cap.each_period]
        columns = [used[name].tolist() for name in self._summed]
        self._used = list(zip(*columns, strict=True)) or [()]
        self._level = {totals: level for level, totals in enumerate(self._used)}
        self._names = {name: np.unique(used[name]).tolist() for name in self._summed}
        self._settled: set[str] = set()
        self._falling: set[str] = set()
        self.step = cache(self._step)

    @property
    def first_level(self) -> int | None:
        return self._level.get(tuple(self._named(name, 0.0, 0.0) for name in self._summed))

    @property
    def unsound(self) -> set[str]:
        """The caps whose totals were taken as settled, though an action can lower them."""
        return self._settled & self._falling

    def _step(self, t: int, level: int, amounts: tuple[float, ...]) -> Step:
        """Add period t's amount of each cap. Periods count from 1."""
        totals = dict(zip(self._summed, self._used[level], strict=True))
        breaches, barred = [], False
        for (name, cap), amount in zip(self.caps.items(), amounts, strict=True):
            counts = not cap.periods or t in cap.periods
            total, decides = amount, counts
            if not cap.each_period:
                if counts and amount < 0:
                    self._falling.add(name)
                total = totals[name] = self._named(name, totals[name], amount * counts)
                decides = t == max(cap.periods or [self._mdp.stages])
            breaches.append(decides and _outside(total, *bounds_in(cap, t)))
            barred |= cap.confidence == 1 and (breaches[-1] or total == math.inf)
        after = self._level.get(tuple(totals.values()))
        return Step(after if after in self._mdp.levels(t) else None, tuple(breaches), barred)

    def _named(self, name: str, before: float, amount: float) -> float:
        total, names, cap = before + amount, self._names[name], self.caps[name]
        if total == math.inf:
            return total
        place = bisect.bisect(names, total)
        for near in names[max(place - 1, 0) : place + 1]:
            if abs(near - total) <= ROUNDING * max(abs(before), abs(amount)):
                return near
        lower, upper = bounds_in(cap, (cap.periods or [1])[0])
        if (total > upper) if upper is not None else (lower is not None and total > lower):
            self._settled.add(name)
            return math.inf if upper is not None else max(lower or 0.0, 0.0)
        return total


def _outside(total: float, lower: float | None, upper: float | None) -> bool:
    under = lower is not None and total < lower and not math.isclose(total, lower, rel_tol=ROUNDING)
    over = upper is not None and total > upper and not math.isclose(total, upper, rel_tol=ROUNDING)
    return under or over

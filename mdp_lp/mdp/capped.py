"""An MDP that also remembers how much of each `confidence` cap it has used.

Its state is (state, level), numbered state·U + level, where a level gives every cap's running
total. A cap that must always hold removes the actions that could lead to a breach, however
unlikely. Any other cap becomes an ordinary side row on the measure `Breach`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mdp_lp import limits
from mdp_lp.arrays import Flags, Floats, Ints
from mdp_lp.errors import InfeasibleError, TooLargeError
from mdp_lp.mdp.base import Breach, Mdp, Quantity, StateActions, Weights
from mdp_lp.mdp.meter import Meter, breaks_bounds
from mdp_lp.mdp.policy import NO_ACTION
from mdp_lp.mdp.wrapped import LevelledMdp

Bounds = tuple[float | None, float | None]


@dataclass(frozen=True)
class Cap:
    """`bounds` maps each counted t to its bounds, which are all the same for a sum."""

    name: str
    quantity: Quantity
    bounds: dict[int, Bounds]
    each_period: bool
    always: bool

    def added(self, pairs: StateActions) -> Floats:
        return pairs.measure(self.quantity) if pairs.t in self.bounds else np.zeros(len(pairs))


class CappedMdp(LevelledMdp):
    def __init__(self, base: Mdp, caps: Sequence[Cap]) -> None:
        super().__init__(base)
        self.caps = caps
        # The first periods alone may already make too many states, which is quick to find.
        for stages in (min(self.stages, 3), self.stages):
            self.meters = {c.name: self._meter(c, stages) for c in caps if not c.each_period}
            self._shape = tuple(len(meter.used) for meter in self.meters.values())
            self.level_count = math.prod(self._shape)
            self.state_count = base.state_count * self.level_count
            self._check_size(stages)
        self.terminal = np.repeat(base.terminal, self.level_count)
        self.start = np.zeros(self.state_count)
        first = self.levels(0)
        self._dead_ends: dict[int, Flags] = {}
        self._find_dead_ends()
        if not len(first) or self._stuck(0)[first[0]][base.start > 0].any():
            raise InfeasibleError
        self.start[self.at_level(first[0])] = base.start

    def _meter(self, cap: Cap, stages: int) -> Meter:
        amounts = [np.unique(cap.added(self.base.options(t))) for t in range(stages)]
        return Meter(cap.name, amounts, *next(iter(cap.bounds.values())))

    def _check_size(self, sampled: int) -> None:
        options = sum(len(self.base.options(t)) for t in range(sampled)) * self.stages // sampled
        for what, count, most in (
            ("(period, state) pairs", self.stages * self.state_count, limits.CAPPED_PERIOD_STATES),
            ("choices", options * self.level_count, limits.CAPPED_CHOICES),
            ("choices a period", options * self.level_count // self.stages, limits.LISTED_ACTIONS),
        ):
            if count > most:
                raise TooLargeError(
                    f"constraints.{self.caps[0].name}: carrying {self.level_count:,} amounts used "
                    f"in the state makes {count:,} {what} or more, and the limit is {most:,}. "
                    "Round the costs to a coarser step, or drop confidence to bound the mean"
                )

    def levels(self, t: int) -> Ints:
        """Return the levels that period t can start at, without a sure cap already broken."""
        levels = np.zeros(1, np.intp)
        for cap in self.caps:
            if meter := self.meters.get(cap.name):
                reached = meter.reached[t]
                reached = reached[~meter.lost[reached]] if cap.always else reached
                levels = (levels[:, None] * len(meter.used) + reached).ravel()
        return levels

    def _by_cap(self, level: Ints) -> dict[str, Ints]:
        parts = np.unravel_index(level, self._shape) if self._shape else ()
        return dict(zip(self.meters, parts, strict=True))

    def amounts_used(self, level: Ints) -> dict[str, Floats]:
        return {name: self.meters[name].used[part] for name, part in self._by_cap(level).items()}

    def step(self, pairs: StateActions, level: Ints) -> tuple[Ints, dict[str, Flags], Flags]:
        shape = np.broadcast_shapes(level.shape, (len(pairs),))
        after, barred = np.zeros(shape, np.intp), np.zeros(shape, bool)
        breaches, parts = {}, self._by_cap(level)
        for cap in self.caps:
            breach = np.zeros(shape, bool)
            if meter := self.meters.get(cap.name):
                cap_level = meter.step(pairs.t, parts[cap.name], cap.added(pairs))
                after = after * len(meter.used) + cap_level
                if pairs.t == max(cap.bounds):
                    breach |= meter.broken[cap_level]
                if cap.always:
                    barred |= meter.lost[cap_level]
            elif pairs.t in cap.bounds:
                breach |= breaks_bounds(cap.added(pairs), *cap.bounds[pairs.t])
            if cap.always:
                barred |= breach
            breaches[cap.name] = breach
        return after, breaches, barred

    def choices(self, pairs: StateActions) -> tuple[Ints, Ints, dict[str, Flags], Flags]:
        """Return this period's levels, and `step` from each with the dead ends ruled out too."""
        levels = self.levels(pairs.t)
        after, breaches, barred = self.step(pairs, levels[:, None])
        if (dead := self._dead_ends.get(pairs.t + 1)) is not None:
            doomed = pairs.expect(dead.astype(float)) > 0
            barred |= np.take_along_axis(doomed, after, axis=0)
        return levels, after, breaches, barred

    def _find_dead_ends(self) -> None:
        """Mark, from the last period back, the states where no action keeps every sure cap."""
        if not any(cap.always for cap in self.caps):
            return
        for t in reversed(range(self.stages)):
            options = self.base.options(t)
            levels, _, _, barred = self.choices(options)
            stuck = np.logical_and.reduceat(barred, options.groups.starts, axis=1)
            if stuck.any():
                self._dead_ends[t] = self._stuck(t)
                self._dead_ends[t][np.ix_(levels, options.groups.labels)] = stuck

    def _stuck(self, t: int) -> Flags:
        return self._dead_ends.get(t, np.zeros((self.level_count, self.base.state_count), bool))

    def all_pairs(self, t: int) -> StateActions:
        pairs = self.base.all_pairs(t)
        levels, _, _, barred = self.choices(pairs)
        return self.pairs_at(pairs, levels, ~barred)

    def pairs_in(self, t: int, states: Ints) -> StateActions:
        pairs = self.base.pairs_in(t, np.unique(self.split(states)[0]))
        levels, _, _, barred = self.choices(pairs)
        return self.pairs_at(
            pairs, levels, ~barred & np.isin(self.join(pairs.state, levels[:, None]), states)
        )

    def backup(self, t: int, next_values: Floats, weights: Weights) -> tuple[Floats, Ints]:
        """Let the base MDP value its options once for each next level, and choose among those."""
        options = self.base.options(t)
        levels, after, breaches, barred = self.choices(options)
        needed = np.flatnonzero(np.bincount(after.ravel()))
        row = np.searchsorted(needed, after)
        ordinary = [(q, w) for q, w in weights if not isinstance(q.measure, Breach)]
        by_level = next_values.reshape(-1, self.level_count).T[needed]
        values, actions = self.base.option_values(t, by_level, ordinary)

        values = np.take_along_axis(values, row, axis=0)
        for quantity, weight in weights:
            if isinstance(quantity.measure, Breach):
                values += weight * breaches[quantity.measure.name]
        values[barred] = np.inf
        best, position = options.groups.least(values)
        action = actions[np.take_along_axis(row, position, axis=1), position]

        least, chosen = np.zeros(self.state_count), np.full(self.state_count, NO_ACTION)
        alive = np.isfinite(best)
        state = self.join(options.groups.labels, levels[:, None])[alive]
        least[state], chosen[state] = best[alive], action[alive]
        return least, chosen

"""Remove a policy's needless randomising, at no cost and without breaking a side row.

A mix of policies randomises wherever they disagree, while a vertex of the LP has at most one
extra action for each binding row. This reaches such a vertex in one sweep from the last period
back, by Carathéodory's argument.

Each state has a *base* action, and a few have *extras*. Moving occupancy from a base action to an
extra changes every total linearly: by the extra's advantage under the base policy. The totals
followed are the cost, the side rows, and the base occupancy of each state that still has extras.
While there are more extras than binding rows, some direction leaves those rows as they are. Go
along it the way that does not raise the cost, until an extra vanishes, a base action vanishes
(an extra then becomes the base, which is a simplex pivot), or one more row binds.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from mdp_lp.arrays import Floats, Groups, Ints
from mdp_lp.mdp.base import StateActions
from mdp_lp.mdp.policy import DecisionRule, Policy
from mdp_lp.mdp.problem import Block, Problem
from mdp_lp.mdp.side import SideConstraint
from mdp_lp.tolerances import ROUNDING


def to_vertex(
    problem: Problem, policies: Sequence[tuple[Ints, dict[int, DecisionRule]]], slack: Floats
) -> list[Policy]:
    """Each policy is its base actions, and by period the occupancies of its states with extras."""
    mixing = [number for number, (_, shared) in enumerate(policies) if shared]
    rows = np.unique(np.concatenate([problem.blocks[number].rows for number in mixing]))
    side_constraints = [problem.rows[row].constraint for row in rows]
    sweep = _Sweep([actions for actions, _ in policies], rows, slack[rows], side_constraints)
    for number in mixing:
        sweep.run(number, problem.blocks[number], policies[number][1])
    return [sweep.policy(number) for number in range(len(policies))]


class _Sweep:
    """Totals are numbered: the cost, then the side rows, then a slot for each open state."""

    def __init__(
        self, actions: list[Ints], rows: Ints, slack: Floats, side_constraints: list[SideConstraint]
    ) -> None:
        self.actions, self.rows, self.side_constraints = actions, rows, side_constraints
        self.first_slot = 1 + len(rows)
        count = self.first_slot + len(rows) + 1
        # How far each total may fall. Side rows are negated, so that they too must stay above 0.
        self.room = np.zeros(count)
        self.room[1 : self.first_slot] = slack
        self.binding: list[int] = []
        self.held = [0]  # the cost has no floor, and a binding min holds its max still too
        self.open: dict[int, tuple[int, int, int]] = {}  # slot: (block, t, state)
        self.advantage = np.zeros((count, 0))
        self.occupancy = np.zeros(0)
        self.slot = np.zeros(0, np.intp)
        self.action = np.zeros(0, np.intp)
        self.waiting: Floats = np.zeros(
            (count, 0)
        )  # advantages of this period's extras still to come
        self.to_go = np.zeros((count, 0))  # each total from the next period on, by state

    def run(self, number: int, block: Block, shared: dict[int, DecisionRule]) -> None:
        mdp, base = block.mdp, self.actions[number]
        self.to_go = np.zeros((len(self.room), mdp.state_count))
        self.to_go[0] = block.count * mdp.discount**mdp.stages * mdp.terminal
        for t in range(mdp.stages - 1, min(shared) - 1, -1):
            if t in shared:
                self._settle_period(number, block, t, shared[t])
            if t > min(shared):
                state, action, _ = Policy(base).rule(t)
                values = self._values(block, mdp.pairs(t, state, action))
                self.to_go[:, slice(None) if len(state) == mdp.state_count else state] = values
                for slot, place in self.open.items():
                    if place[:2] == (number, t):
                        self.to_go[slot, place[2]] = 1

    def _values(self, block: Block, pairs: StateActions) -> Floats:
        live = np.flatnonzero(self.to_go.any(axis=1))
        values = np.zeros((len(self.room), len(pairs)))
        if len(live):
            values[live] = pairs.expect(self.to_go[live])
        amounts = np.array([pairs.measure(quantity) for quantity in block.quantities])
        values[0] += block.count * block.discounts[pairs.t] * amounts[0]
        weights = block.weights[:, :, pairs.t] * block.copies[:, None]
        now = np.flatnonzero(weights.any(axis=1))
        values[1 + np.searchsorted(self.rows, block.rows[now])] -= weights[now] @ amounts
        return values

    def _settle_period(self, number: int, block: Block, t: int, rule: DecisionRule) -> None:
        is_base = rule.action == self.actions[number][t, rule.state]
        values = self._values(block, block.mdp.pairs(t, rule.state, rule.action))
        groups = Groups(rule.state)
        self.waiting = values - np.repeat(values[:, is_base], groups.sizes, axis=1)
        for start, size, state in zip(groups.starts, groups.sizes, groups.labels, strict=True):
            slot = next(s for s in range(self.first_slot, len(self.room)) if s not in self.open)
            base = is_base[start : start + size]
            extras = start + np.flatnonzero(~base)
            self.open[slot] = number, t, int(state)
            self.room[slot] = rule.probability[start + base.argmax()]
            advantage = self.waiting[:, extras - start]
            advantage[slot] = -1
            self.waiting = self.waiting[:, size:]
            self.advantage = np.hstack([self.advantage, advantage])
            self.occupancy = np.append(self.occupancy, rule.probability[extras])
            self.slot = np.append(self.slot, np.full(len(extras), slot))
            self.action = np.append(self.action, rule.action[extras])
            while len(self.slot) > len(self.binding):
                self._step()

    def _step(self) -> None:
        direction = _null_vector(self.advantage[self.binding])
        rates = self.advantage @ direction
        if rates[0] > 0:
            direction, rates = -direction, -rates
        rates[np.abs(rates) <= ROUNDING * (np.abs(self.advantage) @ np.abs(direction))] = 0
        rates[self.held] = 0
        change, level = np.append(direction, rates), np.append(self.occupancy, self.room)
        falling = np.flatnonzero(change < 0)
        with np.errstate(over="ignore"):
            reach = level[falling] / -change[falling]
        level = np.maximum(level + reach.min() * change, 0)
        extras = len(direction)
        self.occupancy, self.room = level[:extras], level[extras:]

        hit = int(falling[reach.argmin()])
        if hit < extras:
            self._drop(hit)
        elif hit - extras < self.first_slot:
            self.binding.append(hit - extras)
            constraint = self.side_constraints[hit - extras - 1]
            self.held += [
                total for total, other in enumerate(self.side_constraints, 1) if other is constraint
            ]
        else:
            self._make_base(int(np.where(self.slot == hit - extras, self.occupancy, -1).argmax()))

    def _make_base(self, extra: int) -> None:
        slot = self.slot[extra]
        number, t, state = self.open[slot]
        self.actions[number][t, state] = self.action[extra]
        self.room[slot] = self.occupancy[extra]
        gain = self.advantage[:, extra].copy()
        gain[slot] = 0
        for table in (self.advantage, self.waiting, self.to_go):
            if table[slot].any():
                table += np.outer(gain, table[slot])
        self._drop(extra)

    def _drop(self, extra: int) -> None:
        slot, kept = int(self.slot[extra]), np.arange(len(self.slot)) != extra
        self.advantage, self.occupancy = self.advantage[:, kept], self.occupancy[kept]
        self.slot, self.action = self.slot[kept], self.action[kept]
        if slot not in self.slot:
            del self.open[slot]
            self.advantage[slot] = self.waiting[slot] = self.to_go[slot] = 0

    def policy(self, number: int) -> Policy:
        pairs: dict[int, list[tuple[int, int, float]]] = {}
        for slot, (block, t, state) in self.open.items():
            if block == number:
                extras = self.slot == slot
                actions = [self.actions[number][t, state], *self.action[extras]]
                masses = np.array([self.room[slot], *self.occupancy[extras]])
                used = [
                    (state, a, m)
                    for a, m in zip(actions, masses, strict=True)
                    if m > ROUNDING * masses.sum()
                ]
                pairs.setdefault(t, []).extend(used)
        rules = {
            t: DecisionRule(*map(np.array, zip(*used, strict=True)))
            for t, used in pairs.items()
            if used
        }
        return Policy.from_weights(self.actions[number], rules)


def _null_vector(rows: Floats) -> Floats:
    """Return a unit vector that the rows, which are fewer than their length, all map to zero."""
    last = np.zeros((rows.shape[1], 1))
    last[-1] = 1
    if not len(rows):
        return last[:, 0]
    # The last column of Q in rowsᵀ = QR, without forming the rest of Q.
    factors, reflectors, _, _ = lapack.dgeqrf(rows.T)
    vector: Floats = lapack.dormqr("L", "N", factors, reflectors, last, 64)[0][:, 0]
    return vector

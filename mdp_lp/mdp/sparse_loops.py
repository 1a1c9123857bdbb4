"""A sparse table's induction and forward pass, as compiled loops."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mdp_lp.arrays import Floats, Ints
from mdp_lp.jit import compiled
from mdp_lp.mdp.base import Quantity
from mdp_lp.mdp.kernel import add, pairs_taken
from mdp_lp.mdp.loops import Loops, Rules
from mdp_lp.mdp.policy import NO_ACTION
from mdp_lp.tolerances import TIE

if TYPE_CHECKING:
    from mdp_lp.mdp.sparse import SparseMdp


class Table(NamedTuple):
    """Indices are unsigned, which spares a test for a negative one at each use."""

    pairs_from: Ints  # [state + 1]
    action: Ints  # [pair]
    moves_from: Ints  # [pair + 1]
    next_state: Ints  # [move]
    chance: Floats  # [move]
    amounts: Floats  # [quantity, pair]
    discount: float
    tie: float


class SparseLoops(Loops):
    def __init__(self, mdp: SparseMdp, quantities: Sequence[Quantity]) -> None:
        self._number = [id(mdp.table.in_period(t + 1)) for t in range(mdp.stages)]
        periods = {number: t for t, number in enumerate(self._number)}
        self._tables = {number: _table(mdp, t, quantities) for number, t in periods.items()}
        super().__init__(mdp.stages, max(len(table.chance) for table in self._tables.values()))

    def _runs(self, periods: range) -> Iterator[tuple[Table, int, int]]:
        for number, run in itertools.groupby(periods, self._number.__getitem__):
            alike = list(run)
            yield self._tables[number], alike[0], alike[-1] + 1

    def backwards(
        self, periods: range, prices: Floats, next_values: Floats, actions: Ints, values: Floats
    ) -> Floats:
        for table, first, end in reversed(list(self._runs(periods))):
            next_values = _backwards(table, first, end, prices, next_values, actions, values)
        return next_values

    def forwards(
        self, periods: range, rules: Rules, mass: Floats, totals: Floats, masses: Floats
    ) -> Floats:
        for table, first, end in self._runs(periods):
            mass = _forwards(table, first, end, rules, mass, totals, masses)
        return mass


def _table(mdp: SparseMdp, t: int, quantities: Sequence[Quantity]) -> Table:
    pairs, moves = mdp.all_pairs(t), mdp.table.in_period(t + 1).moves
    amounts = np.array([pairs.measure(q) for q in quantities], float).reshape(-1, len(pairs))
    pairs_from = np.append(0, np.cumsum(np.bincount(pairs.state, minlength=mdp.state_count)))
    indices = pairs_from, pairs.action, moves.indptr, moves.indices
    unsigned = [np.ascontiguousarray(each, np.int32).view(np.uint32) for each in indices]
    return Table._make([*unsigned, moves.data, amounts, float(mdp.discount), TIE])


@compiled
def _backwards(
    table: Table, first: int, end: int, prices: Floats, after: Floats, actions: Ints, values: Floats
) -> Floats:
    """At the same prices, a period moves an action's regret by no more than the span of the change
    in the values (Hastings, 1976). So a state keeps its action until those spans use up its lead.
    """
    pairs_from, action, moves_from, next_state, chance, amounts, discount, tie = table
    cost, worth = np.empty(len(action)), np.empty(len(action))
    kept, kept_until, drift = np.zeros(len(after), np.uint32), np.empty(len(after)), 0.0
    for t in range(end - 1, first - 1, -1):
        if t + 1 == end or not _same(prices, t):
            cost[:], kept_until[:], drift = 0, 0, 0.0
            for q in range(len(prices)):
                add(cost, prices[q, t], amounts[q])
        now, lowest, highest, size = np.zeros(len(after)), np.inf, -np.inf, 0.0
        for state in range(len(after)):
            low, high, is_sure = pairs_from[state], pairs_from[state + 1], drift < kept_until[state]
            if is_sure:
                low, high = kept[state], np.uint32(kept[state] + 1)
            best, second = np.inf, np.inf
            for pair in range(low, high):
                value = 0.0
                for move in range(moves_from[pair], moves_from[pair + 1]):
                    value += chance[move] * after[next_state[move]]
                worth[pair] = value = cost[pair] + discount * value
                best, second = min(best, value), min(second, max(best, value))
            if low == high:
                actions[t, state] = NO_ACTION
                lowest, highest = min(lowest, -after[state]), max(highest, -after[state])
                continue
            if not is_sure:
                ceiling, kept[state] = best + tie * abs(best), low
                while worth[kept[state]] > ceiling:
                    kept[state] += 1
                kept_until[state] = drift + second - ceiling
            actions[t, state], now[state], change = action[kept[state]], best, best - after[state]
            lowest, highest, size = min(lowest, change), max(highest, change), max(size, abs(best))
        # The margin is for ties and rounding.
        after, drift = now, drift + (highest - lowest) + 100 * tie * size
        if len(values):
            add(values[t], 1.0, now)
    return after


@compiled
def _same(prices: Floats, t: int) -> bool:
    same = True
    for q in range(len(prices)):
        same &= prices[q, t] == prices[q, t + 1]
    return same


@compiled
def _forwards(
    table: Table, first: int, end: int, rules: Rules, mass: Floats, totals: Floats, masses: Floats
) -> Floats:
    pairs_from, action, moves_from, next_state, chance, amounts, _, _ = table
    for t in range(first, end):
        if len(masses):
            add(masses[t], 1.0, mass)
        states, taken, occupancy = pairs_taken(rules, t, mass)
        mass, pairs = np.zeros(len(mass)), np.empty(len(states), np.uint32)
        for n in range(len(states)):
            low, last = pairs_from[states[n]], pairs_from[states[n] + 1] - 1
            pair = min(low + taken[n], last)  # it is no later than if every action were allowed
            while action[pair] > taken[n]:
                pair -= 1
            pairs[n] = pair
        for n in range(len(pairs)):
            x = occupancy[n]
            for move in range(moves_from[pairs[n]], moves_from[pairs[n] + 1]):
                mass[next_state[move]] += x * chance[move]
        for q in range(len(amounts)):
            net = gross = 0.0
            for n in range(len(pairs)):
                amount = occupancy[n] * amounts[q, pairs[n]]
                net, gross = net + amount, gross + abs(amount)
            totals[0, q, t], totals[1, q, t] = net, gross
    return mass

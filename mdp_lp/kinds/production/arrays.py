"""The production model as arrays. They share no arithmetic with its equations.

The state (i, j) is numbered i·J + j, and the action (a, b, k) is packed into bits in that order.
Expectations are taken over demand and then over wear, and never through a transition matrix.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mdp_lp import limits
from mdp_lp.arrays import Columns, Flags, Floats, Ints, distinct_rows, normalised, numbered
from mdp_lp.errors import TooLargeError
from mdp_lp.kinds.production import events, induction
from mdp_lp.kinds.production.keys import (
    COST_PARTS,
    DEPENDING_ON_K,
    FIXED_BY_MAINTENANCE,
    MEASURES,
    Maintenance,
    ProductionKeys,
)
from mdp_lp.kinds.production.stock import Stock, parameters_in, stock_of
from mdp_lp.mdp.base import Mdp, Needs, Quantity, Size, StateActions, Weights
from mdp_lp.mdp.policy import NO_ACTION
from mdp_lp.model.constraint import RATIOS, Measure


class ProductionMdp(Mdp):
    measures = MEASURES
    cost_parts = COST_PARTS
    ratios = tuple(RATIOS)

    def __init__(self, model: ProductionKeys, needs: Needs) -> None:
        super().__init__(model.periods, model.discount, model._criterion)
        self.model = model
        self._needs = needs
        self.every_k, self.listed = _listing_rule(needs)
        self.stock_levels = model.inventory.capacity + 1
        self.conditions = len(model.machine.defect_rate)
        self.state_count = self.stock_levels * self.conditions
        self.names = np.array(list(model.maintenance), dtype=object)
        batch_limit = model.production.max_batch
        self.max_batch = (
            self.stock_levels - 1
            if batch_limit is None
            else min(batch_limit, self.stock_levels - 1)
        )
        self.bits = self.max_batch.bit_length()
        self.action_dtype = np.int32 if len(self.names) << 2 * self.bits < 2**31 else np.int64

        # Pairs (a, j) that leave the same distribution of j' share an outcome, and the work on it.
        effects = [effect_matrix(action, self.conditions) for action in model.maintenance.values()]
        self.maintained, outcome = distinct_rows(np.concatenate(effects))
        self.outcome = outcome.reshape(len(effects), self.conditions)
        self.defect_rate = self.maintained @ np.array(model.machine.defect_rate)
        self.deterioration = normalised(model.machine.deterioration)
        # Rows: each outcome left idle, then each outcome worn by a batch.
        self.next_condition = np.concatenate(
            [self.maintained, self.maintained @ self.deterioration]
        )

        self._measure_weights = events.measure_weights(model)
        self._event_weights: dict[str, Floats] = {}
        self.start = self._start().ravel()
        leftover = -model.terminal.inventory_value * np.arange(self.stock_levels)
        final = np.array(model.terminal.machine_cost or np.zeros(self.conditions))
        self.terminal = (leftover[:, None] + final).ravel()
        self._listing: tuple[Ints, Ints] | None = None

    def _start(self) -> Floats:
        start = self.model.start
        mass = np.zeros((self.stock_levels, self.conditions))
        if start.probabilities:
            joint = np.array(start.probabilities)
        else:
            stock, condition = (
                np.array(part) if isinstance(part, tuple) else 1.0 * (np.arange(part + 1) == part)
                for part in (start.inventory, start.machine)
            )
            joint = np.outer(stock, condition)
        mass[: len(joint), : joint.shape[1]] = joint / joint.sum()
        return mass

    def stock(self, t: int) -> Stock:
        return self._stocks[t]

    @cached_property
    def _stocks(self) -> list[Stock]:
        demand = self.model.demand
        laws = [parameters_in(demand, t) for t in range(self.stages)]
        stocks = {
            law: stock_of(demand.distribution, law, self.stock_levels - 1) for law in set(laws)
        }
        return [stocks[law] for law in laws]

    def event_weights(self, measure: str) -> Floats:
        """Return the measure's weights, as [t, event]."""
        if measure not in self._event_weights:
            table = self._event_weights[measure] = np.zeros((self.stages, len(events.EVENTS)))
            for event, weight in self._measure_weights[measure].items():
                table[:, events.EVENTS.index(event)] = weight
        return self._event_weights[measure]

    @cached_property
    def maintenance_events(self) -> Floats:
        """[t, event, a]"""
        costs = np.empty((len(self.names), self.stages))
        for a, action in enumerate(self.model.maintenance.values()):
            costs[a] = action.cost
        return np.array([[of(now) for of in events.OF_MAINTENANCE.values()] for now in costs.T])

    @cached_property
    def unit_events(self) -> Floats:
        """[passed or inspected, outcome, 1, event], for one unit."""
        table = np.empty((2, len(self.defect_rate), 1, len(events.OF_UNITS)))
        for number, of in enumerate(events.OF_UNITS.values()):
            for k in (0, 1):
                table[k, :, 0, number] = of(1 - k, k, self.defect_rate, self.model.quality)
        return table

    def encode(self, a: Any, b: Any, k: Any) -> Ints:
        code: Ints = (a << self.bits | b) << self.bits | k
        return code

    def decode(self, action: Ints) -> tuple[Ints, Ints, Ints]:
        code, mask = action.astype(np.intp), (1 << self.bits) - 1
        return code >> 2 * self.bits, code >> self.bits & mask, code & mask

    def pairs(self, t: int, state: Ints, action: Ints) -> ProductionPairs:
        return ProductionPairs(self, t, state, action)

    def all_pairs(self, t: int) -> ProductionPairs:
        if self._listing is None:
            self._require_listable(self._columns() * self.stages)
            self._listing = self._list_pairs(np.arange(self.state_count))
        return self.pairs(t, *self._listing)

    def pairs_in(self, t: int, states: Ints) -> StateActions:
        room = np.minimum(self.stock_levels - 1 - states // self.conditions, self.max_batch)
        choices = np.cumsum(self._inspections(np.arange(self.max_batch + 1)))
        self._require_listable(len(self.names) * int(choices[room].sum()))
        return self.pairs(t, *self._list_pairs(states))

    def is_listing(self, pairs: StateActions) -> bool:
        return self._listing is not None and pairs.state is self._listing[0]

    def options(self, t: int) -> StateActions:
        if self.listed:
            return self.all_pairs(t)
        state, a = np.divmod(np.arange(self.state_count * len(self.names)), len(self.names))
        return self.pairs(t, state, self.encode(a, 0, 0))

    def option_values(self, t: int, next_values: Floats, weights: Weights) -> tuple[Floats, Ints]:
        if self.listed:
            return super().option_values(t, next_values, weights)
        rows = [induction.best_by_maintenance(self, t, row, weights) for row in next_values]
        return np.array([values for values, _ in rows]), np.array([action for _, action in rows])

    def backup(self, t: int, next_values: Floats, weights: Weights) -> tuple[Floats, Ints]:
        if self.listed:
            return super().backup(t, next_values, weights)
        return induction.backup(self, t, next_values, weights)

    def choosing_on(self, measures: frozenset[Measure]) -> Mdp:
        needs = replace(self._needs, in_each_run=self._needs.in_each_run | measures)
        same = _listing_rule(needs) == (self.every_k, self.listed)
        return self if same else ProductionMdp(self.model, needs)

    def _inspections(self, b: Ints) -> Ints:
        return b + 1 if self.every_k else np.minimum(b + 1, 2)

    def _require_listable(self, count: int) -> None:
        if count > limits.LISTED_ACTIONS:
            raise TooLargeError(
                f"this needs the model's {count:,} actions listed one by one, and the limit is "
                f"{limits.LISTED_ACTIONS:,}: count stock in larger units, or shorten the horizon"
            )

    def _list_pairs(self, wanted: Ints) -> tuple[Ints, Ints]:
        b = np.repeat(batches := np.arange(self.max_batch + 1), self._inspections(batches))
        rank = np.arange(len(b)) - np.searchsorted(b, b)
        k = rank if self.every_k else rank * b
        a = np.arange(len(self.names))[:, None]
        states, actions, stock = [wanted[:0]], [wanted[:0]], wanted // self.conditions
        for i in np.unique(stock):
            fits = b < self.stock_levels - i
            codes = self.encode(a, b[fits], k[fits]).ravel()
            states.append(np.repeat(here := wanted[stock == i], len(codes)))
            actions.append(np.tile(codes, len(here)))
        return np.concatenate(states), np.concatenate(actions)

    def _choices(self) -> Ints:
        """Return how many pairs (b, k) with b > 0 reach each stock level y from below."""
        most = np.minimum(np.arange(self.stock_levels), self.max_batch)
        return np.cumsum(self._inspections(np.arange(self.max_batch + 1)))[most] - 1

    def _columns(self) -> int:
        return self.outcome.size * (self.stock_levels + int(self._choices().sum()))

    def size(self) -> Size:
        spread = (self.next_condition > 0).sum(axis=1).reshape(2, -1)
        idle, worn = spread[:, self.outcome.ravel()].sum(axis=1)
        successors = self.stock(self.stages // 2).successors()
        arrivals = int(idle) * int(successors.sum()) + int(worn) * int(successors @ self._choices())
        columns = self._columns() * self.stages
        return Size(columns, columns + arrivals * max(self.stages - 1, 1))

    def state_columns(self, state: Ints) -> Columns:
        return dict(zip(("inventory", "machine"), np.divmod(state, self.conditions), strict=True))

    def action_columns(self, action: Ints, named: bool = True) -> Columns:
        a, b, k = self.decode(action)
        return {"maintenance": self.names[a] if named else a, "produce": b, "inspect": k}

    def action_codes(self, t: int, state: Ints, columns: Columns) -> Ints:
        a = numbered(columns["maintenance"], self.names)
        b, k = (columns[name].clip(-1, self.stock_levels) for name in ("produce", "inspect"))
        room = np.minimum(self.stock_levels - 1 - state // self.conditions, self.max_batch)
        allowed = (a >= 0) & (a < len(self.names)) & (k >= 0) & (k <= b) & (b <= room)
        return np.where(allowed, self.encode(a, b, k), NO_ACTION)

    def labels_mask(self, key: str, labels: tuple[Any, ...]) -> Flags:
        """Return a flag for each stock level, condition or maintenance action."""
        if key == "maintenance":
            return np.array([name in map(str, labels) for name in self.names])
        mask = np.zeros(self.stock_levels if key == "inventory" else self.conditions, bool)
        mask[[label for label in labels if label in range(len(mask))]] = True
        return mask


def _listing_rule(needs: Needs) -> tuple[bool, bool]:
    """Return whether k takes every value and not only 0 and b, and whether backups list actions.

    Lemma 1 holds only while every row is affine in k and the policy may randomise. The fast
    induction prices only the built-in measures, and offers one option for each maintenance action.
    """
    functions = any(map(callable, needs.bounded | needs.in_each_run))
    every_k = (
        needs.every_action
        or functions
        or not needs.in_each_run.isdisjoint(DEPENDING_ON_K)
        or (needs.one_action and not needs.bounded.isdisjoint(DEPENDING_ON_K))
    )
    return every_k, functions or not needs.in_each_run.issubset(FIXED_BY_MAINTENANCE)


def effect_matrix(action: Maintenance, conditions: int) -> Floats:
    """Return M_a: the probability of each condition after the action, from each before it."""
    if action.effect is not None:
        return normalised(action.effect)
    return np.eye(conditions)[np.maximum(np.arange(conditions) - (action.improves or 0), 0)]


class ProductionPairs(StateActions):
    mdp: ProductionMdp

    def __init__(self, mdp: ProductionMdp, t: int, state: Ints, action: Ints) -> None:
        super().__init__(mdp, t, state, action)
        self.i = state // mdp.conditions
        self.j = state - self.i * mdp.conditions
        self.a, self.b, self.k = mdp.decode(action)
        self.y = self.i + self.b
        self.outcome = mdp.outcome.take(self.a * mdp.conditions + self.j)
        self.stock = mdp.stock(t)
        self._events: dict[str, Any] = {}

    def event(self, name: str) -> Any:
        if name not in self._events:
            self._events[name] = self._expected(name)
        return self._events[name]

    @cached_property
    def _p(self) -> Floats:
        return self.mdp.defect_rate[self.outcome]

    def _expected(self, event: str) -> Any:
        if event in events.OF_UNITS:
            return events.OF_UNITS[event](self.b - self.k, self.k, self._p, self.mdp.model.quality)
        if event in events.OF_DEMAND:
            return self.stock.events[events.OF_DEMAND.index(event)][self.y]
        if event in events.OF_MAINTENANCE:
            return self.mdp.maintenance_events[self.t, events.EVENTS.index(event)][self.a]
        return self.b > 0

    def amount(self, name: str) -> Floats:
        amounts = np.zeros(len(self))
        weights = self.mdp.event_weights(name)[self.t].tolist()
        for event, weight in zip(events.EVENTS, weights, strict=True):
            if weight:
                amounts += weight * self.event(event)
        return amounts

    def total(self, quantities: Sequence[Quantity], mass: Floats) -> Floats:
        sums = self._event_sums(mass)  # much cheaper than forming every measure pair by pair
        return np.array(
            [
                self.mdp.event_weights(q.measure)[self.t] @ sums
                if isinstance(q.measure, str) and not q.where
                else self.measure(q) @ mass
                for q in quantities
            ]
        )

    def _event_sums(self, mass: Floats) -> Floats:
        mdp, errors = self.mdp, self.mdp.model.quality
        sums = np.empty(len(events.EVENTS))
        by_action = np.bincount(self.a, mass, len(mdp.names))
        sums[events.MAINTENANCE] = mdp.maintenance_events[self.t] @ by_action
        sums[events.SETUP] = mass @ (self.b > 0)
        sums[events.DEMAND] = self.stock.events @ np.bincount(self.y, mass, mdp.stock_levels)
        # The units' events are those of the good units (p = 0) and the defective ones (p = 1).
        passed, inspected = mass * (self.b - self.k), mass * self.k
        bad = float(passed @ self._p), float(inspected @ self._p)
        good = float(passed.sum()) - bad[0], float(inspected.sum()) - bad[1]
        sums[events.UNITS] = [
            of(*good, 0, errors) + of(*bad, 1, errors) for of in events.OF_UNITS.values()
        ]
        return sums

    def matches(self, key: str, labels: tuple[Any, ...]) -> Flags:
        index = {"inventory": self.i, "machine": self.j, "maintenance": self.a}[key]
        return self.mdp.labels_mask(key, labels)[index]

    @cached_property
    def _cell(self) -> Ints:
        """Number each pair by all that its successors depend on: y, and a row of next_condition."""
        rows = len(self.mdp.next_condition)
        return self.y * rows + self.outcome + (self.b > 0) * (rows // 2)

    def matrix(self) -> sparse.csr_array:
        mdp = self.mdp
        cells, cell = np.unique(self._cell, return_inverse=True)
        y, row = np.divmod(cells, len(mdp.next_condition))
        spread = (mdp.next_condition > 0).sum(axis=1)
        if (count := (self.stock.successors()[y] * spread[row])[cell].sum()) > (
            limits.LISTED_TRANSITIONS
        ):
            raise TooLargeError(
                f"this needs {count:,} transitions written out, and the limit is "
                f"{limits.LISTED_TRANSITIONS:,}: count stock in larger units"
            )
        stock, rows = self.stock.matrix(), np.unique(row)
        parts = [
            sparse.kron(stock[y[row == r]], sparse.csr_array(mdp.next_condition[[r]]), "csr")
            for r in rows
        ]
        position = np.argsort(np.argsort(row, kind="stable"))
        matrix = sparse.csr_array(sparse.vstack(parts, format="csr"))[position[cell]]
        matrix.eliminate_zeros()
        return matrix

    def expect(self, values: Floats) -> Floats:
        mdp = self.mdp
        grids = values.reshape(-1, mdp.stock_levels, mdp.conditions).transpose(1, 0, 2)
        after_demand = self.stock.expect(grids.reshape(mdp.stock_levels, -1))
        after_wear = after_demand.reshape(-1, mdp.conditions) @ mdp.next_condition.T
        by_cell = after_wear.reshape(mdp.stock_levels, grids.shape[1], -1).transpose(1, 0, 2)
        expected = by_cell.reshape(grids.shape[1], -1).take(self._cell, axis=1)
        return expected.reshape(*values.shape[:-1], len(self))

    def advance(self, mass: Floats) -> Floats:
        mdp = self.mdp
        by_cell = np.bincount(self._cell, mass, mdp.stock_levels * len(mdp.next_condition))
        worn = by_cell.reshape(mdp.stock_levels, -1) @ mdp.next_condition
        return self.stock.advance(worn).ravel()

    def draw(self, rng: np.random.Generator) -> tuple[StateActions, Ints]:
        mdp, model = self.mdp, self.mdp.model
        maintained = _choose(rng, mdp.maintained, self.outcome)
        rate = np.array(model.machine.defect_rate)[maintained]
        defective = rng.binomial(self.k, rate)
        repaired = rng.binomial(defective, 1 - model.quality.miss_rate)
        demand = self.stock.draw(rng, len(self))
        left = np.maximum(self.y - demand, 0)
        played = mdp.pairs(self.t, self.state, self.action)
        played._events = {
            "repaired": repaired,
            "falsely_rejected": rng.binomial(self.k - defective, model.quality.false_reject_rate),
            "shipped_defective": defective - repaired + rng.binomial(self.b - self.k, rate),
            "held": left,
            "short": np.maximum(demand - self.y, 0),
            "stockout": demand > self.y,
            "demanded": demand,
        }
        worn = np.where(self.b > 0, _choose(rng, mdp.deterioration, maintained), maintained)
        return played, left * mdp.conditions + worn


def _choose(rng: np.random.Generator, probabilities: Floats, row: Ints) -> Ints:
    """Draw a column from each of the given rows."""
    cumulative = np.cumsum(probabilities, axis=1)
    cumulative /= cumulative[:, -1:]
    chosen: Ints = (cumulative[row] <= rng.random(len(row))[:, None]).sum(axis=1)
    return chosen

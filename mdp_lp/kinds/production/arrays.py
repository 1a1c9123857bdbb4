"""The production model as a process.

The state (i, j) is numbered i·J + j, and the action (a, b, k) is packed into bits in that order.
Every measure is a weighted sum of a period's events, so one table of weights defines them all.
Expectations are taken over demand and then over wear, and never through a transition matrix.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mdp_lp import limits
from mdp_lp.arrays import Columns, Flags, Floats, Ints
from mdp_lp.errors import TooLargeError
from mdp_lp.kinds.production.model import COST_PARTS, MEASURES, ProductionModel
from mdp_lp.kinds.production.stock import Stock, stock_of
from mdp_lp.mdp.base import NO_ACTION, Mdp, Quantity, Size, StateActions
from mdp_lp.model.fields import normalised

EVENTS = (
    "visit",
    "maintenance_spend",
    "maintained",
    "setup",
    "produced",
    "inspected",
    "repaired",
    "falsely_rejected",
    "shipped_defective",
    "held",
    "short",
    "stockout",
    "demanded",
)


def _measure_weights(model: ProductionModel) -> dict[str, dict[str, Any]]:
    """Return each measure's weight on each event: one number, or one for each period."""
    quality = model.quality
    parts: dict[str, dict[str, Any]] = {
        "maintenance_cost": {"maintenance_spend": 1.0},
        "production_cost": {
            "setup": model.production.setup_cost,
            "produced": model.production.unit_cost,
        },
        "quality_cost": {
            "inspected": quality.inspection_cost,
            "repaired": quality.repair_cost,
            "falsely_rejected": quality.false_reject_cost,
            "shipped_defective": quality.defect_cost,
        },
        "holding_cost": {"held": model.inventory.holding_cost},
        "shortage_cost": {"short": model.inventory.shortage_cost},
    }
    return parts | {
        "cost": {event: weight for part in parts.values() for event, weight in part.items()},
        "maintenance_count": {"maintained": 1.0},
        "setups": {"setup": 1.0},
        "units_produced": {"produced": 1.0},
        "units_inspected": {"inspected": 1.0},
        "defects_shipped": {"shipped_defective": 1.0},
        "units_short": {"short": 1.0},
        "units_held": {"held": 1.0},
        "stockouts": {"stockout": 1.0},
        "visits": {"visit": 1.0},
        "units_demanded": {"demanded": 1.0},
        "units_served": {"demanded": 1.0, "short": -1.0},
    }


class ProductionMdp(Mdp):
    """With `every_k` unset, k is 0 or b (Lemma 1). With `listed` set, backups list the actions."""

    measures = MEASURES
    cost_parts = COST_PARTS

    def __init__(self, model: ProductionModel, every_k: bool = False, listed: bool = False) -> None:
        super().__init__(model.periods, model.discount)
        self.model = model
        self.every_k = every_k
        self.listed = listed
        self.levels = model.inventory.capacity + 1
        self.conditions = len(model.machine.defect_rate)
        self.state_count = self.levels * self.conditions
        self.names = np.array(list(model.maintenance), dtype=object)
        batch_limit = model.production.max_batch
        self.max_batch = (
            self.levels - 1 if batch_limit is None else min(batch_limit, self.levels - 1)
        )
        self.bits = self.max_batch.bit_length()
        self.action_dtype = np.int32 if len(self.names) << 2 * self.bits < 2**31 else np.int64

        # Pairs (a, j) that leave the same distribution of j' share an outcome, and all work after
        # it.
        effects = [action.matrix(self.conditions) for action in model.maintenance.values()]
        self.maintained, outcome = _distinct_rows(np.concatenate(effects))
        self.outcome = outcome.reshape(len(effects), self.conditions)
        self.defect_rate = self.maintained @ np.array(model.machine.defect_rate)
        self.deterioration = normalised(model.machine.deterioration)
        # Rows: each outcome left idle, then each outcome worn by a batch.
        self.next_condition = np.concatenate(
            [self.maintained, self.maintained @ self.deterioration]
        )

        self.maintenance_cost = np.empty((self.stages, len(effects)))
        for a, action in enumerate(model.maintenance.values()):
            self.maintenance_cost[:, a] = action.cost
        self.weights = _measure_weights(model)
        self.start = self._start().ravel()
        leftover = -model.terminal.inventory_value * np.arange(self.levels)
        final = np.array(model.terminal.machine_cost or np.zeros(self.conditions))
        self.terminal = (leftover[:, None] + final).ravel()
        self._listing: tuple[Ints, Ints] | None = None

    def _start(self) -> Floats:
        start = self.model.start
        mass = np.zeros((self.levels, self.conditions))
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
        laws = [demand.parameters(t) for t in range(self.stages)]
        stocks = {law: stock_of(demand.distribution, law, self.levels - 1) for law in set(laws)}
        return [stocks[law] for law in laws]

    def event_weights(self, name: str, t: int) -> list[tuple[str, float]]:
        return [(e, w[t] if isinstance(w, tuple) else w) for e, w in self.weights[name].items()]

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
            self._listing = self._list_pairs()
        return self.pairs(t, *self._listing)

    def is_listing(self, pairs: StateActions) -> bool:
        return self._listing is not None and pairs.state is self._listing[0]

    def options(self, t: int) -> StateActions:
        if self.listed:
            return self.all_pairs(t)
        state, a = np.divmod(np.arange(self.state_count * len(self.names)), len(self.names))
        return self.pairs(t, state, self.encode(a, 0, 0))

    def _inspections(self, b: Ints) -> Ints:
        return b + 1 if self.every_k else np.minimum(b + 1, 2)

    def _list_pairs(self) -> tuple[Ints, Ints]:
        if (count := self._columns() * self.stages) > limits.LISTED_ACTIONS:
            raise TooLargeError(
                f"this needs the model's {count:,} actions listed one by one, and the limit is "
                f"{limits.LISTED_ACTIONS:,}: count stock in larger units, or shorten the horizon"
            )
        b = np.repeat(batches := np.arange(self.max_batch + 1), self._inspections(batches))
        rank = np.arange(len(b)) - np.searchsorted(b, b)
        k = rank if self.every_k else rank * b
        a = np.arange(len(self.names))[:, None]
        states, actions = [], []
        for i in range(self.levels):
            fits = b < self.levels - i
            codes = self.encode(a, b[fits], k[fits]).ravel()
            states.append(np.repeat(i * self.conditions + np.arange(self.conditions), len(codes)))
            actions.append(np.tile(codes, self.conditions))
        return np.concatenate(states), np.concatenate(actions)

    def _choices(self) -> Ints:
        """Return how many pairs (b, k) with b > 0 reach each stock level y from below."""
        most = np.minimum(np.arange(self.levels), self.max_batch)
        return np.cumsum(self._inspections(np.arange(self.max_batch + 1)))[most] - 1

    def _columns(self) -> int:
        return self.outcome.size * (self.levels + int(self._choices().sum()))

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
        numbers = {str(a): a for a in range(len(self.names))}
        numbers |= {name: a for a, name in enumerate(self.names)}
        a = np.array([numbers.get(name, -1) for name in columns["maintenance"]], dtype=np.intp)
        b, k = columns["produce"], columns["inspect"]
        room = np.minimum(self.levels - 1 - state // self.conditions, self.max_batch)
        allowed = (a >= 0) & (k >= 0) & (k <= b) & (b <= room)
        return np.where(allowed, self.encode(a, b, k), NO_ACTION)

    def labels_mask(self, key: str, labels: tuple[Any, ...]) -> Flags:
        """Return a flag for each stock level, condition or maintenance action."""
        if key == "maintenance":
            return np.array([name in map(str, labels) for name in self.names])
        mask = np.zeros(self.levels if key == "inventory" else self.conditions, bool)
        mask[[label for label in labels if label < len(mask)]] = True
        return mask


def _distinct_rows(rows: Floats) -> tuple[Floats, Ints]:
    numbers: dict[bytes, int] = {}
    index = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in rows])
    return np.array([np.frombuffer(row) for row in numbers]), index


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
        quality, b, k = self.mdp.model.quality, self.b, self.k
        match event:
            case "visit":
                return np.ones(len(self))
            case "maintenance_spend":
                return self.mdp.maintenance_cost[self.t][self.a]
            case "maintained":
                return self.a > 0
            case "setup":
                return b > 0
            case "produced":
                return b
            case "inspected":
                return k
            case "repaired":
                return k * self._p * (1 - quality.miss_rate)
            case "falsely_rejected":
                return k * (1 - self._p) * quality.false_reject_rate
            case "shipped_defective":
                return self._p * (b - k + quality.miss_rate * k)
            case "demanded":
                return np.full(len(self), self.stock.mean)
            case _:
                return getattr(self.stock, event)[self.y]

    def amount(self, name: str) -> Floats:
        amounts = np.zeros(len(self))
        for event, weight in self.mdp.event_weights(name, self.t):
            amounts += weight * self.event(event)
        return amounts

    def total(self, quantities: Sequence[Quantity], mass: Floats) -> Floats:
        sums = self._event_sums(mass)  # much cheaper than forming every measure pair by pair
        return np.array(
            [
                sum(w * sums[e] for e, w in self.mdp.event_weights(q.measure, self.t))
                if isinstance(q.measure, str) and not q.where
                else self.measure(q) @ mass
                for q in quantities
            ]
        )

    def _event_sums(self, mass: Floats) -> dict[str, float]:
        mdp, stock, quality = self.mdp, self.stock, self.mdp.model.quality
        by_action = np.bincount(self.a, mass, len(mdp.names))
        by_level = np.bincount(self.y, mass, mdp.levels)
        inspected, passed = mass * self.k, mass * (self.b - self.k)
        checked, visits = inspected.sum(), by_action.sum()
        defects_checked = inspected @ self._p
        return {
            "visit": visits,
            "maintenance_spend": by_action @ mdp.maintenance_cost[self.t],
            "maintained": by_action[1:].sum(),
            "setup": mass @ (self.b > 0),
            "produced": checked + passed.sum(),
            "inspected": checked,
            "repaired": defects_checked * (1 - quality.miss_rate),
            "falsely_rejected": (checked - defects_checked) * quality.false_reject_rate,
            "shipped_defective": passed @ self._p + quality.miss_rate * defects_checked,
            "held": by_level @ stock.held,
            "short": by_level @ stock.short,
            "stockout": by_level @ stock.stockout,
            "demanded": visits * stock.mean,
        }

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
        grids = values.reshape(-1, mdp.levels, mdp.conditions).transpose(1, 0, 2)
        after_demand = self.stock.expect(grids.reshape(mdp.levels, -1))
        after_wear = after_demand.reshape(-1, mdp.conditions) @ mdp.next_condition.T
        by_cell = after_wear.reshape(mdp.levels, grids.shape[1], -1).transpose(1, 0, 2)
        expected = by_cell.reshape(grids.shape[1], -1).take(self._cell, axis=1)
        return expected.reshape(*values.shape[:-1], len(self))

    def advance(self, mass: Floats) -> Floats:
        mdp = self.mdp
        by_cell = np.bincount(self._cell, mass, mdp.levels * len(mdp.next_condition))
        worn = by_cell.reshape(mdp.levels, -1) @ mdp.next_condition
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

"""The keys of a production model, and what can be wrong between them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import PlainValidator

from mdp_lp import limits
from mdp_lp.errors import Fault
from mdp_lp.kinds.production.demand import Demand, demand_faults
from mdp_lp.model import fields
from mdp_lp.model.constraint import RATIOS, Vocabulary
from mdp_lp.model.equations import EquationModel
from mdp_lp.model.fields import Cost, Matrix, Number, Probability, Whole, list_of, number, whole
from mdp_lp.model.validation import Given, Section

COST_PARTS = (
    "maintenance_cost",
    "production_cost",
    "quality_cost",
    "holding_cost",
    "shortage_cost",
)
MEASURES = (
    "cost",
    *COST_PARTS,
    "maintenance_count",
    "setups",
    "units_produced",
    "units_inspected",
    "defects_shipped",
    "units_short",
    "units_held",
    "stockouts",
    "visits",
)
FIXED_BY_MAINTENANCE = ("maintenance_cost", "maintenance_count", "visits")
DETERMINED = (
    *FIXED_BY_MAINTENANCE,
    "production_cost",
    "setups",
    "units_produced",
    "units_inspected",
)
DEPENDING_ON_K = (
    "cost",
    "quality_cost",
    "units_inspected",
    "defects_shipped",
    "outgoing_defect_rate",
)
_PER_PERIOD = {
    "inventory": ("holding_cost", "shortage_cost"),
    "production": ("setup_cost", "unit_cost"),
    "quality": ("inspection_cost", "repair_cost", "defect_cost", "false_reject_cost"),
}


def _state_or_distribution(value: Any) -> Any:
    return fields.distribution(value) if isinstance(value, list | tuple) else whole()(value)


def _joint_distribution(value: Any) -> Any:
    rows = list_of(list_of(number(0, 1), "entry", 0), "the row of stock", 0)(value)
    fields.check_sum([p for row in rows for p in row])
    return rows


_Numbers = tuple[float, ...]
_StartPart = Annotated[int | _Numbers, PlainValidator(_state_or_distribution)]


class Start(Section):
    inventory: _StartPart = 0
    machine: _StartPart = 0
    probabilities: Annotated[tuple[_Numbers, ...], PlainValidator(_joint_distribution)] | None = (
        None
    )


class Inventory(Section):
    capacity: Annotated[int, PlainValidator(whole(0, limits.CAPACITY))]
    holding_cost: Cost
    shortage_cost: Cost


class Production(Section):
    setup_cost: Cost
    unit_cost: Cost
    max_batch: Whole | None = None


class Machine(Section):
    defect_rate: Annotated[_Numbers, PlainValidator(list_of(number(0, 1), "condition", 0))]
    deterioration: Matrix


class Maintenance(Section):
    cost: Cost
    improves: Whole | None = None
    effect: Matrix | None = None


class Quality(Section):
    inspection_cost: Cost
    repair_cost: Cost
    defect_cost: Cost
    false_reject_cost: Cost = 0.0
    false_reject_rate: Probability = 0.0
    miss_rate: Probability = 0.0


class Terminal(Section):
    inventory_value: Number = 0.0
    machine_cost: Annotated[_Numbers, PlainValidator(list_of(number(), "condition", 0))] | None = (
        None
    )


class ProductionKeys(EquationModel):
    kind: Literal["production"] = "production"
    start: Start = Start()
    demand: Demand
    inventory: Inventory
    production: Production
    machine: Machine
    maintenance: dict[str, Maintenance]
    quality: Quality
    terminal: Terminal = Terminal()

    left_to_chance = tuple(
        name for name in (*MEASURES, *RATIOS["fill_rate"]) if name not in DETERMINED
    )

    @property
    def notices(self) -> list[str]:
        start = self.start
        rows: dict[str, Any] = {
            "machine.deterioration": self.machine.deterioration,
            "demand.probabilities": self.demand.probability_rows,
            "start.inventory": isinstance(start.inventory, tuple) and [start.inventory],
            "start.machine": isinstance(start.machine, tuple) and [start.machine],
            "start.probabilities": start.probabilities and [np.ravel(start.probabilities)],
        } | {f"maintenance.{name}.effect": a.effect for name, a in self.maintenance.items()}
        return super().notices + [
            n for key, given in rows.items() if given for n in fields.rounding_notice(key, given)
        ]

    def _keys_vocabulary(self, given: Given) -> Vocabulary:
        capacity, rates = given("inventory", "capacity"), given("machine", "defect_rate")
        where = {
            "inventory": None if capacity is None else range(int(capacity) + 1),
            "machine": rates and range(len(rates)),
            "maintenance": given("maintenance"),
        }
        return Vocabulary((*MEASURES, *RATIOS), DETERMINED, where)

    @classmethod
    def _faults(cls, given: Given) -> Iterator[Fault]:
        yield from demand_faults(given)
        for section, keys in _PER_PERIOD.items():
            for key in keys:
                yield from given.period_faults(section, key)
        yield from _maintenance_faults(given)
        yield from _condition_faults(given)
        yield from _start_faults(given)
        yield from _size_faults(given)
        if given("horizon") == "infinite":
            for key in Terminal.model_fields:
                if np.any(value := given("terminal", key)):
                    yield Fault(
                        f"terminal.{key}", "an infinite horizon has no end: remove it", value
                    )


def _maintenance_faults(given: Given) -> Iterator[Fault]:
    actions = given("maintenance")
    if actions == {}:
        yield Fault("maintenance", "add at least [maintenance.none] with cost = 0, improves = 0")
    for position, name in enumerate(actions or {}):
        if given("maintenance", name) is None:
            continue
        yield from given.period_faults("maintenance", name, "cost")
        improves, effect = (given("maintenance", name, key) for key in ("improves", "effect"))
        if given.has("maintenance", name, "improves") == given.has("maintenance", name, "effect"):
            yield Fault(f"maintenance.{name}", "give exactly one of improves and effect")
        elif position == 0 and (improves or (effect and np.any(effect != np.eye(len(effect))))):
            remedy = "the first action must do nothing: put one with improves = 0 before it"
            yield Fault(f"maintenance.{name}", remedy, improves or effect)


def _condition_faults(given: Given) -> Iterator[Fault]:
    rates = given("machine", "defect_rate")
    if rates is None:
        return
    paths: list[tuple[str, ...]] = [
        ("machine", "deterioration"),
        ("terminal", "machine_cost"),
        ("start", "machine"),
        *(("maintenance", name, "effect") for name in given("maintenance") or {}),
    ]
    for path in paths:
        value = given(*path)
        if isinstance(value, list) and len(value) != len(rates):
            remedy = f"it covers {len(value)} conditions, and machine.defect_rate {len(rates)}"
            yield Fault(".".join(path), f"{remedy}: make them agree", value)


def _start_faults(given: Given) -> Iterator[Fault]:
    capacity, rates = given("inventory", "capacity"), given("machine", "defect_rate")
    stock, condition, joint = (given("start", key) for key in Start.model_fields)
    if joint and (stock is not None or condition is not None):
        yield Fault("start.probabilities", "give this, or inventory and machine, but not both")
    if joint and rates and any(len(row) != len(rates) for row in joint):
        yield Fault(
            "start.probabilities", f"give {len(rates)} entries a row, one a condition", joint
        )
    for key, value in (("inventory", stock), ("probabilities", joint)):
        highest = len(value) - 1 if isinstance(value, list) else value
        if None not in (highest, capacity) and highest > capacity:
            yield Fault(f"start.{key}", f"stock runs from 0 to the capacity, {capacity}", value)
    if isinstance(condition, int | float) and rates and condition >= len(rates):
        yield Fault("start.machine", f"conditions run from 0 to {len(rates) - 1}", condition)


def _size_faults(given: Given) -> Iterator[Fault]:
    levels = int(given("inventory", "capacity") or 0) + 1
    conditions = len(given("machine", "defect_rate") or [0])
    actions = len(given("maintenance") or [0])
    periods = 1 if given("horizon") in (None, "infinite") else int(given("horizon"))
    states = levels * conditions
    for_ever = states * (given("horizon") == "infinite")
    for key, what, count, most in (
        (
            "horizon",
            "states over an infinite horizon",
            for_ever,
            limits.STATIONARY_PRODUCTION_STATES,
        ),
        ("machine.defect_rate", "conditions", conditions, limits.MACHINE_STATES),
        ("maintenance", "actions", actions, limits.MAINTENANCE_ACTIONS),
        ("horizon", "(period, state) pairs", periods * states, limits.PERIOD_STATES),
        ("maintenance", "states × actions", states * actions, limits.STOCK_CONDITION_ACTIONS),
    ):
        if count > most:
            remedy = f"the model has {count:,} {what} and the limit is {most:,}: use coarser units"
            yield Fault(key, remedy)

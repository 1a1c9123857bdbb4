"""Two common ways to plan, which do not choose maintenance and production together."""

from __future__ import annotations

import warnings

import numpy as np

from mdp_lp.arrays import Floats, Ints
from mdp_lp.dp.induction import least_cost_policy, optimal_policy
from mdp_lp.errors import InputError, Notice
from mdp_lp.kinds.production.machine import Machine
from mdp_lp.kinds.table.from_functions import from_functions
from mdp_lp.mdp.base import COST, Quantity
from mdp_lp.mdp.policy import NO_ACTION
from mdp_lp.mdp.problem import Prices, mdp_of


def run_to_failure(machine: Machine) -> Ints:
    """Maintain only in the worst condition, and then fully."""
    mdp, worst, names = machine.mdp, machine.conditions - 1, tuple(machine.names)
    restored = machine.maintained[:, worst] @ np.arange(machine.conditions)
    spend = np.sum([machine.model.parameters(t + 1).c_a for t in range(mdp.stages)], axis=0)
    fullest = int(np.lexsort((spend, restored))[0])
    others = names[:fullest] + names[fullest + 1 :]
    barred = [
        Quantity("visits", (("machine", tuple(range(worst))), ("maintenance", names[1:]))),
        Quantity("visits", (("machine", (worst,)), ("maintenance", others))),
    ]
    # A prohibitive price bars the other actions, and is never paid, so it costs no precision.
    weights = np.repeat([[1.0], [1e40], [1e40]], mdp.stages, axis=1)
    return optimal_policy(mdp, Prices([COST, *barred], weights)).actions


def planned_separately(machine: Machine) -> Ints | None:
    """Plan batches for a machine that stays new, and maintenance for making the mean demand.

    There is no such plan if a subclass of the model rules out one of its actions.
    """
    try:
        batch = _batches_when_new(machine)
        unit_cost, maintenance = _maintenance_at_mean_demand(machine)
    except InputError:
        return None
    j, actions = np.arange(machine.conditions), []
    state = np.arange(machine.mdp.state_count).reshape(machine.stock_levels, -1)
    for t, (b, a) in enumerate(zip(batch, maintenance, strict=True)):
        inspects = unit_cost[t, 1, a, j] < unit_cost[t, 0, a, j]
        actions.append(machine.encode(t, state, a, b, b * inspects).ravel())
    return None if (np.array(actions) == NO_ACTION).any() else np.array(actions)


def _batches_when_new(machine: Machine) -> list[Ints]:
    changes = {
        "machine": {"defect_rate": machine.model.machine.defect_rate[:1], "deterioration": [[1]]},
        "maintenance": {"none": {"cost": 0, "improves": 0}},
    } | dict.fromkeys(("terminal.machine_cost", "start", "constraints"))
    with warnings.catch_warnings(action="ignore", category=Notice):
        model = machine.model.with_changes(changes)
    new = Machine(model, mdp_of(model))
    return [new.decode(actions)[1] for actions in least_cost_policy(new.mdp)]


def _maintenance_at_mean_demand(machine: Machine) -> tuple[Floats, Ints]:
    """Return one unit's quality cost as [t, inspected, a, j], and the maintenance as [t, j]."""
    model, mdp, one = machine.model, machine.mdp, min(machine.max_batch, 1)
    inspected, a, j = np.indices((2, len(machine.names), machine.conditions))
    unit_cost, cost = [], []
    for t in range(mdp.stages):
        codes = machine.encode(t, j, a, one, one * inspected)
        if (codes == NO_ACTION).any():
            raise InputError("a batch of one is not allowed")
        pairs = mdp.pairs(t, j.ravel(), codes.ravel())
        quality, spend, demand = (
            pairs.amount(name).reshape(j.shape)
            for name in ("quality_cost", "maintenance_cost", "units_demanded")
        )
        unit_cost.append(quality)
        cost.append(spend[0] + np.minimum(demand[0], machine.max_batch) * quality.min(axis=0))

    wear_only = from_functions(
        range(machine.conditions),
        lambda *_: range(len(machine.names)),
        lambda *key: [(j, p) for j, p in enumerate(machine.worn[key[-1], key[-2]]) if p],
        cost=lambda *key: cost[key[0] - 1 if len(key) == 3 else 0][key[-1], key[-2]],
        by_period=not mdp.stationary,
        horizon=model.horizon,
        discount=model.discount,
        terminal=dict(enumerate(model.terminal.machine_cost or ())),
    )
    return np.array(unit_cost), least_cost_policy(mdp_of(wear_only)).astype(np.intp)

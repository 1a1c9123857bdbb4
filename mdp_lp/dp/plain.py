"""Backward induction as the textbook writes it, to check everything else against.

    V(T+1, s) = terminal(s)
    Q(t, s, action) = cost(t, s, action) + discount · Σ P(s' | s, action) · V(t+1, s')
    V(t, s) = min Q(t, s, ·)

It reads the model itself and tries every action, sharing no arithmetic with the other methods.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

from mdp_lp.arrays import Floats
from mdp_lp.kinds.production.demand import Demand
from mdp_lp.kinds.production.model import ProductionModel
from mdp_lp.kinds.table.model import TableModel
from mdp_lp.model.fields import normalised

Key = tuple[Any, ...]
# Q[(period, *state)][action], as costs. States and actions are keyed as they index the LP.
ActionValues = dict[Key, dict[Key, float]]


def action_values(model: ProductionModel | TableModel) -> ActionValues:
    return dict(_production(model) if isinstance(model, ProductionModel) else _table(model))


def _production(model: ProductionModel) -> Iterator[tuple[Key, dict[Key, float]]]:
    i_max, defect_rate = model.inventory.capacity, np.array(model.machine.defect_rate)
    conditions = len(defect_rate)
    max_batch = i_max if model.production.max_batch is None else model.production.max_batch
    wear = normalised(model.machine.deterioration)
    alpha, beta = model.quality.false_reject_rate, model.quality.miss_rate
    V = np.zeros((i_max + 1, conditions)) + (model.terminal.machine_cost or 0)
    V -= model.terminal.inventory_value * np.arange(i_max + 1)[:, None]

    for t in range(model.periods or 0, 0, -1):
        c_h, c_pi, c_b, c_u, c_q, c_r, c_rf, c_d, *c_a = (
            cost[t - 1] if isinstance(cost, tuple) else cost
            for cost in (
                model.inventory.holding_cost,
                model.inventory.shortage_cost,
                model.production.setup_cost,
                model.production.unit_cost,
                model.quality.inspection_cost,
                model.quality.repair_cost,
                model.quality.false_reject_cost,
                model.quality.defect_cost,
                *(action.cost for action in model.maintenance.values()),
            )
        )
        x, f = _demand(model.demand, t, i_max)
        M = [action.matrix(conditions) for action in model.maintenance.values()]
        V_now = np.empty_like(V)
        for i, j in np.ndindex(V.shape):
            Q = {}
            for a, b in np.ndindex(len(M), min(i_max - i, max_batch) + 1):
                p = M[a][j] @ defect_rate
                next_condition = M[a][j] @ wear if b > 0 else M[a][j]
                left, short = np.maximum(i + b - x, 0), np.maximum(x - i - b, 0)
                future = f @ V[left.astype(int)] @ next_condition
                rest = f @ (c_h * left + c_pi * short) + model.discount * future
                for k in range(b + 1):
                    Q[a, b, k] = float(
                        c_a[a]
                        + c_b * (b > 0)
                        + c_u * b
                        + c_q * k
                        + c_r * k * p * (1 - beta)
                        + c_rf * k * (1 - p) * alpha
                        + c_d * p * (b - k + beta * k)
                        + rest
                    )
            V_now[i, j] = min(Q.values())
            yield (t, i, j), dict(Q)
        V = V_now


def _demand(demand: Demand, t: int, i_max: int) -> tuple[Floats, Floats]:
    """Return demands and their probabilities. All beyond i_max are one, at their mean."""
    match demand.distribution, demand.parameters(t - 1):
        case "constant", (units,):
            return np.array([float(units)]), np.ones(1)
        case "empirical", (probabilities,):
            return np.arange(len(probabilities), dtype=float), normalised(probabilities)
        case "binomial", (n, p):
            law = stats.binom(n, p)
        case "poisson", (mean,):
            law = stats.poisson(mean)
        case _, (mean, variance):
            law = stats.nbinom(mean**2 / (variance - mean), mean / variance)
    x = np.arange(i_max + 1.0)
    f, tail = law.pmf(x), law.sf(i_max)
    beyond = max((law.mean() - x @ f) / tail, i_max + 1) if tail > 1e-14 else i_max + 1
    return np.append(x, beyond), np.append(f, tail)


def _table(model: TableModel) -> Iterator[tuple[Key, dict[Key, float]]]:
    table = model.transitions
    sign, objective = (-1, "reward") if table.maximises else (1, "cost")
    V = sign * table.by_state(model.terminal)
    for t in range(model.periods or 0, 0, -1):
        pairs = table.pairs(t)
        P, cost = pairs.matrix, sign * pairs.amounts[objective]
        Q: dict[int, dict[Key, float]] = {}
        for pair, (s, a) in enumerate(zip(pairs.state.tolist(), pairs.action, strict=True)):
            rows = slice(P.indptr[pair], P.indptr[pair + 1])
            outcomes = cost[rows] + model.discount * V[P.indices[rows]]
            Q.setdefault(s, {})[table.actions[a],] = float(P.data[rows] @ outcomes)
        V = np.zeros_like(V)
        for s, values in Q.items():
            V[s] = min(values.values())
            yield (t, table.states[s]), values

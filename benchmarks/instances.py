"""The models that the benchmark solves."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import mdp_lp

PERIODS = 50


def production(name: str, **changes: Any) -> Any:
    return mdp_lp.load(Path(__file__).parent / "models" / f"{name}.toml", changes)


def scaled_year(horizon: int = 1, capacity: int = 1) -> Any:
    """`year` with its horizon or its capacity multiplied, and its other figures in step."""
    model = production("year")
    changes = {
        "horizon": 52 * horizon,
        "inventory.capacity": 100 * capacity,
        "demand.n": 200 * capacity,
        "production.setup_cost": 50 * capacity,
        "constraints.budget.max": 130 * horizon * capacity,
    }
    changes |= {f"maintenance.{n}.cost": a.cost * capacity for n, a in model.maintenance.items()}
    return model.with_changes(changes)


def random_table(rows: int, budget: bool) -> Any:
    """Four actions a state and ten successors an action, with a budget that binds."""
    rng, states = np.random.default_rng(0), rows // 40
    s, a = np.divmod(np.arange(4 * states), 4)
    targets = (
        rng.integers(states, size=(len(s), 1))
        + np.cumsum(rng.integers(1, states // 10, (len(s), 10)), axis=1)
    ) % states
    chances = rng.dirichlet(np.ones(10), len(s))
    matrix = sparse.csr_array(
        (chances.ravel(), targets.ravel(), np.arange(0, rows + 1, 10)), (len(s), states)
    )
    constraints = {"budget": {"measure": "fuel", "max": 0.3 * PERIODS}} if budget else {}
    return mdp_lp.from_quantecon(
        rng.random(len(s)),
        matrix,
        1,
        s,
        a,
        minimise=True,
        horizon=PERIODS,
        start={0: 1},
        measures={"fuel": rng.random(len(s))},
        constraints=constraints,
    )


def fleet(machines: int) -> Any:
    """Different machines of the size of `month`, with a budget and a crew that both bind."""
    rng, month = np.random.default_rng(0), production("month", constraints=None)
    listed = {
        f"m{number}": {
            "model": month,
            "set": {
                "start.machine": int(rng.integers(3)),
                "start.inventory": int(rng.integers(15)),
                "demand.p": rng.uniform(0.15, 0.25),
                "production.setup_cost": rng.uniform(7, 13),
                "quality.defect_cost": rng.uniform(5, 10),
                "quality.inspection_cost": rng.uniform(0.4, 0.9),
            },
        }
        for number in range(machines)
    }
    constraints = {
        "budget": {"measure": "maintenance_cost", "max": 7 * machines},
        "crew": {"measure": "maintenance_count", "each_period": True, "max": machines // 10},
    }
    return mdp_lp.FleetModel(horizon=12, machines=listed, constraints=constraints)

"""What planning maintenance and production together saves over two common ways to plan."""

from __future__ import annotations

import warnings
from contextlib import suppress

import numpy as np
import pandas as pd

from mdp_lp.analysis.evaluate import constraint_use, unbarred_problem
from mdp_lp.arrays import Ints
from mdp_lp.dp.optimum import optimum
from mdp_lp.errors import InfeasibleError, InputError, Notice
from mdp_lp.methods import solution_of
from mdp_lp.model.base import Model
from mdp_lp.model.from_python import from_functions
from mdp_lp.process.base import COST, Process, Quantity
from mdp_lp.process.capped import CappedProcess
from mdp_lp.process.policy import Policy
from mdp_lp.process.problem import Prices
from mdp_lp.process.production import ProductionProcess
from mdp_lp.process.table import TableProcess
from mdp_lp.results.plan import Plan
from mdp_lp.results.solution import Solution


def compare(subject: Model | Solution) -> pd.DataFrame:
    """Return a row for each way to plan: its `objective`, `extra_cost` and `feasible`.

    "run to failure" maintains only in the worst condition, and then fully, with the best
    production and inspection for that. "planned separately" plans maintenance as if the mean
    demand were made every period, and production as if the machine were always new. Neither
    looks at the constraints, so the extra cost is over planning together without them.
    """
    model = subject.model if isinstance(subject, Solution) else subject
    problem = unbarred_problem(model)
    processes = [block.process for block in problem.blocks]
    bases = [own.uncapped for own in processes]
    if not all(isinstance(base, ProductionProcess) for base in bases):
        raise InputError(
            "these comparisons need production models: a table has no maintenance to plan"
        )
    machines = [
        ProductionProcess(base.model) for base in bases if isinstance(base, ProductionProcess)
    ]
    rows = []
    for name, planner in (
        ("planned together", _best),
        ("planned separately", _separately),
        ("run to failure", _run_to_failure),
    ):
        policies = [_lifted(own, planner(m)) for own, m in zip(processes, machines, strict=True)]
        plan = Plan(problem, policies)
        rows.append((name, plan.cost, bool(constraint_use(plan)["kept"].all())))
    if problem.constraints:
        with suppress(InfeasibleError):
            rows.insert(
                1, ("together, within the constraints", solution_of(subject).objective, True)
            )
    table = pd.DataFrame(rows, columns=["plan", "objective", "feasible"])
    table.insert(2, "extra_cost", table["objective"] - table["objective"][0])
    return table


def _lifted(process: Process, actions: Ints) -> Policy:
    if not isinstance(process, CappedProcess):
        return Policy(actions)
    lifted = np.full((*actions.shape, process.level_count), -1, actions.dtype)
    for t, own in enumerate(actions):
        lifted[t][:, process.levels(t)] = own[:, None]
    return Policy(lifted.reshape(len(actions), -1))


def _best(process: Process) -> Ints:
    return optimum(process, Prices([COST], np.ones((1, process.stages)))).actions


def _run_to_failure(process: ProductionProcess) -> Ints:
    worst, names = process.conditions - 1, tuple(process.names)
    restored = process.maintained[process.outcome[:, worst]] @ np.arange(process.conditions)
    fullest = int(np.lexsort((process.maintenance_cost.sum(axis=0), restored))[0])
    barred = [
        Quantity("visits", (("machine", tuple(range(worst))), ("maintenance", names[1:]))),
        Quantity(
            "visits",
            (("machine", (worst,)), ("maintenance", names[:fullest] + names[fullest + 1 :])),
        ),
    ]
    # A prohibitive price bars the other actions, and is never paid, so it costs no precision.
    weights = np.repeat([[1.0], [1e40], [1e40]], process.stages, axis=1)
    return optimum(process, Prices([COST, *barred], weights)).actions


def _separately(process: ProductionProcess) -> Ints:
    model, outcomes = process.model, len(process.maintained)
    new_machine = {
        "machine": {"defect_rate": model.machine.defect_rate[:1], "deterioration": [[1]]},
        "maintenance": {"none": {"cost": 0, "improves": 0}},
        "terminal.machine_cost": None,
    }
    with warnings.catch_warnings(action="ignore", category=Notice):
        stock_only = ProductionProcess(
            model.with_changes(new_machine | {"start": None, "constraints": None})
        )
    batch = stock_only.decode(_best(stock_only))[1]

    # The quality cost of one unit from each outcome of maintenance, uninspected and inspected.
    a, j = np.divmod(np.unique(process.outcome, return_index=True)[1], process.conditions)
    one = min(process.max_batch, 1)
    unit = np.array(
        [
            [
                process.moves(t, j, process.encode(a, one, k)).amount("quality_cost")
                for k in (0, one)
            ]
            for t in range(process.stages)
        ]
    )

    def cost(t: int, j: int, a: int) -> float:
        made = min(process.stock(t).mean, process.max_batch)
        return float(
            process.maintenance_cost[t, a] + made * unit[t, :, process.outcome[a, j]].min()
        )

    def following(j: int, a: int) -> list[tuple[int, float]]:
        row = process.next_condition[outcomes + process.outcome[a, j]]
        return [(int(after), row[after]) for after in np.flatnonzero(row)]

    wear_only = from_functions(
        range(process.conditions),
        lambda *_: range(len(process.names)),
        lambda *key: following(*key[-2:]),
        cost=lambda *key: cost(key[0] - 1 if len(key) == 3 else 0, *key[-2:]),
        by_period=not process.stationary,
        horizon=model.horizon,
        discount=model.discount,
        terminal=dict(enumerate(model.terminal.machine_cost or ())),
    )
    maintenance = _best(TableProcess(wear_only)).astype(np.intp)
    outcome = process.outcome[maintenance, np.arange(process.conditions)]
    inspects = np.take_along_axis(unit[:, 1] < unit[:, 0], outcome, axis=1)
    b = batch[:, :, None]
    actions = process.encode(maintenance[:, None, :], b, b * inspects[:, None, :])
    return actions.reshape(process.stages, -1)

"""What planning maintenance and production together saves over two common ways to plan."""

from __future__ import annotations

import warnings
from contextlib import suppress

import numpy as np
import pandas as pd

from mdp_lp.analysis.evaluate import constraint_use, unbarred_problem
from mdp_lp.arrays import Ints
from mdp_lp.dp.induction import optimal_policy
from mdp_lp.errors import InfeasibleError, InputError, Notice
from mdp_lp.kinds.production.arrays import ProductionMdp
from mdp_lp.kinds.table.from_python import from_functions
from mdp_lp.mdp.base import COST, Mdp, Quantity
from mdp_lp.mdp.capped import CappedMdp
from mdp_lp.mdp.policy import Policy
from mdp_lp.mdp.problem import Prices
from mdp_lp.mdp.sparse import SparseMdp
from mdp_lp.methods import solution_of
from mdp_lp.model.base import Model
from mdp_lp.results.result import Result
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
    mdps = [block.mdp for block in problem.blocks]
    bases = [own.uncapped for own in mdps]
    if not all(isinstance(base, ProductionMdp) for base in bases):
        raise InputError(
            "these comparisons need production models: a table has no maintenance to plan"
        )
    machines = [ProductionMdp(base.model) for base in bases if isinstance(base, ProductionMdp)]
    rows = []
    for name, planner in (
        ("planned together", _best),
        ("planned separately", _separately),
        ("run to failure", _run_to_failure),
    ):
        policies = [_lifted(own, planner(m)) for own, m in zip(mdps, machines, strict=True)]
        result = Result(problem, policies)
        rows.append((name, result.cost, bool(constraint_use(result)["kept"].all())))
    if problem.constraints:
        with suppress(InfeasibleError):
            rows.insert(
                1, ("together, within the constraints", solution_of(subject).objective, True)
            )
    table = pd.DataFrame(rows, columns=["plan", "objective", "feasible"])
    table.insert(2, "extra_cost", table["objective"] - table["objective"][0])
    return table


def _lifted(mdp: Mdp, actions: Ints) -> Policy:
    if not isinstance(mdp, CappedMdp):
        return Policy(actions)
    lifted = np.full((*actions.shape, mdp.level_count), -1, actions.dtype)
    for t, own in enumerate(actions):
        lifted[t][:, mdp.levels(t)] = own[:, None]
    return Policy(lifted.reshape(len(actions), -1))


def _best(mdp: Mdp) -> Ints:
    return optimal_policy(mdp, Prices([COST], np.ones((1, mdp.stages)))).actions


def _run_to_failure(mdp: ProductionMdp) -> Ints:
    worst, names = mdp.conditions - 1, tuple(mdp.names)
    restored = mdp.maintained[mdp.outcome[:, worst]] @ np.arange(mdp.conditions)
    fullest = int(np.lexsort((mdp.maintenance_cost.sum(axis=0), restored))[0])
    barred = [
        Quantity("visits", (("machine", tuple(range(worst))), ("maintenance", names[1:]))),
        Quantity(
            "visits",
            (("machine", (worst,)), ("maintenance", names[:fullest] + names[fullest + 1 :])),
        ),
    ]
    # A prohibitive price bars the other actions, and is never paid, so it costs no precision.
    weights = np.repeat([[1.0], [1e40], [1e40]], mdp.stages, axis=1)
    return optimal_policy(mdp, Prices([COST, *barred], weights)).actions


def _separately(mdp: ProductionMdp) -> Ints:
    model, outcomes = mdp.model, len(mdp.maintained)
    new_machine = {
        "machine": {"defect_rate": model.machine.defect_rate[:1], "deterioration": [[1]]},
        "maintenance": {"none": {"cost": 0, "improves": 0}},
        "terminal.machine_cost": None,
    }
    with warnings.catch_warnings(action="ignore", category=Notice):
        stock_only = ProductionMdp(
            model.with_changes(new_machine | {"start": None, "constraints": None})
        )
    batch = stock_only.decode(_best(stock_only))[1]

    # The quality cost of one unit from each outcome of maintenance, uninspected and inspected.
    a, j = np.divmod(np.unique(mdp.outcome, return_index=True)[1], mdp.conditions)
    one = min(mdp.max_batch, 1)
    unit = np.array(
        [
            [mdp.pairs(t, j, mdp.encode(a, one, k)).amount("quality_cost") for k in (0, one)]
            for t in range(mdp.stages)
        ]
    )

    def cost(t: int, j: int, a: int) -> float:
        made = min(mdp.stock(t).mean, mdp.max_batch)
        return float(mdp.maintenance_cost[t, a] + made * unit[t, :, mdp.outcome[a, j]].min())

    def following(j: int, a: int) -> list[tuple[int, float]]:
        row = mdp.next_condition[outcomes + mdp.outcome[a, j]]
        return [(int(after), row[after]) for after in np.flatnonzero(row)]

    wear_only = from_functions(
        range(mdp.conditions),
        lambda *_: range(len(mdp.names)),
        lambda *key: following(*key[-2:]),
        cost=lambda *key: cost(key[0] - 1 if len(key) == 3 else 0, *key[-2:]),
        by_period=not mdp.stationary,
        horizon=model.horizon,
        discount=model.discount,
        terminal=dict(enumerate(model.terminal.machine_cost or ())),
    )
    maintenance = _best(SparseMdp(wear_only)).astype(np.intp)
    outcome = mdp.outcome[maintenance, np.arange(mdp.conditions)]
    inspects = np.take_along_axis(unit[:, 1] < unit[:, 0], outcome, axis=1)
    b = batch[:, :, None]
    actions = mdp.encode(maintenance[:, None, :], b, b * inspects[:, None, :])
    return actions.reshape(mdp.stages, -1)

"""The exact cost of a policy that a user wrote, and where it loses against the optimum.

An action's *regret* is how much its value exceeds the best in its state, with the constraints
counted at their shadow prices. Without constraints, Σ occupancy · regret is exactly the loss.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mdp_lp.arrays import Columns, Flags, Floats
from mdp_lp.control import UNLIMITED, Progress
from mdp_lp.dp.backup import action_values
from mdp_lp.dp.evaluation import follow
from mdp_lp.dp.optimum import Optimum, optima
from mdp_lp.errors import Fault, InfeasibleError, InputError
from mdp_lp.files.policy_table import read_rules, read_state_table
from mdp_lp.files.sheet import Source
from mdp_lp.methods import solution_of
from mdp_lp.model.base import Model
from mdp_lp.process.base import NO_ACTION
from mdp_lp.process.policy import Policy
from mdp_lp.process.problem import Block, Problem, constraints_of
from mdp_lp.results import RESULT_FORMAT, tables
from mdp_lp.results.plan import Plan
from mdp_lp.results.solution import Solution

_MOST_CELLS = 1_000
_ALMOST_SURE = 1 - 2**-53


@dataclass(frozen=True, eq=False)
class Evaluation:
    """`loss` is how much worse the objective is than `optimum`; both are None if none is feasible.

    `mistakes` counts the given actions that are not optimal, and `cells` lists the worst.
    """

    objective: float
    optimum: float | None
    loss: float | None
    feasible: bool
    mistakes: int
    totals: dict[str, float | None]
    constraints: pd.DataFrame
    cells: pd.DataFrame
    notices: list[str]

    def summary(self) -> dict[str, Any]:
        tables = {key: getattr(self, key).to_dict("records") for key in ("constraints", "cells")}
        return {"format": RESULT_FORMAT} | vars(self) | tables


def evaluate(
    model: Model, policy: Source, *, encoding: str | None = None, progress: Progress | None = None
) -> Evaluation:
    """Evaluate a DataFrame or table file with the columns of `policy.csv`.

    `period` and `probability` may be left out, and so may states that the policy never reaches.
    """
    problem = unbarred_problem(model)
    sheet = read_state_table(policy, encoding)
    rules = read_rules(sheet, problem)
    try:
        best = solution_of(model, progress)
    except InfeasibleError:
        best = None
    multipliers = _multipliers(problem, best)
    priced = optima(problem, multipliers, UNLIMITED)

    policies, given = [], []
    for own, filler in zip(rules, priced, strict=True):
        given.append(np.zeros(filler.actions.shape, bool))
        for t, rule in own.items():
            given[-1][t, rule.state] = True
        chosen = Policy.from_weights(filler.actions, own)
        policies.append(
            replace(
                chosen, actions=np.where(filler.actions == NO_ACTION, NO_ACTION, chosen.actions)
            )
        )
    plan = Plan(problem, policies)
    if faults := [fault for n, known in enumerate(given) for fault in _unanswered(plan, n, known)]:
        raise InputError(faults, sheet.source)

    if best is not None and any(
        s.constraint.confidence == 1 for s in best._plan.problem.constraints
    ):
        strict = Problem(model, merge=False)  # an action is no mistake if a cap bars the better one
        priced = optima(strict, _multipliers(strict, best), UNLIMITED)
    parts = [
        part
        for (block, own), values, known in zip(plan, priced, given, strict=True)
        for part in _mistakes(problem, block, own, values, multipliers, known)
    ]
    cells = tables.frame(parts, last=("occupancy", "regret", "loss"))
    constraints = constraint_use(plan)
    return Evaluation(
        problem.sign * plan.cost,
        None if best is None else best.objective,
        None
        if best is None
        else (plan.cost - best._plan.cost) * (not np.isclose(plan.cost, best._plan.cost, 1e-12, 0))
        + 0.0,
        bool(constraints["kept"].all()),
        len(cells),
        tables.measure_totals(plan),
        constraints,
        cells.nlargest(_MOST_CELLS, ["loss", "regret"]).reset_index(drop=True),
        list(dict.fromkeys(sheet.notices)),
    )


def unbarred_problem(model: Model) -> Problem:
    """Return a problem in which every policy can be followed, even one that breaks a sure cap."""
    constraints = [
        scoped._replace(
            constraint=scoped.constraint.model_copy(update={"confidence": _ALMOST_SURE})
        )
        if scoped.constraint.confidence == 1
        else scoped
        for scoped in constraints_of(model, merge=False)
    ]
    return Problem(model, constraints, merge=False)


def constraint_use(plan: Plan) -> pd.DataFrame:
    table = pd.DataFrame(tables.constraint_records(plan), columns=list(tables.CONSTRAINT_COLUMNS))
    table = table.astype(tables.CONSTRAINT_COLUMNS).drop(
        columns=["shadow_price", "confidence_price"]
    )
    problem, sure = plan.problem, table["confidence"] == _ALMOST_SURE
    kept = [all(plan.excess[n] <= 1e-7 for n, _ in problem.rows_of(line)) for line in problem.lines]
    table.loc[sure, "confidence"] = 1.0
    return table.assign(kept=np.where(sure, table["chance_broken"] == 0, kept).astype(bool))


def _multipliers(problem: Problem, best: Solution | None) -> Floats:
    """Carry the optimum's multipliers over to a problem whose rows may be numbered otherwise."""
    found = {}
    if best is not None and (own := best._plan.multipliers) is not None:
        solved = best._plan.problem
        for row, multiplier in zip(solved.rows, own, strict=True):
            for name, share in tables.line_names(solved, row.line):
                found[name, row.line.period, row.side] = share * multiplier
    return np.array([found.get((r.line.name, r.line.period, r.side), 0.0) for r in problem.rows])


def _unanswered(plan: Plan, number: int, given: Flags) -> Iterator[Fault]:
    block = plan.problem.blocks[number]
    process, policy = block.process, plan.policies[number]
    reached = process.start > 0
    for t in range(process.stages):
        moves = process.moves(t, *policy.rule(t)[:2])
        after = moves.advance(1.0 * reached[moves.state]) > 0
        while process.stationary and (after & ~reached).any():
            reached |= after
            after = moves.advance(1.0 * (reached & given[t])[moves.state]) > 0
        if len(missing := np.flatnonzero(reached & ~given[t])):
            name = f"{block.members[0].name}: " * plan.problem.is_fleet
            remedy = "the policy reaches this state, but has no row for it"
            yield from (Fault(name + process.describe_state(t, s), remedy) for s in missing[:50])
            return
        reached = after


def _mistakes(
    problem: Problem, block: Block, policy: Policy, best: Optimum, multipliers: Floats, given: Flags
) -> Iterator[Columns]:
    process, prices, values = block.process, block.prices(multipliers), best.values
    assert values is not None
    gain = np.zeros(process.state_count) if best.gain is None else best.gain
    for moves, _, occupancy in follow(process, policy):
        t, state = moves.t, moves.state
        least = values[t][state] + gain[state]
        regret = action_values(moves, process.following(values, t), prices.at(t)) - least
        if np.ptp(gain):  # a step towards a worse gain costs that much in every period after it
            drift = moves.expect(gain) - gain[state]
            regret = np.where(drift > 1e-9 * np.ptp(gain), drift, regret)
        wrong = given[t, state] & (regret > 1e-9 * (np.abs(least) + np.abs(least).mean()))
        # A step towards breaking a sure cap has no regret to give, and shows under `feasible`.
        wrong &= best.actions[t, state] != NO_ACTION
        if t + 1 < process.stages and (barred := best.actions[t + 1] == NO_ACTION).any():
            wrong &= moves.expect(1.0 * barred) == 0
        better = process.action_columns(best.actions[t, state[wrong]])
        columns = process.state_columns(state[wrong]) | process.action_columns(moves.action[wrong])
        columns |= {f"best_{key}": column for key, column in better.items()}
        loss = block.count * block.discounts[t] * occupancy * regret
        columns |= {"occupancy": occupancy[wrong], "regret": regret[wrong], "loss": loss[wrong]}
        yield from tables.labelled(problem, block, t, columns)

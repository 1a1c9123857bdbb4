"""Check a solution by a method that had no part in finding it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mdp_lp.arrays import Floats
from mdp_lp.control import Control, Progress
from mdp_lp.dp import evaluation, plain
from mdp_lp.dp.backup import action_values
from mdp_lp.dp.optimum import Optimum, gain_keeping, optima, optimum, proved_bound
from mdp_lp.errors import InputError
from mdp_lp.lp.program import finish, problem_of
from mdp_lp.methods import lp_plan, lp_work, solve
from mdp_lp.model.base import Model
from mdp_lp.process.base import COST, NO_ACTION, Breach, Process, Quantity
from mdp_lp.process.problem import Problem
from mdp_lp.results import RESULT_FORMAT
from mdp_lp.results.plan import EXCESS, GAP, Plan
from mdp_lp.results.solution import Solution

TOLERANCE = 1e-8
# A cold LP of this much work takes some seconds, and so does plain induction over these actions.
_UNAIDED_LP = 2_000_000
_PLAIN_ACTIONS = 600_000


class Check(NamedTuple):
    check: str
    difference: float  # relative
    tolerance: float
    where: str = ""


@dataclass(frozen=True, eq=False)
class Verification:
    """`checks` has a row for each comparison, with its largest relative difference."""

    solution: Solution
    against: str
    checks: pd.DataFrame

    @property
    def agrees(self) -> bool:
        return bool(self.checks["agrees"].all())

    def summary(self) -> dict[str, Any]:
        solution = self.solution
        return {
            "format": RESULT_FORMAT,
            "agrees": self.agrees,
            "method": solution.method,
            "against": self.against,
            "objective": solution.objective,
            "checks": self.checks.to_dict("records"),
        }


def verify(subject: Model | Solution, progress: Progress | None = None) -> Verification:
    """Check a solution, or first solve a model by LP with no help from dynamic programming.

    Without constraints, the objective, every state's value and every chosen action's value are
    compared with plain backward induction, or with policy iteration. With constraints, or for a
    large model, the policy is followed for its cost, and an induction at its prices gives a bound.
    """
    control = Control(progress=progress)
    solution = (
        subject if isinstance(subject, Solution) else _solved_unaided(subject, control, progress)
    )
    plan = solution._plan
    if plan.edited:
        raise InputError(
            "rows added in Pyomo are known only to the LP, so no induction can check them"
        )
    control.report("checking")
    problem = plan.problem
    followed = Plan(problem, plan.policies)  # the policies alone, with nothing taken on trust
    if problem.constraints or not (problem.stationary or _is_small(problem)):
        against, checks = "its certificate", _certificate(plan, followed, control)
        if plan.multipliers is None and problem.rows:
            against = "a forward pass (its bound rests on the MILP's search)"
    elif problem.stationary:
        against, checks = "policy iteration", _by_policy_iteration(plan, followed)
    else:
        against, checks = "plain backward induction", _by_plain_induction(plan, followed)
    table = pd.DataFrame(checks).fillna({"difference": np.inf})
    table = table.loc[table.groupby("check", sort=False)["difference"].idxmax()].reset_index(
        drop=True
    )
    table.insert(3, "agrees", table["difference"] <= table["tolerance"])
    return Verification(solution, against, table)


def _solved_unaided(model: Model, control: Control, progress: Progress | None) -> Solution:
    problem = problem_of(model, control, "lp")
    if lp_work(problem) > _UNAIDED_LP:
        return solve(model, progress=progress)
    return finish(model, "lp", control, lambda: lp_plan(problem, control, aided=False))


def _is_small(problem: Problem) -> bool:
    return Problem(problem.model, every_k=True).size().columns <= _PLAIN_ACTIONS


def _compare(
    name: str,
    found: Any,
    right: Any,
    where: Callable[[int], str] = lambda _: "",
    floor: float = 0.0,
) -> Check:
    found, right = np.ravel(found), np.ravel(right)
    size = np.abs(right) + 0.01 * np.abs(right).mean() + floor
    differences = np.abs(found - right) / np.maximum(size, 1e-300)
    worst = int(np.argmax(differences))
    return Check(
        name, float(differences[worst]), TOLERANCE, where(worst) if differences[worst] else ""
    )


def _place(plan: Plan, block: int, t: int, state: int) -> str:
    own = plan.problem.blocks[block]
    machine = f"{own.members[0].name}: " if plan.problem.is_fleet else ""
    return machine + own.process.describe_state(t, state)


def _by_state(
    plan: Plan, block: int, name: str, found: Floats, right: Floats, floor: float = 0.0
) -> Check:
    states = plan.problem.blocks[block].process.state_count
    return _compare(name, found, right, lambda n: _place(plan, block, *divmod(n, states)), floor)


def _cost_checks(plan: Plan, followed: Plan, optimal: float | None) -> Iterator[Check]:
    floor = 1e-3 * plan.magnitude
    if optimal is not None:
        yield _compare("objective", plan.cost, optimal, floor=floor)
    yield _compare("cost of following the policy", followed.cost, plan.cost, floor=floor)


def _by_plain_induction(plan: Plan, followed: Plan) -> Iterator[Check]:
    objective, checks = 0.0, []
    for number, (block, policy) in enumerate(plan):
        process, q = block.process, plain.action_values(block.members[0].model)
        best, chosen = np.zeros((2, process.stages, process.state_count))
        for t in range(process.stages):
            state, action, probability = policy.rule(t)
            places = process.state_keys(t, state)
            keys = process.moves(t, state, action).keys()
            best[t, state] = [min(q[place].values()) for place in places]
            taken = [q[p].get(key[len(p) :], np.inf) for p, key in zip(places, keys, strict=True)]
            chosen[t] = np.bincount(state, probability * taken, process.state_count)
        objective += block.count * float(process.start @ best[0])
        values = plan.duals[number] if plan.duals else evaluation.cost_to_go(process, policy)[0]
        checks.append(_by_state(plan, number, "value at every state", values, best))
        checks.append(_by_state(plan, number, "value of each chosen action", chosen, best))
    yield from _cost_checks(plan, followed, objective)
    yield from checks


def _by_policy_iteration(plan: Plan, followed: Plan) -> Iterator[Check]:
    objective, checks = 0.0, []
    for number, (block, policy) in enumerate(plan):
        process = block.process
        best = optimum(process, block.prices(np.zeros(0)))
        assert best.values is not None
        objective += block.count * best.objective
        values, gain = evaluation.cost_to_go(process, policy)
        duals = plan.duals[number] if plan.duals else values
        if best.gain is None or gain is None:
            checks.append(_by_state(plan, number, "value at every state", duals, best.values))
            checks.append(
                _by_state(plan, number, "value of each chosen action", values, best.values)
            )
            continue
        # Relative values are not unique, so they are held to the optimality equation instead.
        floor = 1e-3 * plan.magnitude + float(np.abs(best.gain).max())
        least, taken = _one_step(process, best, duals[0], policy.actions[0])
        checks.append(_by_state(plan, number, "gain at every state", gain, best.gain, 1e-3 * floor))
        checks.append(
            _by_state(
                plan, number, "relative value at every state", duals[0] + best.gain, least, floor
            )
        )
        checks.append(_by_state(plan, number, "value of each chosen action", taken, least, floor))
    yield from _cost_checks(plan, followed, objective)
    yield from checks


def _one_step(
    process: Process, best: Optimum, values: Floats, actions: Any
) -> tuple[Floats, Floats]:
    """Return each state's least action value, and that of its chosen action."""
    assert best.gain is not None
    moves = process.all_moves(0)
    q = gain_keeping(moves, best.gain, action_values(moves, values, [(COST, 1.0)]))
    return moves.groups.minimum(q), q[moves.action == actions[moves.state]]


def _certificate(plan: Plan, followed: Plan, control: Control) -> Iterator[Check]:
    problem = plan.problem
    yield from _cost_checks(plan, followed, None)
    for row, excess in zip(problem.rows, followed.excess, strict=True):
        yield Check("constraints kept", float(excess), EXCESS, row.line.label if excess else "")
    for block, policy in plan:
        if sure := {line.name for line in block.lines if line.source.constraint.confidence == 1}:
            quantities = [COST, *(Quantity(Breach(name)) for name in sure)]
            breaches = evaluation.totals(block.process, policy, quantities).by_period[1:].sum()
            yield Check("chance of breaking a sure cap", float(breaches), 0.0)
    if plan.multipliers is None and problem.rows:
        return

    # Only prices of the right sign prove a bound.
    multipliers = np.maximum(np.zeros(0) if plan.multipliers is None else plan.multipliers, 0)
    proofs = optima(problem, multipliers, control)
    bound = proved_bound(problem, multipliers, proofs)
    if plan.status == "optimal":
        yield Check("gap to the bound that the prices prove", followed.gap_to(bound), GAP)
    if plan.bound is not None:
        yield _compare("reported bound", plan.bound, bound, floor=1e-3 * plan.magnitude)
    for number, ((block, policy), best) in enumerate(zip(plan, proofs, strict=True)):
        assert best.values is not None
        if plan.flow_prices is not None and best.gain is None:
            yield _by_state(
                plan, number, "dual at every state", plan.flow_prices[number], best.values
            )
        if not problem.rows:
            values = evaluation.cost_to_go(block.process, policy)[0] * (policy.actions != NO_ACTION)
            yield _by_state(plan, number, "value of the policy at every state", values, best.values)

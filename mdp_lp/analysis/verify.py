"""Check a solution by a method that had no part in finding it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mdp_lp.arrays import Floats
from mdp_lp.control import Control, Progress
from mdp_lp.dp import evaluation
from mdp_lp.dp.induction import Optimum, optima, optimal_policy, proved_bound
from mdp_lp.dp.policy_iteration import gain_keeping
from mdp_lp.errors import InputError
from mdp_lp.mdp.base import COST, Breach, Mdp, Quantity
from mdp_lp.mdp.policy import NO_ACTION
from mdp_lp.mdp.problem import Problem
from mdp_lp.methods import lp_work, problem_of, solve, solve_problem
from mdp_lp.model.base import Model
from mdp_lp.model.labels import flat
from mdp_lp.results import RESULT_FORMAT
from mdp_lp.results.result import Result
from mdp_lp.results.solution import Solution, result_of
from mdp_lp.textbook.induction import backward_induction
from mdp_lp.tolerances import EXCESS, GAP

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
    result = result_of(solution)
    if result.edited:
        raise InputError(
            "rows added in Pyomo are known only to the LP, so no induction can check them"
        )
    control.report("checking")
    problem = result.problem
    followed = Result(problem, result.policies)  # the policies alone, with nothing taken on trust
    if problem.constraints or not (problem.stationary or _is_small(problem)):
        against, checks = "its certificate", _certificate(result, followed, control)
        if result.multipliers is None and problem.rows:
            against = "a forward pass (its bound rests on the MILP's search)"
    elif problem.stationary:
        against, checks = "policy iteration", _by_policy_iteration(result, followed)
    else:
        against, checks = "plain backward induction", _by_plain_induction(result, followed)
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
    return solve_problem(problem, "lp", control, warm_start=False)


def _is_small(problem: Problem) -> bool:
    return Problem(problem.model, every_action=True).size().columns <= _PLAIN_ACTIONS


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


def _place(result: Result, block: int, t: int, state: int) -> str:
    own = result.problem.blocks[block]
    machine = f"{own.members[0].name}: " if result.problem.is_fleet else ""
    return machine + own.mdp.describe_state(t, state)


def _by_state(
    result: Result, block: int, name: str, found: Floats, right: Floats, floor: float = 0.0
) -> Check:
    states = result.problem.blocks[block].mdp.state_count
    return _compare(name, found, right, lambda n: _place(result, block, *divmod(n, states)), floor)


def _cost_checks(result: Result, followed: Result, optimal: float | None) -> Iterator[Check]:
    floor = 1e-3 * result.magnitude
    if optimal is not None:
        yield _compare("objective", result.cost, optimal, floor=floor)
    yield _compare("cost of following the policy", followed.cost, result.cost, floor=floor)


def _by_plain_induction(result: Result, followed: Result) -> Iterator[Check]:
    objective, checks = 0.0, []
    for number, (block, policy) in enumerate(result):
        mdp, sign = block.mdp, -1 if block.mdp.maximises else 1
        q = {
            (t, *flat(state)): {flat(action): sign * value for action, value in values.items()}
            for t, by_state in backward_induction(block.model).action_values.items()
            for state, values in by_state.items()
        }
        best, chosen = np.zeros((2, mdp.stages, mdp.state_count))
        for t in range(mdp.stages):
            state, action, probability = policy.rule(t)
            places = mdp.state_keys(t, state)
            keys = mdp.pairs(t, state, action).keys()
            best[t, state] = [min(q[place].values()) for place in places]
            taken = [q[p].get(key[len(p) :], np.inf) for p, key in zip(places, keys, strict=True)]
            chosen[t] = np.bincount(state, probability * taken, mdp.state_count)
        objective += block.count * float(mdp.start @ best[0])
        values = result.duals[number] if result.duals else evaluation.cost_to_go(mdp, policy)[0]
        checks.append(_by_state(result, number, "value at every state", values, best))
        checks.append(_by_state(result, number, "value of each chosen action", chosen, best))
    yield from _cost_checks(result, followed, objective)
    yield from checks


def _by_policy_iteration(result: Result, followed: Result) -> Iterator[Check]:
    objective, checks = 0.0, []
    for number, (block, policy) in enumerate(result):
        mdp = block.mdp
        best = optimal_policy(mdp, block.prices(np.zeros(0)))
        assert best.values is not None
        objective += block.count * best.objective
        values, gain = evaluation.cost_to_go(mdp, policy)
        duals = result.duals[number] if result.duals else values
        if best.gain is None or gain is None:
            checks.append(_by_state(result, number, "value at every state", duals, best.values))
            checks.append(
                _by_state(result, number, "value of each chosen action", values, best.values)
            )
            continue
        # Relative values are not unique, so they are held to the optimality equation instead.
        floor = 1e-3 * result.magnitude + float(np.abs(best.gain).max())
        least, taken = _one_step(mdp, best, duals[0], policy.actions[0])
        checks.append(
            _by_state(result, number, "gain at every state", gain, best.gain, 1e-3 * floor)
        )
        checks.append(
            _by_state(
                result, number, "relative value at every state", duals[0] + best.gain, least, floor
            )
        )
        checks.append(_by_state(result, number, "value of each chosen action", taken, least, floor))
    yield from _cost_checks(result, followed, objective)
    yield from checks


def _one_step(mdp: Mdp, best: Optimum, values: Floats, actions: Any) -> tuple[Floats, Floats]:
    """Return each state's least action value, and that of its chosen action."""
    assert best.gain is not None
    pairs = mdp.all_pairs(0)
    q = gain_keeping(pairs, best.gain, pairs.action_values(values, [(COST, 1.0)]))
    return pairs.groups.minimum(q), q[pairs.action == actions[pairs.state]]


def _certificate(result: Result, followed: Result, control: Control) -> Iterator[Check]:
    problem = result.problem
    yield from _cost_checks(result, followed, None)
    for row, excess in zip(problem.rows, followed.excess, strict=True):
        yield Check(
            "constraints kept", float(excess), EXCESS, row.constraint.label if excess else ""
        )
    for block, policy in result:
        if sure := {
            constraint.name
            for constraint in block.side_constraints
            if constraint.stated.confidence == 1
        }:
            quantities = [COST, *(Quantity(Breach(name)) for name in sure)]
            breaches = evaluation.totals(block.mdp, policy, quantities).by_period[1:].sum()
            yield Check("chance of breaking a sure cap", float(breaches), 0.0)
    if result.multipliers is None and problem.rows:
        return

    # Only prices of the right sign prove a bound.
    multipliers = np.maximum(np.zeros(0) if result.multipliers is None else result.multipliers, 0)
    proofs = optima(problem, multipliers, control)
    bound = proved_bound(problem, multipliers, proofs)
    if result.status == "optimal":
        yield Check("gap to the bound that the prices prove", followed.gap_to(bound), GAP)
    if result.bound is not None:
        yield _compare("reported bound", result.bound, bound, floor=1e-3 * result.magnitude)
    for number, ((block, policy), best) in enumerate(zip(result, proofs, strict=True)):
        assert best.values is not None
        if result.lp is not None and best.gain is None:
            yield _by_state(
                result, number, "dual at every state", result.lp.flow_prices[number], best.values
            )
        if not problem.rows:
            values = evaluation.cost_to_go(block.mdp, policy)[0] * (policy.actions != NO_ACTION)
            yield _by_state(
                result, number, "value of the policy at every state", values, best.values
            )

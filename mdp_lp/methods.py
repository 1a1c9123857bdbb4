"""Pick a method, run it, and return a Solution."""

from __future__ import annotations

from concurrent.futures import Executor

import numpy as np

from mdp_lp.control import Control, Progress
from mdp_lp.dp.induction import optimal_policy, proved_bound
from mdp_lp.errors import InfeasibleError, InputError, Interrupted, SolverError, suggest
from mdp_lp.lp.decomposition.conflict import Diagnosis, bounds_of
from mdp_lp.lp.decomposition.loop import Decomposition
from mdp_lp.lp.editable import finish, problem_of
from mdp_lp.lp.integer import solve_one_action
from mdp_lp.lp.policy import NotStationaryError
from mdp_lp.lp.solve import solve_written
from mdp_lp.lp.written import Layout, Written, matrices_of
from mdp_lp.mdp.policy import Policy
from mdp_lp.mdp.problem import Problem, constraints_of
from mdp_lp.model.base import Model
from mdp_lp.model.fleet import FleetModel
from mdp_lp.results.result import Result
from mdp_lp.results.solution import Solution

METHODS = ("auto", "lp", "decomposition", "dp")

# `lp_work` comes to about a second here.
_QUICK_LP = 500_000


def solve(
    model: Model,
    method: str = "auto",
    *,
    deterministic: bool = False,
    time_limit: float | None = None,
    progress: Progress | None = None,
    executor: Executor | None = None,
) -> Solution:
    """Return an optimal policy, with its values, shadow prices and a proved bound.

    method: "lp" writes the LP out, "decomposition" solves it by column generation, and "dp" is
        backward induction or policy iteration, which takes no constraints. "auto" takes "lp"
        while that is quick, and otherwise the fastest of the others.
    deterministic: allow only one action in each state, at the price of a MILP.
    time_limit: in seconds. When it passes, the best feasible policy has the status "limit".
    progress: called with a line of text as the solve goes on.
    executor: where the decomposition prices a fleet's machines.

    Raises InfeasibleError if no policy meets the constraints, and LimitError if time runs out
    before one is found.
    """
    control = Control(time_limit, progress)
    if method not in METHODS:
        raise InputError(f"method = {method!r}: unknown method; {suggest(method, METHODS)}")
    if method == "dp" and isinstance(model, Model) and (constraints := constraints_of(model)):
        raise InputError(
            f"dp cannot keep the constraint {constraints[0].name}: dynamic programming chooses "
            "in each state alone, while a constraint ties all states and periods together. "
            "Use the method lp or decomposition"
        )
    problem = problem_of(model, control, method, one_action=deterministic)
    fastest = fastest_method(model)
    chosen = method if method != "auto" else "lp" if lp_work(problem) <= _QUICK_LP else fastest

    def run(name: str) -> Solution:
        def result() -> Result:
            if not deterministic:
                return _result(problem, name, control, executor)
            try:
                relaxed = _result(problem, name, control, executor)
            except Interrupted:
                raise KeyboardInterrupt from None  # the policy so far may randomise
            return solve_one_action(relaxed, control)

        return finish(model, name, control, result)

    try:
        return run(chosen)
    except SolverError as error:
        if chosen != "lp" or method != "auto" or isinstance(error, NotStationaryError):
            raise
        return run(fastest)  # it needs none of the solver's tolerances for the flow rows


def fastest_method(model: Model) -> str:
    parts = [member.model for member in model.members] if isinstance(model, FleetModel) else []
    return "decomposition" if any(own.constraints for own in (model, *parts)) else "dp"


def solution_of(subject: Model | Solution, progress: Progress | None = None) -> Solution:
    """Let an analysis take either a solution, or a model to solve the fastest way."""
    if isinstance(subject, Solution):
        return subject
    method = fastest_method(subject) if isinstance(subject, Model) else "auto"
    return solve(subject, method, progress=progress)


def lp_work(problem: Problem) -> int:
    """Return the time that `lp` takes, in units of one nonzero's share of it."""
    size = problem.size()
    stages = problem.stages * len(problem.blocks)
    work = size.nonzeros + 15 * size.columns + 60 * problem.period_states + 1_500 * stages
    # Without periods the basis is not triangular, and its factors fill in.
    return work + problem.stationary * sum(b.mdp.state_count**2 for b in problem.blocks)


def _result(problem: Problem, method: str, control: Control, executor: Executor | None) -> Result:
    if method == "lp":
        return lp_plan(problem, control)
    if problem.rows:
        return Decomposition(problem, control, executor).solve()
    free = np.zeros(0)
    best = []
    for number, block in enumerate(problem.blocks, 1):
        control.report(
            f"machine {number} of {len(problem.blocks)}" if problem.is_fleet else "solving"
        )
        best.append(optimal_policy(block.mdp, block.prices(free), control))
    cost = proved_bound(problem, free, best)
    return Result(problem, [Policy(own.actions) for own in best], cost, free, known_cost=cost)


def lp_plan(problem: Problem, control: Control, warm_start: bool = True) -> Result:
    listings = matrices_of(problem, control)
    control.report("writing the LP")
    try:
        return solve_written(Layout(Written(problem, listings)), control, warm_start)
    except (InfeasibleError, SolverError) as error:
        # The decomposition's proof of infeasibility does not rest on the solver's tolerances.
        if not Diagnosis(problem.model, control).feasible(bounds_of(problem.constraints)):
            raise InfeasibleError from None
        if isinstance(error, SolverError):
            raise
        raise SolverError(
            "HiGHS calls this LP infeasible, though a policy meets its constraints: its "
            "figures span more than HiGHS can resolve. Use the method decomposition."
        ) from None

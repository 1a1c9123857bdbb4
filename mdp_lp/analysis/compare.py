"""What the optimal policy saves over simpler ways to plan."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import pandas as pd

from mdp_lp.analysis.evaluate import constraint_use, unbarred_problem
from mdp_lp.arrays import Ints
from mdp_lp.dp.induction import least_cost_policy
from mdp_lp.errors import InfeasibleError, InputError
from mdp_lp.kinds import Kind, kind_of
from mdp_lp.mdp.base import Mdp
from mdp_lp.mdp.policy import NO_ACTION, Policy
from mdp_lp.mdp.problem import mdp_of
from mdp_lp.methods import solution_of
from mdp_lp.model.base import Model, members_of
from mdp_lp.results.result import Result
from mdp_lp.results.solution import Solution, result_of


def compare(subject: Model | Solution) -> pd.DataFrame:
    """Return a row for each way to plan: its `objective`, `extra_cost` and `feasible`.

    For a production model, "run to failure" maintains only in the worst condition, and then fully,
    with the best production and inspection for that. "planned separately" plans maintenance as if
    the mean demand were made every period, and production as if the machine were always new. For
    your own kind, "one period at a time" takes what is cheapest now. None of them looks at the
    constraints, so the extra cost is over the optimum without them.
    """
    model = subject.model if isinstance(subject, Solution) else subject
    problem = unbarred_problem(model)
    kinds = [kind_of(block.model) for block in problem.blocks]
    if refusal := next((kind.without_plans for kind in kinds if kind.without_plans), None):
        raise InputError(refusal)
    if len(set(map(type, kinds))) > 1:  # a mixed fleet shares only the plans that suit any kind
        kinds = [Kind(block.model) for block in problem.blocks]
    optimal, constrained, title = kinds[0].plan_names
    plans = []
    for kind in kinds:
        mdp = mdp_of(kind.model)
        plans.append({optimal: least_cost_policy(mdp)} | kind.simpler_plans(mdp))

    rows = []
    for name in (name for name in plans[0] if all(name in plan for plan in plans)):
        blocks = zip(problem.blocks, plans, strict=True)
        result = Result(problem, [_ignoring_caps(block.mdp, plan[name]) for block, plan in blocks])
        rows.append((name, result.cost, bool(constraint_use(result)["kept"].all())))
    if problem.constraints:
        with suppress(InfeasibleError):
            rows.insert(1, (constrained, result_of(solution_of(subject)).cost, True))
    table = pd.DataFrame(rows, columns=["plan", "objective", "feasible"])
    table.insert(2, "extra_cost", table["objective"] - table["objective"][0])
    table["objective"] *= problem.sign
    table.attrs["title"] = title
    return table


def is_compared(model: Model) -> bool:
    """Tell whether `evaluate` and the report add the comparison unasked: for a lone machine."""
    (first, *_) = members_of(model)
    return first.model is model and not kind_of(model).without_plans


def _ignoring_caps(mdp: Mdp, actions: Ints) -> Policy:
    lifted = np.full((mdp.stages, mdp.state_count), NO_ACTION, actions.dtype)
    for t in range(mdp.stages):
        rule = mdp.at_every_level(t, Policy(actions).rule(t))
        lifted[t, rule.state] = rule.action
    return Policy(lifted)

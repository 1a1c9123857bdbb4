"""Everything that a solution reports, whether it was just found or read from saved results."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mdp_lp.arrays import Floats
from mdp_lp.dp.evaluation import cost_to_go, evaluate_policy
from mdp_lp.results.solution import Solution, result_of


class StateFigures(NamedTuple):
    """One block's figures as [t, state], in costs."""

    occupancy: Floats
    values: Floats
    duals: Floats | None
    gain: Floats | None  # [state]


class Claim(NamedTuple):
    solution: Solution
    summary: Mapping[str, Any]
    constraints: Sequence[Sequence[Mapping[str, Any]]]  # each copy of the table that was reported
    figures: Callable[[int], StateFigures]


def claim_of(solution: Solution) -> Claim:
    result, summary = result_of(solution), solution.summary()

    def figures(number: int) -> StateFigures:
        mdp, policy = result.problem.blocks[number].mdp, result.policies[number]
        stages = evaluate_policy(mdp, policy, visited_only=True)
        occupancy = np.array([np.bincount(p.state, x, mdp.state_count) for p, _, x in stages])
        values, gain = cost_to_go(mdp, policy)
        duals = None if result.duals is None else result.duals[number]
        return StateFigures(occupancy, values, duals, gain)

    return Claim(solution, summary, [summary["constraints"]], figures)

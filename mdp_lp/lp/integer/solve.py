"""Round the LP's policy, and search if that leaves a gap."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mdp_lp.control import Control
from mdp_lp.dp.induction import optima
from mdp_lp.errors import (
    Conflict,
    EndlessError,
    InfeasibleError,
    LimitError,
    SolverError,
    TooLargeError,
)
from mdp_lp.lp.integer.nodes import roundings
from mdp_lp.lp.integer.search import BranchAndBound
from mdp_lp.lp.matrices import require_memory
from mdp_lp.mdp.policy import Policy
from mdp_lp.mdp.problem import Problem
from mdp_lp.model.fleet import one_by_one
from mdp_lp.results.result import IntegerSearch, Result, status_after
from mdp_lp.tolerances import GAP

_MOST_ROUNDINGS = 64
_TOO_LARGE = "the search is too large for memory, so this is the best rounding of the LP's policy"
_UNSETTLED = "some policies are within rounding of a constraint, and could not be ruled out"


def solve_one_action(
    problem: Problem, relaxed: Result, control: Control, gap: float | None
) -> Result:
    """`relaxed` is the LP's optimum. The result has no prices."""
    assert relaxed.bound is not None
    known = _best_rounding(problem, relaxed, control)
    bound, stopped, why = relaxed.bound, None, _UNSETTLED
    if searched := known is None or known.gap_to(bound) > max(gap or 0, GAP):
        try:
            known, bound, stopped = _search(problem, known, bound, control, gap)
        except TooLargeError:
            if known is None:
                raise TooLargeError(
                    "the search is too large for memory, and no rounding of the LP's policy is "
                    "feasible: allow it to randomise"
                ) from None
            why, searched = _TOO_LARGE, False
    assert known is not None
    search = IntegerSearch(
        searched, min(relaxed.cost, bound) if relaxed.status == "optimal" else None
    )
    result = replace(known, bound=bound, status=status_after(stopped), search=search)
    return result if stopped else result.within(gap, why)


def _search(
    problem: Problem, known: Result | None, bound: float, control: Control, gap: float | None
) -> tuple[Result, float, BaseException | None]:
    # Like machines share one policy in the LP, which loses nothing only if it may randomise.
    apart = problem
    if any(block.count > 1 for block in problem.blocks):
        require_memory(problem, [block.count for block in problem.blocks])
        apart = Problem(one_by_one(problem.model), one_action=True, merge=False)
    search, stopped = BranchAndBound(apart, bound, known, control, max(gap or 0, GAP / 2)), None
    try:
        search.run()
    except (LimitError, KeyboardInterrupt) as stop:
        if search.best is None:
            raise
        stopped = stop
    if search.best is not None:
        return search.best, search.bound, stopped
    if np.isfinite(search.bound):
        raise SolverError(f"No policy with one action a state was found, but {_UNSETTLED}.")
    advice = "it can be met, but only by a policy that randomises"
    names = dict.fromkeys(row.constraint.name for row in problem.rows)
    raise InfeasibleError([Conflict(name, "", None, advice) for name in names])


def _best_rounding(problem: Problem, relaxed: Result, control: Control) -> Result | None:
    best = None
    try:
        for policies in _roundings(problem, relaxed, control):
            result = Result(problem, policies)
            if result.beats(best):
                best = result
            control.check()
    except (LimitError, EndlessError):
        pass
    return best


def _roundings(problem: Problem, relaxed: Result, control: Control) -> Iterator[list[Policy]]:
    """Yield cheap guesses: each way to settle the randomised states, then steeper prices."""
    if relaxed.draws_a_plan:
        return
    yield from itertools.islice(roundings(relaxed.policies), _MOST_ROUNDINGS)
    assert relaxed.multipliers is not None
    for factor in (1.001, 1.01, 1.1, 1.5, 3, 10, 1000) if relaxed.multipliers.any() else ():
        yield [Policy(o.actions) for o in optima(problem, factor * relaxed.multipliers, control)]

"""The best policy with one action a state, as a mixed-integer program.

    one_action[t, s]            Σ choose[t, s, ·] ≤ 1
    only_chosen[t, s, action]   occupancy[t, s, action] ≤ most · choose[t, s, action]

The search is quick only if `most` is small. A policy costs the LP's bound plus at least
Σ occupancy · regret, where an action's regret is its reduced cost at the LP's prices. So a policy
as good as one already known has an occupancy of at most (known − bound) / regret.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from mdp_lp.arrays import Floats
from mdp_lp.control import Control
from mdp_lp.dp.induction import optima
from mdp_lp.errors import Conflict, InfeasibleError, LimitError, TooLargeError
from mdp_lp.lp.compiled import PrimalLp
from mdp_lp.lp.matrices import LpMatrices
from mdp_lp.lp.policy import candidates, first_earning
from mdp_lp.mdp.policy import Policy
from mdp_lp.results.result import IntegerSearch, Result, status_after
from mdp_lp.tolerances import GAP, NO_DIFFERENCE

_MOST_ROUNDINGS = 64


def solve_one_action(relaxed: Result, control: Control) -> Result:
    """`relaxed` is the LP's optimum. The result has no prices."""
    assert relaxed.bound is not None
    known = _best_rounding(relaxed, control)
    bound, stopped = relaxed.bound, None
    if searched := known is None or known.gap_to(bound) > GAP:
        try:
            known, proved, stopped = _search(relaxed, known, control)
            bound = max(bound, proved)
        except (LimitError, KeyboardInterrupt) as stop:
            if known is None:
                raise
            stopped = stop
        except TooLargeError:
            if known is None:
                raise TooLargeError(
                    "the MILP is too large for memory, and no rounding of the LP's policy is "
                    "feasible: allow it to randomise"
                ) from None
            notice = (
                "the MILP is too large for memory, so this is the best rounding of the LP's policy"
            )
            known, searched = replace(known, notices=[notice]), False
        except InfeasibleError:
            advice = "it can be met, but only by a policy that randomises"
            names = dict.fromkeys(row.constraint.name for row in relaxed.problem.rows)
            raise InfeasibleError([Conflict(name, "", None, advice) for name in names]) from None
    assert known is not None
    lp_cost = relaxed.cost if relaxed.status == "optimal" else None
    status = status_after(stopped) if stopped or known.gap_to(bound) <= GAP else "limit"
    return replace(known, bound=bound, status=status, search=IntegerSearch(searched, lp_cost))


def _best_rounding(relaxed: Result, control: Control) -> Result | None:
    best = None
    try:
        for policies in _roundings(relaxed, control):
            result = Result(relaxed.problem, policies)
            if (result.excess <= NO_DIFFERENCE).all() and (best is None or result.cost < best.cost):
                best = result
            control.check()
    except LimitError:
        pass
    return best


def _roundings(relaxed: Result, control: Control) -> Iterator[list[Policy]]:
    """Yield cheap guesses: each way to settle the randomised states, then steeper prices."""
    choices = [
        [(number, t, state, action) for action in rule.action[rule.state == state]]
        for number, policy in enumerate(relaxed.policies)
        for t, rule in policy.mixed.items()
        for state in np.unique(rule.state)
    ]
    for chosen in itertools.islice(itertools.product(*choices), _MOST_ROUNDINGS):
        actions = [policy.actions.copy() for policy in relaxed.policies]
        for number, t, state, action in chosen:
            actions[number][t, state] = action
        yield [Policy(chosen_actions) for chosen_actions in actions]
    assert relaxed.multipliers is not None
    for factor in (1.001, 1.01, 1.1, 1.5, 3, 10, 1000) if choices else ():
        yield [
            Policy(o.actions)
            for o in optima(relaxed.problem, factor * relaxed.multipliers, control)
        ]


def _search(
    relaxed: Result, known: Result | None, control: Control
) -> tuple[Result, float, BaseException | None]:
    problem = relaxed.problem
    lp = PrimalLp(problem, control)
    for number, (block, matrices) in enumerate(zip(lp.blocks, lp.machines, strict=True)):
        _add_choices(block, matrices, _most_occupancy(relaxed, known, number, matrices))
    choices = [lp.compiled.columns(block.choose.values()) for block in lp.blocks]
    highs = lp.highs()
    if known is not None and not any(matrices.gain_may_vary for matrices in lp.machines):
        x = lp.point(known, np.zeros(len(lp.arrays.cost)))
        for matrices, columns, policy in zip(lp.machines, choices, known.policies, strict=True):
            x[columns] = matrices.chosen_by(policy.actions)
        highs.suggest(x)
    control.report("searching for the best policy with one action a state")
    answer = highs.solve(control)

    def chosen(figures: Floats, columns: Any) -> Floats:
        return np.where(answer.x[columns] > 0.5, figures, 0)

    occupancies = [chosen(answer.x[o], c) for o, c in zip(lp.occupancy, choices, strict=True)]
    passages = [
        p if p is None else chosen(p, c)
        for p, c in zip(lp.passages(answer.x), choices, strict=True)
    ]
    greedy = [policy.actions for policy in relaxed.policies]
    options = candidates(lp.machines, occupancies, passages, greedy)
    found = first_earning(
        problem,
        options,
        answer.objective,
        lambda result, tolerance: result.feasible and result.gap_to(answer.objective) <= tolerance,
    )
    return known if known and known.cost <= found.cost else found, answer.bound, answer.stopped


def _most_occupancy(
    relaxed: Result, known: Result | None, number: int, matrices: LpMatrices
) -> Floats:
    block, mdp = matrices.block, matrices.mdp
    if mdp.averages:
        return np.ones(len(matrices))
    most = np.full(len(matrices), 1 / (1 - mdp.discount) if mdp.stationary else 1.0)
    if not mdp.stationary:
        # A state is no likelier than if every earlier state took the action that best reaches it.
        reach = matrices.start
        likeliest = matrices.arriving.T.tocsr()
        for t in range(mdp.stages - 1):
            pairs = slice(matrices.starts[t], matrices.starts[t + 1])
            reach = np.maximum(reach, likeliest[pairs].max(axis=0).toarray())
        most = reach[matrices.node]
    if known is not None:
        assert (
            relaxed.duals is not None
            and relaxed.multipliers is not None
            and relaxed.bound is not None
        )
        values, prices = relaxed.duals[number], block.prices(relaxed.multipliers)
        regret = matrices.each(
            lambda m: (
                m.action_values(mdp.values_after(values, m.t), prices.at(m.t))
                - values[m.t][m.state]
            )
        )
        regret *= block.count * block.discounts[matrices.t]
        room = 1.001 * (known.cost - relaxed.bound) + GAP * abs(known.cost)
        most = np.minimum(most, np.divide(room, regret, out=most.copy(), where=regret > room / 1e9))
    return np.maximum(most, 1e-6)


def _add_choices(block: Any, matrices: LpMatrices, most: Floats) -> None:
    block.choose = pyo.Var(block.PAIRS, domain=pyo.Binary)
    chosen = matrices.sums(matrices.leaving, block.choose)
    limit = dict(zip(block.PAIRS, most.tolist(), strict=True))

    @block.Constraint(block.STATES)
    def one_action(block: Any, *state: Any) -> Any:
        return chosen[state] <= 1

    @block.Constraint(block.PAIRS)
    def only_chosen(block: Any, *pair: Any) -> Any:
        return block.occupancy[pair] - limit[pair] * block.choose[pair] <= 0

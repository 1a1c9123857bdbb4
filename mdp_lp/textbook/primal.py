"""The paper's model as a linear program, in plain Pyomo.

occupancy[t, i, j, a, b, k] is the probability that period t starts with stock i and condition j,
and that maintenance a, a batch of b and k inspections are then chosen. The dual of flow[t, i, j]
is the cost to go from that state, and the dual of a budget is its shadow price.
"""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo

from mdp_lp.errors import InputError, SolverError
from mdp_lp.textbook.equations import Action, PaperEquations, State


def occupancy_lp(model: Any) -> Any:
    """Return the LP of a production model whose constraints, if it has any, are plain budgets."""
    if not is_textbook_case(model):
        raise InputError("the textbook LP takes the paper's model with plain budgets: use build_lp")
    T, start = model.horizon, model.start_distribution()
    m = pyo.ConcreteModel("occupancy LP")
    m.STATES = pyo.Set(initialize=[(t, i, j) for t in range(1, T + 1) for i, j in model.states()])
    m.PAIRS = pyo.Set(
        initialize=[
            (t, i, j, a, b, k) for t, i, j in m.STATES for a, b, k in model.actions(t, State(i, j))
        ]
    )

    # The data: each pair's expected amounts, and P[t, i, j, a, b, k][i', j'].
    amounts, P, cost = {}, {}, {}
    for pair in m.PAIRS:
        t, i, j, a, b, k = pair
        amounts[pair], P[pair] = model.period(t, State(i, j), Action(a, b, k))
        cost[pair] = model.discount ** (t - 1) * amounts[pair]["cost"]
        if t == T:
            ending = sum(p * model.terminal_value(state) for state, p in P[pair].items())
            cost[pair] += model.discount**T * ending
    in_period = {t: [pair for pair in m.PAIRS if pair[0] == t] for t in range(T + 1)}
    m.data = amounts, P, cost

    m.occupancy = pyo.Var(m.PAIRS, domain=pyo.NonNegativeReals)

    @m.Objective(sense=pyo.minimize)
    def objective(m: Any) -> Any:
        return sum(cost[pair] * m.occupancy[pair] for pair in m.PAIRS)

    @m.Constraint(m.STATES, doc="what leaves a state is what arrives or starts there")
    def flow(m: Any, t: int, i: int, j: int) -> Any:
        leaving = sum(m.occupancy[t, i, j, a, b, k] for a, b, k in model.actions(t, State(i, j)))
        arriving = sum(
            P[pair][i, j] * m.occupancy[pair] for pair in in_period[t - 1] if (i, j) in P[pair]
        )
        return leaving - arriving == (start.get((i, j), 0) if t == 1 else 0)

    @m.Constraint(list(model.constraints), doc="a budget on a measure's expected total")
    def at_most(m: Any, name: str) -> Any:
        budget = model.constraints[name]
        spent = sum(amounts[pair][budget.measure] * m.occupancy[pair] for pair in m.PAIRS)
        return spent <= budget.max

    m.budgets = {name: budget.measure for name, budget in model.constraints.items()}
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def solve(m: Any) -> float:
    """Solve the LP with HiGHS, load its occupancies and duals, and return its optimum."""
    results = pyo.SolverFactory("highs").solve(m, load_solutions=False)
    if not pyo.check_optimal_termination(results):
        raise SolverError(f"HiGHS ended with: {results.solver.termination_condition}")
    m.solutions.load_from(results)
    return float(pyo.value(m.objective))


def policy_from_duals(m: Any, tolerance: float = 1e-6) -> dict[Any, dict[Action, float]]:
    """Return {(t, i, j): {action: probability}} for the states that a solved LP visits.

    An optimal policy takes only actions whose dual inequality is tight. A binding budget ties two
    of them somewhere, and the occupancies say how often to take each. In a state that is never
    visited the duals are not the values, so it is left out.
    """
    amounts, P, cost = m.data
    V = {state: m.dual[m.flow[state]] for state in m.STATES}
    price = {name: m.dual[m.at_most[name]] for name in m.budgets}
    tight: dict[Any, dict[Action, float]] = {}
    for pair in m.PAIRS:
        t, i, j, a, b, k = pair
        charge = sum(-price[name] * amounts[pair][m.budgets[name]] for name in price)
        future = sum(p * V.get((t + 1, *state), 0) for state, p in P[pair].items())
        slack = cost[pair] + charge + future - V[t, i, j]
        if slack <= tolerance * (1 + abs(V[t, i, j])) and m.occupancy[pair].value > 0:
            tight.setdefault((t, i, j), {})[Action(a, b, k)] = m.occupancy[pair].value
    return {
        state: {action: x / sum(taken.values()) for action, x in taken.items()}
        for state, taken in tight.items()
    }


def is_textbook_case(model: Any) -> bool:
    """Tell whether the horizon is finite, and each constraint only a `max` on a named total."""
    if model.horizon == "infinite" or PaperEquations not in type(model).__mro__:
        return False
    state = model.states()[0]
    measures, _ = model.period(1, state, next(iter(model.actions(1, state))))
    return all(
        c.measure in measures
        and not (c.periods or c.each_period or c.where or c.confidence)
        and c.min is None
        for c in model.constraints.values()
    )

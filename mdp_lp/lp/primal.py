"""The linear program over occupancy measures.

occupancy[t, s, action] is the probability of being in state s in period t and taking that action.
For the production model s is (i, j) and the action is (a, b, k).

    minimise     Σ discount^(t−1) · cost(t, s, action) · occupancy[t, s, action]
    flow[t, s]   Σ occupancy[t, s, ·] − Σ P(s | s', action) · occupancy[t−1, s', action]
                     = start(s) if t = 1, else 0
    at_most      Σ measure(t, s, action) · occupancy[t, s, action] ≤ max
    at_least     Σ measure(t, s, action) · occupancy[t, s, action] ≥ min
                 occupancy ≥ 0

An infinite horizon drops t. A fleet has one block of `occupancy` and `flow` for each machine.
Variables stand on the left of every row and a number on the right, which fixes each dual's sign.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from mdp_lp.lp.matrices import Key, LpMatrices, Sums, as_array, joined, weighted_sum
from mdp_lp.mdp.problem import Problem, SideRow


def build_primal(problem: Problem, listings: Sequence[LpMatrices]) -> Any:
    model = pyo.ConcreteModel("occupancy LP")
    with PauseGC():
        blocks = add_machine_blocks(model, problem)
        for block, listing in zip(blocks, listings, strict=True):
            add_occupancies(block, listing)
        machines = [
            (own, as_array(block.occupancy)) for block, own in zip(blocks, listings, strict=True)
        ]

        @model.Objective(sense=pyo.minimize if problem.sign > 0 else pyo.maximize)
        def objective(model: Any) -> Any:
            return joined(weighted_sum(problem.sign * own.cost, x) for own, x in machines)

        def total(row: SideRow) -> Any:
            counted = [
                (own, x) for own, x in machines if row.constraint in own.block.side_constraints
            ]
            return joined(weighted_sum(own.row(row), x) for own, x in counted)

        maxima, minima = side_rows(problem)

        @model.Constraint(pyo.Set(initialize=list(maxima), dimen=None))
        def at_most(model: Any, *name: Any) -> Any:
            return None, total(maxima[name]), maxima[name].bound

        @model.Constraint(pyo.Set(initialize=list(minima), dimen=None))
        def at_least(model: Any, *name: Any) -> Any:
            return minima[name].bound, total(minima[name]), None

    return model


def add_occupancies(block: Any, listing: LpMatrices) -> None:
    """Add one machine's variables, and the rows that make them the occupancies of a policy."""
    mdp, states = listing.mdp, listing.node_keys()
    block.STATES = pyo.Set(initialize=states, doc="(t, state)")
    block.PAIRS = pyo.Set(initialize=listing.pair_keys(), doc="(t, state, action)")
    block.occupancy = pyo.Var(block.PAIRS, domain=pyo.NonNegativeReals)

    occupancy = as_array(block.occupancy)
    leaving = Sums(states, listing.leaving, occupancy, listing.control)
    arriving = Sums(states, listing.arriving, occupancy, listing.control)
    start = dict(zip(states, listing.start.tolist(), strict=True))

    @block.Constraint(block.STATES, doc="what leaves a state is what arrives or starts there")
    def flow(block: Any, *state: Any) -> Any:
        if not mdp.stationary:
            return leaving[state] - arriving[state] == start[state]
        if mdp.discount < 1:
            return leaving[state] - mdp.discount * arriving[state] == start[state]
        return leaving[state] - arriving[state] == 0

    if listing.gain_may_vary:
        # The multichain LP (Puterman, section 9.3): `transient` carries the start to where it ends.
        block.transient = pyo.Var(block.PAIRS, domain=pyo.NonNegativeReals)
        moving = listing.leaving - listing.arriving
        net_passage = Sums(states, moving, as_array(block.transient), listing.control)

        @block.Constraint(block.STATES, doc="what starts in a state settles there or moves on")
        def settle(block: Any, *state: Any) -> Any:
            return leaving[state] + net_passage[state] == start[state]

    elif mdp.averages:

        @block.Constraint(doc="the shares of the periods sum to 1")
        def normalise(block: Any) -> Any:
            return pyo.quicksum(occupancy) == 1


def add_machine_blocks(model: Any, problem: Problem) -> list[Any]:
    if problem.is_fleet:
        model.machine = pyo.Block([block.members[0].name for block in problem.blocks])
    return machine_blocks(model, problem)


def machine_blocks(model: Any, problem: Problem) -> list[Any]:
    """Return the Pyomo block of each machine. A lone machine is the model itself."""
    return list(model.machine.values()) if problem.is_fleet else [model]


def row_key(row: SideRow) -> Key:
    return (
        (row.constraint.name,)
        if row.constraint.period is None
        else (row.constraint.name, row.constraint.period)
    )


def side_rows(problem: Problem) -> tuple[dict[Key, SideRow], dict[Key, SideRow]]:
    """Return the rows of `at_most` and of `at_least`, by their index."""
    maxima = {row_key(row): row for row in problem.rows if row.sense > 0}
    return maxima, {row_key(row): row for row in problem.rows if row.sense < 0}

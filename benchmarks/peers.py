"""Each peer's best form of a model. A function prepares it, and returns the solve to be timed."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from mdp_lp.mdp.problem import Problem

Solve = Callable[[], float]


def _pairs(model: Any, every_action: bool = False) -> tuple[Any, Any]:
    mdp = Problem(model.with_changes({"horizon": 1}), every_action=every_action).blocks[0].mdp
    return mdp, mdp.all_pairs(0)


def quantecon(model: Any) -> Solve:
    """Sparse state-action pairs, with k = 0 or b. The caller's first run warms Numba up."""
    from quantecon.markov import DiscreteDP, backward_induction

    mdp, pairs = _pairs(model)
    parts = np.array_split(np.arange(len(pairs)), 10)
    matrix = sparse.csr_matrix(sparse.vstack([pairs.select(part).matrix() for part in parts]))
    action = np.unique(pairs.action, return_inverse=True)[1]
    with warnings.catch_warnings(action="ignore"):  # it warns that a discount of 1 is finite only
        peer = DiscreteDP(-pairs.amount("cost"), matrix, 1.0, pairs.state, action)
    return lambda: -float(mdp.start @ backward_induction(peer, model.horizon)[0][0])


def mdpsolver(model: Any) -> Solve:
    """Its default, modified policy iteration on every core, to about our accuracy.

    A solved model would start from its own answer, so each run gets a new one, made beforehand.
    """
    import mdpsolver

    mdp = Problem(model).blocks[0].mdp
    pairs, shape = mdp.all_pairs(0), (mdp.state_count, 4, -1)
    matrix, fresh = pairs.matrix(), [mdpsolver.model() for _ in range(8)]
    for peer in fresh:
        peer.mdp(
            discount=model.discount,
            rewards=(-pairs.amount("cost")).reshape(shape[:2]).tolist(),
            tranMatProbs=matrix.data.reshape(shape).tolist(),
            tranMatColumns=matrix.indices.reshape(shape).tolist(),
        )

    def solve() -> float:
        (peer := fresh.pop()).solve(tolerance=1e-6)
        return -float(peer.getValue(int(mdp.start.argmax())))

    return solve


def storm(model: Any) -> Solve:
    """A step-bounded multi-objective query, so that the periods need not be unrolled.

    A production model takes two steps a period, a decision and then chance. All the actions that
    lead to the same stock and condition then share one row of probabilities.
    """
    import stormpy

    mdp, pairs = _pairs(model)
    budget = model.constraints["budget"]
    amounts = {"cost": pairs.amount("cost"), "use": pairs.amount(budget.measure)}
    matrix, state, steps = pairs.matrix(), pairs.state, model.horizon
    if model.kind == "production":
        keys = np.stack([pairs.y, pairs.outcome, pairs.b > 0])
        _, first, cell = np.unique(keys, axis=1, return_index=True, return_inverse=True)
        choose = sparse.eye_array(len(first), format="csr")[cell]
        matrix = sparse.block_array([[None, choose], [matrix[first], None]], format="csr")
        state = np.append(state, mdp.state_count + np.arange(len(first)))
        amounts = {name: np.pad(own, (0, len(first))) for name, own in amounts.items()}
        steps *= 2

    entries = matrix.tocoo()
    builder = stormpy.SparseMatrixBuilder(force_dimensions=False, has_custom_row_grouping=True)
    groups = np.flatnonzero(np.diff(state, prepend=-1)).tolist()
    builder.add_next_values(
        entries.row.tolist(), entries.col.tolist(), entries.data.tolist(), groups
    )
    labels = stormpy.storage.StateLabeling(len(groups))
    labels.add_label("init")
    labels.add_label_to_state("init", start := int(mdp.start.argmax()))
    rewards = {
        name: stormpy.SparseRewardModel(optional_state_action_reward_vector=own.tolist())
        for name, own in amounts.items()
    }
    peer = stormpy.storage.SparseMdp(
        stormpy.SparseModelComponents(builder.build(), labels, rewards)
    )
    query = f'multi(R{{"cost"}}min=? [C<={steps}], R{{"use"}}<={budget.max} [C<={steps}])'
    formula = stormpy.parse_properties(query)[0]
    return lambda: float(stormpy.model_checking(peer, formula).at(start))


def textbook(model: Any) -> Solve:
    """The Pyomo model as a course would write it: quicksum, every k, and default HiGHS."""
    import pyomo.environ as pyo

    mdp, pairs = _pairs(model, every_action=True)
    cost, spend = pairs.amount("cost").tolist(), pairs.amount("maintenance_cost").tolist()
    into = pairs.matrix().T.tolil()
    out_of = [np.flatnonzero(pairs.state == s).tolist() for s in range(mdp.state_count)]
    periods, numbers = range(model.horizon), range(len(pairs))

    def solve() -> float:
        m = pyo.ConcreteModel()
        m.x = pyo.Var(periods, numbers, domain=pyo.NonNegativeReals)
        m.cost = pyo.Objective(expr=pyo.quicksum(cost[n] * m.x[t, n] for t, n in m.x))
        spent = pyo.quicksum(spend[n] * m.x[t, n] for t, n in m.x)
        m.budget = pyo.Constraint(expr=spent <= model.constraints["budget"].max)

        @m.Constraint(periods, range(mdp.state_count))
        def flow(m: Any, t: int, s: int) -> Any:
            leaving = pyo.quicksum(m.x[t, n] for n in out_of[s])
            if t == 0:
                return leaving == float(mdp.start[s])
            sources = zip(into.rows[s], into.data[s], strict=True)
            return leaving - pyo.quicksum(p * m.x[t - 1, n] for n, p in sources) == 0

        pyo.SolverFactory("highs").solve(m)
        return float(pyo.value(m.cost))

    return solve

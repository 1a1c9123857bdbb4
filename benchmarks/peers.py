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

    start = int(mdp.start.argmax())
    peer = stormpy.storage.SparseMdp(_components(matrix, state, amounts, init=start))
    query = f'multi(R{{"cost"}}min=? [C<={steps}], R{{"use"}}<={budget.max} [C<={steps}])'
    formula = stormpy.parse_properties(query)[0]
    return lambda: float(stormpy.model_checking(peer, formula).at(start))


def _components(matrix: Any, state: Any, amounts: dict[str, Any], **marked: int) -> Any:
    """A model in Storm's terms, from a row for each choice and the state that it belongs to."""
    import stormpy

    entries = matrix.tocoo()
    builder = stormpy.SparseMatrixBuilder(force_dimensions=False, has_custom_row_grouping=True)
    groups = np.flatnonzero(np.diff(state, prepend=-1)).tolist()
    builder.add_next_values(
        entries.row.tolist(), entries.col.tolist(), entries.data.tolist(), groups
    )
    labels = stormpy.storage.StateLabeling(len(groups))
    for label, number in marked.items():
        labels.add_label(label)
        labels.add_label_to_state(label, number)
    rewards = {
        name: stormpy.SparseRewardModel(optional_state_action_reward_vector=own.tolist())
        for name, own in amounts.items()
    }
    return stormpy.SparseModelComponents(
        builder.build(overridden_column_count=len(groups)), labels, rewards
    )


def storm_pomdp(model: Any) -> Solve:
    """The beliefs unfolded in full, with the periods unrolled. It takes no constraints.

    A period is a decision, which shows the rejects, and then demand. A sensor is read with the
    rejects, so the first reading must tell nothing. Its refinement to a gap is not used: on the
    baseline it returns an upper bound below its own lower one.
    """
    import stormpy
    import stormpy.pomdp

    evidence = Problem(model).beliefs.evidence
    mdp, pairs = _pairs(model.with_changes({"observation": None}), every_action=True)
    stocks, width, readings = mdp.stock_levels, mdp.conditions, evidence.readings
    shown = stocks * readings  # the counts and readings that a period can show
    rows = []
    for j, a, y, b, k in zip(pairs.j, pairs.a, pairs.y, pairs.b, pairs.k, strict=True):
        joints = evidence.outcomes(evidence.maintain[a, [j]], k if b else None).ravel()
        rows.append((joints[joints > 0], y * shown * width + np.flatnonzero(joints)))
    starts = np.cumsum([0, *(len(chances) for chances, _ in rows)])
    between = stocks * shown * width
    decide = sparse.csr_array(
        (*map(np.concatenate, zip(*rows, strict=True)), starts), (len(rows), between)
    )
    demand = sparse.kron(mdp.stock(0).matrix(), np.tile(np.eye(width), (shown, 1)), "csr")
    demand.eliminate_zeros()

    steps = [decide, demand] * model.horizon
    steps[-1] = np.ones((between, 1))
    matrix = sparse.block_diag(steps, "csr")
    each = mdp.state_count + between
    end = model.horizon * each
    matrix = sparse.hstack([sparse.csr_array((matrix.shape[0], mdp.state_count)), matrix])
    matrix = sparse.vstack([matrix, sparse.eye_array(1, end + 1, k=end)], "csr")
    own = np.append(pairs.state, mdp.state_count + np.arange(between))
    state = np.append(own + each * np.arange(model.horizon)[:, None], end)
    cost = np.append(np.tile(np.pad(pairs.amount("cost"), (0, between)), model.horizon), 0)
    components = _components(matrix, state, {"cost": cost}, init=int(mdp.start.argmax()), end=end)
    components.observability_classes = (np.arange(end + 1) // width).tolist()
    labels = stormpy.storage.ChoiceLabeling(len(state))
    rank = np.arange(len(state)) - np.searchsorted(state, state)
    for number in range(rank.max() + 1):
        labels.add_label(f"a{number}")
        labels.set_choices(
            f"a{number}", stormpy.BitVector(len(state), np.flatnonzero(rank == number).tolist())
        )
    components.choice_labeling = labels
    peer = stormpy.pomdp.make_canonic(stormpy.storage.SparsePomdp(components))
    formula = stormpy.parse_properties('Rmin=? [F "end"]')[0].raw_formula
    options = stormpy.pomdp.BeliefExplorationModelCheckerOptionsDouble(False, True)
    options.refine, options.size_threshold_init, options.gap_threshold_init = False, 10**9, 0
    checker = stormpy.pomdp.BeliefExplorationModelCheckerDouble
    return lambda: float(checker(peer, options).check(formula, []).upper_bound)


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

"""The method `lp`: solve the written-out LP, and read prices, values and a policy from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mdp_lp.arrays import Flags, Floats, Ints
from mdp_lp.control import Control
from mdp_lp.dp.induction import Optimum, optima, proved_bound
from mdp_lp.errors import Interrupted, SolverError
from mdp_lp.lp import policy as recovery
from mdp_lp.lp.compiled import ABSENT
from mdp_lp.lp.duals import FlowPrices, flow_prices
from mdp_lp.lp.highs import Answer, Highs
from mdp_lp.lp.written import Layout
from mdp_lp.results.result import EXCESS, GAP, OwnRow, Result

LOOSENING = 1e-6


def solve_written(layout: Layout, control: Control, warm_start: bool = True) -> Result:
    """With `aided`, dynamic programming gives simplex its first basis and proves the bound."""
    problem, listings = layout.written.problem, layout.written.listings
    proofs = optima(problem, np.zeros(len(problem.rows)), control) if warm_start else None
    hints = None if proofs is None else [best.actions for best in proofs]
    control.report("solving the LP")
    highs, answer = solve_occupancies(layout, hints, control)
    if answer.duals is None:
        assert hints is not None
        result = replace(
            policy_from_occupancy(layout, answer, hints), bound=answer.bound, searched=True
        )
        if isinstance(answer.stopped, KeyboardInterrupt):
            raise Interrupted(replace(result, status="limit"))
        return replace(result, status="limit" if answer.stopped else "optimal")

    duals = _duals_on_loosening(layout, highs, answer, control)
    senses = np.array([row.sense for row in problem.rows])
    multipliers = np.maximum(-senses * np.append(duals, 0)[layout.side], 0)
    if warm_start and multipliers.any():
        proofs = optima(problem, multipliers, control)
    prices = []
    for number, listing in enumerate(listings):
        hint = None if proofs is None else proofs[number].actions
        costs, allowed = _priced_costs(layout, number, multipliers, duals)
        prices.append(flow_prices(listing, costs, allowed, hint, control))

    result = policy_from_occupancy(layout, answer, [own.actions for own in prices], duals)
    bound = answer.objective
    if proofs is not None and not layout.edited:
        bound = proved_bound(problem, multipliers, proofs)
        if result.gap_to(bound) > GAP or not all(map(_same_values, prices, proofs)):
            raise SolverError(
                "The LP's values do not satisfy Bellman's equation: the model's costs or "
                "probabilities span more than HiGHS can resolve. Use the method decomposition."
            )
    return replace(
        result,
        known_cost=result.cost,
        bound=float(bound),
        multipliers=multipliers,
        flow_prices=[own.values for own in prices],
        trimmed=highs.trimmed,
    )


def solve_occupancies(
    layout: Layout, hints: Sequence[Ints] | None, control: Control
) -> tuple[Highs, Answer]:
    highs = Highs(layout.arrays)
    if hints is not None:
        rows, columns = (np.zeros(size, bool) for size in layout.arrays.matrix.shape)
        for listing, own, actions in zip(
            layout.written.listings, layout.occupancy, hints, strict=True
        ):
            columns[own[listing.chosen_by(actions)]] = True
        rows[layout.extra_rows] = True
        highs.start_from(columns, rows)
    return highs, highs.solve(control)


def policy_from_occupancy(
    layout: Layout, answer: Answer, greedy: Sequence[Ints], duals: Floats | None = None
) -> Result:
    """Return a policy which, followed exactly, costs what the LP says and keeps its rows."""
    written, arrays = layout.written, layout.arrays

    def earns(result: Result, tolerance: float) -> bool:
        if layout.edited:
            x = layout.point(result, answer.x)
            result = replace(result, known_cost=float(arrays.cost @ x + arrays.offset))
            if not _keeps_edits(layout, x):
                return False
        close = result.gap_to(answer.objective) <= tolerance
        return close and bool((result.excess <= tolerance).all())

    occupancies = [answer.x[columns] for columns in layout.occupancy]
    options = recovery.candidates(written.listings, occupancies, layout.passages(answer.x), greedy)
    result = recovery.first_earning(written.problem, options, answer.objective, earns)
    if not layout.edited:
        return result
    x = layout.point(result, answer.x)
    for variable, value in zip(layout.compiled.variables, x.tolist(), strict=True):
        variable.set_value(value, skip_validation=True)
    own_rows = []
    for row, number in zip(layout.own, layout.own_numbers, strict=True):
        dual = None if duals is None else 0.0 if number == ABSENT else float(duals[number])
        price = None if dual is None else layout.compiled.sense * dual + 0.0
        own_rows.append(OwnRow(row.name, float(row(exception=False) or 0), row.lb, row.ub, price))
    cost = float(arrays.cost @ x + arrays.offset)
    return replace(result, known_cost=cost, edited=True, own_rows=own_rows)


def _keeps_edits(layout: Layout, x: Floats) -> bool:
    arrays, rows = layout.arrays, layout.own_numbers[layout.own_numbers != ABSENT]
    matrix = arrays.matrix.tocsr()[rows]
    activity = matrix @ x
    room = (
        EXCESS * np.maximum(abs(matrix) @ np.abs(x), abs(matrix).max(axis=1).toarray())
        if len(rows)
        else 0
    )
    within = (activity >= arrays.row_lower[rows] - room) & (
        activity <= arrays.row_upper[rows] + room
    )
    return bool(
        within.all() and (x >= arrays.lower - EXCESS).all() and (x <= arrays.upper + EXCESS).all()
    )


def _duals_on_loosening(layout: Layout, highs: Highs, answer: Answer, control: Control) -> Floats:
    """Return the row duals. Where they are not unique, take those of loosening the bounds.

    At a kink, such as a budget of zero, HiGHS may give any price between the two slopes.
    """
    arrays, rows, duals = layout.arrays, layout.extra_rows, answer.row_duals
    binding = rows[duals[rows] != 0]
    extra_actions = sum(
        (used := answer.x[columns] > recovery.VISITED).sum() - len(np.unique(listing.node[used]))
        for listing, columns in zip(layout.written.listings, layout.occupancy, strict=True)
    )
    if extra_actions >= len(binding):
        return duals
    lower, upper = arrays.row_lower[rows], arrays.row_upper[rows]
    step = LOOSENING * abs(arrays.matrix.tocsr()[rows]).max(axis=1).toarray()
    highs.change_row_bounds(rows, lower - step, upper + step)
    loosened = highs.solve(control)
    bound = loosened.objective + np.abs(loosened.row_duals[rows]) @ step
    still_optimal = answer.objective - bound <= 0.1 * GAP * abs(answer.objective)
    return loosened.row_duals if still_optimal else duals


def _priced_costs(
    layout: Layout, number: int, multipliers: Floats, duals: Floats
) -> tuple[Floats, Flags]:
    """Return a block's pair costs with every other row priced in, and the pairs left allowed."""
    listing, columns, arrays = (
        layout.written.listings[number],
        layout.occupancy[number],
        layout.arrays,
    )
    block = listing.block
    prices = block.prices(multipliers)
    costs = listing.each(lambda pairs: pairs.priced(prices.at(pairs.t))) + listing.terminal
    if not layout.edited:
        return costs, np.ones(len(listing), bool)
    own = np.zeros(len(duals))
    rows = layout.own_numbers[layout.own_numbers != ABSENT]
    own[rows] = duals[rows]
    edits = (arrays.cost - arrays.matrix.T @ own)[columns] - listing.cost
    reduced = (arrays.cost - arrays.matrix.T @ duals)[columns]
    upper = arrays.upper[columns]
    held = ((reduced < 0) & np.isfinite(upper)) | ((reduced > 0) & (arrays.lower[columns] > 0))
    edits -= np.where(held, reduced, 0)  # a bound on a variable is a side row too
    has_choice = listing.leaving @ (1.0 * (upper > 0)) > 0
    allowed = (upper > 0) | ~has_choice[listing.node]
    return costs + edits / (block.count * np.maximum(block.discounts[listing.t], 1e-300)), allowed


def _same_values(prices: FlowPrices, proof: Optimum) -> bool:
    found, proved = (
        (prices.values, proof.values) if proof.gain is None else (prices.gain, proof.gain)
    )
    assert found is not None
    assert proved is not None
    floor = np.median(np.abs(proved)) + 1e-6 * np.abs(proved).max()
    return bool((np.abs(found - proved) <= GAP * (np.abs(proved) + floor) + 1e-300).all())

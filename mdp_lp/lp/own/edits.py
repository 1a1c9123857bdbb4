"""What a user changed in the LP, as arrays that outlive later changes to the Pyomo model.

At any prices of the rows, the edits are one more cost on each state-action pair. So an induction
proves a bound for the edited LP too: the least priced cost, and the least that the user's own
variables can add within their bounds.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mdp_lp.arrays import Flags, Floats, Ints
from mdp_lp.control import UNLIMITED, Control
from mdp_lp.dp.evaluation import evaluate_policy
from mdp_lp.dp.induction import Optimum, optimal_policy
from mdp_lp.dp.policy_iteration import gain_drift
from mdp_lp.lp.compiled import ABSENT
from mdp_lp.lp.highs import Arrays, Highs
from mdp_lp.lp.matrices import LpMatrices
from mdp_lp.lp.policy import followed_occupancy
from mdp_lp.lp.prices.by_lp import Side, SolvedLp
from mdp_lp.mdp.banned import BannedMdp, unless_forced
from mdp_lp.mdp.base import Quantity, StateActions, Tabulated
from mdp_lp.mdp.problem import Prices, Problem
from mdp_lp.mdp.wrapped import ListedMdp
from mdp_lp.model.constraint import Constraint
from mdp_lp.results.result import Result
from mdp_lp.tolerances import CANCELLATION, GAP, LAST_DIGITS, NO_DIFFERENCE, ROUNDING


class OwnRow(NamedTuple):
    """A Pyomo row that the user added. Its bounds are on its terms and `constant` together."""

    name: str
    number: int  # in the arrays, or ABSENT if it has no variable or no bound
    lower: float | None
    upper: float | None
    constant: float

    def bounds(self) -> Iterator[tuple[int, float]]:
        """Yield each sense and bound, so that sense · row ≤ sense · bound."""
        return ((s, b) for s, b in ((-1, self.lower), (1, self.upper)) if b is not None)


@dataclass(frozen=True, eq=False)
class Edits:
    """`x` and `duals` are those of a solution, once there is one. The arrays minimise."""

    problem: Problem
    machines: Sequence[LpMatrices]
    arrays: Arrays
    occupancy: Sequence[Ints]  # each machine's columns
    side_rows: Ints  # where the model's own rows lie
    rows: Sequence[OwnRow]
    variables: Mapping[int, str]  # the user's own, by column
    totals: Sequence[Constraint] = ()  # the measures that the rows may have been made from
    x: Floats = field(default_factory=lambda: np.zeros(0))
    duals: Floats | None = None

    @cached_property
    def own_cost(self) -> Floats:
        """What the user added to each column's cost."""
        own = self.arrays.cost.copy()
        for matrices, columns in zip(self.machines, self.occupancy, strict=True):
            own[columns] -= matrices.cost
        return own

    @cached_property
    def bounded(self) -> Ints:
        """The occupancies that the user bounded or fixed."""
        columns = np.concatenate(self.occupancy)
        return columns[(self.arrays.lower[columns] != 0) | np.isfinite(self.arrays.upper[columns])]

    @property
    def is_integer(self) -> bool:
        return self.arrays.integer is not None and bool(self.arrays.integer.any())

    @property
    def changes_objective(self) -> bool:
        return bool(self.own_cost.any() or self.arrays.offset)

    @property
    def is_empty(self) -> bool:
        parts = self.rows, self.variables, self.bounded
        return not (any(map(len, parts)) or self.changes_objective or self.is_integer)

    @cached_property
    def priced_rows(self) -> Ints:
        """The rows beyond those that make the occupancies a policy's."""
        numbers = np.append(self.side_rows, [row.number for row in self.rows]).astype(np.intp)
        return numbers[numbers != ABSENT]

    @cached_property
    def own_matrix(self) -> sparse.csr_array:
        """[own row, column]"""
        numbers = np.array([row.number for row in self.rows], np.intp)
        matrix = self.arrays.matrix.tocsr()[numbers].multiply((numbers != ABSENT)[:, None]).tocsr()
        matrix.eliminate_zeros()
        return matrix

    def values(self, x: Floats) -> Floats:
        return self.own_matrix @ x + [row.constant for row in self.rows]

    # Each bound of each row, the model's first, as the prices number them.

    @property
    def sides(self) -> list[Side]:
        rows = self.problem.rows
        sides = [Side(self.side_rows[[n]], row.sense) for n, row in enumerate(rows)]
        return sides + [
            Side(np.array([row.number]), sense, row.constant)
            for row in self.rows
            for sense, _ in row.bounds()
        ]

    @property
    def limits(self) -> Floats:
        own = [sense * bound for row in self.rows for sense, bound in row.bounds()]
        return np.append(self.problem.limits, own)

    @property
    def multipliers(self) -> Floats:
        assert self.duals is not None
        duals = np.append(self.duals, 0)
        return np.array([max(-side.sense * duals[side.rows[0]], 0.0) for side in self.sides])

    def solved_lp(self) -> SolvedLp:
        return SolvedLp(self.arrays, Highs(self.arrays), self.priced_rows, self)

    def proved_bound(self, arrays: Arrays, duals: Floats) -> float:
        return self.proof(duals, arrays, narrowed=False)[0]

    def followed(self, x: Floats, duals: Floats) -> Floats:
        best, x = self.proof(duals)[1], x.copy()
        for matrices, columns, optimum in zip(self.machines, self.occupancy, best, strict=True):
            x[columns] = followed_occupancy(matrices, x[columns], optimum.actions)
        return x

    # The pairs, and the policy's place among the columns.

    @cached_property
    def bans(self) -> dict[int, tuple[Flags, bool]]:
        """The columns that an own bound rules out, as it is the least that its row can be.

        With them comes whether that least is simply none of them.
        """
        arrays, bans, sides = self.arrays, {}, itertools.count(len(self.problem.rows))
        own = np.array(list(self.variables), np.intp)
        for place, row in enumerate(self.rows):
            coefficients = self.own_matrix[[place]].toarray()[0]
            for sense, bound in row.bounds():
                weights, number = sense * coefficients, next(sides)
                used = own[weights[own] != 0]
                ends = np.where(weights[used] > 0, arrays.lower[used], arrays.upper[used])
                least, above = (
                    [*(weights[used] * ends), sense * row.constant],
                    np.zeros(len(weights), bool),
                )
                for matrices, columns in zip(self.machines, self.occupancy, strict=True):
                    # Each period's occupancies have a known sum.
                    lowest = np.minimum.reduceat(weights[columns], matrices.starts[:-1])
                    mdp = matrices.mdp
                    least += list(lowest / (mdp.rate if mdp.stationary and mdp.rate else 1))
                    above[columns] = weights[columns] > lowest[matrices.t]
                if np.isfinite(least).all() and sense * bound - sum(least) <= ROUNDING / 100 * sum(
                    map(abs, least)
                ):
                    bans[number] = above, not any(least[len(used) + 1 :])
        return bans

    @cached_property
    def allowed(self) -> list[Flags]:
        """Each machine's pairs, less those that a ban, an own row or a bound leaves no room for."""
        by_zero = [flags for flags, is_zero in self.bans.values() if is_zero]
        plain = np.any([self.arrays.upper <= 0, *by_zero], axis=0)
        implied = np.any([plain, *(flags for flags, _ in self.bans.values())], axis=0)
        allowed = []
        for block, matrices, columns in zip(
            self.problem.blocks, self.machines, self.occupancy, strict=True
        ):
            flags, tiers = [], (matrices.by_stage(tier[columns]) for tier in (plain, implied))
            for pairs, first, second in zip(matrices.stages, *tiers, strict=True):
                by_model = block.mdp.counted(pairs) if isinstance(block.mdp, BannedMdp) else False
                # In a state that cannot keep them all, a bound of zero comes first.
                kept = unless_forced(pairs, first | by_model)
                flags.append(kept & unless_forced(pairs, second | ~kept))
            allowed.append(np.concatenate(flags))
        return allowed

    @cached_property
    def narrowed(self) -> Problem:
        machines = zip(self.machines, self.allowed, strict=True)
        return self.problem.with_blocks(
            [ListedMdp(m.mdp, m.stages, flags) for m, flags in machines]
        )

    def columns_of(self, block: int, pairs: StateActions) -> Ints:
        return self.occupancy[block][self.machines[block].positions(pairs)]

    def point(self, result: Result, x: Floats) -> Floats:
        """Return `x` with the occupancies that following the policy really gives."""
        x = x.copy()
        for number, (block, policy) in enumerate(result):
            x[self.occupancy[number]] = 0
            for pairs, _, occupancy in evaluate_policy(block.mdp, policy):
                np.add.at(x, self.columns_of(number, pairs), occupancy)
        return x

    def cost(self, x: Floats) -> float:
        return float(self.arrays.cost @ x + self.arrays.offset)

    def excess(self, x: Floats) -> float:
        """Return the most that an own row, a bound or a whole number is missed by, relatively."""
        arrays, values, sizes = self.arrays, self.values(x), abs(self.own_matrix) @ np.abs(x)
        misses = [0.0]
        for row, value, size in zip(self.rows, values, sizes, strict=True):
            for sense, bound in row.bounds():
                if (over := sense * (value - bound)) > 0:
                    misses.append(over / max(size, abs(bound - row.constant), abs(row.constant)))
        columns = np.append(self.bounded, list(self.variables)).astype(np.intp)
        nearest = np.clip(x, arrays.lower, arrays.upper)
        if arrays.integer is not None:
            columns = np.append(columns, np.flatnonzero(arrays.integer))
            nearest = np.where(arrays.integer, nearest.round(), nearest)
        columns = columns[x[columns] != nearest[columns]]
        size = np.maximum(np.abs(x), np.abs(nearest))[columns]
        return float(np.append(misses, np.abs(x - nearest)[columns] / size).max())

    # The proof.

    def priced(
        self, duals: Floats, arrays: Arrays | None = None, own_only: bool = False
    ) -> tuple[Floats, float]:
        """Return each column's cost with the rows and bounds priced in, and what those are worth.

        A user's own variable is taken at its better bound, and its worth counted too.
        """
        arrays, rows = arrays or self.arrays, self.priced_rows
        level = np.where(duals > 0, arrays.row_lower, arrays.row_upper)
        prices = np.zeros(len(duals))
        prices[rows] = np.where(np.isfinite(level), duals, 0)[rows]
        if own_only:
            prices[self.side_rows[self.side_rows != ABSENT]] = 0
        worth = prices[prices != 0] * level[prices != 0]
        cost = arrays.cost - arrays.matrix.T @ prices
        # A bound on an occupancy is a row too, and its reduced cost is its price.
        reduced = arrays.cost - arrays.matrix.T @ duals
        own = np.array(list(self.variables), np.intp)
        size = np.abs(arrays.cost[own]) + abs(arrays.matrix[:, own]).T @ np.abs(prices)
        reduced[own] = cost[own] * (np.abs(cost[own]) > NO_DIFFERENCE * size)
        end = np.where(reduced > 0, arrays.lower, arrays.upper)
        held = (reduced != 0) & np.isfinite(end) & ((reduced < 0) | (end > 0))
        held[own] = reduced[own] != 0
        cost[held] -= reduced[held]
        worth = np.append(worth, reduced[held] * end[held])
        noise = LAST_DIGITS * np.abs(worth).sum()
        matters = noise > GAP / 100 * abs(self.cost(self.x)) if len(self.x) else False
        return cost, float(worth.sum() + arrays.offset - (noise if matters else 0))

    def per_machine(self, number: int, figures: Floats) -> Floats:
        """Return a figure on the columns as one machine's, in each period's money."""
        matrices = self.machines[number]
        discounts = np.maximum(matrices.block.discounts[matrices.t], np.finfo(float).tiny)
        return figures[self.occupancy[number]] / (matrices.block.count * discounts)

    def proof(
        self,
        duals: Floats,
        arrays: Arrays | None = None,
        control: Control = UNLIMITED,
        narrowed: bool = True,
    ) -> tuple[float, list[Optimum]]:
        """Return the bound that the duals prove, and each machine's best policy at them."""
        cost, bound = self.priced(duals, arrays)
        best = []
        for number, matrices in enumerate(self.machines):
            mdp = self.narrowed.blocks[number].mdp
            if not narrowed:
                fixed = matrices.by_stage(self.arrays.upper[self.occupancy[number]] <= 0)
                unless_fixed = np.concatenate(list(map(unless_forced, matrices.stages, fixed)))
                mdp = ListedMdp(matrices.mdp, matrices.stages, unless_fixed)
            # The model's own cost is kept apart, since late periods may discount to nothing.
            extra = self.per_machine(number, cost - self.arrays.cost + self.own_cost)
            table = Tabulated(lambda pairs, m=matrices, extra=extra: extra[m.positions(pairs)])  # type: ignore[misc]
            prices = Prices([Quantity("cost"), Quantity(table)], np.ones((2, mdp.stages)))
            best.append(optimal_policy(mdp, prices, control, keep_values=True))
            bound += matrices.block.count * best[-1].objective
        return bound, best

    def flow_prices(self) -> Iterator[tuple[Floats, Floats | None]]:
        """Yield each machine's duals of `flow` in the LP as it is written, and its gains."""
        assert self.duals is not None
        bound, best = self.proof(self.duals, narrowed=False)
        if not np.isclose(bound, self.cost(self.x), 10 * GAP, CANCELLATION):
            best = self.proof(self.duals)[1]
        cost = self.priced(self.duals)[0]
        for matrices, optimum, columns in zip(self.machines, best, self.occupancy, strict=True):
            assert optimum.values is not None
            block = matrices.block
            values = (block.count * block.discounts[:, None] * optimum.values).flat[matrices.nodes]
            gain = None if optimum.gain is None else block.count * optimum.gain
            if gain is not None and (worse := gain_drift(matrices.stages[0], gain) > 0).any():
                # Enough of the gain is added that a step towards a worse one never looks good.
                net = (matrices.leaving - matrices.arriving).T
                regret = cost[columns] - gain[matrices.state] - net @ values
                values = values + gain * (regret[worse] / (net @ gain)[worse]).max(initial=0)
            yield values, gain

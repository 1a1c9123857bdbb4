"""What a method found, in the solvers' terms: a policy for each block, with its proof."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdp_lp.arrays import Floats
from mdp_lp.dp import evaluation
from mdp_lp.dp.induction import optima
from mdp_lp.mdp.base import Quantity
from mdp_lp.mdp.policy import Policy
from mdp_lp.mdp.problem import Block, Problem
from mdp_lp.mdp.side import SideConstraint
from mdp_lp.model.constraint import RATIOS
from mdp_lp.tolerances import CANCELLATION, EXCESS, GAP


@dataclass(frozen=True)
class UserRow:
    """A Pyomo row that the user added, in the user's sense."""

    name: str
    value: float
    lower: float | None
    upper: float | None
    price: float | None


class LpReading(NamedTuple):
    """What only the written-out LP gives."""

    flow_prices: Sequence[Floats]  # for each block
    trimmed: float  # the most probability that one column lost


class IntegerSearch(NamedTuple):
    searched: bool  # whether a MILP had to be solved
    relaxed_cost: float | None = None  # the LP's, beside a policy with one action a state


def status_after(stop: BaseException | None) -> str:
    """A solution never has the status "interrupted": it is raised, with the status "limit"."""
    return (
        "optimal"
        if stop is None
        else "interrupted"
        if isinstance(stop, KeyboardInterrupt)
        else "limit"
    )


@dataclass(frozen=True, eq=False)
class Result:
    """Figures are costs, whatever the user's sense."""

    problem: Problem
    policies: Sequence[Policy]
    bound: float | None = None
    multipliers: Floats | None = None  # of the problem's rows; a MILP has none
    status: str = "optimal"
    known_cost: float | None = None  # spares a forward pass, or counts an edited objective
    lp: LpReading | None = None
    search: IntegerSearch | None = None
    user_rows: Sequence[UserRow] | None = None  # None unless the user changed the Pyomo model
    notices: Sequence[str] = ()

    @property
    def edited(self) -> bool:
        return self.user_rows is not None

    def __iter__(self) -> zip[tuple[Block, Policy]]:
        return zip(self.problem.blocks, self.policies, strict=True)

    def with_proof(self, bound: float, multipliers: Floats) -> Result:
        proved = replace(self, bound=bound, multipliers=multipliers)
        vars(proved)["totals"] = self.totals  # the policies are the same, so spare a forward pass
        return proved

    @cached_property
    def totals(self) -> list[evaluation.Totals]:
        return [evaluation.totals(block.mdp, policy, block.quantities) for block, policy in self]

    @property
    def cost(self) -> float:
        return self.followed_cost if self.known_cost is None else self.known_cost

    @property
    def followed_cost(self) -> float:
        blocks = zip(self.problem.blocks, self.totals, strict=True)
        return sum(block.count * totals.cost for block, totals in blocks)

    @cached_property
    def usage(self) -> Floats:
        usage = np.zeros(len(self.problem.rows))
        for block, totals in zip(self.problem.blocks, self.totals, strict=True):
            usage[block.rows] += block.usage(totals.by_period)
        return usage

    @cached_property
    def excess(self) -> Floats:
        """How far each row is over its limit, relative to the size of the row's figures."""
        if not self.problem.rows:
            return np.zeros(0)
        over = np.maximum(self.usage - self.problem.limits, 0)
        size = np.abs(self.problem.limits)
        if (over > 1e-3 * EXCESS * size).any():
            # A limit of zero has no size of its own, so take that of the amounts that it counts.
            for block, policy in self:
                largest = np.zeros(block.weights.shape[1:])
                for t in range(block.mdp.stages):
                    pairs = block.mdp.pairs(t, *policy.rule(t)[:2])
                    largest[:, t] = [np.abs(pairs.measure(q)).max() for q in block.quantities]
                amounts = (np.abs(block.weights) * largest).max(
                    axis=(1, 2), initial=0
                ) * block.copies
                size[block.rows] = np.maximum(size[block.rows], 0.01 * amounts)
        return np.divide(over, size, out=np.zeros_like(over), where=over > 0)

    @property
    def feasible(self) -> bool:
        return bool((self.excess <= EXCESS).all())

    def gap_to(self, bound: float) -> float:
        """Return the relative distance of the cost above `bound`, and zero for mere rounding."""
        difference = self.cost - bound
        if difference <= 0:
            return 0.0
        size = max(abs(self.cost), abs(bound))
        if difference > GAP * size and difference <= CANCELLATION * self.magnitude:
            return 0.0
        return difference / size

    @cached_property
    def magnitude(self) -> float:
        """The size of the figures that the cost is summed from, which may cancel in it."""
        magnitude = 0.0
        for block, policy in self:
            for pairs, _, occupancy in evaluation.evaluate_policy(block.mdp, policy):
                amounts = np.abs(pairs.amount("cost"))
                weight = block.count * block.discounts[pairs.t]
                magnitude += weight * (amounts @ occupancy + 1e-3 * np.median(amounts))
        if self.multipliers is not None:
            magnitude += self.multipliers @ np.abs(self.problem.limits)
        return float(magnitude)

    @cached_property
    def duals(self) -> Sequence[Floats] | None:
        """Each block's flow prices [t, state]: the least priced cost to go."""
        if self.lp is not None:
            return self.lp.flow_prices
        if self.multipliers is None:
            return None
        return [o.values for o in optima(self.problem, self.multipliers) if o.values is not None]

    @cached_property
    def _measured(self) -> list[dict[Quantity, Floats]]:
        measured = []
        for block, policy in self:
            mdp = block.mdp
            names = [*mdp.measures, *mdp.cost_parts, *(p for r in mdp.ratios for p in RATIOS[r])]
            counted = [
                q
                for constraint in self.problem.side_constraints
                if constraint in block.side_constraints
                for q in constraint.quantities
            ]
            quantities = list(dict.fromkeys([*block.quantities, *map(Quantity, names), *counted]))
            totals = evaluation.totals(block.mdp, policy, quantities)
            measured.append(dict(zip(quantities, totals.by_period, strict=True)))
        return measured

    def by_period(self, block: int, quantity: Quantity) -> Floats | None:
        """Return one machine's expected amount in each period, if it has such a quantity."""
        return self._measured[block].get(quantity)

    def share(self, constraint: SideConstraint, block: int, quantity: Quantity) -> float:
        """Return one machine's part of a side constraint."""
        if constraint not in self.problem.blocks[block].side_constraints:
            return 0.0
        return float(self._measured[block][quantity][list(constraint.stages)].sum())

    def total(self, constraint: SideConstraint, quantity: Quantity) -> float:
        if constraint.block is not None:
            return self.share(constraint, constraint.block, quantity)
        blocks = enumerate(self.problem.blocks)
        return sum(block.count * self.share(constraint, n, quantity) for n, block in blocks)

    def value(self, constraint: SideConstraint) -> float | None:
        """Return the expected total, or the ratio, which has no value when nothing is counted."""
        part, *whole = (self.total(constraint, quantity) for quantity in constraint.quantities)
        if not whole:
            return part
        return part / whole[0] if whole[0] > 0 else None

    def price(self, constraint: SideConstraint) -> float | None:
        """Return the change in the user's objective per unit added to the bound."""
        rows = self.problem.rows_of(constraint)
        if self.multipliers is None or not rows:
            return None
        price = -sum(row.sense * self.multipliers[number] for number, row in rows)
        if constraint.stated.confidence:
            price = -price  # per unit of confidence, which tightens the row
        elif constraint.stated.is_ratio:
            price *= self.total(constraint, constraint.quantities[1])
        return float(self.problem.sign * price) + 0.0

"""A model reduced to what every method solves: blocks of one process each, tied by side rows.

A *line* is a constraint as it is reported: one for a sum, or one for each period. Each bound of
a line is a *row* of the LP, held here in the form  Σ weight · quantity ≤ limit.  Its multiplier
μ ≥ 0 is how much the least cost falls per unit added to that limit.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdp_lp.arrays import Floats, Ints
from mdp_lp.errors import InputError
from mdp_lp.kinds.production.arrays import ProductionMdp
from mdp_lp.kinds.production.model import FIXED_BY_MAINTENANCE, ProductionModel
from mdp_lp.kinds.table.model import TableModel
from mdp_lp.mdp.base import COST, Breach, Mdp, Quantity, Size, Weights
from mdp_lp.mdp.capped import Cap, CappedMdp
from mdp_lp.mdp.sparse import SparseMdp
from mdp_lp.model.base import Model
from mdp_lp.model.constraint import RATIOS, Constraint
from mdp_lp.model.fingerprint import fingerprint
from mdp_lp.model.fleet import FleetModel, MachineModel, Member, counts_towards

_DEPENDS_ON_K = (
    "cost",
    "quality_cost",
    "units_inspected",
    "defects_shipped",
    "outgoing_defect_rate",
)


class Scoped(NamedTuple):
    """A constraint, and the block that it is private to, or None if it sums over all."""

    name: str
    constraint: Constraint
    block: int | None = None


@dataclass(frozen=True, eq=False)
class SideConstraint:
    source: Scoped
    period: int | None
    stages: tuple[int, ...]
    lower: float | None
    upper: float | None

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def stated(self) -> Constraint:
        return self.source.constraint

    @property
    def block(self) -> int | None:
        return self.source.block

    @property
    def label(self) -> str:
        return self.name if self.period is None else f"{self.name}[{self.period}]"

    @cached_property
    def quantities(self) -> tuple[Quantity, ...]:
        """The measure, or a ratio's numerator and denominator."""
        constraint = self.source.constraint
        where = tuple(sorted(constraint.where.items()))
        parts = RATIOS[str(constraint.measure)] if constraint.is_ratio else (constraint.measure,)
        return tuple(Quantity(part, where) for part in parts)

    def rows(self) -> Iterator[SideRow]:
        confidence = self.source.constraint.confidence
        if confidence is not None:
            if confidence < 1:
                breach = Quantity(Breach(self.name))
                yield SideRow(self, "confidence", ((breach, 1.0),), 1 - confidence)
            return
        for side, bound in (("min", self.lower), ("max", self.upper)):
            if bound is not None and self.source.constraint.is_ratio:
                part, whole = self.quantities
                yield SideRow(self, side, ((part, 1.0), (whole, -bound)), 0.0)
            elif bound is not None:
                yield SideRow(self, side, ((self.quantities[0], 1.0),), bound)


@dataclass(frozen=True, eq=False)
class SideRow:
    """Σ terms over the line's periods is at least (`min`) or at most `bound`."""

    constraint: SideConstraint
    side: str
    terms: tuple[tuple[Quantity, float], ...]
    bound: float

    @property
    def sense(self) -> int:
        return -1 if self.side == "min" else 1


@dataclass(frozen=True, eq=False)
class Prices:
    """The weight of each quantity in each period, in that period's money."""

    quantities: Sequence[Quantity]
    table: Floats
    terminal: float = 1.0

    def at(self, t: int) -> Weights:
        weights = zip(self.quantities, self.table[:, t].tolist(), strict=True)
        return [(quantity, weight) for quantity, weight in weights if weight]


@dataclass(frozen=True, eq=False)
class Block:
    """One process, standing for `count` identical machines."""

    members: tuple[Member, ...]
    mdp: Mdp
    side_constraints: frozenset[SideConstraint]  # those that it counts towards
    quantities: tuple[Quantity, ...]  # the cost first, then all that its rows need
    rows: Ints
    weights: Floats  # [row, quantity, t], for one machine
    copies: Floats  # how many times each of its rows counts it

    @cached_property
    def count(self) -> int:
        return sum(member.copies for member in self.members)

    @cached_property
    def discounts(self) -> Floats:
        return self.mdp.discount ** np.arange(self.mdp.stages, dtype=float)

    def prices(self, multipliers: Floats, cost_weight: float = 1.0) -> Prices:
        """Return the priced cost of one machine, given the multipliers of all the rows."""
        per_machine = multipliers[self.rows] * self.copies / self.count
        table = np.tensordot(per_machine, self.weights, 1)
        if per_machine.any():
            table /= self.discounts
        table[0] += cost_weight
        return Prices(self.quantities, table, cost_weight)

    def usage(self, totals: Floats) -> Floats:
        """Return the block's part of each of its rows, from one machine's totals[quantity, t]."""
        usage: Floats = np.tensordot(self.weights, totals, 2) * self.copies
        return usage


class Problem:
    """`every_k` lists each number of inspections, and `one_action` does so where that matters.

    With `merge`, a fleet's identical machines share a block even if they go by different names.
    """

    def __init__(
        self,
        model: Model,
        constraints: Sequence[Scoped] | None = None,
        every_k: bool = False,
        one_action: bool = False,
        merge: bool = True,
    ) -> None:
        self.model = model
        self.is_fleet = isinstance(model, FleetModel)
        groups = _identical_members(model, merge)
        self.constraints = list(_constraints(model, groups) if constraints is None else constraints)
        self.stages = model.periods or 1
        self.side_constraints = [
            constraint for scoped in self.constraints for constraint in _lines(scoped, self.stages)
        ]
        self.rows = [row for constraint in self.side_constraints for row in constraint.rows()]
        self.limits = np.array([row.sense * row.bound for row in self.rows])
        if self.rows and model.discount ** (self.stages - 1) < 1e-200:
            raise InputError(
                f"discount = {model.discount} makes the last of {self.stages} periods count for "
                "under 1e-200, too little to price a constraint against: shorten the horizon"
            )
        self._row_number = {row: number for number, row in enumerate(self.rows)}
        self._rows_of: dict[SideConstraint, list[SideRow]] = {
            constraint: [] for constraint in self.side_constraints
        }
        for row in self.rows:
            self._rows_of[row.constraint].append(row)
        scopes: dict[int | None, list[SideConstraint]] = {None: []}
        for constraint in self.side_constraints:
            scopes.setdefault(constraint.block, []).append(constraint)
        self.blocks = [
            self._block(
                members,
                self._shared(scopes[None], first),
                scopes.get(number, []),
                every_k,
                one_action,
            )
            for number, (first, members) in enumerate(groups)
        ]
        maximises = all(block.mdp.maximises for block in self.blocks)
        self.sign = -1 if maximises else 1  # turns a cost into the user's figure

    @property
    def stationary(self) -> bool:
        return self.model.periods is None

    @property
    def period_states(self) -> int:
        return self.stages * sum(block.mdp.state_count for block in self.blocks)

    def rows_of(self, constraint: SideConstraint) -> list[tuple[int, SideRow]]:
        return [(self._row_number[row], row) for row in self._rows_of[constraint]]

    def size(self) -> Size:
        sizes = [(block.mdp.size(), block) for block in self.blocks]
        # A row for one period touches only that period's columns.
        side = sum(s.columns * b.weights.any(axis=1).sum() // self.stages for s, b in sizes)
        return Size(sum(s.columns for s, _ in sizes), sum(s.nonzeros for s, _ in sizes) + int(side))

    def _shared(self, side_constraints: list[SideConstraint], member: int) -> list[SideConstraint]:
        if not side_constraints or not isinstance(self.model, FleetModel):
            return side_constraints
        vocabulary = self.model.vocabularies[member]
        return [
            constraint
            for constraint in side_constraints
            if counts_towards(constraint.stated, vocabulary)
        ]

    def _block(
        self,
        members: tuple[Member, ...],
        shared: list[SideConstraint],
        own: list[SideConstraint],
        every_k: bool,
        one_action: bool,
    ) -> Block:
        side_constraints = shared + own
        rows = [row for constraint in side_constraints for row in self._rows_of[constraint]]
        quantities = tuple(dict.fromkeys([COST, *(q for row in rows for q, _ in row.terms)]))
        weights = np.zeros((len(rows), len(quantities), self.stages))
        for number, row in enumerate(rows):
            for quantity, weight in row.terms:
                weights[number, quantities.index(quantity), row.constraint.stages] += (
                    row.sense * weight
                )
        count = sum(member.copies for member in members)
        return Block(
            members,
            _mdp(members[0].model, side_constraints, every_k, one_action),
            frozenset(side_constraints),
            quantities,
            np.array([self._row_number[row] for row in rows], dtype=np.intp),
            weights,
            np.array([count if row.constraint.block is None else 1.0 for row in rows]),
        )


def _identical_members(model: Model, merge: bool) -> list[tuple[int, tuple[Member, ...]]]:
    """Return each set of identical machines, with the position of its first."""
    if not isinstance(model, FleetModel):
        assert isinstance(model, MachineModel)
        return [(0, (Member("", model, 1),))]
    groups: dict[str, tuple[int, list[Member]]] = {}
    for position, member in enumerate(model.members):
        key = fingerprint(member.model) if merge else member.name
        groups.setdefault(key, (position, []))[1].append(member)
    return [(position, tuple(members)) for position, members in groups.values()]


def constraints_of(model: Model, merge: bool = True) -> list[Scoped]:
    """Return the model's constraints, and then those that a fleet's machines keep alone."""
    return list(_constraints(model, _identical_members(model, merge)))


def _constraints(model: Model, groups: list[tuple[int, tuple[Member, ...]]]) -> Iterator[Scoped]:
    yield from (Scoped(name, constraint) for name, constraint in model.constraints.items())
    if isinstance(model, FleetModel):
        for number, (_, (first, *_)) in enumerate(groups):
            for name, constraint in first.model.constraints.items():
                yield Scoped(f"{first.name}.{name}", constraint, number)


def _lines(scoped: Scoped, stages: int) -> Iterator[SideConstraint]:
    constraint = scoped.constraint
    periods = constraint.periods or range(1, stages + 1)
    spans = [(p, (p,)) for p in periods] if constraint.each_period else [(None, tuple(periods))]
    for number, (period, span) in enumerate(spans):
        lower, upper = (
            bound[number] if isinstance(bound, tuple) else bound
            for bound in (constraint.min, constraint.max)
        )
        yield SideConstraint(scoped, period, tuple(p - 1 for p in span), lower, upper)


def _mdp(
    model: MachineModel, side_constraints: list[SideConstraint], every_k: bool, one_action: bool
) -> Mdp:
    base: Mdp
    if isinstance(model, ProductionModel):
        constraints = [constraint.stated for constraint in side_constraints]
        own = any(callable(c.measure) for c in constraints)
        capped = [c.measure for c in constraints if c.confidence]
        # Lemma 1 holds only while every row is affine in k and the policy may randomise.
        every_k |= own or "units_inspected" in capped
        every_k |= one_action and any(c.measure in _DEPENDS_ON_K for c in constraints)
        listed = own or any(measure not in FIXED_BY_MAINTENANCE for measure in capped)
        base = ProductionMdp(model, every_k, listed)
    else:
        assert isinstance(model, TableModel)
        base = SparseMdp(model)
    caps: dict[str, Cap] = {}
    for constraint in side_constraints:
        if confidence := constraint.stated.confidence:
            cap = Cap(
                constraint.name,
                constraint.quantities[0],
                {},
                constraint.period is not None,
                confidence == 1,
            )
            bounds = dict.fromkeys(constraint.stages, (constraint.lower, constraint.upper))
            caps.setdefault(constraint.name, cap).bounds.update(bounds)
    return CappedMdp(base, list(caps.values())) if caps else base

"""The sums from which the LPs are written, as Pyomo expressions."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression
from scipy import sparse

from mdp_lp.arrays import Flags, Floats, Ints
from mdp_lp.control import UNLIMITED, Control
from mdp_lp.dp.chain import closed_classes
from mdp_lp.mdp.base import COST, Mdp, StateActions
from mdp_lp.mdp.problem import Block, SideRow

Key = tuple[Any, ...]


def weighted_sum(weights: Floats, variables: Any) -> Any:
    """Return Σ weight·variable, built in one step: Python's `sum` is several times slower."""
    used = np.flatnonzero(weights)
    terms = zip(weights[used].tolist(), variables[used], strict=True)
    return LinearExpression(list(map(MonomialTermExpression, terms)))


def joined(sums: Iterable[Any]) -> Any:
    """Add weighted sums. A sum of nothing stays an expression, which Pyomo accepts in a row."""
    return LinearExpression([term for own in sums for term in own.args])


def as_array(variables: Any) -> Any:
    """Return an indexed variable's members, in the order of its index."""
    return np.fromiter(variables.values(), object, len(variables))


class LpMatrices:
    """A block's state-action pairs, period after period: the columns of its LP."""

    def __init__(
        self,
        block: Block,
        stages: Sequence[StateActions] | None = None,
        control: Control = UNLIMITED,
    ) -> None:
        self.block = block
        self.mdp: Mdp = block.mdp
        self.control = control
        self.stages = stages or [self.mdp.all_pairs(t) for t in range(self.mdp.stages)]
        self.starts = np.cumsum([0, *map(len, self.stages)])
        self.t = np.repeat(np.arange(len(self.stages)), np.diff(self.starts))
        self.state = np.concatenate([pairs.state for pairs in self.stages])
        self.action = np.concatenate([pairs.action for pairs in self.stages])
        # Nodes are the (t, state) that exist: the flow rows.
        self.nodes, self.node = np.unique(
            self.t * self.mdp.state_count + self.state, return_inverse=True
        )

    def __len__(self) -> int:
        return len(self.state)

    def pair_keys(self) -> list[Key]:
        return [key for pairs in self.stages for key in pairs.keys()]  # noqa: SIM118

    def node_keys(self) -> list[Key]:
        return [k for m in self.stages for k in self.mdp.state_keys(m.t, m.groups.labels)]

    def each(self, figure: Callable[[StateActions], Floats]) -> Floats:
        return np.concatenate([figure(pairs) for pairs in self.stages])

    def by_stage(self, figures: Floats) -> list[Floats]:
        return np.split(figures, self.starts[1:-1])

    def chosen_by(self, actions: Ints) -> Flags:
        chosen: Flags = actions[self.t, self.state] == self.action
        return chosen

    @cached_property
    def start(self) -> Floats:
        t, state = np.divmod(self.nodes, self.mdp.state_count)
        return np.where(t == 0, self.mdp.start[state], 0.0)

    @cached_property
    def leaving(self) -> sparse.csr_array:
        """[node, pair]: 1 where the pair is an action of that node."""
        pairs = np.arange(len(self))
        return sparse.csr_array(
            (np.ones(len(self)), (self.node, pairs)), (len(self.nodes), len(self))
        )

    @cached_property
    def arriving(self) -> sparse.csr_array:
        """[node, pair]: the probability that the pair leads to that node."""
        if self.mdp.stationary:
            return sparse.csr_array(self.stages[0].matrix().T)
        blocks = [sparse.csr_array((len(self.stages[0].groups.labels), 0))]
        for pairs, following in zip(self.stages, self.stages[1:], strict=False):
            self.control.check()
            blocks.append(sparse.csr_array(pairs.matrix().T)[following.groups.labels])
        blocks.append(sparse.csr_array((0, len(self.stages[-1]))))
        return sparse.csr_array(sparse.block_diag(blocks, format="csr"))

    @cached_property
    def terminal(self) -> Floats:
        """Each pair's expected terminal cost, in its own period's money."""
        terminal = np.zeros(len(self))
        if self.mdp.terminal.any():
            expected = self.stages[-1].expect(self.mdp.terminal)
            terminal[self.starts[-2] :] = self.mdp.discount * expected
        return terminal

    @cached_property
    def period_cost(self) -> Floats:
        return self.each(lambda pairs: pairs.measure(COST)) + self.terminal

    @cached_property
    def cost(self) -> Floats:
        """Each pair's coefficient in the objective."""
        return self.block.count * self.block.discounts[self.t] * self.period_cost

    def row(self, row: SideRow) -> Floats:
        """Return each pair's coefficient in a side row."""
        coefficients = np.zeros(len(self))
        copies = self.block.count if row.constraint.block is None else 1
        for t in row.constraint.stages:
            coefficients[self.starts[t] : self.starts[t + 1]] = self.stages[t].priced(row.terms)
        return copies * coefficients

    @cached_property
    def gain_may_vary(self) -> bool:
        """Whether the best long-run average may depend on the start.

        It does not if one class of states communicates and every policy ends up in it.
        """
        if not self.mdp.averages:
            return False
        label, closed = closed_classes(self.leaving @ self.arriving.T)
        if len(closed) > 1:
            return True
        outside = label != closed[0]
        while outside.any():
            stays = (self.arriving.T @ (1.0 * ~outside)) == 0
            can_stay = outside & (self.leaving @ (1.0 * stays) > 0)
            if can_stay.sum() == outside.sum():
                return True
            outside = can_stay
        return False


class Sums:
    """The rows of a sparse matrix as sums of variables, looked up by key."""

    def __init__(
        self, keys: Sequence[Key], matrix: sparse.csr_array, variables: Any, control: Control
    ) -> None:
        self._number = {key: number for number, key in enumerate(keys)}
        self._matrix, self._variables, self._control = matrix, variables, control

    def __getitem__(self, key: Key) -> Any:
        self._control.check()
        number, matrix = self._number[key], self._matrix
        entries = slice(matrix.indptr[number], matrix.indptr[number + 1])
        return weighted_sum(matrix.data[entries], self._variables[matrix.indices[entries]])

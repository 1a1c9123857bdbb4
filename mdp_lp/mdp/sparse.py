"""A table model as a process: its pairs are already listed, in a sparse matrix."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mdp_lp.arrays import Columns, Flags, Floats, Groups, Ints
from mdp_lp.kinds.table.model import TableModel
from mdp_lp.kinds.table.transitions import Pairs
from mdp_lp.mdp.base import NO_ACTION, Mdp, Size, StateActions
from mdp_lp.model.fields import normalised


class SparseMdp(Mdp):
    def __init__(self, model: TableModel) -> None:
        super().__init__(model.periods, model.discount)
        self.table = table = model.transitions
        self.state_count = len(table.states)
        self.maximises = table.maximises
        self.measures = (*table.measures, "visits")
        self.last_rows: tuple[Pairs, Ints, sparse.csr_array] | None = None
        self.start = normalised(table.by_state(model.start) if model.start else table.has_action(1))
        self.terminal = (-1 if self.maximises else 1) * table.by_state(model.terminal)

    @cached_property
    def labels(self) -> Columns:
        table = self.table
        return {"state": np.array(table.states, object), "action": np.array(table.actions, object)}

    def _positions(self, t: int, state: Ints, action: Ints) -> Ints:
        pairs, width = self.table.pairs(t + 1), len(self.table.actions)
        if len(pairs.state) == self.state_count * width:
            return state * width + action
        found = np.searchsorted(pairs.state * width + pairs.action, state * width + action)
        return np.minimum(found, len(pairs.state) - 1)

    def pairs(self, t: int, state: Ints, action: Ints) -> SparsePairs:
        return SparsePairs(self, t, self._positions(t, state, action))

    def all_pairs(self, t: int) -> SparsePairs:
        return SparsePairs(self, t, slice(None))

    def is_listing(self, pairs: StateActions) -> bool:
        return isinstance(pairs, SparsePairs) and isinstance(pairs.positions, slice)

    def size(self) -> Size:
        stages = [self.table.pairs(t + 1) for t in range(self.stages)]
        columns = sum(len(pairs.state) for pairs in stages)
        return Size(columns, columns + sum(pairs.matrix.nnz for pairs in stages))

    def state_columns(self, state: Ints) -> Columns:
        return {"state": self.labels["state"][state]}

    def action_columns(self, action: Ints, named: bool = True) -> Columns:
        return {"action": self.labels["action"][action]}

    def action_codes(self, t: int, state: Ints, columns: Columns) -> Ints:
        numbers = {label: number for number, label in enumerate(self.table.actions)}
        action = np.array([numbers.get(label, NO_ACTION) for label in columns["action"]], np.intp)
        found = self.pairs(t, state, np.maximum(action, 0))
        return np.where((found.state == state) & (found.action == action), action, NO_ACTION)


class SparsePairs(StateActions):
    mdp: SparseMdp

    def __init__(self, mdp: SparseMdp, t: int, positions: Ints | slice) -> None:
        self.table_pairs: Pairs = mdp.table.pairs(t + 1)
        self.positions = positions
        self._drawn: Ints | None = None
        super().__init__(
            mdp, t, self.table_pairs.state[positions], self.table_pairs.action[positions]
        )

    @cached_property
    def groups(self) -> Groups:
        return self.table_pairs.groups if isinstance(self.positions, slice) else Groups(self.state)

    def amount(self, name: str) -> Floats:
        if name == "visits":
            return np.ones(len(self))
        if name == "cost" and self.mdp.maximises:
            return -self.amount("reward")
        name = self.mdp.table.measure_called(name)
        if self._drawn is not None:
            return self.table_pairs.amounts[name][self._drawn]
        return self.table_pairs.expected[name][self.positions]

    def matches(self, key: str, labels: tuple[Any, ...]) -> Flags:
        wanted = set(map(str, labels))
        mask = np.array([label in wanted for label in self.mdp.labels[key]])
        return mask[self.state if key == "state" else self.action]

    def matrix(self) -> sparse.csr_array:
        matrix = self.table_pairs.matrix[self.positions].copy()
        matrix.sum_duplicates()
        return matrix

    @cached_property
    def _rows(self) -> sparse.csr_array:
        if isinstance(self.positions, slice):
            return self.table_pairs.matrix
        # Gathering rows costs more than multiplying by them, and a policy often repeats its rule.
        last = self.mdp.last_rows
        if (
            last is None
            or last[0] is not self.table_pairs
            or not np.array_equal(last[1], self.positions)
        ):
            last = self.mdp.last_rows = (
                self.table_pairs,
                self.positions,
                self.table_pairs.matrix[self.positions],
            )
        return last[2]

    def expect(self, values: Floats) -> Floats:
        expected: Floats = (self._rows @ values.T).T
        return expected

    def advance(self, mass: Floats) -> Floats:
        after: Floats = self._rows.T @ mass
        return after

    def draw(self, rng: np.random.Generator) -> tuple[StateActions, Ints]:
        matrix = self.table_pairs.matrix
        entry = matrix.indptr[:-1][self.positions].astype(np.intp)
        last = matrix.indptr[1:][self.positions] - 1
        left = rng.random(len(entry))
        walking = np.arange(len(entry))
        while len(walking):
            left[walking] -= matrix.data[entry[walking]]
            walking = walking[(left[walking] >= 0) & (entry[walking] < last[walking])]
            entry[walking] += 1
        played = SparsePairs(self.mdp, self.t, self.positions)
        played._drawn = entry
        return played, matrix.indices[entry].astype(np.intp)

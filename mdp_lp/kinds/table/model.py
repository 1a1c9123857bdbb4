"""The table model: its keys, its equations, and its arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mdp_lp.arrays import Floats, Ints, normalised
from mdp_lp.errors import InputError
from mdp_lp.kinds.table.equations import TableEquations
from mdp_lp.mdp.base import Mdp, Needs
from mdp_lp.mdp.sparse import SparseMdp
from mdp_lp.model.sparse_table import SparseTable


class TableModel(TableEquations):
    """Made by `load`, `to_table`, or one of the `from_` functions."""

    def to_frame(self) -> pd.DataFrame:
        """Return the transitions with the columns of a transitions file."""
        table = self.transitions
        states, actions = np.array(table.states, object), np.array(table.actions, object)
        frames = []
        for period in range(1, (self.periods or 1) + 1) if table.periods else [1]:
            pairs = table.pairs(period)
            pair = np.repeat(np.arange(len(pairs.state)), np.diff(pairs.matrix.indptr))
            columns: dict[str, Any] = {"period": period} if table.periods else {}
            columns |= {"state": states[pairs.state[pair]], "action": actions[pairs.action[pair]]}
            columns |= {
                "next_state": states[pairs.matrix.indices],
                "probability": pairs.matrix.data,
            }
            frames.append(pd.DataFrame(columns | dict(pairs.amounts)))
        return pd.concat(frames, ignore_index=True)

    def to_quantecon(self) -> tuple[Floats, sparse.csr_matrix, float, Ints, Ints]:
        """Return (R, Q, beta, s_indices, a_indices) for DiscreteDP. A cost is a negative R."""
        table = self.transitions
        if table.periods:
            raise InputError("QuantEcon's arrays have no periods, and these transitions do")
        pairs = table.pairs(1)
        reward = pairs.expected["reward"].copy() if table.maximises else -pairs.expected["cost"]
        matrix = sparse.csr_matrix(pairs.matrix, copy=True)
        matrix.sum_duplicates()
        return reward, matrix, self.discount, pairs.state.copy(), pairs.action.copy()

    def _arrays(self, needs: Needs) -> Mdp:
        rows = self.transitions
        table = SparseTable(
            {"state": np.array(rows.states, object)},
            {"action": np.array(rows.actions, object)},
            rows.pairs,
            normalised(rows.by_state(self.start) if self.start else rows.has_action(1)),
            rows.by_state(self.terminal),
            rows.measures,
        )
        return SparseMdp(self, table)

"""What a table adds to the analyses and displays."""

from __future__ import annotations

from typing import Any

from mdp_lp.kinds.base import Kind
from mdp_lp.kinds.table.columns import ends_column
from mdp_lp.kinds.table.model import TableModel
from mdp_lp.kinds.table.reader import read_transitions


class TableKind(Kind):
    model_class = TableModel
    model: TableModel
    table_readers = {"transitions": read_transitions}  # noqa: RUF012

    without_plans = "these comparisons need production models: a table has no maintenance to plan"
    without_properties = (
        "these properties are about stock and machine conditions, which a table model lacks"
    )

    def description(self) -> tuple[str, dict[str, Any]]:
        table = self.model.transitions
        sentence = (
            f"It has {len(table.states):,} states, {len(table.actions):,} actions, and the "
            f"measures {', '.join(table.measures)}."
        )
        if column := ends_column(table, self.model.ends):
            sentence += f" The rows marked under {column} end the process."
        return sentence, {"start": self.model.start, "terminal": self.model.terminal}

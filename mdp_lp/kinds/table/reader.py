"""A table of transitions, from a file or a DataFrame."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mdp_lp import limits
from mdp_lp.arrays import Ints
from mdp_lp.errors import InputError
from mdp_lp.kinds.table.model import TableModel
from mdp_lp.kinds.table.transitions import EVERY_PERIOD, Rows, Transitions
from mdp_lp.spreadsheet.headings import heading_key
from mdp_lp.spreadsheet.sheet import Source, read_sheet

_REQUIRED = ("state", "action", "next_state", "probability")
_KNOWN = (*_REQUIRED, "period", "cost", "reward")


def from_frame(transitions: pd.DataFrame, **keys: Any) -> TableModel:
    """Return a table model from a DataFrame with the columns of a transitions file.

    `keys` are those of a model file: `horizon`, `discount`, `start`, `terminal`, `constraints`.
    """
    return TableModel(transitions=read_transitions(transitions), **keys)


def read_transitions(source: Source, encoding: str | None = None) -> Transitions:
    sheet = read_sheet(source, _KNOWN, encoding)
    if "cost" in sheet and "reward" in sheet:
        raise InputError(
            "it has both cost and reward: rename the one that is only a measure", sheet.source
        )
    objective = "reward" if "reward" in sheet else "cost"
    sheet.require(*_REQUIRED, objective)

    amounts = {objective: sheet.numbers(objective, required=False)}
    flags = {}
    for name in sheet.headings:
        if heading_key(name) in map(heading_key, _KNOWN):
            continue
        if (marks := sheet.truths(name)) is not None:
            flags[name] = marks
        if sheet.holds_numbers(name):
            amounts[name] = sheet.numbers(name, required=False)
        elif marks is None:
            sheet.notice(f"the column {name} does not hold numbers, so it is not a measure")
    period = np.full(len(sheet), float(EVERY_PERIOD))
    if "period" in sheet:
        period = np.nan_to_num(sheet.whole_numbers("period", 1, required=False), nan=EVERY_PERIOD)
        sheet.reject("period", period > limits.HORIZON, f"the limit is {limits.HORIZON:,}")
    state, states = pd.factorize(
        np.concatenate([sheet.labels("state"), sheet.labels("next_state")])
    )
    action, actions = pd.factorize(sheet.labels("action"))
    probability = sheet.numbers("probability", required=False)
    sheet.check()

    def place(rows: Ints) -> str:
        shown = ", ".join(map(str, sheet.rows[rows[:8]])) + ", …" * (len(rows) > 8)
        return f"row{'s' * (len(rows) > 1)} {shown}"

    source_state, next_state = state.reshape(2, -1)
    rows = Rows(
        list(states),
        list(actions),
        period.astype(np.intp),
        source_state,
        action,
        next_state,
        probability,
        amounts,
        place,
        flags,
    )
    return Transitions(rows, sheet.source, sheet.notices)

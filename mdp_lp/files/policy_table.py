"""Tables of states and actions that users write: a policy to evaluate, or a fleet's states."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mdp_lp.arrays import Columns, Floats, Ints
from mdp_lp.mdp.base import NO_ACTION, Mdp
from mdp_lp.mdp.capped import CappedMdp
from mdp_lp.mdp.policy import DecisionRule
from mdp_lp.mdp.problem import Problem
from mdp_lp.model.fields import SILENT_ROUNDING, rounding_allowance
from mdp_lp.results.tables import MACHINE_NAME
from mdp_lp.spreadsheet.sheet import Sheet, Source, read_sheet

_HEADINGS = (
    *(MACHINE_NAME, "period", "inventory", "machine", "maintenance", "produce", "inspect"),
    *("state", "action", "probability"),
)


def read_state_table(source: Source, encoding: str | None = None) -> Sheet:
    return read_sheet(source, _HEADINGS, encoding)


def by_machine(sheet: Sheet, names: list[str]) -> Iterator[Sheet]:
    """Yield the rows of each named machine of a fleet."""
    sheet.require(MACHINE_NAME)
    number = pd.Index(names).get_indexer(sheet.labels(MACHINE_NAME))
    sheet.reject(MACHINE_NAME, number < 0, "the fleet has no machine of this name")
    sheet.check()
    return (sheet.select(number == own) for own in range(len(names)))


def state_numbers(sheet: Sheet, mdp: Mdp) -> Ints:
    known = mdp.state_columns(np.arange(mdp.state_count))
    given: Columns = {}
    for name, labels in known.items():
        sheet.require(name)
        if labels.dtype == object:
            known[name] = np.array([label.strip() for label in labels], object)
            given[name] = sheet.labels(name)
        else:
            known[name] = _rounded(labels)
            finite = sheet.labels(name, required=False) != "inf"  # an amount used past its cap
            given[name] = np.full(len(sheet), np.inf)
            given[name][finite] = _rounded(sheet.select(finite).numbers(name))
        sheet.check()
        sheet.reject(
            name, ~pd.Index(given[name]).isin(known[name]), f"the model has no such {name}"
        )
    sheet.check()
    index = pd.MultiIndex.from_arrays(list(known.values()))
    numbers: Ints = index.get_indexer(pd.MultiIndex.from_arrays(list(given.values())))
    return numbers


def _rounded(numbers: Floats) -> Floats:
    """Spreadsheets keep fifteen digits, so amounts are matched on fewer."""
    distinct, place = np.unique(numbers, return_inverse=True)
    return np.array([float(f"{number:.13g}") for number in distinct.tolist()])[place]


def read_rules(sheet: Sheet, problem: Problem) -> list[dict[int, DecisionRule]]:
    """Return each block's rules by period. Rows with no period apply in every period."""
    names = [block.members[0].name for block in problem.blocks]
    parts = by_machine(sheet, names) if problem.is_fleet else [sheet]
    return [_rules(own, block.mdp) for own, block in zip(parts, problem.blocks, strict=True)]


def _rules(sheet: Sheet, mdp: Mdp) -> dict[int, DecisionRule]:
    if not len(sheet):
        return {}
    # A policy may ignore the amount used, and is then the same at every amount.
    plain = mdp.uncapped
    used = mdp.state_columns(np.zeros(1, int)).keys() - plain.state_columns(np.zeros(1, int))
    lifted = plain is not mdp and not any(n in sheet and not sheet.blank(n).all() for n in used)
    reader = plain if lifted else mdp
    state, actions = state_numbers(sheet, reader), _action_columns(sheet, mdp)
    probability = sheet.numbers("probability") if "probability" in sheet else np.ones(len(sheet))
    if "probability" in sheet:
        sheet.reject("probability", probability < 0, "give a number from 0 to 1")
    period = np.full(len(sheet), np.nan)
    if "period" in sheet:
        period = sheet.whole_numbers("period", 1, required=False)
        last = (
            "an infinite horizon has no periods" if mdp.stationary else f"the last is {mdp.stages}"
        )
        sheet.reject("period", period > mdp.stages, last)
    sheet.check()

    rules, by_period = {}, pd.Series(period).groupby(period).indices
    timeless, first_column = np.flatnonzero(np.isnan(period)), next(iter(actions))
    for t in range(mdp.stages):
        own = by_period.get(t + 1, timeless[:0])
        rows = np.append(own, timeless[~np.isin(state[timeless], state[own])])
        action = reader.action_codes(t, state[rows], {k: v[rows] for k, v in actions.items()})
        total = np.bincount(state[rows], probability[rows])[state[rows]]
        allowance = rounding_allowance(np.bincount(state[rows])[state[rows]])
        repeated = pd.MultiIndex.from_arrays([state[rows], action]).duplicated()
        for wrong, remedy in (
            (action == NO_ACTION, _not_allowed(actions)),
            (repeated & (action != NO_ACTION), "an earlier row has this state and action"),
            (abs(total - 1) > allowance, "this state's rows need probabilities that sum to 1"),
        ):
            if wrong.any():
                sheet.reject(first_column, np.isin(np.arange(len(sheet)), rows[wrong]), remedy)
        sheet.check()
        if (abs(total - 1) > SILENT_ROUNDING).any():
            sheet.notice("rounded probabilities were rescaled to sum to 1")
        rule = DecisionRule(state[rows], action, probability[rows]).select(probability[rows] > 0)
        if lifted:
            assert isinstance(mdp, CappedMdp)
            levels = mdp.levels(t)
            states = (rule.state[:, None] * mdp.level_count + levels).ravel()
            rule = DecisionRule(
                states, rule.action.repeat(len(levels)), rule.probability.repeat(len(levels))
            )
        rules[t] = rule
    return rules


def _not_allowed(actions: Columns) -> str:
    if "action" in actions:
        return "the state has no such action in this period"
    return (
        "the action is not allowed: name one of the model's maintenance actions, produce no more "
        "than the capacity and batch limit allow, and inspect no more than is produced"
    )


def _action_columns(sheet: Sheet, mdp: Mdp) -> Columns:
    columns: Columns = {}
    for name, example in mdp.action_columns(np.zeros(1, int)).items():
        sheet.require(name)
        if example.dtype == object:
            columns[name] = sheet.labels(name)
        else:
            columns[name] = np.nan_to_num(sheet.whole_numbers(name)).clip(0, 1e9).astype(np.intp)
    return columns

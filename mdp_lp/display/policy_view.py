"""A policy for people: the paper's grids when it is small, and a few sentences when it is large."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mdp_lp.arrays import Ints
from mdp_lp.display.document import Bullets, Paragraph, Parts, Table, percent, spelt, table
from mdp_lp.dp.evaluation import evaluate_policy
from mdp_lp.kinds.production.arrays import ProductionMdp
from mdp_lp.kinds.production.rules import counted, equal_periods, rules
from mdp_lp.mdp.base import NO_ACTION, Mdp
from mdp_lp.mdp.capped import CappedMdp
from mdp_lp.mdp.policy import Policy

WHOLE = "--out DIR writes it all"
_MOST_GRIDS = 8
_MOST_RULES = 12


def policy_parts(mdp: Mdp, policy: Policy) -> Parts:
    base = mdp.uncapped
    if not isinstance(base, ProductionMdp):
        yield from _table_policy(mdp, policy)
        return
    as_grids = base.levels <= 21 and base.conditions <= 5
    if isinstance(mdp, CappedMdp) and mdp.meters:
        yield Paragraph(
            "The action also depends on how much of each cap has been used so far.", "note"
        )
        views = _views_by_amount(mdp, policy, _MOST_GRIDS + 1 if as_grids else 2)
    else:
        views = [
            (
                _periods(mdp, periods),
                policy.actions[periods[0] - 1],
                _mixed(policy, periods[0] - 1),
            )
            for periods in equal_periods(policy)
        ]
    shown = views[: _MOST_GRIDS if as_grids else 1]
    if as_grids:
        yield Paragraph(
            "Rows are the stock, and columns the machine's condition (0 is new).", "note"
        )
    for title, actions, mixed in shown:
        if as_grids:
            yield Table(_grid(base, actions, mixed), title)
        else:
            yield Paragraph(f"{title}:")
            yield from rule_parts(rules(base, actions))
    if as_grids and any(len(mixed) for *_, mixed in shown):
        yield Paragraph(
            "* This state randomises, as listed below; its likeliest action is shown.", "note"
        )
    if len(views) > len(shown):
        yield Paragraph(f"The policy goes on with other rules: {WHOLE}.", "note")


def rule_parts(sentences: list[str]) -> Parts:
    more = len(sentences) - _MOST_RULES
    yield Bullets(
        sentences if more <= 1 else [*sentences[:_MOST_RULES], f"… and {more} more rules"]
    )


def _periods(mdp: Mdp, periods: list[int]) -> str:
    return "Every period" if mdp.stationary else counted("Period", periods)


def _mixed(policy: Policy, t: int) -> Ints:
    return policy.mixed[t].state if t in policy.mixed else np.zeros(0, int)


def _views_by_amount(mdp: CappedMdp, policy: Policy, most: int) -> list[tuple[str, Ints, Ints]]:
    """Return a view for each period and set of amounts used that the policy reaches."""
    views = []
    for pairs, _, occupancy in evaluate_policy(mdp, policy):
        t, count = pairs.t, mdp.level_count
        alike: dict[bytes, list[int]] = {}
        for level in np.unique(pairs.state[occupancy > 0] % count).tolist():
            mixing = level if (_mixed(policy, t) % count == level).any() else -1
            alike.setdefault(
                np.append(policy.actions[t, level::count], mixing).tobytes(), []
            ).append(level)
        for levels in alike.values():
            columns = mdp.state_columns(np.array(levels))
            amounts = zip(*(columns[f"{name}_used"] for name in mdp.meters), strict=True)
            used = "; ".join(
                " and ".join("over" if np.isinf(a) else spelt(a) for a in own) for own in amounts
            )
            mixed = _mixed(policy, t)
            title = f"Period {t + 1}, {' and '.join(mdp.meters)} used: {used}"
            views.append(
                (
                    title,
                    policy.actions[t, levels[0] :: count],
                    mixed[mixed % count == levels[0]] // count,
                )
            )
        if len(views) >= most:
            break
    return views


def _grid(mdp: ProductionMdp, actions: Ints, mixed: Ints) -> pd.DataFrame:
    columns = {("stock", ""): np.arange(mdp.levels).astype(str).astype(object)}
    for name, column in mdp.action_columns(np.maximum(actions, 0)).items():
        cells = np.where(actions == NO_ACTION, "-", column.astype(str)).astype(object)
        cells[np.unique(mixed)] += "*"
        columns |= {(name, str(j)): own for j, own in enumerate(cells.reshape(mdp.levels, -1).T)}
    return pd.DataFrame(columns)


def _table_policy(mdp: Mdp, policy: Policy) -> Parts:
    groups = equal_periods(policy)
    shown = groups[:5]
    state = np.flatnonzero((policy.actions[[own[0] - 1 for own in shown]] != NO_ACTION).any(axis=0))
    columns = mdp.state_columns(state)
    for periods in shown:
        actions = policy.actions[periods[0] - 1, state]
        labels = np.where(
            actions == NO_ACTION, "", mdp.action_columns(np.maximum(actions, 0))["action"]
        )
        labels[np.isin(state, _mixed(policy, periods[0] - 1))] += " *"
        columns["action" if mdp.stationary else counted("period", periods)] = labels
    yield from table(pd.DataFrame(columns), rest=WHOLE)
    if policy.mixed:
        yield Paragraph(
            "* This state randomises, as listed below; its likeliest action is shown.", "note"
        )
    if len(groups) > len(shown):
        yield Paragraph(f"The policy goes on with other rules: {WHOLE}.", "note")


def randomised_parts(rows: pd.DataFrame) -> Parts:
    yield Paragraph("In these states, draw the action by lot with the chance shown.", "note")
    shown = rows.drop(columns="occupancy").rename(columns={"probability": "chance"})
    yield from table(shown.assign(chance=shown["chance"].map(percent)), most=16, rest=WHOLE)

"""A plan as the tables that users read, in their labels and their sense."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from mdp_lp.arrays import Columns
from mdp_lp.dp.evaluation import cost_to_go, follow
from mdp_lp.model.constraint import RATIOS
from mdp_lp.process.base import NO_ACTION, Quantity
from mdp_lp.process.problem import Block, Line, Problem
from mdp_lp.results.plan import Plan
from mdp_lp.results.risk import chances

MACHINE_NAME = "machine_name"
CONSTRAINT_COLUMNS = {
    "name": "str",
    "period": "Int64",
    "value": float,
    "min": float,
    "max": float,
    "shadow_price": float,
    "slack": float,
    "measure": "str",
    "chance_broken": float,
    "chance_method": "str",
    "confidence": float,
    "confidence_price": float,
}


def labelled(problem: Problem, block: Block, t: int, columns: Columns) -> Iterator[Columns]:
    """Yield the columns once for each of the block's names, led by that name and the period."""
    rows = len(next(iter(columns.values())))
    period = {} if problem.stationary else {"period": np.full(rows, t + 1)}
    for member in block.members:
        name = {MACHINE_NAME: np.full(rows, member.name, object)} if problem.is_fleet else {}
        yield name | period | columns


def frame(parts: Iterable[Columns], last: tuple[str, ...] = ()) -> pd.DataFrame:
    """Join runs of rows. Machines of different kinds leave each other's columns empty."""
    by_kind: dict[tuple[str, ...], list[Columns]] = {}
    for part in parts:
        by_kind.setdefault(tuple(part), []).append(part)
    frames = [
        pd.DataFrame(
            {key: np.concatenate([part[key] for part in group]) for key in keys}, copy=False
        )
        for keys, group in by_kind.items()
    ]
    if len(frames) <= 1:
        return frames[0] if frames else pd.DataFrame()
    whole = [f.astype(dict.fromkeys(f.select_dtypes("integer"), "Int64")) for f in frames]
    joined = pd.concat(whole, ignore_index=True)
    return joined[sorted(joined.columns, key=lambda key: key in last)]


def policy(plan: Plan, only_randomised: bool = False) -> pd.DataFrame:
    def parts() -> Iterator[Columns]:
        for number, (block, own) in enumerate(plan):
            process = block.process
            if only_randomised and number and not own.mixed:
                continue
            for moves, probability, occupancy in follow(process, own):
                rows = probability < 1 if only_randomised else slice(None)
                columns = process.state_columns(moves.state[rows])
                columns |= process.action_columns(moves.action[rows])
                columns |= {"probability": probability[rows], "occupancy": occupancy[rows]}
                yield from labelled(plan.problem, block, moves.t, columns)
                if only_randomised and moves.t >= max(own.mixed, default=0):
                    break

    return frame(parts(), last=("probability", "occupancy"))


def values(plan: Plan) -> pd.DataFrame:
    def parts() -> Iterator[Columns]:
        sign = plan.problem.sign
        for number, (block, own) in enumerate(plan):
            value, gain = cost_to_go(block.process, own)
            dual = np.full_like(value, np.nan) if plan.duals is None else plan.duals[number]
            if gain is not None:  # relative values are fixed only up to a constant
                moves, _, occupancy = next(follow(block.process, own))
                dual = dual - dual[0, moves.state] @ occupancy
            for t in range(block.process.stages):
                state = np.flatnonzero(own.actions[t] != NO_ACTION)
                columns = block.process.state_columns(state)
                figures = {"value": value[t], "dual": dual[t]} | (
                    {} if gain is None else {"gain": gain}
                )
                columns |= {key: sign * figure[state] + 0.0 for key, figure in figures.items()}
                yield from labelled(plan.problem, block, t, columns)

    return frame(parts(), last=("value", "dual", "gain"))


def line_names(problem: Problem, line: Line) -> list[tuple[str, float]]:
    """Return the names that a line goes by, each with its share of the line's price."""
    if line.source.block is None:
        return [(line.name, 1.0)]
    block = problem.blocks[line.source.block]
    own = line.name.removeprefix(block.members[0].name)
    return [(member.name + own, member.copies / block.count) for member in block.members]


def constraint_records(plan: Plan) -> list[dict[str, Any]]:
    records = []
    risks = chances(plan)
    for line in plan.problem.lines:
        constraint, price = line.source.constraint, plan.line_price(line)
        chance, method = risks.get(line, (None, None))
        for name, share in line_names(plan.problem, line):
            record = _record(name, plan.line_value(line), line.lower, line.upper)
            record |= {"period": line.period, "measure": constraint.measure_name}
            record |= {"chance_broken": chance, "chance_method": method}
            if constraint.confidence:
                record |= {"confidence": constraint.confidence, "slack": None}
            key = "confidence_price" if constraint.confidence else "shadow_price"
            records.append(record | {key: None if price is None else price * share})
    for row in plan.own_rows:
        records.append(
            _record(row.name, row.value, row.lower, row.upper) | {"shadow_price": row.price}
        )
    return records


def _record(
    name: str, value: float | None, low: float | None, high: float | None
) -> dict[str, Any]:
    slack = None
    if value is not None:
        slack = min(
            np.inf if low is None else value - low, np.inf if high is None else high - value
        )
        slack = 0.0 if abs(slack) <= 1e-9 * abs(value) else slack
    found = {"name": name, "value": value, "min": low, "max": high, "slack": slack}
    return dict.fromkeys(CONSTRAINT_COLUMNS) | found


def measure_totals(plan: Plan) -> dict[str, float | None]:
    blocks = plan.problem.blocks

    def total(name: str) -> float:
        amounts = [(b.count, plan.by_period(n, Quantity(name))) for n, b in enumerate(blocks)]
        return sum(count * float(own.sum()) for count, own in amounts if own is not None)

    names = dict.fromkeys(name for block in blocks for name in block.process.measures)
    totals: dict[str, float | None] = {name: total(name) for name in names}
    if any(block.process.cost_parts for block in blocks):
        for name, (part, whole) in RATIOS.items():
            totals[name] = total(part) / total(whole) if total(whole) > 0 else None
    return totals


def breakdown(plan: Plan) -> dict[str, float]:
    """Return parts that sum to the objective, so each is discounted as the objective is."""
    parts: dict[str, float] = {}
    sign, terminal = plan.problem.sign, 0.0
    for number, block in enumerate(plan.problem.blocks):
        for name in block.process.cost_parts or ("cost",):
            amounts = plan.by_period(number, Quantity(name))
            assert amounts is not None
            label = "reward" if sign < 0 else name
            parts[label] = parts.get(label, 0) + sign * block.count * float(
                amounts @ block.discounts
            )
        if block.process.terminal.any():
            terminal += sign * block.count * plan.totals[number].terminal
    if terminal:
        parts["terminal"] = terminal
    if plan.edited and not np.isclose(plan.cost, plan.followed_cost, rtol=1e-9, atol=0):
        parts["own_terms"] = sign * (plan.cost - plan.followed_cost)
    return parts


def machines(plan: Plan) -> pd.DataFrame:
    """Return a row for each machine: the objective of one, and its share of each shared total."""
    shared: dict[str, list[Line]] = {}
    for line in plan.problem.lines:
        if line.source.block is None and not line.source.constraint.is_ratio:
            shared.setdefault(line.name, []).append(line)
    used = {
        name: np.array(
            [
                sum(plan.line_share(line, number, line.quantities[0]) for line in lines)
                for number in range(len(plan.policies))
            ]
        )
        for name, lines in shared.items()
    }
    counts = np.array([block.count for block in plan.problem.blocks])
    records = []
    for number, block in enumerate(plan.problem.blocks):
        for member in block.members:
            objective = plan.problem.sign * plan.totals[number].cost
            record = {MACHINE_NAME: member.name, "count": member.copies, "objective": objective}
            for name, amounts in used.items():
                total = amounts @ counts
                record[f"{name}_each"] = amounts[number]
                record[f"{name}_share"] = member.copies * amounts[number] / total if total else 0.0
            records.append(record)
    return pd.DataFrame(records)

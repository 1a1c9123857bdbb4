"""A result as the tables that users read, in their labels and their sense."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mdp_lp.arrays import Columns, Floats
from mdp_lp.dp.evaluation import cost_to_go, evaluate_policy
from mdp_lp.mdp.banned import can_be
from mdp_lp.mdp.base import Quantity
from mdp_lp.mdp.policy import NO_ACTION
from mdp_lp.mdp.problem import Block, Problem, mdp_of
from mdp_lp.mdp.side import SideConstraint
from mdp_lp.model.constraint import RATIOS
from mdp_lp.results.result import Result
from mdp_lp.results.risk import chances
from mdp_lp.tolerances import NO_DIFFERENCE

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
    "price_from": float,
    "price_to": float,
    "dual": float,
}
PRICE_COLUMNS = ("shadow_price", "confidence_price", "price_from", "price_to", "dual")
ZERO_EVERYWHERE = "is zero for every state and action that it counts"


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


def policy(result: Result, only_randomised: bool = False) -> pd.DataFrame:
    def parts() -> Iterator[Columns]:
        for number, (block, followed) in enumerate(result):
            mdp = block.mdp
            if only_randomised and number and not followed.mixed:
                continue
            for pairs, probability, occupancy in evaluate_policy(mdp, followed):
                rows = probability < 1 if only_randomised else slice(None)
                columns = mdp.state_columns(pairs.state[rows])
                columns |= mdp.action_columns(pairs.action[rows])
                columns |= {"probability": probability[rows], "occupancy": occupancy[rows]}
                yield from labelled(result.problem, block, pairs.t, columns)
                if only_randomised and pairs.t >= max(followed.mixed, default=0):
                    break

    return frame(parts(), last=("probability", "occupancy"))


def values(result: Result) -> pd.DataFrame:
    def parts() -> Iterator[Columns]:
        sign = result.problem.sign
        for number, (block, followed) in enumerate(result):
            value, gain = cost_to_go(block.mdp, followed)
            dual = np.full_like(value, np.nan) if result.duals is None else result.duals[number]
            if gain is not None:  # relative values are fixed only up to a constant
                pairs, _, occupancy = next(evaluate_policy(block.mdp, followed))
                dual = dual - dual[0, pairs.state] @ occupancy
            for t in range(block.mdp.stages):
                state = np.flatnonzero(followed.actions[t] != NO_ACTION)
                columns = block.mdp.state_columns(state)
                figures = {"value": value[t], "dual": dual[t]} | (
                    {} if gain is None else {"gain": gain}
                )
                columns |= {key: sign * figure[state] + 0.0 for key, figure in figures.items()}
                yield from labelled(result.problem, block, t, columns)

    return frame(parts(), last=("value", "dual", "gain"))


def reported_names(problem: Problem, constraint: SideConstraint) -> list[tuple[str, float]]:
    """Return the names that a side constraint goes by, each with its share of the price."""
    if constraint.block is None:
        return [(constraint.name, 1.0)]
    block = problem.blocks[constraint.block]
    suffix = constraint.name.removeprefix(block.members[0].name)
    return [(member.name + suffix, member.copies / block.count) for member in block.members]


def carried_multipliers(result: Result | None, problem: Problem) -> Floats:
    """Carry a result's multipliers over to a problem whose rows may be numbered otherwise."""
    found = {}
    if result is not None and result.multipliers is not None:
        for row, multiplier in zip(result.problem.rows, result.multipliers, strict=True):
            for name, share in reported_names(result.problem, row.constraint):
                found[name, row.constraint.period, row.side] = share * multiplier
    keys = ((row.constraint.name, row.constraint.period, row.side) for row in problem.rows)
    return np.array([found.get(key, 0.0) for key in keys])


def constraint_records(result: Result) -> list[dict[str, Any]]:
    records = []
    risks = chances(result)
    for constraint in result.problem.side_constraints:
        stated, price = constraint.stated, result.price(constraint)
        dual = None if result.multipliers is None else result.price(constraint, result.multipliers)
        chance, method = risks.get(constraint, (None, None))
        for name, share in reported_names(result.problem, constraint):
            record = _record(name, result.value(constraint), constraint.lower, constraint.upper)
            record |= {"period": constraint.period, "measure": stated.measure_name}
            record |= {"chance_broken": chance, "chance_method": method}
            if stated.confidence:
                record |= {"confidence": stated.confidence, "slack": None}
            key = "confidence_price" if stated.confidence else "shadow_price"
            record |= {key: price and price * share, "dual": dual and dual * share}
            records.append(record | _price_range(result, _sides(result, constraint)))
    return records + list(_own_records(result))


class _Side(NamedTuple):
    number: int  # among the prices
    sense: int
    bound: float
    value: float
    per: float = 1.0  # how far the row's limit moves with one unit of the bound


def _sides(result: Result, constraint: SideConstraint) -> list[_Side]:
    """A ratio's row changes with its bound, so only one of a fixed total has straight pieces."""
    stated, value = constraint.stated, result.value(constraint)
    if stated.confidence or value is None or not stated.is_linear:
        return []
    per = result.total(constraint, constraint.quantities[1]) if stated.is_ratio else 1.0
    bounds = {"min": constraint.lower, "max": constraint.upper}
    rows = result.problem.rows_of(constraint)
    return [_Side(n, row.sense, bounds[row.side] or 0.0, value, per) for n, row in rows]


def _price_range(result: Result, sides: list[_Side]) -> dict[str, float]:
    """The range is of the bound that has the price, or else of the nearer one."""
    if (sensitivity := result.sensitivity) is None or not sides:
        return {}
    side = min(sides, key=lambda s: (not sensitivity.prices[s.number], abs(s.bound - s.value)))
    moves = sensitivity.range(side.number) - sensitivity.limits[side.number]
    ends = side.bound + side.sense * moves / side.per
    if side.per == 1:  # a far bound would lose the digits of a small end
        ends = side.sense * sensitivity.range(side.number)
    low, high = sorted((ends + 0.0).tolist())
    return {} if np.isnan(low) else {"price_from": low, "price_to": high}


def _own_records(result: Result) -> Iterator[dict[str, Any]]:
    if (edits := result.edits) is None:
        return
    numbers = itertools.count(len(result.problem.rows))
    duals = None if edits.duals is None else edits.multipliers
    for row, value in zip(edits.rows, edits.values(edits.x).tolist(), strict=True):
        sides = [_Side(next(numbers), sense, bound, value) for sense, bound in row.bounds()]
        record = _record(row.name, value, row.lower, row.upper) | _price_range(result, sides)
        if (
            row.lower == row.upper
            and sides
            and result.sensitivity
            and not result.sensitivity.prices[[s.number for s in sides]].any()
        ):
            # An equality with no price can move as far as each side alone allows.
            up_to, down_to = (_price_range(result, [side]) for side in sides)
            record |= {"price_from": down_to.get("price_from"), "price_to": up_to.get("price_to")}
        prices = result.prices if result.sensitivity else duals
        for key, figures in (("shadow_price", prices), ("dual", duals)):
            if figures is not None:
                price = -result.problem.sign * sum(s.sense * figures[s.number] for s in sides)
                record[key] = None if np.isnan(price) else float(price) + 0.0
        yield record


def idle_constraints(result: Result) -> Iterator[str]:
    """Yield a notice for each constraint that no policy can move."""
    problem = result.problem
    for scoped in problem.constraints:
        rows = [(n, row) for n, row in enumerate(problem.rows) if row.constraint.source is scoped]
        if not rows or any(
            len(row.terms) > 1 or result.usage[n] or row.side == "confidence" for n, row in rows
        ):
            continue
        if not any(
            can_be(mdp_of(block.model, [row.constraint]), row, sign)
            for _, row in rows
            for block in problem.blocks
            if row.constraint in block.side_constraints
            for sign in (1, -1)
        ):
            yield f"constraints.{scoped.name}: {scoped.constraint.measure_name} {ZERO_EVERYWHERE}"


def _record(
    name: str, value: float | None, low: float | None, high: float | None
) -> dict[str, Any]:
    slack = None
    if value is not None:
        slack = min(
            np.inf if low is None else value - low, np.inf if high is None else high - value
        )
        slack = 0.0 if abs(slack) <= NO_DIFFERENCE * abs(value) else slack
    found = {"name": name, "value": value, "min": low, "max": high, "slack": slack}
    return dict.fromkeys(CONSTRAINT_COLUMNS) | found


def measure_totals(result: Result) -> dict[str, float | None]:
    blocks = result.problem.blocks

    def total(name: str, of_ratio: str | None = None) -> float:
        amounts = [
            (block.count, result.by_period(number, Quantity(name)))
            for number, block in enumerate(blocks)
            if of_ratio in (None, *block.mdp.ratios)
        ]
        return sum(
            count * float(by_period.sum()) for count, by_period in amounts if by_period is not None
        )

    names = dict.fromkeys(name for block in blocks for name in block.mdp.measures)
    totals: dict[str, float | None] = {name: total(name) for name in names}
    for name in dict.fromkeys(name for block in blocks for name in block.mdp.ratios):
        part, whole = (total(measure, name) for measure in RATIOS[name])
        totals[name] = part / whole if whole > 0 else None
    return totals


def breakdown(result: Result) -> dict[str, float]:
    """Return parts that sum to the objective, so each is discounted as the objective is."""
    parts: dict[str, float] = {}
    sign, terminal = result.problem.sign, 0.0
    for number, block in enumerate(result.problem.blocks):
        for name in block.mdp.cost_parts or ("cost",):
            amounts = result.by_period(number, Quantity(name))
            assert amounts is not None
            label = "reward" if sign < 0 else name
            parts[label] = parts.get(label, 0) + sign * block.count * float(
                amounts @ block.discounts
            )
        if block.mdp.terminal.any():
            terminal += sign * block.count * result.totals[number].terminal
    if terminal:
        parts["terminal"] = terminal
    if result.edited and not np.isclose(
        result.cost, result.followed_cost, rtol=NO_DIFFERENCE, atol=0
    ):
        parts["own_terms"] = sign * (result.cost - result.followed_cost)
    return parts


def machines(result: Result) -> pd.DataFrame:
    """Return a row for each machine: the objective of one, and its share of each shared total."""
    shared: dict[str, list[SideConstraint]] = {}
    for constraint in result.problem.side_constraints:
        if constraint.block is None and not constraint.stated.is_ratio:
            shared.setdefault(constraint.name, []).append(constraint)
    used = {
        name: np.array(
            [
                sum(
                    result.share(constraint, number, constraint.quantities[0])
                    for constraint in side_constraints
                )
                for number in range(len(result.policies))
            ]
        )
        for name, side_constraints in shared.items()
    }
    counts = np.array([block.count for block in result.problem.blocks])
    records = []
    for number, block in enumerate(result.problem.blocks):
        for member in block.members:
            objective = result.problem.sign * result.totals[number].cost
            record = {MACHINE_NAME: member.name, "count": member.copies, "objective": objective}
            for name, amounts in used.items():
                total = amounts @ counts
                record[f"{name}_each"] = amounts[number]
                record[f"{name}_share"] = member.copies * amounts[number] / total if total else 0.0
            records.append(record)
    return pd.DataFrame(records)

"""Test the paper's structural results (Aldurgam 2020, section V) on a solved model.

Each says that some action is optimal in some cell. That is tested by the action's value, so ties
never count against it. Under constraints the values are those at the shadow prices.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mdp_lp.arrays import Flags, Floats, Ints
from mdp_lp.dp.backup import action_values
from mdp_lp.dp.induction import optimal_policy
from mdp_lp.errors import InputError
from mdp_lp.kinds.production.arrays import ProductionMdp
from mdp_lp.kinds.production.rules import equal_periods, rules, spans
from mdp_lp.mdp.base import Weights
from mdp_lp.mdp.problem import Block
from mdp_lp.methods import solution_of
from mdp_lp.model.base import Model
from mdp_lp.results import RESULT_FORMAT
from mdp_lp.results.solution import Solution
from mdp_lp.results.tables import MACHINE_NAME

HOLDS, NOT_MET, FAILS = "holds", "conditions not met", "fails"


@dataclass(frozen=True, eq=False)
class Structure:
    """`properties` has each `verdict` and first failing cell, and `rules` the policy in words."""

    properties: pd.DataFrame
    rules: pd.DataFrame

    def summary(self) -> dict[str, Any]:
        return {"format": RESULT_FORMAT} | {k: v.to_dict("records") for k, v in vars(self).items()}


class _Finding(NamedTuple):
    states: Ints  # those where the claim applies
    true: Flags
    unmet: int = 0  # cells that it would speak of, if its conditions held there


class _Period:
    """One period's optimal actions as [stock, condition] grids, and the test of any other."""

    def __init__(
        self, mdp: ProductionMdp, t: int, actions: Ints, following: Floats, weights: Weights
    ) -> None:
        self.mdp, self._t, self._following, self._weights = mdp, t, following, weights
        self.state = np.arange(mdp.state_count).reshape(mdp.levels, -1)
        self.a, self.b, self.k = (part.reshape(self.state.shape) for part in mdp.decode(actions))
        self.least = self.value(self.state, self.a, self.b, self.k).ravel()
        self.tolerance = 1e-9 * (np.abs(self.least) + np.abs(self.least).mean())

    def value(self, state: Ints, a: Any, b: Any, k: Any) -> Floats:
        state, action = np.broadcast_arrays(state, self.mdp.encode(a, b, k))
        pairs = self.mdp.pairs(self._t, state.ravel(), action.ravel())
        return action_values(pairs, self._following, self._weights).reshape(state.shape)

    def attains(self, state: Ints, a: Any, b: Any, k: Any) -> Flags:
        return self.value(state, a, b, k) <= (self.least + self.tolerance)[state]

    def is_optimal(self, state: Ints, a: Any, b: Any) -> Flags:
        return np.asarray(self.attains(state, a, b, np.multiply.outer([0, 1], b)).any(axis=0))


def _lemma_1(p: _Period) -> _Finding:
    state, a, b = (grid[p.b > 0] for grid in (p.state, p.a, p.b))
    ends = p.value(state, a, b, np.array([0 * b, b])).min(axis=0)
    between = p.value(state, a, b, np.array([np.minimum(b, 1), b // 2, b - 1])).min(axis=0)
    return _Finding(state, ends <= np.minimum(between, p.least[state]) + p.tolerance[state])


def _lemma_2(p: _Period) -> _Finding:
    rate = p.mdp.defect_rate[p.mdp.outcome[p.a, np.arange(p.mdp.conditions)]]
    met = ((np.diff(rate) >= -1e-12) & (np.diff(p.b) <= 0)).all(axis=1)[:, None]
    must_inspect, must_not = ~p.attains(p.state, p.a, p.b, np.array([0 * p.b, p.b]))
    out_of_order = must_not & np.logical_or.accumulate(must_inspect, axis=1)
    applies = met & (p.b > 0)
    return _Finding(p.state[applies], ~out_of_order[applies], int((~met & (p.b > 0)).sum()))


def _proposition_1(p: _Period, still_producing: bool = False) -> _Finding:
    i, j = np.nonzero(p.b > 0)
    mdp, a, target = p.mdp, p.a[i, j], i + p.b[i, j]
    free = (p.b[i, j] < mdp.max_batch) | (target == mdp.levels - 1)
    # The lowest stock with a given maintenance and target speaks for all the others.
    group = (j * len(mdp.names) + a) * mdp.levels + target
    first = np.flatnonzero(free)[np.unique(group[free], return_index=True)[1]]
    higher = np.arange(mdp.levels)[:, None]
    applies = (higher > i[first]) & (higher < target[first]) & (p.a[:, j[first]] == a[first])
    if still_producing:
        applies &= p.b[:, j[first]] > 0
    stock, source = np.nonzero(applies)
    source = first[source]
    state = p.state[stock, j[source]]
    return _Finding(
        state, p.is_optimal(state, a[source], target[source] - stock), int((~free).sum())
    )


def _proposition_2(p: _Period) -> _Finding:
    outcome = p.mdp.outcome[p.a, np.arange(p.mdp.conditions)]
    cells, unmet = [np.zeros((3, 0), np.intp)], 0
    for step in range(1, p.mdp.conditions):
        named = (
            (p.a[:, :-step] > 0) & (p.b[:, :-step] > 0) & (p.a[:, step:] == p.a[:, :-step] + step)
        )
        met = named & (outcome[:, step:] == outcome[:, :-step])
        unmet += int((named & ~met).sum())
        cells.append(np.array([p.state[:, step:][met], p.a[:, step:][met], p.b[:, :-step][met]]))
    state, a, b = np.concatenate(cells, axis=1)
    return _Finding(state, p.is_optimal(state, a, b), unmet)


def _order_up_to(p: _Period) -> _Finding:
    stock = np.arange(p.mdp.levels)[:, None]
    reorder = np.where(p.b > 0, stock, -1).max(axis=0)
    target = reorder + p.b[reorder, np.arange(p.mdp.conditions)]
    batch = np.where(stock <= reorder, np.minimum(target - stock, p.mdp.max_batch), 0)
    true = batch == p.b
    maintenance = np.arange(len(p.mdp.names))[:, None, None]
    if not true.all():
        k = np.multiply.outer([0, 1], batch[~true])
        true[~true] = p.attains(p.state[~true], maintenance, batch[~true], k).any(axis=(0, 1))
    return _Finding(p.state.ravel(), true.ravel())


def _control_limit(p: _Period) -> _Finding:
    true = (p.a > 0) | ~np.logical_or.accumulate(p.a > 0, axis=1)
    if not true.all():
        # A tie could maintain here, with this cell's batch or with that of another condition.
        stock, _ = np.nonzero(~true)
        batches = p.b[stock].T[:, None, :]
        maintenance = np.arange(1, len(p.mdp.names))[:, None, None, None]
        k = batches * np.array([[0], [1]])
        true[~true] = p.attains(p.state[~true], maintenance, batches, k).any(axis=(0, 1, 2))
    return _Finding(p.state.ravel(), true.ravel())


_PROPERTIES: dict[str, tuple[str, Callable[[_Period], _Finding]]] = {
    "Lemma 1": ("inspect all of a batch or none of it", _lemma_1),
    "Lemma 2": ("inspection starts at some condition and goes on in worse ones", _lemma_2),
    "Proposition 1, as printed": ("one more in stock means one fewer made", _proposition_1),
    "Proposition 1, while producing": (
        "the same, where producing is still optimal at the higher stock",
        lambda period: _proposition_1(period, still_producing=True),
    ),
    "Proposition 2": ("the same condition after maintenance means the same batch", _proposition_2),
    "(s, S) production": ("in each condition, at stock s or less fill to S", _order_up_to),
    "control limit": ("at each stock, maintain from some condition on", _control_limit),
}


def structure(subject: Model | Solution) -> Structure:
    """Return which of the paper's properties hold, and the policy in a planner's words."""
    model = subject.model if isinstance(subject, Solution) else subject
    if model.kind == "table":
        raise InputError(
            "these properties are about stock and machine conditions, which a table model lacks"
        )
    result = solution_of(subject)._result
    multipliers = (
        None if result.edited or (result.searched and result.problem.rows) else result.multipliers
    )
    properties, sentences = [], []
    for block, policy in result:
        mdp = block.mdp.uncapped
        if not isinstance(mdp, ProductionMdp):
            continue
        name = (
            {MACHINE_NAME: ", ".join(m.name for m in block.members)}
            if result.problem.is_fleet
            else {}
        )
        own = [
            _failure_rate(mdp),
            *_tested(block, multipliers if result.problem.rows else np.zeros(0)),
        ]
        properties += [name | row for row in own]
        for periods in equal_periods(policy) if mdp is block.mdp else ():
            when = {} if mdp.stationary else {"periods": spans(periods)}
            sentences += [
                name | when | {"rule": r} for r in rules(mdp, policy.actions[periods[0] - 1])
            ]
    if not properties:
        raise InputError("these properties are about production models, and this fleet has none")
    cell = dict.fromkeys(("period", "inventory", "machine"), "Int64")
    return Structure(pd.DataFrame(properties).astype(cell), pd.DataFrame(sentences))


def _row(name: str, claim: str, verdict: str, detail: str, **cell: int | None) -> dict[str, Any]:
    place = dict.fromkeys(("period", "inventory", "machine")) | cell
    return {"property": name, "claim": claim, "verdict": verdict, "detail": detail} | place


def _failure_rate(mdp: ProductionMdp) -> dict[str, Any]:
    name, claim = "increasing failure rate", "a worse machine is at least as likely to get worse"
    at_least = np.cumsum(mdp.deterioration[:, ::-1], axis=1)[:, ::-1]
    if not len(falls := np.argwhere(np.diff(at_least, axis=0) < -1e-12)):
        return _row(name, claim, HOLDS, "in every row of the deterioration matrix")
    j, q = falls[0].tolist()
    detail = (
        f"reaching {q} or worse has probability {at_least[j, q]:.4g} from condition {j}, and "
        f"{at_least[j + 1, q]:.4g} from {j + 1}"
    )
    return _row(name, claim, FAILS, detail, machine=j + 1)


def _tested(block: Block, multipliers: Floats | None) -> Iterator[dict[str, Any]]:
    mdp = block.mdp
    if multipliers is None or not isinstance(mdp, ProductionMdp):
        why = "a cap on each run, a one-action policy or an added row is outside the paper's model"
        yield from (_row(name, claim, NOT_MET, why) for name, (claim, _) in _PROPERTIES.items())
        return
    prices = block.prices(multipliers)
    best = optimal_policy(mdp, prices, keep_values=True)
    assert best.values is not None
    counts = {name: np.zeros(3, int) for name in _PROPERTIES}
    first: dict[str, tuple[int, int]] = {}
    for t in range(mdp.stages):
        period = _Period(mdp, t, best.actions[t], mdp.following(best.values, t), prices.at(t))
        for name, (_, test) in _PROPERTIES.items():
            states, true, unmet = test(period)
            counts[name] += len(np.unique(states)), len(np.unique(states[~true])), unmet
            if not true.all():
                first.setdefault(name, (t, int(states[~true].min())))
    for name, (claim, _) in _PROPERTIES.items():
        tested, failed, unmet = counts[name].tolist()
        aside = f"; its conditions are not met in {unmet:,} more" * (unmet > 0)
        if failed:
            t, state = first[name]
            i, j = divmod(state, mdp.conditions)
            detail = f"in {failed:,} of {tested:,} cells, first at {mdp.describe_state(t, state)}"
            yield _row(
                name,
                claim,
                FAILS,
                detail + aside,
                period=None if mdp.stationary else t + 1,
                inventory=i,
                machine=j,
            )
        elif tested:
            yield _row(name, claim, HOLDS, f"in all {tested:,} cells that it speaks of{aside}")
        else:
            yield _row(name, claim, NOT_MET, "no cell meets them")

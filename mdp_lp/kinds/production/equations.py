"""The paper's equations with a model file's keys, and the keys that go beyond the paper.

Maintenance, demand and rounding are worked out here afresh: nothing is taken from the arrays.
"""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, lru_cache, wraps
from typing import Any, TypeVar, cast

import numpy as np

from mdp_lp.kinds.production.keys import Maintenance, ProductionKeys
from mdp_lp.textbook.equations import Action, Amounts, PaperEquations, Parameters, State

# Demands are listed one by one this far past the capacity. Any beyond count at their mean.
_LONGEST_TAIL = 5_000
_MOST_REMEMBERED = 50_000
_Sum = TypeVar("_Sum", bound=Callable[..., Any])


def _remembered(over_demand: _Sum) -> _Sum:
    """Every action that leaves the stock y asks for the same sums over demand."""

    @wraps(over_demand)
    def method(self: ProductionEquations, t: int, y: int) -> Any:
        known, key = self._sums, (over_demand.__name__, t, y)
        if key not in known:
            if len(known) > _MOST_REMEMBERED:
                known.clear()
            known[key] = over_demand(self, t, y)
        return known[key]

    return cast("_Sum", method)


class ProductionEquations(PaperEquations, ProductionKeys):
    def parameters(self, t: int) -> Parameters:
        return self._by_period[t - 1]

    def batches(self, t: int, state: State) -> Sequence[int]:
        most = self.production.max_batch
        return super().batches(t, state)[: None if most is None else most + 1]

    def start_distribution(self) -> dict[State, float]:
        if rows := self.start.probabilities:
            return _shares(
                {State(i, j): p for i, row in enumerate(rows) for j, p in enumerate(row)}
            )
        stock, machine = (
            _shares(dict(enumerate(part))) if isinstance(part, tuple) else {part: 1.0}
            for part in (self.start.inventory, self.start.machine)
        )
        return {State(i, j): p * q for i, p in stock.items() for j, q in machine.items()}

    def terminal_value(self, state: State) -> float:
        costs, credit = self.terminal.machine_cost, self.terminal.inventory_value
        return (costs[state.machine] if costs else 0.0) - credit * state.inventory

    def period(self, t: int, state: State, action: Action) -> tuple[Amounts, dict[State, float]]:
        """Add the measures that constraints can bound."""
        amounts, chances = super().period(t, state, action)
        (a, b, k), y = action, state.inventory + action.produce
        demanded, short = self._demanded(t, 0), self.units_short(t, y)
        return amounts | {
            "maintenance_count": int(a > 0),
            "setups": int(b > 0),
            "units_produced": b,
            "units_inspected": k,
            "defects_shipped": self.defects_shipped(t, state, action),
            "units_short": short,
            "units_held": self.units_held(t, y),
            "stockouts": self._stockouts(t, y),
            "units_demanded": demanded,
            "units_served": demanded - short,
        }, chances

    @_remembered
    def next_inventory(self, t: int, y: int) -> Mapping[int, float]:
        return super().next_inventory(t, y)

    @_remembered
    def units_held(self, t: int, y: int) -> float:
        return super().units_held(t, y)

    @_remembered
    def units_short(self, t: int, y: int) -> float:
        return super().units_short(t, y)

    @_remembered
    def _stockouts(self, t: int, y: int) -> float:
        return sum(p for x, p in self.parameters(t).f.items() if x > y)

    @_remembered
    def _demanded(self, t: int, _: int) -> float:
        return sum(p * x for x, p in self.parameters(t).f.items())

    @property
    def maximises(self) -> bool:
        return False

    @cached_property
    def _sums(self) -> dict[tuple[str, int, int], Any]:
        return {}

    @cached_property
    def _by_period(self) -> list[Parameters]:
        wear = [_shares(dict(enumerate(row))) for row in self.machine.deterioration]
        M = [_effect(action, len(wear)) for action in self.maintenance.values()]
        return [self._in_period(t, M, wear) for t in range(1, (self.periods or 1) + 1)]

    def _in_period(self, t: int, M: Any, wear: Any) -> Parameters:
        def now(value: Any) -> Any:
            return value[t - 1] if isinstance(value, tuple) else value

        demand, i_max, quality = self.demand, self.inventory.capacity, self.quality
        shape = {
            key: now(value) for key, value in demand if value is not None and key != "probabilities"
        }
        if listed := demand.probabilities:
            shape["probabilities"] = listed[t - 1] if isinstance(listed[0], tuple) else listed
        return Parameters(
            i_max=i_max,
            f=_demand(i_max, **shape),
            M=M,
            wear=wear,
            defect_rate=self.machine.defect_rate,
            alpha=quality.false_reject_rate,
            beta=quality.miss_rate,
            c_a=[now(action.cost) for action in self.maintenance.values()],
            c_b=now(self.production.setup_cost),
            c_u=now(self.production.unit_cost),
            c_q=now(quality.inspection_cost),
            c_r=now(quality.repair_cost),
            c_rf=now(quality.false_reject_cost),
            c_d=now(quality.defect_cost),
            c_h=now(self.inventory.holding_cost),
            c_pi=now(self.inventory.shortage_cost),
        )

    @property
    def _keys_vary(self) -> bool:
        return any(given != self._by_period[0] for given in self._by_period)

    @property
    def _names(self) -> Mapping[str, Sequence[str]]:
        return {"maintenance": list(self.maintenance)}

    # A large model has millions of actions in a state, so these two do not list them.

    def _allows(self, t: int, state: State, actions: Iterable[Action]) -> list[Action]:
        if not self._has_arrays:
            return super()._allows(t, state, actions)
        maintenance, batches = range(len(self.maintenance)), self.batches(t, state)
        return [
            Action(a, b, k)
            for a, b, k in actions
            if a in maintenance and b in batches and 0 <= k <= b
        ]

    def _some_actions(self, t: int, state: State, count: int, rng: random.Random) -> list[Action]:
        if not self._has_arrays:
            return super()._some_actions(t, state, count, rng)
        batches = self.batches(t, state)
        drawn = [rng.choice([0, batches[-1], *rng.choices(batches, k=2)]) for _ in range(count)]
        return [
            Action(rng.randrange(len(self.maintenance)), b, rng.choice([0, b, rng.randint(0, b)]))
            for b in drawn
        ]


def _shares(weights: Mapping[Any, float]) -> dict[Any, float]:
    """Return the positive weights, rescaled so that rounded probabilities sum to 1."""
    total = math.fsum(weights.values())
    return {key: weight / total for key, weight in weights.items() if weight > 0}


def _effect(action: Maintenance, conditions: int) -> list[dict[int, float]]:
    if action.effect is not None:
        return [_shares(dict(enumerate(row))) for row in action.effect]
    return [{max(j - (action.improves or 0), 0): 1.0} for j in range(conditions)]


@lru_cache(maxsize=256)
def _demand(i_max: int, distribution: str, **shape: Any) -> dict[Any, float]:
    """Return the probability of each demand. Nothing that could change a sum is cut off."""
    if distribution == "constant":
        return {shape["units"]: 1.0}
    if distribution == "empirical":
        return _shares(dict(enumerate(shape["probabilities"])))

    from scipy import stats  # slow to import

    if distribution == "binomial":
        law = stats.binom(shape["n"], shape["p"])
    elif distribution == "poisson":
        law = stats.poisson(shape["mean"])
    else:
        p = shape["mean"] / shape["variance"]
        law = stats.nbinom(shape["mean"] * p / (1 - p), p)
    last, negligible = i_max + 16, 1e-18 * law.sf(i_max)
    while law.sf(last) > negligible and last < i_max + _LONGEST_TAIL:
        last += last - i_max
    x = np.arange(last + 1)
    chances = law.pmf(x)
    f: dict[float, float] = {units: p for units, p in enumerate(chances.tolist()) if p > 0}
    if (rest := float(law.sf(last))) > negligible:
        f[max(float(law.mean() - x @ chances) / rest, last + 1)] = rest
    return f

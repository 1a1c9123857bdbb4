"""The paper's equations with a model file's keys, and the keys that go beyond the paper.

Maintenance, demand and rounding are worked out here afresh: nothing is taken from the arrays.
"""

from __future__ import annotations

import math
import random
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from mdp_lp.kinds.production.keys import Maintenance, ProductionKeys
from mdp_lp.textbook.equations import Action, AfterDemand, PaperEquations, Parameters, State

# Demands are listed one by one this far past the capacity. Any beyond count at their mean.
_LONGEST_TAIL = 5_000
_MOST_REMEMBERED = 20_000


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

    def after_demand(self, t: int, y: int) -> AfterDemand:
        """Every action that leaves the stock y asks for the same sums, so they are remembered."""
        known = self._after_demand
        if (t, y) not in known:
            if len(known) > _MOST_REMEMBERED:
                known.clear()
            known[t, y] = super().after_demand(t, y)
        return known[t, y]

    @property
    def maximises(self) -> bool:
        return False

    @cached_property
    def _after_demand(self) -> dict[tuple[int, int], AfterDemand]:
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

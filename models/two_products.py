"""Two products on one deteriorating machine, with correlated demand and one maintenance budget.

Some customers buy one of each product, which is what ties the two demands together. The costs
are those of baseline.toml. Run it with: python models/two_products.py
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import NamedTuple

from scipy.stats import binom

import mdp_lp

IMPROVES = {"none": 0, "repair": 1, "replace": 2}


class State(NamedTuple):
    stock_a: int
    stock_b: int
    machine: int


class Action(NamedTuple):
    maintenance: str
    make_a: int
    make_b: int
    inspect: bool  # all of both batches or none, by the paper's Lemma 1


class TwoProducts(mdp_lp.EquationModel):
    capacity: tuple[int, int] = (3, 3)
    max_batch: int = 5  # of both products together
    customers: tuple[int, int] = (3, 2)  # who may buy A alone, and B alone
    joint_customers: int = 4  # who may buy one of each
    buying_chance: float = 0.3
    defect_rate: list[float] = [0.05, 0.3, 1.0]
    deterioration: list[list[float]] = [[0.7, 0.3, 0], [0, 0.5, 0.5], [0, 0, 1]]
    maintenance_cost: dict[str, float] = {"none": 0, "repair": 1.8, "replace": 3}

    same_every_period = True
    left_to_chance = ("cost", "quality_cost", "holding_cost", "shortage_cost")

    def states(self) -> list[State]:
        sizes = self.capacity[0] + 1, self.capacity[1] + 1, len(self.defect_rate)
        return [State(*fields) for fields in product(*map(range, sizes))]

    def actions(self, t: int, state: State) -> Iterator[Action]:
        room = self.capacity[0] - state.stock_a, self.capacity[1] - state.stock_b
        for maintenance, a, b in product(IMPROVES, range(room[0] + 1), range(room[1] + 1)):
            if a + b <= self.max_batch:
                yield Action(maintenance, a, b, inspect=False)
            if 0 < a + b <= self.max_batch:
                yield Action(maintenance, a, b, inspect=True)

    def period(self, t: int, state: State, action: Action) -> tuple[dict, dict]:
        j = max(state.machine - IMPROVES[action.maintenance], 0)
        made, p = action.make_a + action.make_b, self.defect_rate[j]
        wear = dict(enumerate(self.deterioration[j])) if made else {j: 1.0}
        held = short = 0.0
        next_states: dict[State, float] = defaultdict(float)
        for (x_a, x_b), chance in self.demand.items():
            a, b = state.stock_a + action.make_a - x_a, state.stock_b + action.make_b - x_b
            held += chance * (max(a, 0) + max(b, 0))
            short += chance * (max(-a, 0) + max(-b, 0))
            for j_next, worn in wear.items():
                next_states[State(max(a, 0), max(b, 0), j_next)] += chance * worn
        costs = {
            "maintenance_cost": self.maintenance_cost[action.maintenance],
            "production_cost": 3 * (action.make_a > 0) + 3 * (action.make_b > 0) + 2 * made,
            "quality_cost": made * (0.5 + p if action.inspect else 7 * p),
            "holding_cost": 0.5 * held,
            "shortage_cost": 6 * short,
        }
        return {"cost": sum(costs.values()), **costs}, next_states

    def start_distribution(self) -> dict[State, float]:
        return {State(0, 0, 0): 1.0}

    @cached_property
    def demand(self) -> dict[tuple[int, int], float]:
        """The probability of each pair of demands."""
        groups = [
            enumerate(binom.pmf(range(n + 1), n, self.buying_chance))
            for n in (*self.customers, self.joint_customers)
        ]
        chances: dict[tuple[int, int], float] = defaultdict(float)
        for (a, p), (b, q), (both, r) in product(*groups):
            chances[a + both, b + both] += p * q * r
        return chances


if __name__ == "__main__":
    model = TwoProducts(
        horizon=4, constraints={"budget": {"measure": "maintenance_cost", "max": 0.5}}
    )
    solution = mdp_lp.solve(model)
    mdp_lp.show(solution)
    mdp_lp.show(mdp_lp.verify(solution))

"""Two stages with a buffer between them, and one maintenance budget for both machines.

The first machine makes parts. Its defective ones are scrapped, and the rest wait in the buffer
until the next period. The second makes them into products, and ships its defects unseen.
Run it with: python models/two_stages.py
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from math import comb
from typing import NamedTuple

import mdp_lp


class State(NamedTuple):
    first_worn: bool
    second_worn: bool
    buffer: int
    stock: int


class Action(NamedTuple):
    repair: str  # "none", "first", "second" or "both"
    parts: int
    products: int


class TwoStages(mdp_lp.EquationModel):
    buffer_size: int = 3
    capacity: int = 3
    demand: list[float] = [0.1, 0.3, 0.4, 0.2]  # the probability of 0, 1, 2, … units
    # Each pair is for the first machine and the second.
    wear_chance: tuple[float, float] = (0.3, 0.2)  # in a period with a batch
    worn_defect_rate: tuple[float, float] = (0.5, 0.3)  # a sound machine makes no defects
    repair_cost: tuple[float, float] = (1.0, 2.0)
    unit_cost: tuple[float, float] = (1.0, 1.0)
    buffer_cost: float = 0.1

    same_every_period = True
    left_to_chance = ("cost", "quality_cost", "holding_cost", "shortage_cost")

    def states(self) -> list[State]:
        worn, levels = (False, True), (range(self.buffer_size + 1), range(self.capacity + 1))
        return [State(*fields) for fields in product(worn, worn, *levels)]

    def actions(self, t: int, state: State) -> Iterator[Action]:
        for repair in ("none", "first", "second", "both"):
            for products in range(min(state.buffer, self.capacity - state.stock) + 1):
                for parts in range(self.buffer_size - state.buffer + products + 1):
                    yield Action(repair, parts, products)

    def period(self, t: int, state: State, action: Action) -> tuple[dict, dict]:
        repaired = action.repair in ("first", "both"), action.repair in ("second", "both")
        batch = action.parts, action.products
        worn = [state[m] and not repaired[m] for m in (0, 1)]
        p = [self.worn_defect_rate[m] * worn[m] for m in (0, 1)]
        wears = [1.0 if worn[m] else self.wear_chance[m] * (batch[m] > 0) for m in (0, 1)]
        first, second = ({False: 1 - chance, True: chance} for chance in wears)
        n, waiting, y = action.parts, state.buffer - action.products, state.stock + action.products
        good = {g: comb(n, g) * (1 - p[0]) ** g * p[0] ** (n - g) for g in range(n + 1)}
        demand = dict(enumerate(self.demand))

        next_states: dict[State, float] = defaultdict(float)
        for one, two, g, x in product(first, second, good, demand):
            chance = first[one] * second[two] * good[g] * demand[x]
            next_states[State(one, two, waiting + g, max(y - x, 0))] += chance
        held = sum(q * max(y - x, 0) for x, q in demand.items())
        costs = {
            "maintenance_cost": sum(self.repair_cost[m] * repaired[m] for m in (0, 1)),
            "production_cost": sum(self.unit_cost[m] * batch[m] for m in (0, 1)),
            "quality_cost": 7 * p[1] * action.products,
            "holding_cost": 0.5 * held + self.buffer_cost * (waiting + n * (1 - p[0])),
            "shortage_cost": 6 * sum(q * max(x - y, 0) for x, q in demand.items()),
        }
        return {"cost": sum(costs.values()), **costs}, next_states

    def start_distribution(self) -> dict[State, float]:
        return {State(False, False, self.buffer_size, 0): 1.0}


if __name__ == "__main__":
    model = TwoStages(horizon=6, constraints={"budget": {"measure": "maintenance_cost", "max": 1}})
    solution = mdp_lp.solve(model)
    mdp_lp.show(solution)
    mdp_lp.show(mdp_lp.verify(solution))

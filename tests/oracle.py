"""The production model and its LP, written out literally from the equations.

It shares no code with the package, sums demand term by term, and solves with SciPy.
"""

import itertools
from collections import defaultdict

import numpy as np
from scipy import optimize, sparse, stats

PARTS = ("maintenance_cost", "production_cost", "quality_cost", "holding_cost", "shortage_cost")
RATIOS = {
    "fill_rate": ("served", "demanded"),
    "outgoing_defect_rate": ("defects_shipped", "units_produced"),
}


def at(value, t):
    return value[t - 1] if isinstance(value, tuple) else value


class Literal:
    def __init__(self, model):
        self.m = model
        self.names = list(model.maintenance)
        self.J, self.top = len(model.machine.defect_rate), model.inventory.capacity
        self.x = np.arange(400)
        self.f = {t: self._pmf(t) for t in range(1, model.horizon + 1)}
        stock, machine = (
            np.array(part) if isinstance(part, tuple) else np.eye(part + 1)[part]
            for part in (model.start.inventory, model.start.machine)
        )
        self.start = {s: p for s, p in np.ndenumerate(np.outer(stock, machine)) if p}

    def _pmf(self, t):
        d, x = self.m.demand, self.x
        if d.distribution == "binomial":
            return stats.binom.pmf(x, at(d.n, t), at(d.p, t))
        if d.distribution == "poisson":
            return stats.poisson.pmf(x, at(d.mean, t))
        if d.distribution == "negative_binomial":
            p = at(d.mean, t) / at(d.variance, t)
            return stats.nbinom.pmf(x, at(d.mean, t) * p / (1 - p), p)
        if d.distribution == "constant":
            return 1.0 * (x == at(d.units, t))
        return np.pad(d.probabilities, (0, len(x) - len(d.probabilities)))

    def actions(self, i):
        limit = self.m.production.max_batch
        batches = range(min(self.top - i, self.top if limit is None else limit) + 1)
        return [(a, b, k) for a in range(len(self.names)) for b in batches for k in range(b + 1)]

    def step(self, t, i, j, a, b, k):
        """Return the period's expected measures, and the chance of each next state."""
        m, q, f = self.m, self.m.quality, self.f[t]
        action = m.maintenance[self.names[a]]
        after = (
            np.array(action.effect[j])
            if action.effect
            else np.eye(self.J)[max(j - action.improves, 0)]
        )
        p = after @ m.machine.defect_rate
        left, short = np.maximum(i + b - self.x, 0), np.maximum(self.x - i - b, 0)
        shipped = p * (b - k + q.miss_rate * k)
        measures = {
            "maintenance_cost": at(action.cost, t),
            "production_cost": at(m.production.setup_cost, t) * (b > 0)
            + at(m.production.unit_cost, t) * b,
            "quality_cost": at(q.inspection_cost, t) * k
            + at(q.repair_cost, t) * k * p * (1 - q.miss_rate)
            + at(q.false_reject_cost, t) * k * (1 - p) * q.false_reject_rate
            + at(q.defect_cost, t) * shipped,
            "holding_cost": at(m.inventory.holding_cost, t) * (f @ left),
            "shortage_cost": at(m.inventory.shortage_cost, t) * (f @ short),
            "maintenance_count": a > 0,
            "setups": b > 0,
            "units_produced": b,
            "units_inspected": k,
            "defects_shipped": shipped,
            "units_short": f @ short,
            "units_held": f @ left,
            "stockouts": f @ (short > 0),
            "visits": 1,
            "demanded": f @ self.x,
            "served": f @ (self.x - short),
        }
        measures["cost"] = sum(measures[part] for part in PARTS)
        worn = after @ m.machine.deterioration if b else after
        chances = np.outer(np.bincount(left, f), worn)
        return measures, {s: chance for s, chance in np.ndenumerate(chances) if chance}

    def objective(self, t, measures, following):
        cost = measures["cost"]
        if t == self.m.horizon:
            end = self.m.terminal
            for (i, j), p in following.items():
                cost += (
                    self.m.discount
                    * p
                    * ((end.machine_cost or [0] * self.J)[j] - end.inventory_value * i)
                )
        return self.m.discount ** (t - 1) * cost

    def solve(self):
        """Return the LP's optimum, or None if it is infeasible."""
        states = list(itertools.product(self.f, range(self.top + 1), range(self.J)))
        keys = [(*state, *action) for state in states for action in self.actions(state[1])]
        steps, row = [self.step(*key) for key in keys], {state: n for n, state in enumerate(states)}
        flow = sparse.lil_array((len(states), len(keys)))
        for column, (key, (_, following)) in enumerate(zip(keys, steps, strict=True)):
            flow[row[key[:3]], column] = 1
            for state, p in following.items() if key[0] < self.m.horizon else ():
                flow[row[key[0] + 1, *state], column] = -p
        sides = [side for c in self.m.constraints.values() for side in self._rows(c, keys, steps)]
        rows = np.array([row for row, _ in sides]).reshape(-1, len(keys))
        start = [self.start.get(state[1:], 0) * (state[0] == 1) for state in states]

        def least(costs, most_excess):
            """The last variable is an excess that every side row may take."""
            result = optimize.linprog(
                costs,
                np.hstack([rows, -np.ones((len(rows), 1))]),
                [bound for _, bound in sides],
                sparse.hstack([flow, np.zeros((len(states), 1))]),
                start,
                bounds=[(0, None)] * len(keys) + [(0, most_excess)],
                options={
                    "primal_feasibility_tolerance": 1e-10,
                    "dual_feasibility_tolerance": 1e-10,
                },
            )
            assert result.success
            return result.fun

        # Asking for the least excess is sturdier than asking the solver to prove infeasibility.
        if sides and least([0] * len(keys) + [1], None) > 1e-9:
            return None
        costs = [self.objective(key[0], *step) for key, step in zip(keys, steps, strict=True)]
        return least([*costs, 0], 0)

    def _rows(self, c, keys, steps):
        def column(measure, span):
            values = []
            for key, (measures, _) in zip(keys, steps, strict=True):
                labels = {"inventory": key[1], "machine": key[2], "maintenance": self.names[key[3]]}
                counts = key[0] in span and all(
                    labels[name] in own for name, own in c.where.items()
                )
                values.append(counts * (measure(*key) if callable(measure) else measures[measure]))
            return np.array(values, float)

        periods = c.periods or list(self.f)
        for number, span in enumerate([[p] for p in periods] if c.each_period else [periods], 1):
            for sense, bound in ((-1, at(c.min, number)), (1, at(c.max, number))):
                if bound is not None and c.measure in RATIOS:
                    part, whole = (column(name, span) for name in RATIOS[c.measure])
                    yield sense * (part - bound * whole), 0
                elif bound is not None:
                    yield sense * column(c.measure, span), sense * bound

    def follow(self, policy, carried=None):
        """Return a policy table's objective, totals, and the chance of each total of `carried`.

        Runs are told apart by the amount used, so every possible total is enumerated.
        """
        used_column = next((key for key in policy if key.endswith("_used")), None)
        rules = defaultdict(list)
        for row in policy.to_dict("records"):
            used = round(row[used_column], 9) if used_column else None
            action = self.names.index(row["maintenance"]), row["produce"], row["inspect"]
            rules[row["period"], row["inventory"], row["machine"], used].append(
                (action, row["probability"])
            )
        mass = {(*state, 0.0): p for state, p in self.start.items()}
        objective, totals = 0.0, defaultdict(float)
        for t in self.f:
            before, mass = mass, defaultdict(float)
            for (i, j, used), p in before.items():
                rule = rules[t, i, j, used if used_column else None] or rules[t, i, j, np.inf]
                assert rule
                for action, chance in rule:
                    measures, following = self.step(t, i, j, *action)
                    objective += p * chance * self.objective(t, measures, following)
                    for name, amount in measures.items():
                        totals[name] += p * chance * amount
                    for state, onward in following.items():
                        mass[*state, round(used + measures.get(carried, 0), 9)] += (
                            p * chance * onward
                        )
        ends = defaultdict(float)
        for (_, _, used), p in mass.items():
            ends[used] += p
        return objective, totals, ends

"""The optimal objective against one constraint's bound.

The least cost is convex and piecewise linear in a bound, and each solve gives a point on it and a
tangent below it. Between two points the curve lies under their chord and over both tangents. So
solve where the tangents cross, until chord and tangents meet (Eisner and Severance's method).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mdp_lp.control import Control, Progress
from mdp_lp.errors import InfeasibleError, InputError, suggest
from mdp_lp.lp.decomposition.conflict import Bound, Diagnosis, bounds_of, denominators_of
from mdp_lp.lp.decomposition.loop import POLISHED_STATES, Decomposition
from mdp_lp.lp.decomposition.pricing import Column
from mdp_lp.mdp.problem import Problem, constraints_of
from mdp_lp.methods import explaining_failure
from mdp_lp.model.base import Model
from mdp_lp.results import RESULT_FORMAT
from mdp_lp.results.result import Result
from mdp_lp.tolerances import COARSE_FRONTIER, EXACT_FRONTIER, GAP, ROUNDING

_EXACT_STATES = 2_000
_SAMPLES = 33


@dataclass(frozen=True, eq=False)
class Frontier:
    """`points` has `bound`, `objective`, `slope_left` and `slope_right`, by rising bound.

    A slope is missing where the bound beyond it is infeasible. Straight lines between the points
    are within `tolerance` of the curve, relative to the objective. It is None for a ratio whose
    denominator the policy moves: that curve is not piecewise linear, and is only sampled.
    """

    constraint: str
    side: str
    measure: str
    current: float
    points: pd.DataFrame
    tolerance: float | None

    @property
    def exact(self) -> bool:
        return self.tolerance is not None and self.tolerance <= EXACT_FRONTIER

    def summary(self) -> dict[str, Any]:
        keys = ("constraint", "side", "measure", "exact", "tolerance")
        summary = {"format": RESULT_FORMAT} | {key: getattr(self, key) for key in keys}
        return summary | {"points": self.points.to_dict("records")}


class _Point(NamedTuple):
    """`x` grows as the bound loosens, so the cost falls."""

    x: float
    cost: float
    slope: float


def frontier(
    model: Model,
    constraint: str,
    *,
    side: str | None = None,
    tolerance: float | None = None,
    progress: Progress | None = None,
) -> Frontier:
    """Return the curve from the tightest feasible bound to where the constraint stops binding.

    side: "min" or "max", for a constraint that has both.
    tolerance: relative. By default small models are exact, and large ones within 1e-5.
    """
    if tolerance is not None and not 0 <= tolerance < 1:
        raise InputError(f"the tolerance is {tolerance}: give a relative error, such as 1e-5")
    control = Control(progress=progress)
    curve = _Curve(model, *_chosen(model, constraint, side), control)
    stated = curve.bound.scoped.constraint
    if tolerance is None:
        tolerance = EXACT_FRONTIER if curve.period_states <= _EXACT_STATES else COARSE_FRONTIER
    tolerance = max(
        tolerance, EXACT_FRONTIER if curve.period_states <= POLISHED_STATES else 2 * GAP
    )
    is_linear = not stated.is_ratio or (stated.measure == "fill_rate" and not stated.where)
    points = curve.traced(tolerance) if is_linear else curve.sampled()

    x, cost, slope = map(np.array, zip(*points, strict=True))
    looser = np.append(np.diff(cost) / np.diff(x), 0.0) if is_linear else slope
    tighter = np.append(np.nan, looser[:-1] if is_linear else slope[1:])
    left, right = (tighter, looser) if curve.sense > 0 else (-looser, -tighter)
    columns = {"objective": cost, "slope_left": left, "slope_right": right}
    table = pd.DataFrame(
        {"bound": curve.sense * x} | {k: curve.sign * v for k, v in columns.items()}
    )
    table = table.sort_values("bound", ignore_index=True) + 0.0
    current = float(curve.bound.level)
    return Frontier(
        constraint,
        curve.bound.side,
        stated.measure_name,
        current,
        table,
        tolerance if is_linear else None,
    )


def _chosen(model: Model, name: str, side: str | None) -> tuple[Bound, list[Bound]]:
    bounds = bounds_of(constraints_of(model))
    names = dict.fromkeys(bound.scoped.name for bound in bounds)
    if name not in names:
        remedy = suggest(name, names) if names else "it has none, so add a [constraints.NAME]"
        raise InputError(f"the model has no constraint {name!r}; {remedy}")
    bound = next((b for b in bounds if b.scoped.name == name and side in (None, b.side)), None)
    if bound is None:
        raise InputError(f"the constraint {name} has no {side}")
    if bound.scoped.constraint.confidence:
        raise InputError(
            f"with confidence, the cost moves in steps as {name}'s bound does, and has no slopes: "
            f"use sweep --vary constraints.{name}.{bound.side}=…"
        )
    if bound.level.ndim:
        raise InputError(
            f"{name} has a list of bounds, and a frontier varies one: give it a single {bound.side}"
        )
    return bound, [other for other in bounds if other is not bound]


class _Curve:
    def __init__(self, model: Model, bound: Bound, others: list[Bound], control: Control) -> None:
        self.bound, self.sense = bound, 1 if bound.side == "max" else -1
        self._model, self._others, self._control = model, others, control
        self._pool: list[Column] = []
        self._solved = 0

        with explaining_failure(model, "decomposition", control):
            free = Decomposition(Problem(model, [b.scoped for b in others]), control).solve()
        if free.status == "interrupted":
            raise KeyboardInterrupt
        problem = self._problem(bound)
        self.sign, self.period_states = problem.sign, problem.period_states
        measured = Result(problem, free.policies)
        used = [measured.value(n) for n in problem.side_constraints if n.source is bound.scoped]
        loosest = max((self.sense * value for value in used if value is not None), default=0.0)
        self._loose = _Point(loosest, free.cost, 0.0)

    def _problem(self, bound: Bound) -> Problem:
        return Problem(self._model, [b.scoped for b in (*self._others, bound)])

    def _at(self, x: float) -> _Point:
        self._solved += 1
        self._control.report(f"point {self._solved}: {self.bound.side} = {self.sense * x:.6g}")
        bound = self.bound.at(self.sense * x)
        problem = self._problem(bound)
        mix, proof = Decomposition(problem, Control(), pool=self._pool).optimise()
        for column in self._pool:
            column.kept_actions = None  # only the totals are needed again
        if bound.scoped.constraint.is_ratio:
            weights = denominators_of(problem, mix, bound.scoped)
        else:
            weights = np.array(
                [row.constraint.source is bound.scoped for row in problem.rows], float
            )
        return _Point(x, mix.objective, -float(proof.multipliers @ weights))

    def _tightest(self) -> _Point:
        bound = self.bound
        if bound.scoped.constraint.is_ratio:
            bound = bound.at(0.0 if self.sense > 0 else 1.0)
            try:
                return self._at(self.sense * float(bound.level))
            except InfeasibleError:
                pass
        level = float(Diagnosis(self._model, Control()).tightest(bound, self._others))
        noise = ROUNDING * max(abs(self._loose.x), abs(float(self.bound.level)))
        return self._at(self.sense * level if abs(level) > noise else 0.0)

    def sampled(self) -> list[_Point]:
        tight = self._tightest()
        if tight.x >= self._loose.x:
            return [tight]
        inner = np.linspace(tight.x, self._loose.x, _SAMPLES)[1:-1]
        return [tight, *map(self._at, inner.tolist()), self._loose]

    def traced(self, tolerance: float) -> list[_Point]:
        done, ahead = [self._tightest()], [self._loose]
        size = max(abs(done[0].cost), abs(self._loose.cost))
        while ahead:
            a, b = done[-1], ahead[-1]
            if b.slope > a.slope:
                x = (b.cost - a.cost + a.slope * a.x - b.slope * b.x) / (a.slope - b.slope)
                if (
                    a.x < x < b.x
                    and _chord(a, b, x) - a.cost - a.slope * (x - a.x) > tolerance * size
                ):
                    ahead.append(self._at(x))
                    continue
            done.append(ahead.pop())

        corners, noise = [done[0]], EXACT_FRONTIER * size
        for point in done[1:]:
            if point.x <= corners[-1].x or corners[-1].cost - self._loose.cost <= noise:
                continue
            while (
                len(corners) > 1
                and _chord(corners[-2], point, corners[-1].x) - corners[-1].cost <= noise
            ):
                corners.pop()
            corners.append(point)
        return corners


def _chord(a: _Point, b: _Point, x: float) -> float:
    return a.cost + (b.cost - a.cost) * (x - a.x) / (b.x - a.x)

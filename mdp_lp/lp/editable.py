"""The editable LP, and the steps that every solve shares."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from mdp_lp.control import Control, Progress
from mdp_lp.errors import InfeasibleError, InputError, Interrupted, LimitError
from mdp_lp.lp.decomposition.conflict import Diagnosis
from mdp_lp.lp.matrices import as_array, joined, weighted_sum
from mdp_lp.lp.solve import solve_written
from mdp_lp.lp.written import Layout, Written, matrices_of
from mdp_lp.lp.written_conflict import written_conflicts
from mdp_lp.mdp.problem import Problem, Scoped, SideConstraint, constraints_of
from mdp_lp.model.base import Model
from mdp_lp.model.constraint import RATIOS, Measure
from mdp_lp.model.fleet import FleetModel, counts_towards
from mdp_lp.results.result import Result
from mdp_lp.results.solution import Solution


def build_lp(model: Model) -> LinearProgram:
    """Write the model's LP in Pyomo, with every action, to be read, added to and solved."""
    return LinearProgram(model)


class LinearProgram:
    """`pyomo` is a plain ConcreteModel. Add rows, variables or bounds to it, then call `solve`."""

    def __init__(self, model: Model) -> None:
        problem = problem_of(model, Control(), "lp", every_k=True)
        self._written = Written(problem, matrices_of(problem))

    @property
    def pyomo(self) -> Any:
        return self._written.pyomo

    def total(
        self,
        measure: Measure,
        periods: Iterable[int] | None = None,
        where: Mapping[str, Any] | None = None,
    ) -> Any:
        """Return the expected total of a measure, as an expression in the occupancies.

        The measure is a name, or a function of an occupancy's index: (t, i, j, a, b, k) for a
        production model. `periods` and `where` are as in a model file's constraint.
        """
        if isinstance(measure, str) and measure in RATIOS:
            raise InputError(
                f"{measure} is a ratio of two totals: state it as a model's constraint"
            )
        model = self._written.problem.model
        keys: dict[str, Any] = {"measure": measure, "max": 0, "where": where or {}}
        keys["periods"] = None if periods is None else list(periods)
        constraint = model.with_changes({"constraints": {"total": keys}}).constraints["total"]
        stages = {period - 1 for period in constraint.periods or range(1, (model.periods or 1) + 1)}
        (quantity,) = SideConstraint(Scoped("total", constraint), None, (), None, None).quantities
        sums = []
        for block, listing in zip(self._written.blocks, self._written.listings, strict=True):
            first = listing.block.members[0]
            if isinstance(model, FleetModel) and not counts_towards(
                constraint, model.vocabularies[model.members.index(first)]
            ):
                continue
            amounts = listing.each(
                lambda m: m.measure(quantity) if m.t in stages else np.zeros(len(m))
            )
            sums.append(weighted_sum(listing.block.count * amounts, as_array(block.occupancy)))
        return joined(sums)

    def solve(self, time_limit: float | None = None, progress: Progress | None = None) -> Solution:
        """Solve the LP as it now stands. Rows that you added are listed in `constraints`."""
        control = Control(time_limit, progress)
        own = {row.name for row in self._written.own_rows()}
        layout = None

        def run() -> Result:
            nonlocal layout
            try:
                layout = Layout(self._written)
                return solve_written(layout, control)
            except InfeasibleError as error:
                if layout is not None and layout.edited:
                    raise InfeasibleError(written_conflicts(layout, control)) from None
                raise (
                    error if own & {c.name for c in error.conflicts} else InfeasibleError()
                ) from None

        return finish(self._written.problem.model, "lp", control, run)


def problem_of(model: Model, control: Control, method: str, **options: Any) -> Problem:
    """Return the model as a problem. A sure cap can already show that it is infeasible."""
    if not isinstance(model, Model):
        raise InputError(f"give a model, not {type(model).__name__}: read a file with mdp_lp.load")
    try:
        return Problem(model, **options)
    except InfeasibleError:
        raise _diagnosed(model, method, control) from None


def finish(model: Model, method: str, control: Control, run: Callable[[], Result]) -> Solution:
    """Run a method, and turn its plan or its failure into what users are given."""
    try:
        result = run()
        _ = result.cost
        return Solution(result, "milp" if result.searched else method, control.elapsed)
    except InfeasibleError as error:
        if error.conflicts:
            raise InfeasibleError(error.conflicts, method) from None
        raise _diagnosed(model, method, control) from None
    except LimitError:
        raise LimitError(method) from None
    except Interrupted as stop:
        method = "milp" if stop.solution.searched else method
        raise Interrupted(Solution(stop.solution, method, control.elapsed)) from None


def _diagnosed(model: Model, method: str, control: Control) -> InfeasibleError:
    control.report("finding the constraints in conflict")
    return InfeasibleError(Diagnosis(model, control).conflicts(constraints_of(model)), method)

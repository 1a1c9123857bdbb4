"""A problem written out as one Pyomo LP, and that LP compiled, with whatever a user changed."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo

from mdp_lp.arrays import Floats, Ints
from mdp_lp.control import UNLIMITED, Control
from mdp_lp.dp.evaluation import evaluate_policy
from mdp_lp.errors import InputError, TooLargeError
from mdp_lp.lp.compiled import ABSENT, Compiled
from mdp_lp.lp.matrices import LpMatrices
from mdp_lp.lp.primal import build_primal, machine_blocks, row_key
from mdp_lp.mdp.problem import Problem
from mdp_lp.results.result import Result

# Measured as the peak over building, compiling and solving the benchmark models.
_BYTES_PER_NONZERO = 280
_BYTES_PER_COLUMN = 1_200


def matrices_of(problem: Problem, control: Control = UNLIMITED) -> list[LpMatrices]:
    """List the LP's columns, unless the LP would not fit in memory."""
    size = problem.size()
    needed = size.nonzeros * _BYTES_PER_NONZERO + size.columns * _BYTES_PER_COLUMN
    if needed > (allowed := 0.6 * _memory()):
        raise TooLargeError(
            f"Written out, this LP has {size.columns:,} columns and about {size.nonzeros:,} "
            f"nonzeros. That needs about {needed / 1e9:,.0f} GB, and {allowed / 1e9:.0f} GB can be "
            "spared here. The method decomposition solves the same LP without writing it out."
        )
    return [LpMatrices(block, control=control) for block in problem.blocks]


def _memory() -> float:
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf
        return 8e9
    try:
        return min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return memory


class Written:
    def __init__(self, problem: Problem, listings: Sequence[LpMatrices]) -> None:
        self.problem = problem
        self.listings = listings
        self.pyomo = build_primal(problem, listings)
        self.blocks = machine_blocks(self.pyomo, problem)
        sides = {1: self.pyomo.at_most, -1: self.pyomo.at_least}
        self.side_rows = [sides[row.sense][row_key(row)] for row in problem.rows]
        self._built = {id(row): (row, row.expr) for row in self._rows()}
        self._objective = self.pyomo.objective.expr

    def _rows(self) -> list[Any]:
        return list(self.pyomo.component_data_objects(pyo.Constraint, active=True))

    def own_rows(self) -> list[Any]:
        """Return the rows added since the model was built."""
        rows = self._rows()
        present = set(map(id, rows))
        for key, (row, expression) in self._built.items():
            if key not in present or row.expr is not expression:
                raise InputError(
                    f"{row.name} was changed or removed, so the results would not describe the "
                    "model. Change the model with with_changes, and add rows of your own beside "
                    "these"
                )
        return [row for row in rows if id(row) not in self._built]

    @property
    def objective_changed(self) -> bool:
        objective = getattr(self.pyomo, "objective", None)
        return objective is None or not objective.active or objective.expr is not self._objective


class Layout:
    """Where a written LP's variables and rows lie in its arrays."""

    def __init__(self, written: Written) -> None:
        self.written = written
        self.own = written.own_rows()
        self.compiled = compiled = Compiled(written.pyomo)
        if compiled.sense != written.problem.sign:
            raise InputError("the objective's sense was turned round: negate its terms instead")
        self.arrays = arrays = compiled.arrays
        self.occupancy = [compiled.columns(block.occupancy.values()) for block in written.blocks]
        self.side = compiled.rows(written.side_rows)
        self.own_numbers = compiled.rows(self.own)
        extra = np.append(self.side, self.own_numbers)
        self.extra_rows: Ints = extra[extra != ABSENT]
        columns = np.concatenate(self.occupancy)
        bounded = (arrays.lower[columns] != 0).any() or np.isfinite(arrays.upper[columns]).any()
        self.edited = bool(self.own or bounded or written.objective_changed or self.is_integer)

    @property
    def is_integer(self) -> bool:
        return self.arrays.integer is not None and bool(self.arrays.integer.any())

    def passages(self, x: Floats) -> list[Floats | None]:
        blocks = self.written.blocks
        return [
            np.append(x, 0)[self.compiled.columns(block.transient.values())]
            if own.gain_may_vary
            else None
            for block, own in zip(blocks, self.written.listings, strict=True)
        ]

    def point(self, result: Result, x: Floats) -> Floats:
        """Return `x` with the occupancies that following the plan really gives."""
        x = x.copy()
        for (block, policy), own, columns in zip(
            result, self.written.listings, self.occupancy, strict=True
        ):
            x[columns] = 0
            for (pairs, _, occupancy), listed in zip(
                evaluate_policy(block.mdp, policy), own.stages, strict=True
            ):
                width = int(listed.action.max()) + 1
                found = np.searchsorted(
                    listed.state * width + listed.action, pairs.state * width + pairs.action
                )
                x[columns[own.starts[pairs.t] + found]] = occupancy
        return x

"""The method `decomposition`: the occupancy LP by Dantzig-Wolfe column generation.

The flow rows describe the convex hull of the policies with one action a state, so the master mixes
such policies and holds only the side rows. Its duals μ price the measures. One induction at those
prices gives the next column, and proves the bound

    least cost ≥ min over policies of (cost + μ·usage) − μ·limits.
"""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from mdp_lp.arrays import Floats
from mdp_lp.control import Control
from mdp_lp.errors import InfeasibleError, LimitError, SolverError
from mdp_lp.lp.decomposition.master import Goal, Master, Mix
from mdp_lp.lp.decomposition.mixture import markov_policy
from mdp_lp.lp.decomposition.pricing import Column, price
from mdp_lp.lp.decomposition.smoothing import DualSmoothing, LagrangianBound
from mdp_lp.mdp.problem import Problem
from mdp_lp.results.result import Result, status_after
from mdp_lp.tolerances import GAP, LOOSENING, MASTER_FEASIBILITY, POLISHED_GAP, ROUNDING

POLISHED_STATES = 20_000  # up to this size the gap is closed to rounding
_KEPT_BYTES = 400e6


class Decomposition:
    """`pool` holds every column found, and may come from the same problem with other bounds."""

    def __init__(
        self,
        problem: Problem,
        control: Control,
        executor: Executor | None = None,
        pool: list[Column] | None = None,
    ) -> None:
        self.problem = problem
        self.pool = [] if pool is None else pool
        self.rounds = 0
        self._control, self._executor = control, executor
        self._counts = np.array([block.count for block in problem.blocks])
        self._kept_bytes = 0
        self._best: tuple[Mix, LagrangianBound] | None = None

    def solve(self) -> Result:
        try:
            mix, proof = self.optimise()
        except (LimitError, KeyboardInterrupt) as stop:
            if self._best is None:
                raise
            return replace(self._result(*self._best, hurry=True), status=status_after(stop))
        self._control.report("drawing up the policy")
        result = self._result(mix, proof)
        if result.gap_to(proof.bound) > GAP or not result.feasible:
            raise SolverError(
                f"The decomposition stalled at a gap of {result.gap_to(proof.bound):.1e}: the "
                "model's figures span more than HiGHS can resolve. Rescale the largest or "
                "smallest of them."
            )
        return result

    def optimise(self) -> tuple[Mix, LagrangianBound]:
        """Return the best mix of policies and its proof, without drawing up one policy."""
        free, limits = self._unconstrained(), self.problem.limits
        if (free.overuse <= ROUNDING * np.abs(limits)).all():
            weights = [(column, 1.0) for column in free.columns]
            return Mix(free.bound, weights, free.multipliers, np.zeros(0)), free

        master = self._master(free)
        tried = [free, *self._first_guesses(master, free)]
        self._make_feasible(master)
        master.aim_at(Goal.COST)
        target = POLISHED_GAP if self.problem.period_states <= POLISHED_STATES else 0.8 * GAP
        mix, proof = self._converge(master, tried, 1.0, target, keep=True)
        if len(mix.weights) < len(self._counts) + np.count_nonzero(mix.multipliers):
            proof = self._proof_on_loosening(master, mix, proof, target)
        return mix, proof

    def require_feasible(self) -> None:
        self._make_feasible(self._master(self._unconstrained()))

    def least_shift(self, direction: Floats) -> tuple[float, Mix]:
        """Return the least θ for which usage ≤ limits + θ·direction can be met."""
        master = self._master(self._unconstrained(), direction)
        self._make_feasible(master)
        master.aim_at(Goal.SHIFT)
        mix, _ = self._converge(master, [], 0.0, POLISHED_GAP)
        return mix.objective, mix

    def _unconstrained(self) -> LagrangianBound:
        multipliers, limits = np.zeros(len(self.problem.rows)), self.problem.limits
        if not self.pool:
            self.pool += self._price(multipliers, 1.0, limits).columns
        return self._proof(multipliers, self.pool[: len(self._counts)], limits)

    def _price(self, multipliers: Floats, cost_weight: float, limits: Floats) -> LagrangianBound:
        self.rounds += 1
        columns = price(self.problem, multipliers, cost_weight, self._control, self._executor)
        return self._proof(multipliers, columns, limits)

    def _proof(
        self, multipliers: Floats, columns: Sequence[Column], limits: Floats
    ) -> LagrangianBound:
        overuse = -limits
        for block, column in zip(self.problem.blocks, columns, strict=True):
            overuse[block.rows] += block.usage(column.totals.by_period)
        value = self._counts @ [column.value for column in columns]
        return LagrangianBound(float(value - multipliers @ limits), multipliers, columns, overuse)

    def _master(self, free: LagrangianBound, direction: Floats | None = None) -> Master:
        master = Master(self.problem, free.columns, direction)
        master.add(self.pool[len(free.columns) :])
        return master

    def _first_guesses(self, master: Master, free: LagrangianBound) -> list[LagrangianBound]:
        """Try prices that weigh the broken rows at a tenth of the cost, then at more.

        These often find a feasible policy, and a far cheaper one than a search that ignores cost.
        """
        tried = []
        for share in (0.1, 0.2, 0.8):
            if (mix := master.solve()).objective <= MASTER_FEASIBILITY:
                break
            self._control.report(f"round {self.rounds}: looking for a feasible policy")
            sizes = np.maximum(np.abs(free.overuse + master.limits), master.row_unit)
            multipliers = mix.multipliers * share * abs(free.bound) / (mix.multipliers @ sizes)
            tried.append(self._price(multipliers, 1.0, master.limits))
            self._add(master, mix, tried[-1].columns)
        return tried

    def _make_feasible(self, master: Master) -> None:
        """Add columns until some mix is feasible, or raise once a bound proves that none is."""
        while (mix := master.solve()).objective > MASTER_FEASIBILITY:
            self._control.report(f"round {self.rounds}: looking for a feasible policy")
            proof = self._price(mix.multipliers, 0.0, master.limits)
            if proof.bound > MASTER_FEASIBILITY or not self._extend(master, mix, proof, 0.0):
                raise InfeasibleError

    def _converge(
        self,
        master: Master,
        tried: Sequence[LagrangianBound],
        cost_weight: float,
        target: float,
        keep: bool = False,
    ) -> tuple[Mix, LagrangianBound]:
        mix, smoothing, stalled = master.solve(), DualSmoothing(tried), False
        while True:
            if (best := smoothing.best) is not None:
                if keep:
                    self._best = mix, best
                gap = (mix.objective - best.bound) / (max(abs(mix.objective), abs(best.bound)) or 1)
                self._control.report(f"round {self.rounds}: gap {gap:.1e}")
                if gap <= target or stalled:
                    return mix, best
            multipliers = smoothing.guess(mix.multipliers)
            proof = self._price(multipliers, cost_weight, master.limits)
            at_duals = multipliers is mix.multipliers
            if helped := self._extend(master, mix, proof, cost_weight):
                before, mix = mix, master.solve()
                # A gain below the solver's tolerance leaves the master as it was.
                moved = not np.array_equal(before.multipliers, mix.multipliers)
                helped = moved or not np.array_equal(before.thresholds, mix.thresholds)
            smoothing.record(proof, helped)
            stalled = at_duals and not helped

    def _extend(self, master: Master, mix: Mix, proof: LagrangianBound, cost_weight: float) -> bool:
        """Add the columns that improve the mix, and tell whether there were any."""
        improving = []
        for block, column, threshold in zip(
            self.problem.blocks, proof.columns, mix.thresholds, strict=True
        ):
            cost = cost_weight * block.count * column.totals.cost
            charge = mix.multipliers[block.rows] * block.usage(column.totals.by_period)
            if cost + charge.sum() < threshold - POLISHED_GAP * (abs(cost) + np.abs(charge).sum()):
                improving.append(column)
        self._add(master, mix, improving)
        return bool(improving)

    def _add(self, master: Master, mix: Mix, columns: Sequence[Column]) -> None:
        master.add(columns)
        self.pool += columns
        self._kept_bytes += sum(
            c.kept_actions.nbytes for c in columns if c.kept_actions is not None
        )
        if self._kept_bytes > _KEPT_BYTES:
            needed = {*columns, *(column for column, _ in mix.weights)}
            for column in set(self.pool) - needed:
                column.kept_actions = None
            self._kept_bytes = 0

    def _proof_on_loosening(
        self, master: Master, mix: Mix, proof: LagrangianBound, target: float
    ) -> LagrangianBound:
        """At a kink any price between the two slopes is optimal: take that of a looser bound."""
        step = LOOSENING * np.maximum(master.row_unit, 100 * master.row_unit * (master.limits == 0))
        master.change_limits(master.limits + step)
        start = self._proof(proof.multipliers, proof.columns, master.limits)
        loose, best = self._converge(master, [start], 1.0, target)
        if not np.array_equal(best.multipliers, loose.multipliers):
            best = self._price(loose.multipliers, 1.0, master.limits)
        best = best._replace(bound=best.bound + best.multipliers @ step)
        slack = max(target, 0.1 * GAP) * abs(mix.objective)
        return best if mix.objective - best.bound <= slack else proof

    def _result(self, mix: Mix, proof: LagrangianBound, hurry: bool = False) -> Result:
        greedy = [column.actions(self.problem) for column in proof.columns]
        result = markov_policy(self.problem, mix, greedy, hurry)
        return result.with_proof(proof.bound, proof.multipliers)

"""The method `decomposition`: the occupancy LP by Dantzig-Wolfe column generation.

The flow rows describe the convex hull of the policies with one action a state, so the master mixes
such policies and holds only the side rows. Its duals μ price the measures. One induction at those
prices gives the next column, and proves the bound

    least cost ≥ min over policies of (cost + μ·usage) − μ·limits.

With several rows the duals swing widely, so they are smoothed towards those of the best bound.
"""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mdp_lp.arrays import Floats
from mdp_lp.control import Control
from mdp_lp.errors import InfeasibleError, Interrupted, LimitError, SolverError
from mdp_lp.lp.direct import LOOSENING
from mdp_lp.lp.master import Goal, Master, Mix
from mdp_lp.lp.mixture import markov_plan
from mdp_lp.lp.pricing import Column, price
from mdp_lp.process.problem import Problem
from mdp_lp.results.plan import GAP, Plan

_FEASIBLE = 1e-9
# A price is far less exact than the cost, so small problems go on until the gap is rounding.
_POLISHED = 1e-12
_POLISHED_STATES = 20_000
_KEPT_BYTES = 400e6
_SMOOTHING = 0.8


class Proof(NamedTuple):
    """A bound, with the multipliers that prove it and each block's best policy at them."""

    bound: float
    multipliers: Floats
    columns: Sequence[Column]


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
        self._best: tuple[Mix, Proof] | None = None

    def solve(self) -> Plan:
        try:
            mix, proof = self.optimise()
        except (LimitError, KeyboardInterrupt) as stop:
            if self._best is None:
                raise
            plan = replace(self._plan(*self._best, hurry=True), status="limit")
            if isinstance(stop, KeyboardInterrupt):
                raise Interrupted(plan) from None
            return plan
        self._control.report("drawing up the policy")
        plan = self._plan(mix, proof)
        if plan.gap_to(proof.bound) > GAP or not plan.feasible:
            raise SolverError(
                f"The decomposition stalled at a gap of {plan.gap_to(proof.bound):.1e}: the model's "
                "figures span more than HiGHS can resolve. Rescale the largest or smallest of them."
            )
        return plan

    def optimise(self) -> tuple[Mix, Proof]:
        """Return the best mix of policies and its proof, without drawing up one policy."""
        free = self._unconstrained()
        usage = np.zeros(len(self.problem.rows))
        for block, column in zip(self.problem.blocks, free.columns, strict=True):
            usage[block.rows] += block.usage(column.totals.by_period)
        if (usage <= self.problem.limits + 1e-12 * np.abs(self.problem.limits)).all():
            return Mix(free.bound, [(c, 1.0) for c in free.columns], free.multipliers, usage), free

        master = self._feasible_master(free)
        master.aim_at(Goal.COST)
        small = self.problem.period_states <= _POLISHED_STATES
        target = _POLISHED if small else 0.8 * GAP
        mix, proof = self._converge(master, free, 1.0, target, keep=True)
        if len(mix.weights) < len(self._counts) + np.count_nonzero(mix.multipliers):
            proof = self._proof_on_loosening(master, mix, proof, target)
        return mix, proof

    def require_feasible(self) -> None:
        self._feasible_master(self._unconstrained())

    def least_shift(self, direction: Floats) -> tuple[float, Mix]:
        """Return the least θ for which usage ≤ limits + θ·direction can be met."""
        master = self._feasible_master(self._unconstrained(), direction)
        master.aim_at(Goal.SHIFT)
        mix, _ = self._converge(master, None, 0.0, _POLISHED)
        return mix.objective, mix

    def _unconstrained(self) -> Proof:
        multipliers = np.zeros(len(self.problem.rows))
        if not self.pool:
            self.pool += self._price(multipliers, 1.0, self.problem.limits).columns
        columns = self.pool[: len(self._counts)]
        return Proof(float(self._counts @ [c.value for c in columns]), multipliers, columns)

    def _price(self, multipliers: Floats, cost_weight: float, limits: Floats) -> Proof:
        self.rounds += 1
        columns = price(self.problem, multipliers, cost_weight, self._control, self._executor)
        value = self._counts @ [column.value for column in columns]
        return Proof(float(value - multipliers @ limits), multipliers, columns)

    def _feasible_master(self, free: Proof, direction: Floats | None = None) -> Master:
        """Return a master with a feasible mix in it, or raise once a bound proves there is none."""
        master = Master(self.problem, free.columns, direction)
        master.add(self.pool[len(free.columns) :])
        while (mix := master.solve()).objective > _FEASIBLE:
            self._control.report(f"round {self.rounds}: looking for a feasible policy")
            proof = self._price(mix.multipliers, 0.0, master.limits)
            if proof.bound > _FEASIBLE or not self._extend(master, mix, proof, 0.0):
                raise InfeasibleError
        return master

    def _converge(
        self,
        master: Master,
        best: Proof | None,
        cost_weight: float,
        target: float,
        keep: bool = False,
    ) -> tuple[Mix, Proof]:
        smoothing = _SMOOTHING if len(self.problem.rows) > 2 else 0.0
        mix, misses = master.solve(), 0
        while True:
            if best is not None:
                if keep:
                    self._best = mix, best
                gap = (mix.objective - best.bound) / (max(abs(mix.objective), abs(best.bound)) or 1)
                self._control.report(f"round {self.rounds}: gap {gap:.1e}")
                if gap <= target:
                    return mix, best
            # Smoothed prices may find nothing that helps the master, so each miss smooths less.
            weight = 0.0 if best is None else max(1 - (misses + 1) * (1 - smoothing), 0.0)
            centre = 0.0 if best is None else weight * best.multipliers
            proof = self._price(centre + (1 - weight) * mix.multipliers, cost_weight, master.limits)
            if (
                best is None
                or proof.bound > best.bound
                or (proof.bound == best.bound and not weight)
            ):
                best = proof
            if self._extend(master, mix, proof, cost_weight):
                before, mix, misses = mix, master.solve(), 0
                if before.objective == mix.objective and np.array_equal(
                    before.multipliers, mix.multipliers
                ):
                    return mix, best  # the gain is below the solver's tolerance
            elif weight:
                misses += 1
            else:
                return mix, proof if proof.bound >= best.bound - _POLISHED * abs(
                    best.bound
                ) else best

    def _extend(self, master: Master, mix: Mix, proof: Proof, cost_weight: float) -> bool:
        """Add the columns that improve the mix, and tell whether there were any."""
        improving = []
        for block, column, threshold in zip(
            self.problem.blocks, proof.columns, mix.thresholds, strict=True
        ):
            cost = cost_weight * block.count * column.totals.cost
            charge = mix.multipliers[block.rows] * block.usage(column.totals.by_period)
            if cost + charge.sum() < threshold - _POLISHED * (abs(cost) + np.abs(charge).sum()):
                improving.append(column)
        master.add(improving)
        self.pool += improving
        self._kept_bytes += sum(
            c.kept_actions.nbytes for c in improving if c.kept_actions is not None
        )
        if self._kept_bytes > _KEPT_BYTES:
            needed = {*improving, *(column for column, _ in mix.weights)}
            for column in set(self.pool) - needed:
                column.kept_actions = None
            self._kept_bytes = 0
        return bool(improving)

    def _proof_on_loosening(self, master: Master, mix: Mix, proof: Proof, target: float) -> Proof:
        """At a kink any price between the two slopes is optimal: take that of a looser bound."""
        step = LOOSENING * np.maximum(master.row_unit, 100 * master.row_unit * (master.limits == 0))
        master.change_limits(master.limits + step)
        start = proof._replace(bound=proof.bound - proof.multipliers @ step)
        loose, best = self._converge(master, start, 1.0, target)
        if not np.array_equal(best.multipliers, loose.multipliers):
            best = self._price(loose.multipliers, 1.0, master.limits)
        best = best._replace(bound=best.bound + best.multipliers @ step)
        slack = max(target, 0.1 * GAP) * abs(mix.objective)
        return best if mix.objective - best.bound <= slack else proof

    def _plan(self, mix: Mix, proof: Proof, hurry: bool = False) -> Plan:
        greedy = [column.actions(self.problem) for column in proof.columns]
        plan = markov_plan(self.problem, mix, greedy, hurry)
        return plan.with_proof(proof.bound, proof.multipliers)

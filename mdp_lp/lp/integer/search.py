"""Branch and bound, with every bound proved.

A MILP solver's bound cannot be checked, and rare events lead it far astray. Here a state that
randomises has its actions split between two branches, until the best policy found meets the bound.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Sequence

import numpy as np

from mdp_lp.control import Control
from mdp_lp.errors import InfeasibleError, SolverError
from mdp_lp.lp.integer.nodes import Branch, Nodes, Relaxation
from mdp_lp.mdp.problem import Problem
from mdp_lp.results.result import Result
from mdp_lp.tolerances import GAP

_MOST_ROUNDINGS = 16
_MOST_TRIED = 6
_ROUND_EVERY = 8


class BranchAndBound:
    """`best` is the best policy found so far, and `bound` what no such policy can beat."""

    def __init__(
        self,
        problem: Problem,
        bound: float,
        best: Result | None,
        control: Control,
        gap: float = GAP / 2,
    ) -> None:
        self.best, self.visited = best, 0
        self._problem, self._control, self._gap = problem, control, gap
        self._open: list[tuple[float, int, tuple[Branch, ...]]] = [(bound, 0, ())]
        self._closed_at = np.inf  # the least bound of the nodes that need no more work

    @property
    def bound(self) -> float:
        return min([self._closed_at, *(bound for bound, _, _ in self._open[:1])])

    def run(self) -> None:
        self._nodes = Nodes(self._problem, self._control)
        self._control.report("searching for the best policy with one action a state")
        while self._open and not self._cannot_improve(self._open[0][0]):
            bound, _, branches = self._open[0]  # which stays open if time runs out
            bound, children = self._visit(bound, branches)
            heapq.heappop(self._open)
            self.visited += 1
            for child in children:
                heapq.heappush(self._open, (bound, -self.visited, (*branches, child)))
            if not children:
                self._closed_at = min(self._closed_at, bound)
            found = "none yet" if self.best is None else f"gap {self.best.gap_to(self.bound):.1e}"
            self._control.report(f"node {self.visited:,}: {found}")

    def _cannot_improve(self, bound: float) -> bool:
        return self.best is not None and self.best.gap_to(bound) <= self._gap

    def _visit(self, bound: float, branches: Sequence[Branch]) -> tuple[float, list[Branch]]:
        """Return the node's own bound, and its two branches unless it is settled."""
        for solve in (self._nodes.by_lp, self._nodes.by_decomposition):
            try:
                relaxation = solve(branches)
            except InfeasibleError:
                return np.inf, []
            except SolverError:
                continue
            if relaxation is None:
                continue
            bound = max(bound, relaxation.bound)
            if not self._cannot_improve(bound):
                self._round(relaxation)
            if self._cannot_improve(bound):
                break
            if relaxation.disputes:
                branch = self._strongest(bound, branches, relaxation.disputes[:_MOST_TRIED])
                return bound, [branch, branch._replace(below=False)]
        return bound, []

    def _round(self, relaxation: Relaxation) -> None:
        if len(relaxation.disputes) > 1 and self.visited % _ROUND_EVERY:
            return
        for policies in itertools.islice(relaxation.roundings, _MOST_ROUNDINGS):
            result = Result(self._problem, policies)
            if result.beats(self.best):
                self.best = result

    def _strongest(self, bound: float, above: Sequence[Branch], disputes: list[Branch]) -> Branch:
        """Return the branch that raises the bound most on both of its sides."""
        enough = 2 * abs(bound) + 1 if self.best is None else self.best.cost

        def strength(branch: Branch) -> float:
            sides = ([*above, branch._replace(below=below)] for below in (True, False))
            rises = [min(self._nodes.estimate(side), enough) - bound for side in sides]
            return float(np.prod(np.maximum(rises, GAP * abs(bound))))

        return disputes[0] if len(disputes) == 1 else max(disputes, key=strength)

"""Where the decomposition prices next.

The master's own duals always make progress, but slowly: with one row they only halve the interval,
and with many they swing widely. Any prices give a valid column and a valid bound, so a better guess
is tried first. If its column does not help the master, the next guess falls back towards the duals.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from mdp_lp.arrays import Floats
from mdp_lp.lp.decomposition.bundle import Bundle
from mdp_lp.lp.decomposition.column import LagrangianBound
from mdp_lp.lp.decomposition.master import Mix
from mdp_lp.lp.decomposition.tableau import Goal, Tableau
from mdp_lp.tolerances import PRICE_BRACKET

_MOST_BUNDLE_ROWS = 60  # beyond them a step takes longer than the rounds that it saves
_MOST_MISSES = 3


class DualSmoothing:
    def __init__(self, tried: Sequence[LagrangianBound], tableau: Tableau) -> None:
        self.best: LagrangianBound | None = None
        self._slopes: list[tuple[float, float]] = []
        self._rows_per_column = len(tableau.limits) / tableau.block_count
        # A fleet's master knows far more of the bound than one plane a round would tell. And a
        # shift's bound holds only at prices that sum as the duals do, as any mean of duals does.
        by_bundle = tableau.block_count == 1 and tableau.goal is Goal.COST
        by_bundle &= 1 < len(tableau.limits) <= _MOST_BUNDLE_ROWS
        self._bundle = Bundle(tableau.row_size) if by_bundle else None
        self._misses = 0
        for proof in (proof for proof in tried if proof.bound > -np.inf):
            self.record(proof, True)

    def record(self, proof: LagrangianBound, helped: bool) -> None:
        self._misses = 0 if helped else self._misses + 1
        if proof.bound == -np.inf:  # a loop proves nothing
            self._misses += 1
            return
        if self._bundle:
            with self._while_the_bundle_holds():
                self._bundle.add(proof, self.best)
        if self.best is None or proof.bound >= self.best.bound:
            self.best = proof
        self._slopes.append((proof.multipliers[0], proof.overuse[0]))

    def guess(self, mix: Mix) -> Floats:
        """Return multipliers to price at: the mix's own where there is no better guess."""
        best, duals = self.best, mix.multipliers
        if best is None:
            return duals
        if len(duals) == 1:
            root = None if self._misses else self._secant_root()
            return duals if root is None else np.array([root])
        if self._bundle:
            if self._misses >= _MOST_MISSES:
                return duals
            with self._while_the_bundle_holds():
                step = self._bundle.step(best, mix.objective - best.bound, 4.0**self._misses)
                if step is not None:
                    return step
        rows = self._rows_per_column
        weight = 1 - (self._misses + 1) * (0.7 if rows <= 2 else 0.3 if rows <= 30 else 0.1)
        return duals if weight < 0.01 else weight * best.multipliers + (1 - weight) * duals

    @contextmanager
    def _while_the_bundle_holds(self) -> Iterator[None]:
        """Figures of very different sizes can defeat it, and plain smoothing then takes over."""
        try:
            with np.errstate(over="raise", divide="raise", invalid="raise"):
                yield
        except (FloatingPointError, RuntimeError, ValueError):
            self._bundle = None

    @property
    def knows_the_price(self) -> bool:
        """Whether a lone row's price is known closely enough, whatever the gap."""
        low, high = self._bracket()
        lone = self.best is not None and len(self.best.multipliers) == 1
        return lone and bool(high - low <= PRICE_BRACKET * low)

    def _bracket(self) -> tuple[float, float]:
        low = max((price for price, over in self._slopes if over > 0), default=-np.inf)
        return low, min((price for price, over in self._slopes if over <= 0), default=np.inf)

    def _secant_root(self) -> float | None:
        """Return where the two nearest misses of a lone limit say that it is met exactly."""
        low, high = self._bracket()
        if not np.isfinite(high - low):
            return None
        (p, f), (q, g) = sorted(self._slopes, key=lambda slope: abs(slope[1]))[:2]
        if f == g or self._slopes[-1][0] not in (p, q):
            return None
        root = p - f * (q - p) / (g - f)
        return float(root) if low < root < high else None

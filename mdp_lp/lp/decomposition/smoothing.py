"""Where the decomposition prices next.

The master's own duals always make progress, but slowly: with one row they only halve the interval,
and with many they swing widely. Any prices give a valid column and a valid bound, so a better guess
is tried first. If its column does not help the master, the next guess falls back towards the duals.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mdp_lp.arrays import Floats
from mdp_lp.lp.decomposition.column import Column
from mdp_lp.tolerances import PRICE_BRACKET


class LagrangianBound(NamedTuple):
    """A bound, with the multipliers that prove it and each block's best policy at them."""

    bound: float
    multipliers: Floats
    columns: Sequence[Column]
    overuse: Floats  # those policies' usage less the limits: the bound's slope in the multipliers
    charged: float  # the size of the priced amounts that cancel in the bound


class DualSmoothing:
    def __init__(self, tried: Sequence[LagrangianBound]) -> None:
        tried = [proof for proof in tried if proof.bound > -np.inf]  # a loop proves nothing
        self.best = max(tried, key=lambda proof: proof.bound, default=None)
        self._slopes = [(p.multipliers[0], p.overuse[0]) for p in tried]
        self._misses = 0

    def record(self, proof: LagrangianBound, helped: bool) -> None:
        self._misses = 0 if helped else self._misses + 1
        if proof.bound == -np.inf:
            self._misses += 1
            return
        if self.best is None or proof.bound >= self.best.bound:
            self.best = proof
        self._slopes.append((proof.multipliers[0], proof.overuse[0]))

    def guess(self, duals: Floats) -> Floats:
        """Return multipliers to price at: `duals` itself where there is no better guess."""
        if self.best is None:
            return duals
        if len(duals) == 1:
            root = None if self._misses else self._secant_root()
            return duals if root is None else np.array([root])
        # Each block adds a column a round, so a fleet's duals settle much sooner.
        rows_per_column = len(duals) / len(self.best.columns)
        smoothing = 0.3 if rows_per_column <= 2 else 0.7 if rows_per_column <= 30 else 0.9
        weight = 1 - (self._misses + 1) * (1 - smoothing)
        return duals if weight < 0.01 else weight * self.best.multipliers + (1 - weight) * duals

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

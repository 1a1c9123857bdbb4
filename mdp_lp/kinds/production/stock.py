"""What one period's demand x does to the stock level y = i + b that production leaves.

Nothing is cut off: all demand of y or more empties the stock, so its whole probability goes to
stock 0, and the shortage beyond the capacity comes from the distribution's closed form.
"""

from __future__ import annotations

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from mdp_lp.arrays import Floats, Ints, normalised
from mdp_lp.kinds.production.demand import PARAMETERS, Demand
from mdp_lp.tolerances import NEGLIGIBLE_DEMAND

_BAND_ROWS = 128


class Stock:
    """Arrays are indexed by y, from 0 to the capacity."""

    EVENTS = ("held", "short", "stockout", "demanded", "visit")

    def __init__(self, distribution: str, parameters: tuple[Any, ...], capacity: int) -> None:
        self._law = distribution, parameters
        self.capacity = capacity
        self.pmf, stockout, self.mean, short_at_capacity = _law(*self._law, capacity)
        self.emptied = np.concatenate([[1.0], stockout[:-1]])  # P(x ≥ y)
        held = np.concatenate([[0.0], np.cumsum(np.cumsum(self.pmf))[:-1]])
        # Summed from the top down, so that a tiny shortage is not the difference of large numbers.
        short = np.cumsum(np.append(stockout[:-1], short_at_capacity)[::-1])[::-1]
        always = np.ones(capacity + 1)
        self.events = np.array([held, short, stockout, self.mean * always, always])

    def expect(self, values: Floats) -> Floats:
        """Return E[values(next stock)] for each y. Stock is the first of two axes."""
        if self.capacity < _BAND_ROWS:
            return self._dense @ values
        expected = np.outer(self.emptied, values[0])
        for rows, columns, band in self._bands():
            expected[rows] += band @ values[columns]
        return expected

    def advance(self, mass: Floats) -> Floats:
        """Return the mass on each next stock, given the mass on each y."""
        if self.capacity < _BAND_ROWS:
            return self._dense.T @ mass
        after = np.zeros_like(mass)
        after[0] = self.emptied @ mass
        for rows, columns, band in self._bands():
            after[columns] += band.T @ mass[rows]
        return after

    def matrix(self) -> sparse.csr_array:
        """Return P(next stock | y), with every positive entry."""
        levels = self.capacity + 1
        demands = np.flatnonzero(self.pmf[:-1])
        rows = [np.arange(levels), *(np.arange(x + 1, levels) for x in demands)]
        columns = [np.zeros(levels, int), *(np.arange(1, levels - x) for x in demands)]
        entries = [self.emptied, *(np.full(levels - 1 - x, self.pmf[x]) for x in demands)]
        index = np.concatenate(rows), np.concatenate(columns)
        matrix = sparse.csr_array((np.concatenate(entries), index), shape=(levels, levels))
        matrix.eliminate_zeros()
        return matrix

    def successors(self) -> Ints:
        """Return how many stock levels can follow each y."""
        return np.concatenate([[0], np.cumsum(self.pmf[:-1] > 0)]) + (self.emptied > 0)

    def draw(self, rng: np.random.Generator, count: int) -> Ints:
        match self._law:
            case "binomial", (n, p):
                return rng.binomial(n, p, count)
            case "poisson", (mean,):
                return rng.poisson(mean, count)
            case "negative_binomial", (mean, variance):
                return rng.negative_binomial(mean**2 / (variance - mean), mean / variance, count)
            case "constant", (units,):
                return np.full(count, units)
            case _, (probabilities,):
                return rng.choice(len(probabilities), count, p=normalised(probabilities))
        raise AssertionError(self._law)

    @cached_property
    def _dense(self) -> Floats:
        dense: Floats = self.matrix().toarray()
        return dense

    @cached_property
    def _support(self) -> tuple[int, int] | None:
        likely = np.flatnonzero(self.pmf > NEGLIGIBLE_DEMAND)
        return (int(likely[0]), int(likely[-1])) if len(likely) else None

    def _bands(self) -> list[tuple[slice, slice, Floats]]:
        """Cut the moves to a positive stock into bands of rows, which share one Toeplitz block."""
        if self._support is None:
            return []
        low, high = self._support
        block = _toeplitz(self.pmf[low : high + 1].tobytes())
        bands = []
        for top in range(low + 1, self.capacity + 1, _BAND_ROWS):
            bottom = min(top + _BAND_ROWS, self.capacity + 1)
            first, last = max(top - high, 1), bottom - low
            band = block[: bottom - top, first - (top - high) : last - (top - high)]
            bands.append((slice(top, bottom), slice(first, last), band))
        return bands


@lru_cache(maxsize=16)
def _toeplitz(pmf_bytes: bytes) -> Floats:
    padded = np.pad(np.frombuffer(pmf_bytes)[::-1], _BAND_ROWS - 1)
    windows = np.lib.stride_tricks.sliding_window_view(padded, len(padded) - _BAND_ROWS + 1)
    return np.ascontiguousarray(windows[::-1])


def parameters_in(demand: Demand, t: int) -> tuple[Any, ...]:
    """Return the distribution's parameters in period t + 1, in the order of PARAMETERS."""
    if demand.probabilities is not None:
        rows = demand.probability_rows
        return (rows[t if len(rows) > 1 else 0],)
    values = [getattr(demand, name) for name in PARAMETERS[demand.distribution]]
    return tuple(value[t] if isinstance(value, tuple) else value for value in values)


@lru_cache(maxsize=256)
def stock_of(distribution: str, parameters: tuple[Any, ...], capacity: int) -> Stock:
    return Stock(distribution, parameters, capacity)


def _law(name: str, parameters: tuple[Any, ...], top: int) -> tuple[Floats, Floats, float, float]:
    """Return P(x = y) and P(x > y) for y up to `top`, the mean, and E[x − top]⁺."""
    y = np.arange(top + 1)
    if name == "constant":
        (units,) = parameters
        return 1.0 * (y == units), 1.0 * (y < units), float(units), float(max(units - top, 0))
    if name == "empirical":
        pmf = normalised(parameters[0])
        pmf = np.pad(pmf, (0, max(top + 2 - len(pmf), 0)))
        above = np.cumsum(pmf[::-1])[::-1][1:]
        return pmf[: top + 1], above[: top + 1], float(above.sum()), float(above[top:].sum())

    from scipy import stats  # slow to import, and table models never need it

    # x·P(x)/mean is the law of 1 + a variable of the same family, with the `biased` parameters.
    shape: tuple[float, ...]
    biased: tuple[float, ...]
    if name == "binomial":
        n, p = parameters
        family, mean, shape, biased = stats.binom, n * p, (n, p), (max(n - 1, 0), p)
    elif name == "poisson":
        family, mean, shape, biased = stats.poisson, parameters[0], parameters, parameters
    else:
        mean, variance = parameters
        r, p = mean**2 / (variance - mean), mean / variance
        family, shape, biased = stats.nbinom, (r, p), (r + 1, p)
    above = family.sf(y, *shape)
    short = mean * family.sf(top - 1, *biased) - top * above[top]
    return family.pmf(y, *shape), above, float(mean), max(float(short), 0.0)

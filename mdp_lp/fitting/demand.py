"""Fit each demand distribution by maximum likelihood, and choose the one with the lowest AIC.

With seasons, each season has its own mean, and all share the distribution's shape.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, stats

from mdp_lp import limits
from mdp_lp.arrays import Floats, Ints
from mdp_lp.errors import InputError
from mdp_lp.fitting.history import read_history, seasons_of
from mdp_lp.fitting.records import FEW, Records, wilson


class Candidate(NamedTuple):
    name: str
    parameters: dict[str, list[Any]]  # each by season
    free: int
    pmf: Callable[[Ints, Ints], Floats]  # of (demand, season)


def candidates(x: Ints, season: Ints, count: int) -> Iterator[Candidate]:
    sizes = np.bincount(season, minlength=count)
    mean = np.bincount(season, x, count) / sizes
    spread = ((x - mean[season]) ** 2).sum()
    if spread == 0:
        units = mean.round().astype(int)
        yield Candidate(
            "constant", {"units": units.tolist()}, count, lambda v, s: 1.0 * (v == units[s])
        )
    yield Candidate(
        "poisson", {"mean": mean.tolist()}, count, lambda v, s: stats.poisson.pmf(v, mean[s])
    )

    if spread > x.sum() and mean.all():

        def misfit(log_r: float) -> float:
            r = np.exp(log_r)
            return -float(stats.nbinom.logpmf(x, r, r / (r + mean[season])).sum())

        r = np.exp(optimize.minimize_scalar(misfit, bounds=(-10, 16), options={"xatol": 1e-9}).x)
        parameters = {"mean": mean.tolist(), "variance": (mean + mean**2 / r).tolist()}
        yield Candidate(
            "negative_binomial",
            parameters,
            count + 1,
            lambda v, s: stats.nbinom.pmf(v, r, r / (r + mean[s])),
        )
    elif 0 < spread < x.sum():

        def likelihood(n: int) -> float:
            return float(stats.binom.logpmf(x, n, mean[season] / n).sum())

        low, high = int(x.max()), min(1_000 * int(x.max()), 10**9)
        while low < high:  # the likelihood rises and then falls in n
            middle = (low + high) // 2
            low, high = (
                (middle + 1, high) if likelihood(middle + 1) > likelihood(middle) else (low, middle)
            )
        parameters = {"n": [low] * count, "p": (mean / low).tolist()}
        yield Candidate(
            "binomial", parameters, count + 1, lambda v, s: stats.binom.pmf(v, low, mean[s] / low)
        )

    if (top := int(x.max())) <= limits.CAPACITY:
        shares = np.zeros((count, top + 1))
        np.add.at(shares, (season, x), 1 / sizes[season])
        free = count * max(top - int(x.min()), 2)
        yield Candidate(
            "empirical", {"probabilities": shares.tolist()}, free, lambda v, s: shares[s, v]
        )


def comparison(found: list[Candidate], x: Ints, season: Ints) -> pd.DataFrame:
    rows = []
    for candidate in found:
        likelihood = float(np.log(np.maximum(candidate.pmf(x, season), 1e-300)).sum())
        rows.append(
            (
                candidate.name,
                candidate.free,
                likelihood,
                2 * candidate.free - 2 * likelihood,
                _p_value(candidate, x, season),
            )
        )
    columns = ["distribution", "parameters", "log_likelihood", "aic", "p_value"]
    return pd.DataFrame(rows, columns=columns).sort_values("aic", kind="stable", ignore_index=True)


def _p_value(candidate: Candidate, x: Ints, season: Ints) -> float:
    """Return the chi-square test's, on classes that each expect 5 periods or more."""
    if x.max() > 100 * limits.CAPACITY or candidate.name in ("empirical", "constant"):
        return np.nan
    values = np.arange(x.max() + 1)
    expected = sum(
        n * candidate.pmf(values, np.full(len(values), s))
        for s, n in enumerate(np.bincount(season))
    )
    cumulative, edges = np.cumsum(expected), [0]
    while (
        edge := int(
            np.searchsorted(cumulative, 5 + (cumulative[edges[-1] - 1] if edges[-1] else 0))
        )
        + 1
    ) < len(values):
        if len(x) - cumulative[edge - 1] < 5:
            break
        edges.append(edge)
    wanted = np.diff([0, *cumulative[np.array(edges[1:], int) - 1], len(x)])
    seen = np.add.reduceat(np.bincount(x), edges)
    freedom = len(edges) - 1 - (candidate.free - int(season.max()))
    return (
        float(stats.chi2.sf(((seen - wanted) ** 2 / wanted).sum(), freedom))
        if freedom > 0
        else np.nan
    )


def estimates(candidate: Candidate, x: Ints, season: Ints) -> pd.DataFrame:
    """Return each season's mean and parameters, with 95% intervals."""
    rng, rows = np.random.default_rng(0), []
    for s in range(int(season.max()) + 1):
        seen = x[season == s]
        n, total = len(seen), int(seen.sum())
        found = {key: values[s] for key, values in candidate.parameters.items()}
        figures: dict[str, tuple[Any, Any, Any]] = {}
        if candidate.name == "poisson":
            low, high = stats.gamma.ppf([0.025, 0.975], [max(total, 1e-300), total + 1]) / n
        else:
            variance = found.get(
                "variance",
                ((x - (np.bincount(season, x) / np.bincount(season))[season]) ** 2).sum()
                / max(len(x) - season.max() - 1, 1),
            )
            low, high = seen.mean() + np.array([-1, 1]) * stats.t.ppf(0.975, len(x) - 1) * np.sqrt(
                variance / n
            )
        figures["mean"] = seen.mean(), max(low, 0), high
        if "variance" in found:
            r = found["mean"] ** 2 / (found["variance"] - found["mean"])
            draws = rng.negative_binomial(
                r, found["mean"] / found["variance"], (400, min(max(n, 2), 5_000))
            )
            ratios = np.quantile(draws.var(axis=1, ddof=1), [0.975, 0.025]) / found["variance"]
            figures["variance"] = found["variance"], *(found["variance"] / np.maximum(ratios, 1e-3))
        if "n" in found:
            figures["n"] = found["n"], *_trials_interval(x, season, found["n"])
            figures["p, given n"] = found["p"], *wilson(total, n * found["n"])
        for value in np.unique(seen) if "probabilities" in found else ():
            figures[f"P({value})"] = (
                found["probabilities"][value],
                *wilson((seen == value).sum(), n),
            )
        rows += [
            (s + 1, n, int((seen == 0).sum()), key, *map(float, estimate))
            for key, estimate in figures.items()
        ]
    table = pd.DataFrame(
        rows, columns=["season", "periods", "zeros", "figure", "estimate", "low", "high"]
    )
    return table if season.any() else table.drop(columns="season")


def _trials_interval(x: Ints, season: Ints, best: int) -> tuple[float, float]:
    """Return the profile-likelihood interval of a binomial's n, which is often open above."""
    mean = (np.bincount(season, x) / np.bincount(season))[season]
    trials = np.unique(np.append(np.geomspace(x.max(), 1_000 * x.max(), 400).round(), best))
    likelihood = np.array([stats.binom.logpmf(x, n, mean / n).sum() for n in trials])
    within = trials[likelihood >= likelihood.max() - stats.chi2.ppf(0.95, 1) / 2]
    return within[0], np.inf if within[-1] == trials[-1] else within[-1]


def fit_demand(
    records: Records,
    horizon: Any,
    distribution: str | None,
    seasons: int | None,
    first_season: int | None,
) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """Return the keys of `[demand]`, and the tables that support them."""
    history, sheet, count = read_history(records), records.sheet, seasons or 1
    if count > 1 and not (isinstance(horizon, int) and 0 < horizon <= limits.HORIZON):
        raise InputError("seasons need a model with a finite horizon")
    season, following = seasons_of(history, count)
    if count > len(season) or (sizes := np.bincount(season, minlength=count)).min() == 0:
        raise InputError(f"some of the {count} seasons have no record: ask for fewer", sheet.source)
    if sizes.min() < FEW:
        sheet.notice(
            f"too little data: {'a season' if count > 1 else 'demand'} rests on only "
            f"{sizes.min()} periods"
        )

    found = list(candidates(history.demand, season, count))
    table = comparison(found, history.demand, season)
    name = distribution or table["distribution"][0]
    if name not in table["distribution"].tolist():
        raise InputError(
            f"{name} cannot fit demand with mean {history.demand.mean():.4g} and variance "
            f"{history.demand.var():.4g}: use one of {', '.join(table['distribution'])}",
            sheet.source,
        )
    chosen = next(candidate for candidate in found if candidate.name == name)
    keys: dict[str, Any] = {key: values[0] for key, values in chosen.parameters.items()}
    if count > 1:
        first = following if first_season is None else first_season - 1
        sheet.notice(
            f"the model's period 1 is season {first + 1} of {count}; --first-season changes that"
        )
        order = (first + np.arange(horizon)) % count
        keys = {key: [values[s] for s in order] for key, values in chosen.parameters.items()}
    tables = {
        "demand_fits": table.assign(chosen=table["distribution"] == name),
        "demand": estimates(chosen, history.demand, season),
    }
    return {"distribution": name} | keys, tables

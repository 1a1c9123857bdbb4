"""Pictures of a solution. For a fleet, `machine` names the one to draw; by default the first."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap, PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mdp_lp.arrays import Floats, Ints
from mdp_lp.display.canvas import COLOURS, NOTHING, canvas, label, literal
from mdp_lp.display.document import spelt, words
from mdp_lp.display.solution_view import figure_name
from mdp_lp.dp.evaluation import cost_to_go, evaluate_policy
from mdp_lp.errors import InputError, suggest
from mdp_lp.kinds.production.arrays import ProductionMdp
from mdp_lp.mdp.base import NO_ACTION
from mdp_lp.mdp.capped import CappedMdp
from mdp_lp.results.solution import Solution


class _Subject:
    """One machine of a solution. Under a cap, each period is seen at its likeliest amount used."""

    def __init__(self, solution: Solution, machine: str | None, period: int = 1) -> None:
        result = solution._result
        names = {member.name: (block, own) for block, own in result for member in block.members}
        name = next(iter(names)) if machine is None else machine
        if name not in names:
            remedy = (
                suggest(name, names) if result.problem.is_fleet else "this model is not a fleet"
            )
            raise InputError(f"there is no machine {name!r}; {remedy}")
        if period not in range(1, result.problem.stages + 1):
            raise InputError(f"period = {period}: give one from 1 to {result.problem.stages}")
        block, self.policy = names[name]
        self.mdp, self.t = block.mdp, period - 1
        self.base = self.mdp.uncapped
        self.of = f" of {name}" * bool(name)
        self.when = "" if self.mdp.stationary else f" in period {period}"
        self.capped = ""
        self.states = np.arange(self.base.state_count)[None].repeat(self.mdp.stages, axis=0)
        if isinstance(self.mdp, CappedMdp):
            count = self.mdp.level_count
            level = [
                np.bincount(m.state % count, x).argmax()
                for m, _, x in evaluate_policy(self.mdp, self.policy)
            ]
            self.states = self.states * count + np.array(level)[:, None]
            columns = self.mdp.state_columns(self.states[self.t, :1])
            used = [f"{spelt(columns[f'{n}_used'][0])} of {n} used" for n in self.mdp.meters]
            self.when += f", with {' and '.join(used)}" * bool(used)
            self.capped = ", at each period's likeliest amount used" * bool(used)

    def seen(self, table: Any) -> Any:
        return np.take_along_axis(table, self.states, axis=1)

    def randomising(self, t: int) -> Ints:
        mixed = self.policy.mixed.get(t)
        return np.flatnonzero(np.isin(self.states[t], () if mixed is None else mixed.state))

    @property
    def labels(self) -> Any:
        return self.base.state_columns(np.arange(self.base.state_count))["state"]


def policy(solution: Solution, period: int = 1, machine: str | None = None) -> Figure:
    """Map the action in each state: one period of a production model, or all of a table's."""
    subject = _Subject(solution, machine, period)
    actions, base = subject.seen(subject.policy.actions), subject.base
    if not isinstance(base, ProductionMdp):
        figure, axes = canvas(f"Policy{subject.of}{subject.capped}")
        names = base.action_columns(np.arange(actions.max() + 1))["action"]
        _categories(figure, axes, actions, names, neutral_first=False)
        for t in subject.policy.mixed:
            _mark(axes, subject.randomising(t), np.full(len(subject.randomising(t)), t))
        _state_axis(axes.xaxis, subject.labels)
        _period_axis(axes.yaxis, base.stages, base.stationary)
        label(axes, "state", "" if base.stationary else "period")
        return figure

    figure, panels = canvas(f"Policy{subject.of}{subject.when}", 3, width=11.5)
    actions = actions[subject.t].reshape(base.levels, -1)
    a, b, k = base.decode(np.maximum(actions, 0))
    _categories(
        figure, panels[0], np.where(actions == NO_ACTION, -1, a), base.names, neutral_first=True
    )
    for axes, units in zip(panels[1:], (b, k), strict=True):
        colours = colormaps["viridis"].with_extremes(bad=NOTHING)
        image = _heat(
            axes, np.ma.masked_equal(units, 0), cmap=colours, vmin=0, vmax=max(b.max(), 1)
        )
        for (i, j), count in (
            np.ndenumerate(units) if base.levels <= 21 and base.conditions <= 8 else ()
        ):
            dark = 0 < count < 0.6 * b.max()
            axes.text(
                j,
                i,
                count,
                ha="center",
                va="center",
                fontsize=9,
                color="white" if dark else "black",
            )
    figure.colorbar(
        image, ax=panels[2], label="units (grey is none)", ticks=MaxNLocator(integer=True)
    )
    for axes, title in zip(
        panels, ("maintenance", "units to produce", "units to inspect"), strict=True
    ):
        label(axes, "machine condition (0 is new)", "stock", title)
        _mark(axes, *np.divmod(subject.randomising(subject.t), base.conditions)[::-1])
    return figure


def values(solution: Solution, period: int = 1, machine: str | None = None) -> Figure:
    """Draw the policy's expected cost to go from each state."""
    subject = _Subject(solution, machine, period)
    value = solution._result.problem.sign * cost_to_go(subject.mdp, subject.policy)[0]
    value = subject.seen(np.where(subject.policy.actions == NO_ACTION, np.nan, value))[subject.t]
    figure, axes = canvas(f"Values{subject.of}{subject.when}")
    name = "relative value" if subject.mdp.averages else f"{figure_name(solution)} to go"
    if not isinstance(subject.base, ProductionMdp):
        axes.plot(value, "o" if len(value) <= 200 else ",", color=COLOURS[0])
        _state_axis(axes.xaxis, subject.labels)
        label(axes, "state", name)
        return figure
    grid = value.reshape(subject.base.levels, -1).T
    for j in np.unique(np.linspace(0, len(grid) - 1, 10).round().astype(int)):
        shade = colormaps["viridis"](0.9 * j / max(len(grid) - 1, 1))
        axes.plot(grid[j], marker="o" if grid.shape[1] <= 25 else "", color=shade, label=str(j))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(title="condition", loc="outside right center", frameon=False)
    label(axes, "stock", name)
    return figure


def occupancy(solution: Solution, machine: str | None = None) -> Figure:
    """Show how likely each condition and stock level, or each state, is as time goes on."""
    subject = _Subject(solution, machine)
    mdp, base = subject.mdp, subject.base
    stages = evaluate_policy(mdp, subject.policy, visited_only=True)
    per_state = mdp.state_count // base.state_count
    mass = np.array(
        [np.bincount(m.state // per_state, x, base.state_count) / x.sum() for m, _, x in stages]
    )
    panels: dict[str, Floats] = {"state": mass}
    if isinstance(base, ProductionMdp):
        grids = mass.reshape(len(mass), base.levels, -1)
        panels = {"machine condition": grids.sum(axis=1), "stock": grids.sum(axis=2)}
    figure, row = canvas(
        f"Where the system{subject.of} is likely to be", len(panels), width=4 + 3.5 * len(panels)
    )
    for axes, (name, chances) in zip(np.atleast_1d(row), panels.items(), strict=True):
        if mdp.stationary:
            axes.stairs(
                chances[0], np.arange(chances.shape[1] + 1) - 0.5, fill=True, color=COLOURS[0]
            )
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            label(
                axes,
                name,
                "share of periods" if mdp.averages else "discounted share of periods",
            )
        else:
            # The start is often certain, and would leave the rest too pale to read.
            top = chances[1:].max(initial=0) or 1
            image = _heat(axes, chances.T, cmap="Blues", norm=PowerNorm(0.5, 0, top))
            figure.colorbar(
                image,
                ax=axes,
                label="probability",
                extend="max" if top < chances.max() else "neither",
            )
            _period_axis(axes.xaxis, mdp.stages, False)
            label(axes, "period", f"{name} at the period's start")
        if name == "state":
            _state_axis(axes.xaxis if mdp.stationary else axes.yaxis, subject.labels)
    return figure


def breakdown(solution: Solution) -> Figure:
    """Draw the parts of the objective."""
    parts = solution.breakdown
    figure, axes = canvas(
        f"Breakdown of {spelt(solution.objective)}", height=1.5 + 0.4 * len(parts)
    )
    bars = axes.barh(
        [words(name.removesuffix("_cost")) for name in parts],
        list(parts.values()),
        color=COLOURS[0],
    )
    axes.bar_label(bars, [spelt(amount, 4) for amount in parts.values()], padding=3)
    axes.invert_yaxis()
    axes.margins(x=0.12)
    label(axes, figure_name(solution), "part")
    return figure


def _heat(axes: Any, grid: Any, **style: Any) -> Any:
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return axes.imshow(grid, origin="lower", aspect="auto", interpolation="nearest", **style)


def _categories(figure: Figure, axes: Any, grid: Ints, names: Any, neutral_first: bool) -> None:
    used = np.unique(grid[grid >= 0])
    neutral = int(neutral_first and used[0] == 0)
    count = len(used) - neutral
    shades = COLOURS[:count] if count <= 6 else colormaps["viridis"](np.linspace(0, 1, count))
    colours = ListedColormap([NOTHING] * neutral + list(shades))
    ranks = np.ma.masked_where(grid < 0, np.searchsorted(used, grid))
    image = _heat(axes, ranks, cmap=colours, vmin=-0.5, vmax=len(used) - 0.5)
    ticks = np.unique(np.linspace(0, len(used) - 1, 20).round().astype(int))
    figure.colorbar(image, ax=axes, label="" if neutral_first else "action").set_ticks(
        ticks.tolist(), labels=[literal(names[used[n]], 20) for n in ticks]
    )


def _mark(axes: Any, x: Ints, y: Ints) -> None:
    if len(x):
        axes.plot(x, y, "o", markersize=17, fillstyle="none", color=COLOURS[5], markeredgewidth=2)
        axes.annotate(
            "○ randomises",
            (1, 0),
            (0, -46),
            "axes fraction",
            "offset points",
            ha="right",
            color=COLOURS[5],
        )


def _state_axis(axis: Any, labels: Sequence[str]) -> None:
    ticks = np.unique(np.linspace(0, len(labels) - 1, 16).round().astype(int))
    texts = [literal(labels[n], 18) for n in ticks]
    slanted = axis.axis_name == "x" and sum(map(len, texts)) > 60
    axis.set_ticks(ticks, texts, **({"rotation": 40, "ha": "right"} if slanted else {}))


def _period_axis(axis: Any, stages: int, stationary: bool) -> None:
    periods = [
        int(p) for p in MaxNLocator(integer=True).tick_values(1, stages + 1) if 1 < p <= stages
    ]
    axis.set_ticks(
        [p - 1 for p in (1, *periods)], ["every period"] if stationary else [1, *periods]
    )

"""The chance that one run breaks a bound which the policy keeps only on average."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mdp_lp import limits
from mdp_lp.dp.evaluation import follow
from mdp_lp.errors import TooLargeError
from mdp_lp.model.base import vocabulary_of
from mdp_lp.process.base import Breach, Quantity
from mdp_lp.process.meter import Meter, breaks_bounds
from mdp_lp.process.policy import Policy
from mdp_lp.process.problem import Block, Line
from mdp_lp.results.plan import Plan
from mdp_lp.results.sampling import period_count, sample

# The exact way carries a distribution for each amount used, and costs about this many states.
_EXACT_WORK = 20_000_000
_OVERHEAD_STATES = 2_000
_RUNS = 10_000
_SIMULATED_MOVES = 10_000_000


class Chance(NamedTuple):
    probability: float
    method: str


def chances(plan: Plan) -> dict[Line, Chance]:
    """Return the chance for each line whose quantity the action determines."""
    problem = plan.problem
    process = problem.blocks[0].process
    # A long-run average is not the total of any one run.
    if process.averages or not problem.lines or period_count(process, 0) > limits.HORIZON:
        return {}
    owners: dict[Line, list[int]] = {line: [] for line in problem.lines}
    for number, block in enumerate(problem.blocks):
        determined = vocabulary_of(block.members[0].model).determined if block.lines else ()
        for line in block.lines & owners.keys():
            measure = line.source.constraint.measure
            if callable(measure) or measure in determined:
                owners[line].append(number)
            else:
                del owners[line]

    alone: dict[int, list[Line]] = {}
    for line, (number, *others) in ((line, b) for line, b in owners.items() if b):
        one_machine = line.source.block is not None or problem.blocks[number].count == 1
        if one_machine and not others and not problem.stationary:
            alone.setdefault(number, []).append(line)
    found: dict[Line, Chance] = {}
    for number, lines in alone.items():
        found |= _exact(plan, number, lines)

    if rest := [line for line in owners if line not in found]:
        moves = period_count(process, 0) * sum(block.count for block in problem.blocks)
        runs = int(np.clip(_SIMULATED_MOVES // moves // 100 * 100, 200, _RUNS))
        drawn = sample(plan, runs, 0, rest)
        label = f"simulated, {runs:,} runs"
        found |= {line: Chance(float(drawn.broken(line).mean()), label) for line in rest}
    return found


def _exact(plan: Plan, number: int, lines: list[Line]) -> dict[Line, Chance]:
    block, policy = plan.problem.blocks[number], plan.policies[number]
    found: dict[Line, float | None] = {}
    single: dict[int, list[Line]] = {}
    for line in lines:
        if confidence := line.source.constraint.confidence:
            breach = Quantity(Breach(line.name))
            found[line] = 0.0 if confidence == 1 else plan.line_share(line, number, breach)
        elif len(line.stages) == 1:
            single.setdefault(line.stages[0], []).append(line)
        else:
            found[line] = _of_a_sum(block, policy, line)
    for moves, _, occupancy in follow(block.process, policy) if single else ():
        for line in single.get(moves.t, ()):
            amounts = moves.measure(line.quantities[0])
            found[line] = occupancy[breaks_bounds(amounts, line.lower, line.upper)].sum()
    return {line: Chance(min(float(p), 1.0), "exact") for line, p in found.items() if p is not None}


def _of_a_sum(block: Block, policy: Policy, line: Line) -> float | None:
    """Carry the distribution of (amount used, state) forward, or give None if that is dear."""
    process, counted = block.process, set(line.stages)
    work = process.stages * (process.state_count + _OVERHEAD_STATES)
    if 4 * work > _EXACT_WORK:
        return None
    rules = [policy.rule(t) for t in range(max(counted) + 1)]
    stages = [process.moves(t, rule.state, rule.action) for t, rule in enumerate(rules)]
    added = [moves.measure(line.quantities[0]) * (moves.t in counted) for moves in stages]
    try:
        meter = Meter(line.name, [np.unique(amounts) for amounts in added], line.lower, line.upper)
    except TooLargeError:
        return None
    if len(meter.used) * work > _EXACT_WORK:
        return None

    levels, mass = meter.reached[0], process.start[None]
    for moves, rule, amounts in zip(stages, rules, added, strict=True):
        after = meter.step(moves.t, levels[:, None], amounts)
        cells = (after * len(moves) + np.arange(len(moves))).ravel()
        weights = (mass[:, rule.state] * rule.probability).ravel()
        by_level = np.bincount(cells, weights, len(meter.used) * len(moves)).reshape(-1, len(moves))
        levels = np.flatnonzero(by_level.any(axis=1))
        mass = np.array([moves.advance(by_level[level]) for level in levels])
    return float(mass[meter.broken[levels]].sum())

"""A node of the search allows some of the actions. Its LP, which may randomise, is its bound.

HiGHS solves that LP quickly, but the bound is always the induction's, at HiGHS's prices. Where the
two disagree, or HiGHS finds no solution, the decomposition solves the node instead.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mdp_lp.arrays import Flags, Floats
from mdp_lp.control import Control
from mdp_lp.dp.evaluation import evaluate_policy, reached_states
from mdp_lp.dp.induction import optima, proved_bound
from mdp_lp.errors import EndlessError, InfeasibleError, SolverError
from mdp_lp.lp.compiled import PrimalLp
from mdp_lp.lp.decomposition.loop import Decomposition
from mdp_lp.lp.highs import Answer
from mdp_lp.lp.policy import policy_of
from mdp_lp.mdp.base import Mdp
from mdp_lp.mdp.policy import NO_ACTION, Policy
from mdp_lp.mdp.problem import Problem
from mdp_lp.mdp.wrapped import ListedMdp
from mdp_lp.tolerances import GAP


class Branch(NamedTuple):
    """In one state it allows the actions below `split`, or else those from it on."""

    block: int
    t: int
    state: int
    split: int
    below: bool = True


class Relaxation(NamedTuple):
    bound: float
    disputes: list[Branch]  # the states that randomise, with the busiest first
    roundings: Iterator[list[Policy]]


class Nodes:
    def __init__(self, problem: Problem, control: Control) -> None:
        self._problem, self._control = problem, control.quiet()
        self._lp = PrimalLp(problem, control)
        self._highs = self._lp.highs()
        self._columns = np.concatenate(self._lp.occupancy)
        self._in_highs = np.ones(len(self._columns), bool)

    def _allowed(self, branches: Sequence[Branch]) -> list[Flags]:
        allowed = [np.ones(len(matrices), bool) for matrices in self._lp.machines]
        for block, t, state, split, below in branches:
            matrices = self._lp.machines[block]
            ends = matrices.starts[t] + matrices.stages[t].state.searchsorted([state, state + 1])
            allowed[block][slice(*ends)] &= (matrices.action[slice(*ends)] < split) == below
        return allowed

    def _narrowed(self, allowed: Sequence[Flags]) -> Problem:
        machines = zip(self._lp.machines, allowed, strict=True)
        return self._problem.with_blocks([ListedMdp(m.mdp, m.stages, ok) for m, ok in machines])

    def _answer(self, allowed: Sequence[Flags]) -> Answer | None:
        flags = np.concatenate(allowed)
        changed, self._in_highs = flags != self._in_highs, flags
        upper = np.where(flags[changed], np.inf, 0)
        self._highs.change_column_bounds(self._columns[changed], np.zeros(len(upper)), upper)
        try:
            return self._highs.solve(self._control, confirm=False)
        except (InfeasibleError, SolverError):
            return None

    def estimate(self, branches: Sequence[Branch]) -> float:
        """Return HiGHS's word for the bound, which serves only to choose a branch."""
        answer = self._answer(self._allowed(branches))
        return np.inf if answer is None else answer.objective

    def by_lp(self, branches: Sequence[Branch]) -> Relaxation | None:
        allowed = self._allowed(branches)
        if (answer := self._answer(allowed)) is None:
            return None
        problem, multipliers = self._narrowed(allowed), self._lp.multipliers(answer.row_duals)
        try:
            best = optima(problem, multipliers, self._control)
        except EndlessError:
            return None
        bound = proved_bound(problem, multipliers, best)
        if abs(answer.objective - bound) > GAP / 10 * abs(bound):
            return None
        policies, disputes = [], []
        for block, (matrices, flags) in enumerate(zip(self._lp.machines, allowed, strict=True)):
            x = answer.x[self._lp.occupancy[block]] * flags
            policies.append(policy := policy_of(matrices, x, best[block].actions))
            for t, rule in policy.mixed.items():
                for state in np.unique(rule.state).tolist():
                    _, action, chance = rule.select(rule.state == state)
                    mass = x[(matrices.t == t) & (matrices.state == state)].sum()
                    split = _between(*action[np.argsort(chance)[-2:]])
                    disputes.append((mass, Branch(block, t, state, split)))
        return Relaxation(bound, _busiest_first(disputes), roundings(policies))

    def by_decomposition(self, branches: Sequence[Branch]) -> Relaxation:
        """Raises InfeasibleError if the node holds no policy."""
        problem = self._narrowed(self._allowed(branches))
        decomposition = Decomposition(problem, self._control, precise=True)
        mix, proof = decomposition.optimise(GAP / 100, kinks=False)
        mixed: list[list[Policy]] = [[] for _ in problem.blocks]
        for column, _ in sorted(mix.weights, key=lambda part: -part[1]):
            if column.loop is None:
                mixed[column.block].append(Policy(column.actions(problem)))
        disputes = [
            dispute
            for block, policies in enumerate(mixed)
            for other in policies[1:]
            for dispute in _dispute(block, problem.blocks[block].mdp, policies[0], other)
        ]
        for block, (state, action, _) in ((c.block, c.loop) for c, _ in mix.weights if c.loop):
            ending = mixed[block][0].actions[0, state]
            for n in np.flatnonzero((ending != action) & (ending != NO_ACTION))[:1]:
                disputes.append(
                    (1.0, Branch(block, 0, int(state[n]), _between(ending[n], action[n])))
                )
        return Relaxation(
            proof.bound, _busiest_first(disputes), map(list, itertools.product(*mixed))
        )


def roundings(policies: Sequence[Policy]) -> Iterator[list[Policy]]:
    """Yield each way to settle the states that randomise."""
    choices = [
        [(number, t, state, action) for action in rule.action[rule.state == state]]
        for number, policy in enumerate(policies)
        for t, rule in policy.mixed.items()
        for state in np.unique(rule.state)
    ]
    for chosen in itertools.product(*choices):
        actions = [policy.actions.copy() for policy in policies]
        for number, t, state, action in chosen:
            actions[number][t, state] = action
        yield list(map(Policy, actions))


def _dispute(block: int, mdp: Mdp, first: Policy, second: Policy) -> Iterator[tuple[float, Branch]]:
    """Yield the busiest state in which two policies act differently."""

    def occupancy(policy: Policy) -> Floats:
        stages = evaluate_policy(mdp, policy, visited_only=True)
        return np.array([np.bincount(pairs.state, x, mdp.state_count) for pairs, _, x in stages])

    differs = first.actions != second.actions
    busy = np.minimum(occupancy(first), occupancy(second)) * differs
    if not busy.any():  # they part in a state that counts for nothing in the long run
        busy = 1.0 * (differs & reached_states(mdp, first) & reached_states(mdp, second))
    if busy.any():
        t, state = map(int, np.unravel_index(busy.argmax(), busy.shape))
        split = _between(first.actions[t, state], second.actions[t, state])
        yield float(busy.max()), Branch(block, t, state, split)


def _busiest_first(disputes: list[tuple[float, Branch]]) -> list[Branch]:
    return list(dict.fromkeys(branch for _, branch in sorted(disputes, reverse=True)))


def _between(first: int, second: int) -> int:
    """Return the roundest code between two actions: a code's leading bits are its first fields."""
    lower_bits = int(first ^ second).bit_length() - 1
    return int(max(first, second)) >> lower_bits << lower_bits

"""Policy iteration in 150 digits, for choices that doubles cannot tell apart.

A state that is left once in 1e10 periods can have a relative value of 1e19, beside actions that
differ by 0.02. An average cost is solved as a discount of 1 − 1e-60, whose best policy has the best
gain and then the best bias (Puterman, section 10.1).
"""

from __future__ import annotations

from decimal import Decimal, localcontext

import numpy as np

from mdp_lp.arrays import Floats, Ints, decimals
from mdp_lp.control import Control
from mdp_lp.dp.elimination import Elimination
from mdp_lp.errors import SolverError
from mdp_lp.mdp.base import StateActions

_DIGITS = 150
_AVERAGE_RATE = Decimal("1e-60")
_NOISE = Decimal("1e-120")
_MOST_STATES = 500


def precise_actions(
    pairs: StateActions, costs: Floats, actions: Ints, control: Control
) -> tuple[Ints, Ints]:
    """Return each state's best action among `pairs`, and the least action that ties with it."""
    mdp, groups, matrix = pairs.mdp, pairs.groups, pairs.matrix()
    if mdp.state_count > _MOST_STATES:
        raise SolverError(
            "Some states are left so rarely that the best action is lost in rounding, and the "
            f"model has over {_MOST_STATES} states to work out in more digits. Raise the smallest "
            "probabilities, or use a lower discount."
        )
    with localcontext(prec=_DIGITS):
        rate = _AVERAGE_RATE if mdp.averages else Decimal(mdp.rate)
        cost, moves = decimals(costs), (1 - rate) * decimals(matrix.data)
        source = np.repeat(pairs.state, np.diff(matrix.indptr))
        chosen = np.flatnonzero(pairs.action == actions[pairs.state])
        while True:
            control.check()
            chain = (1 - rate) * decimals(matrix[chosen].toarray())
            values = Elimination(chain, np.full(len(chosen), rate)).solve(cost[chosen])
            # Differences of values, as rounding leaves a row's sum a little off 1.
            change = np.add.reduceat(
                moves * (values[matrix.indices] - values[source]), matrix.indptr[:-1]
            )
            regret = cost + change - rate * values[pairs.state]
            least = groups.minimum(regret)
            if not (better := least < -_NOISE * np.abs(values).max()).any():
                each_period = np.abs(rate * values).astype(float)
                return pairs.action[chosen], pairs.greedy(regret.astype(float), each_period)[1]
            best = np.flatnonzero((regret == least[pairs.state]) & better[pairs.state])
            chosen[pairs.state[best]] = best

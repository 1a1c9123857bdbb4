"""A production model as a table model, so that other tools can check it."""

from __future__ import annotations

from typing import Any

import numpy as np

from mdp_lp import limits
from mdp_lp.errors import InputError, TooLargeError
from mdp_lp.kinds.production.arrays import ProductionMdp
from mdp_lp.kinds.production.model import MEASURES, ProductionModel
from mdp_lp.kinds.table.model import TableModel
from mdp_lp.kinds.table.transitions import EVERY_PERIOD, Rows, Transitions
from mdp_lp.model.base import Model
from mdp_lp.model.constraint import Constraint
from mdp_lp.model.validation import plain


def to_table(model: Model, *, every_k: bool = False) -> TableModel:
    """Return the same model as a table, with states "i,j" and actions "maintenance,b,k".

    Only k = 0 and k = b are listed unless `every_k` is set, or a cap needs them all.
    """
    if not isinstance(model, ProductionModel):
        raise InputError(f"only a production model converts to a table, and this is a {model.kind}")
    every_k |= any(
        c.confidence and c.measure == "units_inspected" for c in model.constraints.values()
    )
    mdp = ProductionMdp(model, every_k)
    costs = [mdp.maintenance_cost, *mdp.weights["cost"].values()]
    varies = any(np.ndim(c) and np.ptp(c, axis=0).any() for c in costs)
    varies |= len({model.demand.parameters(t) for t in range(mdp.stages)}) > 1
    stages = range(mdp.stages if varies else 1)
    count = mdp.size().nonzeros // max(mdp.stages - 1, 1) * len(stages)
    if count > limits.LISTED_TRANSITIONS // 5:
        raise TooLargeError(
            f"as a table it has about {count:,} rows, and the limit is "
            f"{limits.LISTED_TRANSITIONS // 5:,}"
        )

    codes, action = np.unique(mdp.all_pairs(0).action, return_inverse=True)
    names = [name for name in MEASURES if name != "visits"]
    index, figures = [], []
    for t in stages:
        pairs = mdp.all_pairs(t)
        entries = pairs.matrix().tocoo()
        pair, period = entries.row, np.full(entries.nnz, t + 1 if varies else EVERY_PERIOD)
        index.append([period, pairs.state[pair], action[pair], entries.col])
        figures.append([entries.data, *(pairs.amount(name)[pair] for name in names)])
    probability, *amounts = np.concatenate(figures, axis=1)

    parts = {
        "state": mdp.state_columns(np.arange(mdp.state_count)),
        "action": mdp.action_columns(codes),
    }
    labels = {
        kind: np.array(
            [",".join(map(str, own)) for own in zip(*columns.values(), strict=True)], object
        )
        for kind, columns in parts.items()
    }
    periods, states, actions, following = np.concatenate(index, axis=1)
    rows = Rows(
        list(labels["state"]),
        list(labels["action"]),
        periods,
        states,
        actions,
        following,
        probability,
        dict(zip(names, amounts, strict=True)),
    )

    def translated(name: str, constraint: Constraint) -> Any:
        if constraint.is_ratio or callable(constraint.measure):
            raise InputError(
                f"constraints.{name}: a table has no ratios, and no functions of (t, i, j, a, b, k)"
            )
        where = {}
        for kind, columns in parts.items():
            masks = [
                np.isin(columns[key].astype(str), [str(label) for label in wanted])
                for key, wanted in constraint.where.items()
                if key in columns
            ]
            if masks:
                where[kind] = list(labels[kind][np.all(masks, axis=0)])
        return {**plain(constraint), "where": where}

    return TableModel(
        transitions=Transitions(rows),
        horizon=model.horizon,
        discount=model.discount,
        start={s: p for s, p in zip(labels["state"], mdp.start, strict=True) if p},
        terminal={s: v for s, v in zip(labels["state"], mdp.terminal, strict=True) if v},
        constraints={name: translated(name, c) for name, c in model.constraints.items()},
    )

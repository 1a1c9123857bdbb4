"""Defect rates, from inspection counts by condition."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mdp_lp.arrays import Floats
from mdp_lp.errors import InputError
from mdp_lp.fitting.records import FEW, Records, some_rows, wilson
from mdp_lp.wording import counted


def fit_defect_rates(
    records: Records,
    conditions: Floats,
    count: int,
    given: Floats | None,
    alpha: float,
    beta: float,
) -> tuple[Floats, pd.DataFrame]:
    """`conditions` are those in which the units were made, after any maintenance."""
    sheet, names = records.sheet, [records.required(role) for role in ("inspected", "defective")]
    inspected, defective = (sheet.whole_numbers(name, required=False) for name in names)
    sheet.reject(names[1], defective > inspected, "more are defective than were inspected")
    sheet.check()
    known = ~np.isnan(conditions + inspected + defective)
    if not known.all():
        sheet.notice(f"blank is not zero, so these were left out: {some_rows(sheet.rows[~known])}")
    trials, found = (
        np.bincount(conditions[known].astype(int), units[known], count)
        for units in (inspected, defective)
    )

    unseen, few = (
        np.flatnonzero(trials == 0).tolist(),
        np.flatnonzero((trials > 0) & (trials < 3 * FEW)).tolist(),
    )
    if unseen and given is None:
        raise InputError(
            f"nothing was inspected in {counted('condition', unseen)}: give machine.defect_rate in "
            "the model file to fall back on",
            sheet.source,
        )
    if unseen:
        sheet.notice(
            f"nothing was inspected in {counted('condition', unseen)}: the model file's rates "
            "were kept"
        )
    if few:
        sheet.notice(
            f"too little data: under {3 * FEW} units were inspected in {counted('condition', few)}"
        )

    figures = np.array([found / np.maximum(trials, 1), *wilson(found, trials)])
    if alpha + beta >= 1:
        raise InputError(
            "with false_reject_rate + miss_rate of 1 or more, inspection tells nothing about "
            "defects"
        )
    if alpha or beta:  # inspection rejects p·(1 − β) + (1 − p)·α of the units
        sheet.notice("the rates allow for the model's false_reject_rate and miss_rate")
        figures = np.clip((figures - alpha) / (1 - alpha - beta), 0, 1)
    counts = {
        "condition": np.arange(count),
        "defective": found.astype(int),
        "inspected": trials.astype(int),
    }
    table = pd.DataFrame(counts | dict(zip(("estimate", "low", "high"), figures, strict=True)))
    rates = figures[0] if given is None else np.where(trials > 0, figures[0], given)
    return rates, table[trials > 0].reset_index(drop=True)

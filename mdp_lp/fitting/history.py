"""Demand by period, from a row a period or from dated order lines."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from mdp_lp.arrays import Ints
from mdp_lp.errors import InputError
from mdp_lp.fitting.records import UNITS, Records, some_rows

_MOST_PERIODS = 1_000_000


class History(NamedTuple):
    period: Ints
    demand: Ints
    unit: str | None
    end: int  # the period after the last one recorded


def read_history(records: Records) -> History:
    sheet, per = records.sheet, records.reading.per
    alone = list(sheet.headings) if len(sheet.headings) == 1 else []
    if alone and alone[0].replace("_", "").isdigit():
        raise InputError("the first row is a number: put the heading demand above it", sheet.source)
    name = alone[0] if alone else records.required("demand")
    amounts = sheet.whole_numbers(name, required=False)
    sheet.reject(name, amounts > 1e9, "count demand in larger units")
    time = None if alone else records.column("period", required=False)
    period, unit = (
        records.periods(time, np.zeros(len(sheet), int)) if time else (np.arange(len(sheet)), None)
    )
    if time and not per:
        remedy = (
            "an earlier row has this period. To sum order lines, give the period's length, as in "
            "--per month"
        )
        sheet.reject(time, pd.Index(period).duplicated(), remedy)
    sheet.check()

    first, end = int(period.min()), int(period.max()) + 1
    if end - first > _MOST_PERIODS:
        raise InputError(
            f"the records span {end - first:,} periods: look for a mistyped date", sheet.source
        )
    total = np.bincount(period - first, amounts)
    empty = np.bincount(period - first) == 0
    if empty.any():
        fate = "count as zero demand" if per else "were left out. To count them as zero, give --per"
        sheet.notice(f"{empty.sum():,} of the {len(total):,} periods have no row, and {fate}")
    if np.isnan(amounts).any():
        blank = some_rows(sheet.rows[np.isnan(amounts)])
        sheet.notice(
            f"demand is blank in {blank}. Blank is not zero, so those periods were left out"
        )
    known = ~np.isnan(total) & (~empty | bool(per))
    if known.sum() < 2:
        raise InputError("at least two periods with a known demand are needed", sheet.source)
    return History(first + np.flatnonzero(known), total[known].astype(np.int64), unit, end)


def seasons_of(history: History, count: int) -> tuple[Ints, int]:
    """Return each period's season from 0, and that of the period after the records."""
    period = np.append(history.period, history.end)
    if history.unit == "week" and count == 52:
        mondays = pd.DatetimeIndex((7 * period - 3).astype("datetime64[D]"))
        season = np.minimum(mondays.isocalendar().week.to_numpy(int), 52) - 1
    elif history.unit and count == UNITS[history.unit][2]:
        season = period % count  # January, the first quarter or Monday comes first
    else:
        season = (period - period[0]) % count
    return season[:-1], int(season[-1])

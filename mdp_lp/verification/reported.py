"""The figures of a solution's summary, beside those that the equations give."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mdp_lp.model.constraint import RATIOS
from mdp_lp.tolerances import EXCESS
from mdp_lp.verification.checks import Check, compare, holds
from mdp_lp.verification.following import Following
from mdp_lp.verification.limits import Counted, Limit

Multipliers = Mapping[tuple[str, int | None, str], float]  # by name, period and side


def check_kept(limits: Sequence[Limit]) -> Iterator[Check]:
    for limit in limits:
        sure = limit.stated.confidence == 1
        name = "chance of breaking a sure cap" if sure else "constraints kept"
        for excess in map(limit.excess, limit.rows()):
            yield Check(name, excess, 0.0 if sure else EXCESS, limit.label * (excess > 0))


def check_records(
    records: Sequence[Mapping[str, Any]],
    limits: Sequence[Limit],
    multipliers: Multipliers | None,
    sign: int,
) -> Iterator[Check]:
    name = "each constraint's reported figures"
    reported = {(str(r.get("name")).strip(), r.get("period")): r for r in records}
    for limit in limits:
        for called, share in limit.reported.items():
            label = called + limit.label.removeprefix(limit.name)
            if (record := reported.pop((called.strip(), limit.period), None)) is None:
                yield holds(name, False, f"{label} is not in the results")
                continue
            for key, (right, size) in _figures(limit, multipliers, sign * share).items():
                yield compare(name, record.get(key), right, size, f"the {key} of {label}")
    for called, _ in reported:
        yield holds(name, False, f"{called} is not in the model")


def _figures(
    limit: Limit, multipliers: Multipliers | None, scale: float
) -> dict[str, tuple[float | None, float]]:
    """Return each figure that the constraint's row should show, with the size to judge it by."""
    (part, *whole), confidence = limit.parts, limit.stated.confidence
    value: float | None = limit.totals.get(part, 0.0)
    size = limit.gross.get(part, 0.0) + 1e-4 * limit.largest.get(part, 0.0)
    per = limit.totals.get(whole[0], 0.0) if whole else 1.0
    if whole:
        value, size = limit.totals.get(part, 0.0) / per if per > 0 else None, 1.0
    stated = {"min": limit.lower, "max": limit.upper, "confidence": confidence}
    figures = {key: (given, abs(given or 0)) for key, given in stated.items()}
    figures["value"] = value, size
    if confidence:
        figures["chance_broken"] = limit.totals.get(Counted(limit.name, None), 0.0), 1.0
    if multipliers is not None and confidence != 1:
        terms = [
            multipliers.get((limit.name, limit.period, row.side), 0)
            * (-1 if row.side == "max" else 1)
            for row in limit.rows()
        ]
        key = "confidence_price" if confidence else "shadow_price"
        figures[key] = scale * per * sum(terms), abs(scale * per) * sum(map(abs, terms))
    return figures


def check_totals(
    summary: Mapping[str, Any], machines: Sequence[tuple[int, Following]], sign: int
) -> Iterator[Check]:
    name = "each measure's total"

    def total(measure: str, among: str, discounted: bool = False) -> tuple[float, float]:
        """Return the total and its size, over the machines that report `among`. All have a cost."""
        sums = np.zeros(2)
        for count, machine in machines:
            if measure in machine.amounts and among in ("cost", *machine.reports):
                net, gross, largest = machine.amounts[measure]
                weights = machine.discounts if discounted else np.ones(len(net))
                sums += count * (np.array([net, gross + 1e-4 * largest]) @ weights)
        return float(sums[0]), float(sums[1])

    measures = {measure for _, machine in machines for measure in machine.reports}
    for measure in sorted(measures ^ summary["totals"].keys()):
        yield holds(name, False, f"{measure} is not in both the model and the results")
    for measure in (key for key in summary["totals"] if key in measures):
        right: float | None
        right, size = total(measure, measure)
        if measure in RATIOS:
            part, whole = (total(key, measure)[0] for key in RATIOS[measure])
            right, size = part / whole if whole > 0 else None, 1.0
        yield compare(name, summary["totals"][measure], right, size, measure)

    parts, name = summary["breakdown"], "each part of the objective"
    gross = sum(count * machine.gross_cost for count, machine in machines)
    found = sum(amount or 0 for amount in parts.values())
    yield compare(name, found, summary["objective"], gross, "their sum")
    for part in (key for key in parts if key.endswith("_cost")):
        if all(part in m.cost_parts for _, m in machines if part in m.reports) and part in measures:
            right, size = total(part, part, discounted=True)
            yield compare(name, parts[part], sign * right, size, part)

"""From a model's costs and a plant's records to a model that solves."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import ValidationError

from mdp_lp.arrays import Floats
from mdp_lp.errors import Fault, InputError, require, suggest
from mdp_lp.files.model_file import read_keys
from mdp_lp.files.model_text import edited_toml, write_workbook
from mdp_lp.files.output import refuse_overwriting, write_text
from mdp_lp.fitting.calendar import UNITS
from mdp_lp.fitting.demand import fit_demand
from mdp_lp.fitting.quality import fit_defect_rates
from mdp_lp.fitting.records import Reading, Records, Sources, condition_count
from mdp_lp.fitting.wear import Wear, fit_effect, read_actions, read_steps
from mdp_lp.kinds.production.arrays import effect_matrix
from mdp_lp.kinds.production.demand import PARAMETERS
from mdp_lp.kinds.production.keys import Maintenance
from mdp_lp.kinds.production.model import ProductionModel
from mdp_lp.model import fields
from mdp_lp.model.base import Model
from mdp_lp.model.changes import changed
from mdp_lp.model.validation import Given, plain
from mdp_lp.results import RESULT_FORMAT
from mdp_lp.wording import listed

# The records that each option acts on.
_NEEDS = {
    **dict.fromkeys(("distribution", "seasons", "returns"), ("demand",)),
    **dict.fromkeys(("pooled", "actions"), ("condition",)),
    **dict.fromkeys(("bins", "grades"), ("condition", "quality")),
    "per": ("demand", "condition"),
}


@dataclass(frozen=True, eq=False)
class Fit:
    """`tables` holds the counts, estimates and 95% intervals; `notices` all that was assumed."""

    model: ProductionModel
    tables: dict[str, pd.DataFrame]
    notices: list[str]
    _text: str = field(repr=False)

    def save(self, path: str | PathLike[str], *, force: bool = False) -> None:
        """Write a workbook, or TOML with the comments of the file that was fitted."""
        refuse_overwriting(Path(path), force=force)
        if Path(path).suffix.lower() == ".xlsx":
            write_workbook(Path(path), self.model)
        else:
            keys = plain(self.model) | {"kind": "production"}
            write_text(Path(path), edited_toml(self._text, keys))

    def summary(self) -> dict[str, Any]:
        tables = {name: table.to_dict("records") for name, table in self.tables.items()}
        return {"format": RESULT_FORMAT} | tables | {"notices": self.notices}


def fit(
    model: Model | str | PathLike[str],
    *,
    demand: Sources | None = None,
    condition: Sources | None = None,
    quality: Sources | None = None,
    changes: Mapping[str, Any] | None = None,
    distribution: str | None = None,
    seasons: int | None = None,
    first_season: int | None = None,
    pooled: bool = False,
    actions: Mapping[str, str] | None = None,
    **reading: Any,
) -> Fit:
    """Estimate a production model from DataFrames or files, or lists of them.

    A model file may omit the estimates.

    distribution: the demand's, instead of the one with the lowest AIC.
    seasons: the periods in one cycle. Period 1 follows the records, or is `first_season`.
    pooled: give every condition the same chances of moving 0, 1, 2, … conditions on.
    actions: the maintenance action that each label in the log means.

    How the records are read:
    columns: the heading of each role, such as {"machine": "bus_id"}.
    only: keep the rows with these values, such as {"group": 4}.
    per: "day", "week", "month", "quarter" or "year". Order lines are summed over it.
    bins: one width, or cut points, that turn a reading into a condition. Falling ones mean
        that high is good.
    returns: "net" or "drop", for negative order lines.
    grades: the condition's labels from best to worst.
    day_first, encoding: for dates and text that could be read two ways.
    """
    require(model, Model, str, PathLike)
    changes, cells = changes or {}, ExitStack()
    text, data = (
        ("", plain(model) | {"kind": model.kind})
        if isinstance(model, Model)
        else cells.enter_context(read_keys(Path(model), changes))
    )
    data, how = changed(data, changes), Reading(**reading)
    _check_request(data, [demand, condition, quality], distribution, seasons, first_season)
    options = {
        "distribution": distribution,
        "seasons": seasons,
        "pooled": pooled or None,
        "actions": actions or None,
    }
    _refuse_idle(options | reading, demand=demand, condition=condition, quality=quality)
    roles = {
        "demand": (demand, ("demand", "period")),
        "condition": (condition, ("machine", "period", "condition", "maintenance", "produced")),
        "quality": (quality, ("condition", "inspected", "defective")),
    }
    records = {
        key: Records(source, wanted, how)
        for key, (source, wanted) in roles.items()
        if source is not None
    }
    if unused := [
        name for name in how.only if not any(name in log.filters for log in records.values())
    ]:
        raise InputError([Fault("only", "no file has such a column", name) for name in unused])

    found: dict[str, Any] = {}
    tables: dict[str, pd.DataFrame] = {}
    if "demand" in records:
        keys, tables = fit_demand(
            records["demand"], data.get("horizon"), distribution, seasons, first_season
        )
        found["demand"] = {
            k: _rounded_rows(v) if k == "probabilities" else _rounded(v) for k, v in keys.items()
        }
    if graded := {key: log for key, log in records.items() if key != "demand"}:
        _fit_machine(Given(data, []), graded, how, pooled, actions or {}, found, tables)
    if unit := _one_period(records, Given(data, [])("labels", "period")):
        found["labels.period"] = unit
    read = [{"records": key} | log.described() for key, log in records.items()]
    tables = {"records": pd.DataFrame(read)} | tables
    source = "the fitted model" if isinstance(model, Model) else f"{model}, with the estimates,"
    try:
        with cells:
            fitted = ProductionModel(**changed(data, found))
    except InputError as error:
        raise InputError(
            error.faults, source.rstrip(",") if len(error.faults) == 1 else source
        ) from None
    return Fit(
        fitted, tables, [notice for log in records.values() for notice in log.sheet.notices], text
    )


def _check_request(
    data: dict[str, Any],
    sources: list[Any],
    distribution: str | None,
    seasons: int | None,
    first: int | None,
) -> None:
    faults = []
    if data.get("kind") != "production":
        faults.append(
            Fault("kind", 'fit estimates a model of kind = "production"', data.get("kind"))
        )
    if all(source is None for source in sources):
        faults.append(Fault("", "give at least one of --demand, --condition and --quality"))
    if distribution is not None and distribution not in PARAMETERS:
        faults.append(Fault("distribution", suggest(distribution, PARAMETERS), distribution))
    if seasons is not None and not 1 <= seasons <= 10_000:
        faults.append(Fault("seasons", "give the periods in one cycle, such as 12", seasons))
    if first is not None and not 1 <= first <= (seasons or 0):
        faults.append(Fault("first_season", "give one of the seasons, counted from 1", first))
    if faults:
        raise InputError(faults)


def _refuse_idle(options: Mapping[str, Any], **sources: Any) -> None:
    if faults := [
        Fault(option, f"it plays no part without records of {' or '.join(needed)}: remove it")
        for option, needed in _NEEDS.items()
        if options.get(option) is not None and all(sources[key] is None for key in needed)
    ]:
        raise InputError(faults)


def _one_period(records: Mapping[str, Records], named: Any) -> str | None:
    """Return the length of the records' period, which the model's must agree with."""
    units = {f"the {key} records": log.times.unit for key, log in records.items() if log.times}
    found = {whose: unit for whose, unit in units.items() if unit}
    stated = {"labels.period": named} if isinstance(named, str) and named in UNITS else {}
    if len({*found.values(), *stated.values()}) > 1:
        lengths = listed([f"a {unit} in {whose}" for whose, unit in (found | stated).items()])
        raise InputError(f"a period is {lengths}. A model has one length: choose it with --per")
    return None if named else next(iter(found.values()), None)


def _fit_machine(
    given: Given,
    records: dict[str, Records],
    how: Reading,
    pooled: bool,
    aliases: Mapping[str, str],
    found: dict[str, Any],
    tables: dict[str, pd.DataFrame],
) -> None:
    rates = _valid(fields.list_of(fields.number(0, 1)), given("machine", "defect_rate"))
    matrix = _valid(fields.stochastic_matrix, given("machine", "deterioration"))
    columns = {key: log.required("condition") for key, log in records.items()}
    names = _valid(fields.list_of(str), given("machine", "conditions"))
    for key, each in records.items() if names and how.grades is None and how.bins is None else ():
        if not each.sheet.holds_numbers(columns[key]) or all(map(str.isdigit, names)):
            each.reading = replace(how, grades=names)
    levels = {key: log.levels(columns[key]) for key, log in records.items()}
    count = condition_count(how, len(rates or matrix or names or ()) or None, list(levels.values()))
    conditions = {
        key: log.conditions(columns[key], levels[key], count) for key, log in records.items()
    }

    def fitting(known: Any) -> Floats | None:
        return np.array(known) if known is not None and len(known) == count else None

    if log := records.get("condition"):
        maintenance = given("maintenance")
        if not isinstance(maintenance, dict) or not maintenance:
            raise InputError(
                [Fault("maintenance", "list the actions and their costs in the model file")]
            )
        actions = read_actions(log, list(maintenance), aliases)
        steps = read_steps(log, levels["condition"], conditions["condition"], actions)
        wear = Wear(log, steps, count, pooled, fitting(matrix))
        found["machine.deterioration"] = _rounded_rows(wear.matrix)
        tables |= wear.tables()
        tables["actions"] = pd.DataFrame(
            {
                "maintenance": list(maintenance),
                "count": np.bincount(actions, minlength=len(maintenance)),
            }
        )
        effects = []
        for a, (name, keys) in enumerate(maintenance.items()):
            key, known = f"maintenance.{json.dumps(name, ensure_ascii=False)}", _effect(keys, count)
            if a == 0 and known is None:
                found[f"{key}.improves"] = 0
            elif a > 0:
                effect, table = fit_effect(log, name, steps.where(steps.action == a), wear, known)
                if len(table) or known is None:
                    found[f"{key}.effect"] = _rounded_rows(effect)
                    effects.append(table)
        if effects:
            tables["maintenance"] = pd.concat(effects, ignore_index=True)
    if counts := records.get("quality"):
        errors = [
            _valid(fields.number(0, 1), given("quality", k)) or 0
            for k in ("false_reject_rate", "miss_rate")
        ]
        estimate, tables["defect_rate"] = fit_defect_rates(
            counts, conditions["quality"], count, fitting(rates), *errors
        )
        found["machine.defect_rate"] = _rounded(estimate.tolist())


def _valid(check: fields.Check, value: Any) -> Any:
    """Return what the model file gives if it can be used. Its faults are listed at the end."""
    try:
        return check(value)
    except ValueError:
        return None


def _effect(keys: Any, conditions: int) -> Floats | None:
    try:
        action = Maintenance.model_validate(keys)
    except ValidationError:
        return None
    stated = action.improves is not None or len(action.effect or ()) == conditions
    return effect_matrix(action, conditions) if stated else None


def _rounded(value: Any) -> Any:
    if isinstance(value, list):
        return [_rounded(item) for item in value]
    return float(f"{value:.10g}") if isinstance(value, float) else value


def _rounded_rows(probabilities: Sequence[Any] | Floats) -> Any:
    """Round to six decimals. Each row's largest entry takes up what that leaves over."""
    rows = np.round(probabilities, 6)
    flat = rows.reshape(-1, rows.shape[-1])
    flat[np.arange(len(flat)), flat.argmax(axis=1)] += 1 - flat.sum(axis=1)
    return rows.round(6).tolist()

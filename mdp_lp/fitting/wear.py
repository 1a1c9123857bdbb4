"""Deterioration and each maintenance action's effect, from a log of conditions.

A row's condition is read at the start of its period, before that period's maintenance and batch.
So two consecutive rows of a machine show maintenance and then wear: M_a·D, or M_a alone if it did
not produce. D is counted from the periods with no maintenance. M_a is then the likeliest matrix
that, followed by D, gives what was seen; expectation-maximisation finds it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mdp_lp.arrays import Flags, Floats, Ints
from mdp_lp.errors import Fault, InputError, suggest
from mdp_lp.fitting.records import FEW, Records, some_rows, wilson
from mdp_lp.wording import counted

_NOTHING = ("", "none", "no", "nothing", "false", "0", "-")
_RESAMPLES = 200


class Steps(NamedTuple):
    """Pairs of readings one period apart."""

    row: Ints  # of the first reading, in the sheet
    before: Ints
    after: Ints
    move: Ints  # in bins, before any are merged into the last condition
    action: Ints
    produced: Flags

    def where(self, kept: Flags) -> Steps:
        return Steps._make(column[kept] for column in self)

    def counts(self, conditions: int) -> Ints:
        cells = np.bincount(self.before * conditions + self.after, minlength=conditions**2)
        return cells.reshape(conditions, conditions)


def read_actions(records: Records, names: Sequence[str], aliases: Mapping[str, str]) -> Ints:
    sheet, name = records.sheet, records.column("maintenance", required=bool(aliases))
    if name is None:
        sheet.notice("no column says what maintenance was done, so none is taken to have been")
        return np.zeros(len(sheet), np.intp)
    if unknown := [target for target in aliases.values() if target not in names]:
        raise InputError(
            [Fault("actions", f"unknown action; {suggest(a, names)}", a) for a in unknown]
        )
    number = dict.fromkeys(_NOTHING, 0)
    labels = [label.casefold() for label in sheet.labels(name, required=False)]
    if len(names) == 2:
        number |= dict.fromkeys(("1", "yes", "y", "true", "x"), 1)
    elif str(len(names) - 1) in labels:  # otherwise a 1 may only mean "yes", and not say which
        number |= {str(a): a for a in range(len(names))}
    number |= {action_name.casefold(): a for a, action_name in enumerate(names)}
    number |= {
        str(label).casefold(): names.index(action_name) for label, action_name in aliases.items()
    }
    actions = np.array([number.get(label, -1) for label in labels])
    remedy = (
        f"give one of {', '.join(names)}, or say which it means, as in --action LABEL={names[-1]}"
    )
    sheet.reject(name, actions < 0, remedy)
    return actions


def read_steps(records: Records, levels: Floats, conditions: Floats, actions: Ints) -> Steps:
    sheet, time = records.sheet, records.required("period")
    machine_column, produced_column = (
        records.column(r, required=False) for r in ("machine", "produced")
    )
    machine = (
        pd.factorize(sheet.labels(machine_column))[0]
        if machine_column
        else np.zeros(len(sheet), int)
    )
    produced = sheet.flags(produced_column) if produced_column else np.ones(len(sheet), bool)
    times = records.read_times(sheet, time, machine)
    period = times.period
    remedy = "an earlier row has this machine and period: keep one"
    if not machine_column:
        remedy = (
            "an earlier row has this period. If it is another machine's, add --column "
            "machine=HEADING"
        )
    sheet.reject(time, pd.MultiIndex.from_arrays([machine, period]).duplicated(), remedy)
    sheet.check()

    order = np.lexsort((period, machine))
    first, second = order[:-1], order[1:]
    same = machine[first] == machine[second]
    usable = same & times.one_apart(first, second) & ~np.isnan(levels[first] + levels[second])
    if (gaps := same & ~usable).any():
        where = some_rows(sheet.rows[first[gaps]])
        sheet.notice(
            f"{gaps.sum():,} steps span a gap or a blank reading, and were not counted: after "
            f"{where}"
        )
    if len(lone := sheet.rows[np.bincount(machine)[machine] == 1]):
        sheet.notice(
            f"a machine with one reading shows no wear; is it misspelt in {some_rows(lone)}?"
        )
    first, second = first[usable], second[usable]
    if not len(first):
        raise InputError("no machine has readings in two consecutive periods", sheet.source)
    if not produced_column:
        sheet.notice(
            "no column says whether a machine produced, so every period counts as producing"
        )
    whole = [
        field.astype(np.intp)
        for field in (
            conditions[first],
            conditions[second],
            np.clip(levels[second] - levels[first], -1e9, 1e9),
        )
    ]
    return Steps(sheet.rows[first], whole[0], whole[1], whole[2], actions[first], produced[first])


class Wear:
    """The deterioration matrix. `pooled` gives every condition the same chances of each move."""

    def __init__(
        self, records: Records, steps: Steps, conditions: int, pooled: bool, given: Floats | None
    ) -> None:
        sheet, unmaintained = records.sheet, steps.action == 0
        for odd, what in (
            (steps.move < 0, "improved with no maintenance"),
            (~steps.produced & (steps.after > steps.before), "worsened while idle"),
        ):
            if len(rows := steps.row[unmaintained & odd]):
                sheet.notice(
                    f"a machine {what} {len(rows):,} times, which were not counted: after "
                    f"{some_rows(rows)}"
                )
        if (
            10 * (unmaintained & (steps.move < 0)).sum()
            > (unmaintained & (steps.move > 0)).sum()
            > FEW
        ):
            sheet.notice(
                "the readings go back and forth, so some of what counts as wear is noise, and the "
                "wear may be far too high: smooth the readings, or use wider --bins"
            )
        worn = steps.where(unmaintained & steps.produced & (steps.move >= 0))
        self.counts, self._pooled = worn.counts(conditions), pooled
        self._moves, self._move_counts = np.unique(worn.move, return_counts=True)
        seen = self.counts.sum(axis=1)
        self._fallback = np.eye(conditions) if given is None else given
        if not len(worn.row):
            raise InputError(
                "no period has production without maintenance, so wear cannot be seen", sheet.source
            )
        if not pooled:
            unseen, few = (
                np.flatnonzero(seen[:-1] == 0).tolist(),
                np.flatnonzero((seen > 0) & (seen < FEW)).tolist(),
            )
            if unseen and given is None:
                raise InputError(
                    f"no wear was seen from {counted('condition', unseen)}. Use --pooled or wider "
                    "--bins, or give machine.deterioration in the model file to fall back on",
                    sheet.source,
                )
            if unseen:
                sheet.notice(
                    f"no wear was seen from {counted('condition', unseen)}: the model file's rows "
                    "were kept"
                )
            if not seen[-1]:
                fate = "it stays as it is" if given is None else "the model file's row was kept"
                sheet.notice(f"no wear was seen from the last condition, {conditions - 1}: {fate}")
            if few:
                sheet.notice(
                    f"too little data: wear from {counted('condition', few)} was seen under {FEW} "
                    "times"
                )
        self.matrix = self._estimate(self.counts, self._move_counts)

    def _estimate(self, counts: Ints, move_counts: Ints) -> Floats:
        size = len(counts)
        if not self._pooled:
            seen = counts.sum(axis=1, keepdims=True)
            return np.where(seen > 0, counts / np.maximum(seen, 1), self._fallback)
        matrix, start = np.zeros((size, size)), np.arange(size)[:, None]
        np.add.at(
            matrix,
            (start, np.minimum(start + self._moves, size - 1)),
            move_counts / move_counts.sum(),
        )
        return matrix

    def resampled(self, rng: np.random.Generator) -> Floats:
        counts = rng.multinomial(
            self.counts.sum(axis=1), self.matrix / self.matrix.sum(axis=1, keepdims=True)
        )
        moves = rng.multinomial(
            self._move_counts.sum(), self._move_counts / self._move_counts.sum()
        )
        return self._estimate(counts, moves)

    def tables(self) -> dict[str, pd.DataFrame]:
        moves = _shares({"move": self._moves}, self._move_counts, self._move_counts.sum())
        if self._pooled:
            return {"moves": moves}
        before, after = np.nonzero(self.counts)
        keys = {"condition": before, "next_condition": after}
        return {
            "moves": moves,
            "deterioration": _shares(
                keys, self.counts[before, after], self.counts.sum(axis=1)[before]
            ),
        }


def _shares(keys: dict[str, Ints], count: Ints, total: Ints) -> pd.DataFrame:
    low, high = wilson(count, total)
    return pd.DataFrame(
        keys | {"count": count, "of": total, "estimate": count / total, "low": low, "high": high}
    )


def fit_effect(
    records: Records, name: str, steps: Steps, wear: Wear, given: Floats | None
) -> tuple[Floats, pd.DataFrame]:
    """Return M_a and its table. An interval spans both a bootstrap's and the score interval."""
    sheet, size, rng = records.sheet, len(wear.matrix), np.random.default_rng(0)
    # Columns: each next condition after a batch, then each after an idle period.
    counts = np.hstack([steps.where(steps.produced == flag).counts(size) for flag in (True, False)])
    wears = np.array([wear.matrix, *(wear.resampled(rng) for _ in range(_RESAMPLES))])
    matrix, rows, unseen, few = np.eye(size) if given is None else given.copy(), [], [], []
    for j in range(1, size):
        outcomes = np.flatnonzero(counts[j])
        idle = np.eye(size)[: j + 1, outcomes % size]
        chance = np.where(outcomes < size, wears[:, : j + 1, outcomes % size], idle)
        possible = chance[0].any(axis=0)
        if not possible.all():
            odd = np.isin(steps.after + size * ~steps.produced, outcomes[~possible]) & (
                steps.before == j
            )
            sheet.notice(
                f"after {name} a machine was worse than wear explains, which was not counted: "
                f"after {some_rows(steps.row[odd])}"
            )
        seen = counts[j, outcomes[possible]]
        if not (total := int(seen.sum())):
            unseen.append(j)
            continue
        few += [j] * (total < FEW)
        fitted = _deconvolved(
            np.vstack([seen, rng.multinomial(total, seen / total, _RESAMPLES)]),
            chance[:, :, possible],
        )
        matrix[j] = np.pad(fitted[0], (0, size - j - 1))
        low, high = wilson(fitted[0] * total, total)
        low, high = (
            np.minimum(low, np.quantile(fitted, 0.025, axis=0)),
            np.maximum(high, np.quantile(fitted, 0.975, axis=0)),
        )
        rows += [
            (name, j, after, total, fitted[0, after], low[after], high[after])
            for after in np.flatnonzero(fitted[0])
        ]
    if unseen and given is None:
        raise InputError(
            f"{name} was never seen in {counted('condition', unseen)}. Give "
            f"maintenance.{name}.improves "
            "in the model file, to fall back on there",
            sheet.source,
        )
    if unseen:
        sheet.notice(
            f"{name} was never seen in {counted('condition', unseen)}: the model file's effect "
            "was kept there"
        )
    if few:
        sheet.notice(
            f"too little data: {name} was seen under {FEW} times in {counted('condition', few)}"
        )
    columns = ["maintenance", "condition", "condition_after", "of", "estimate", "low", "high"]
    return matrix, pd.DataFrame(rows, columns=columns)


def _deconvolved(counts: Ints, chance: Floats) -> Floats:
    """Return the likeliest mix of conditions after maintenance, from counts[sample, outcome]."""
    chance = np.maximum(chance, 1e-12)
    mix = np.full(chance.shape[:2], 1 / chance.shape[1])
    shares = counts / counts.sum(axis=1, keepdims=True)
    for _ in range(2_000):
        before = mix
        mix = mix * np.einsum("sco,so->sc", chance, shares / np.einsum("sc,sco->so", mix, chance))
        if np.abs(mix - before).max() < 1e-6:
            break
    mix[mix < 1e-3 / np.sqrt(counts[0].sum())] = 0  # the iteration nears zero without reaching it
    normalised: Floats = mix / mix.sum(axis=1, keepdims=True)
    return normalised

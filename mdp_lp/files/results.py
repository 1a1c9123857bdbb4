"""A solution, saved as a folder of tables or as one workbook."""

from __future__ import annotations

import json
import math
import re
import zipfile
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from mdp_lp.errors import InputError, TooLargeError, require
from mdp_lp.files.output import SUMMARY, refuse_overwriting, staged, to_json, write_csv
from mdp_lp.results.solution import Solution, result_of

_RESULT_TABLES = ("policy", "values", "constraints", "machines")
_CREATOR = "mdp-lp"
_WORKBOOK_ROWS = 1_048_575


def save(solution: Solution, out: str | PathLike[str], *, force: bool = False) -> None:
    """Write what `solve --out` writes: a folder of tables, or a workbook if `out` ends in .xlsx.

    Earlier results there are replaced. Any other file in the way needs `force`.
    """
    require(solution, Solution)
    require(out, str, PathLike)
    tables = {name: getattr(solution, name) for name in ("policy", "values", "constraints")}
    if result_of(solution).problem.is_fleet:
        tables["machines"] = solution.machines
    write_results(Path(out), solution.summary(), tables, force)


def check_destination(out: Path, force: bool) -> None:
    """Earlier results may be replaced. Anything else there may be the user's own."""
    if out.suffix.lower() == ".xlsx":
        refuse_overwriting(out, force=force or _is_our_workbook(out))
    elif out.exists() and not out.is_dir():
        raise InputError("it is a file: give a folder, or a name that ends in .xlsx", str(out))
    else:
        files = [out / SUMMARY, *(out / f"{name}.csv" for name in _RESULT_TABLES)]
        ours = _earlier_files(out)
        refuse_overwriting(*(file for file in files if file.name not in ours), force=force)


def _earlier_files(folder: Path) -> list[str]:
    """Return the files that an earlier result put in the folder, as its summary lists them."""
    try:
        files = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))["files"]
        return [SUMMARY, *(f"{name}.csv" for name in _RESULT_TABLES if f"{name}.csv" in files)]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def _is_our_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            properties = archive.read("docProps/core.xml").decode()
    except (OSError, KeyError, ValueError, zipfile.BadZipFile):
        return False
    return properties.count(f">{_CREATOR}<") == 2  # a spreadsheet program signs what it saves


def write_results(
    out: Path, summary: Mapping[str, Any], tables: Mapping[str, pd.DataFrame], force: bool = False
) -> None:
    """Write a folder of CSV files with summary.json, or one workbook if `out` ends in .xlsx."""
    check_destination(out, force)
    if out.suffix.lower() == ".xlsx":
        _write_workbook(out, {"summary": _flat(summary), **tables})
        return
    names = [f"{name}.csv" for name in tables]
    stale = set(_earlier_files(out)) - {SUMMARY, *names}
    with staged(out) as scratch:
        for name, table in zip(names, tables.values(), strict=True):
            write_csv(scratch / name, table)
        (scratch / SUMMARY).write_text(
            to_json({**summary, "files": names}) + "\n", encoding="utf-8"
        )
    for name in stale:
        (out / name).unlink(missing_ok=True)


def _flat(summary: Mapping[str, Any]) -> pd.DataFrame:
    rows = []
    for key, value in summary.items():
        if isinstance(value, Mapping):
            rows += [(f"{key}.{name}", item) for name, item in value.items()]
        elif not isinstance(value, list):
            rows.append((key, value))
        elif key not in _RESULT_TABLES:
            rows += [(key, str(item)) for item in value]
    return pd.DataFrame(rows, columns=["key", "value"], dtype=object)


def _write_workbook(path: Path, tables: Mapping[str, pd.DataFrame]) -> None:
    import openpyxl  # slow to import, and most results are CSV
    from openpyxl.cell import WriteOnlyCell

    for name, table in tables.items():
        if len(table) > _WORKBOOK_ROWS:
            raise TooLargeError(
                f"{name} has {len(table):,} rows, more than a sheet holds: give a folder", str(path)
            )
        for text in {*table.columns, *table.select_dtypes(exclude="number").to_numpy().ravel()}:
            if isinstance(text, str) and re.search("[\0-\b\v\f\x0e-\x1f]", text):
                raise InputError(
                    f"a workbook cannot hold the label {text!r}: give a folder", str(path)
                )

    def cell(sheet: Any, value: Any) -> Any:
        if pd.isna(value):
            return None
        if not isinstance(value, str) and math.isfinite(value):
            return value
        text = WriteOnlyCell(sheet, str(value))
        text.data_type = "s"
        return text

    with staged(path.parent) as scratch:
        book = openpyxl.Workbook(write_only=True)
        book.properties.creator = book.properties.lastModifiedBy = _CREATOR
        for name, table in tables.items():
            sheet = book.create_sheet(name)
            sheet.freeze_panes = "A2"
            for row in (table.columns, *table.itertuples(index=False)):
                sheet.append([cell(sheet, value) for value in row])
        book.save(scratch / path.name)

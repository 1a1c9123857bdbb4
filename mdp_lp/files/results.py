"""A solution, saved as a folder of tables or as one workbook."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from mdp_lp.errors import InputError, TooLargeError
from mdp_lp.files.output import SUMMARY, refuse_overwriting, staged, to_json, write_csv
from mdp_lp.spreadsheet.writer import Tab, table_tab, write_tabs

_RESULT_TABLES = ("policy", "values", "constraints", "machines")
_CREATOR = "mdp-lp"
_WORKBOOK_ROWS = 1_048_575


def is_workbook(out: Path) -> bool:
    return out.suffix.lower() == ".xlsx"


def check_destination(out: Path, force: bool) -> None:
    """Earlier results may be replaced. Anything else there may be the user's own."""
    if is_workbook(out):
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
    out: Path,
    summary: Mapping[str, Any],
    tables: Mapping[str, pd.DataFrame],
    force: bool = False,
    before: Sequence[Tab] = (),
    after: Sequence[Tab] = (),
) -> None:
    """Write a folder of CSV files with summary.json, or one workbook, with sheets around them."""
    check_destination(out, force)
    if is_workbook(out):
        tabs = [table_tab(*each) for each in {"summary": _flat(summary), **tables}.items()]
        with staged(out.parent) as scratch:
            try:
                write_tabs(scratch / out.name, [*before, *tabs, *after], _CREATOR)
            except InputError as error:
                raise InputError(f"{error}: give a folder", str(out)) from None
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


def check_sheet_sizes(path: Path, tables: Mapping[str, pd.DataFrame]) -> None:
    for name, table in tables.items():
        if len(table) > _WORKBOOK_ROWS:
            raise TooLargeError(
                f"{name} has {len(table):,} rows, more than a sheet holds: give a folder", str(path)
            )

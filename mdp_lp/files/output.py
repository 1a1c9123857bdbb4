"""Files out. Each is written whole or not at all, and users' labels stay text in it."""

from __future__ import annotations

import json
import math
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mdp_lp.errors import InputError, TooLargeError
from mdp_lp.files.sheet import FORMULA

SUMMARY = "summary.json"
_RESULT_TABLES = ("policy", "values", "constraints", "machines")
_CREATOR = "mdp-lp"
_WORKBOOK_ROWS = 1_048_575


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Give a scratch folder, whose files move into `folder` only if all goes well."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder))
        try:
            yield scratch
            # The summary goes last, so that it never describes tables that are not yet there.
            files = sorted(scratch.iterdir(), key=lambda file: file.name == SUMMARY)
            if blocked := [file.name for file in files if (folder / file.name).is_dir()]:
                raise InputError("it is a folder: choose another name", str(folder / blocked[0]))
            for file in files:
                file.replace(folder / file.name)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    except OSError as error:
        raise InputError(f"nothing could be written there: {error.strerror}", str(folder)) from None


def write_text(path: Path, text: str) -> None:
    with staged(path.parent) as scratch:
        (scratch / path.name).write_text(text, encoding="utf-8", newline="\n")


def refuse_overwriting(*paths: Path, force: bool) -> None:
    for path in paths:
        if path.exists() and not force:
            raise InputError("it exists already: choose another name, or add --force", str(path))


def require_suffix(path: Path, *suffixes: str) -> None:
    """A fixed ending also keeps a mistyped command from overwriting a model or its records."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"give a name that ends in {' or '.join(suffixes)}", str(path))


def to_json(document: Any) -> str:
    return json.dumps(_jsonable(document), indent=2, allow_nan=False)


def _jsonable(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return _jsonable(value.to_dict("records"))
    if isinstance(value, Mapping):
        return {str(key): _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_jsonable(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    missing = value is pd.NA or (isinstance(value, float) and not math.isfinite(value))
    return None if missing else value


def write_csv(path: Path, table: pd.DataFrame) -> None:
    """An apostrophe guards text that a spreadsheet would run. The table reader takes it off."""

    def guarded(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) else cell

    table = table.rename(columns=guarded)
    for name in table.select_dtypes(exclude=["number", "bool"]):
        if any(guarded(cell) is not cell for cell in table[name].unique()):
            table[name] = table[name].map(guarded)
    table.to_csv(path, index=False, lineterminator="\n")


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

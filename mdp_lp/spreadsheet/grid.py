"""A CSV, TSV or xlsx file as a grid of cells, with its header row found."""

from __future__ import annotations

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mdp_lp import limits
from mdp_lp.errors import InputError, TooLargeError, suggest
from mdp_lp.spreadsheet.headings import heading_key
from mdp_lp.spreadsheet.text import decode, read_bytes

_ROWS_SEARCHED = 50
_MOST_COLUMNS = 2_000


class Grid(NamedTuple):
    cells: NDArray[np.object_]  # the header, then the rows below it; an empty cell is ""
    first_row: int  # the header's number, as a spreadsheet shows it
    delimiter: str | None
    notices: list[str]


def read_grid(location: Path, expected: Collection[str], encoding: str | None) -> Grid:
    """`expected` are headings to look for. `book.xlsx#Name` chooses a workbook's sheet."""
    path, sheet = location, None
    if not location.exists() and "#" in location.name:
        name, _, sheet = location.name.rpartition("#")
        path = location.with_name(name or "#")
    data = read_bytes(path, limits.TABLE_FILE_BYTES)
    keys = {heading_key(heading) for heading in expected}
    if data.startswith(b"PK\x03\x04"):
        return _workbook(data, str(path), keys, sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old or encrypted workbook: save it as xlsx or CSV", str(path))
    text, notices = decode(data, str(path), encoding)
    return _delimited(text, str(path), keys, notices)


def _header(rows: Sequence[Sequence[Any]], keys: set[str]) -> tuple[tuple[int, int], int]:
    """Return how much the likeliest row looks like the header, and its position."""

    def likeness(row: Sequence[Any]) -> tuple[int, int]:
        cells = [str(cell) for cell in row if cell is not None and str(cell).strip()]
        return len(keys & set(map(heading_key, cells))), len(cells)

    scores = [likeness(row) for row in rows] or [(0, 0)]
    return max(scores), scores.index(max(scores))


def _delimited(text: str, source: str, keys: set[str], notices: list[str]) -> Grid:
    delimiters = ",;\t|"
    if declared := re.match(r'"?sep=(.)"?[^\n]*', text):
        delimiters, text = declared[1], text[declared.end() :]
    try:
        heads = {
            d: list(
                itertools.islice(
                    csv.reader(io.StringIO(text[:500_000]), delimiter=d, skipinitialspace=True),
                    _ROWS_SEARCHED,
                )
            )
            for d in delimiters
        }
    except (csv.Error, ValueError) as error:
        raise InputError(
            f"it is not a table ({error}): look for an unclosed quote", source
        ) from None
    delimiter = max(heads, key=lambda d: _header(heads[d], keys)[0])
    (_, filled), header = _header(heads[delimiter], keys)
    if not filled:
        raise InputError("it is empty", source)
    if len(heads[delimiter][header]) == 1 and not declared:
        delimiter = ";"  # one column has no delimiter, so a comma is part of a number
    if (width := max(map(len, heads[delimiter]))) > _MOST_COLUMNS:
        raise TooLargeError(f"it has {width:,} columns; the limit is {_MOST_COLUMNS:,}", source)
    try:
        table = pd.read_csv(
            io.BytesIO(text.encode(errors="replace")),
            sep=delimiter,
            header=None,
            names=range(width + 1),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except ValueError as error:
        cause = str(error).rpartition("C error: ")[2].strip()
        remedy = "look there for an unclosed quote, or for a delimiter inside a cell"
        raise InputError(f"it is not a table ({cause}): {remedy}", source) from None
    return Grid(table.to_numpy()[header:], header + 1, delimiter, notices)


def whole_sheets(path: Path, if_titled: Collection[str]) -> dict[str, NDArray[np.object_]]:
    """Return each visible sheet's cells from A1, if it is a workbook with one of these titles."""
    if not zipfile.is_zipfile(path):
        return {}
    with opened(read_bytes(path, limits.TABLE_FILE_BYTES), str(path)) as book:
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        if not any(heading_key(sheet.title) in if_titled for sheet in sheets):
            return {}
        for sheet in sheets:
            sheet.reset_dimensions()
        return {sheet.title: _cells(sheet, 1, str(path)) for sheet in sheets}


def _workbook(data: bytes, source: str, keys: set[str], name: str | None) -> Grid:
    with opened(data, source) as book:
        sheet, header = _choose_sheet(book, source, keys, name)
        cells = _cells(sheet, header + 1, source)
    if not len(cells):
        raise InputError("it is empty", source)
    return Grid(cells, header + 1, None, [])


@contextmanager
def opened(data: bytes, source: str, most: int | None = None, **options: bool) -> Iterator[Any]:
    import openpyxl  # slow to import, and most tables are CSV

    most = most or limits.TABLE_FILE_BYTES
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
        if unpacked > most:
            raise TooLargeError(f"it unpacks to {unpacked:,} bytes; the limit is {most:,}", source)
        with warnings.catch_warnings(action="ignore"):
            options = {"read_only": True, "data_only": True} | options
            yield openpyxl.load_workbook(io.BytesIO(data), **options)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in any of several libraries' own ways
        raise InputError(f"it is not a readable xlsx workbook ({error})", source) from None


def _cells(sheet: Any, first_row: int, source: str) -> NDArray[np.object_]:
    rows, count = [], 0
    for row in sheet.iter_rows(min_row=first_row, max_col=None, values_only=True):
        rows.append(row)
        count += len(row) + 1
        if count > limits.TABLE_FILE_BYTES // 10:
            raise TooLargeError("its sheet has too many cells: delete the unused ones", source)
    width = max((n for row in rows for n, cell in enumerate(row, 1) if cell is not None), default=1)
    cells = np.full((len(rows), width), "", object)
    for number, row in enumerate(rows):
        cells[number, : len(row[:width])] = ["" if cell is None else cell for cell in row[:width]]
    return cells


def _choose_sheet(book: Any, source: str, keys: set[str], name: str | None) -> tuple[Any, int]:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is not None and name not in sheets:
        raise InputError(f"it has no sheet {name!r}; {suggest(name, sheets)}", source)
    found = {}
    for title in [name] if name else sheets:
        sheets[title].reset_dimensions()  # some programs record a wrong size
        head = itertools.islice(sheets[title].iter_rows(values_only=True), _ROWS_SEARCHED)
        (matches, filled), header = _header(list(head), keys)
        found[title] = (matches, filled > 0), header
    best = [title for title in found if found[title][0] == max(found.values())[0]]
    if len(best) > 1:
        raise InputError(
            f"the sheets {' and '.join(best)} both fit: choose one as "
            f"{Path(source).name}#{best[0]}",
            source,
        )
    return sheets[best[0]], found[best[0]][1]

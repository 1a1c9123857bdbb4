"""A text file or a workbook as a grid of cells, with its header row found."""

from __future__ import annotations

import csv
import io
import itertools
import re
import string
import zipfile
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mdp_lp import limits
from mdp_lp.errors import Fault, InputError, TooLargeError, suggest
from mdp_lp.memory import memory_limit
from mdp_lp.spreadsheet.headings import heading_key
from mdp_lp.spreadsheet.margins import note_rows, total_rows
from mdp_lp.spreadsheet.text import decode, read_bytes
from mdp_lp.spreadsheet.workbooks import OLD_EXCEL, UNSAVED, ZIPPED, Page, Range, pages_of
from mdp_lp.wording import counted

_ROWS_SEARCHED = 50
_MOST_COLUMNS = 2_000
_SURELY_FITS = 2_000_000
_BYTES_A_CELL = 90


class Grid(NamedTuple):
    cells: NDArray[np.object_]  # the header, then the rows below it; an empty cell is ""
    first_row: int  # the header's number, as a spreadsheet shows it
    delimiter: str | None
    notices: list[str]
    title: str = ""  # of a workbook's sheet
    left_out: int = 0  # rows of totals and notes


def read_grid(location: Path, expected: Collection[str], encoding: str | None) -> Grid:
    """`expected` are headings to look for. `book.xlsx#Name` chooses a workbook's sheet."""
    path, sheet = location, None
    if not location.exists() and "#" in location.name:
        name, _, sheet = location.name.rpartition("#")
        path = location.with_name(name or "#")
    data = read_bytes(path, limits.TABLE_FILE_BYTES)
    keys = {heading_key(heading) for heading in expected}
    if data.startswith((ZIPPED, OLD_EXCEL)):
        return _workbook(data, str(path), keys, sheet)
    _require_memory(data, str(path))
    text, notices = decode(data, str(path), encoding)
    return _without_margins(_delimited(text, str(path), keys, notices), str(path))


def _require_memory(data: bytes, source: str) -> None:
    """pandas' parser can crash where memory runs out, so a table that will not fit is refused."""
    if len(data) < _SURELY_FITS:
        return
    cells = data.count(b"\n") + max(data.count(mark) for mark in (b",", b";", b"\t", b"|", b" "))
    if (needed := _BYTES_A_CELL * cells + 4 * len(data)) > (limit := memory_limit()):
        raise TooLargeError(
            f"reading its {cells:,} cells takes about {needed / 1e9:.1f} GB, and this process may "
            f"take {limit / 1e9:.1f} GB: leave out rows or columns, or give it more memory",
            source,
        )


def _header(rows: Sequence[Sequence[Any]], keys: set[str]) -> tuple[tuple[int, int], int]:
    """Return how much the likeliest row looks like the header, and its position."""

    def likeness(row: Sequence[Any]) -> tuple[int, int]:
        cells = [str(cell) for cell in row if cell is not None and str(cell).strip()]
        return len(keys & set(map(heading_key, cells))), len(cells)

    scores = [likeness(row) for row in rows] or [(0, 0)]
    return max(scores), scores.index(max(scores))


def _delimited(
    text: str, source: str, keys: set[str], notices: list[str], delimiters: str = ",;\t|"
) -> Grid:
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
    if len(heads[delimiter][header]) == 1 and len(delimiters) > 1:
        if _is_spaced(text, keys):
            return _delimited(re.sub(r"(?m)^ +| +$", "", text), source, keys, notices, " ")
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


def _is_spaced(text: str, keys: set[str]) -> bool:
    """Tell whether spaces part the columns: some heading is known, and the rows are as long."""
    rows = [line.split() for line in text[:500_000].split("\n")[:_ROWS_SEARCHED]]
    (matches, width), header = _header(rows, keys)
    lengths = [len(row) for row in rows[header + 1 :] if row]
    return (
        width > 1
        and (matches > 1 or 2 * lengths.count(width) > len(lengths) > 0)
        and (heading_key(" ".join(rows[header])) not in keys)
    )


def whole_sheets(path: Path, if_titled: Collection[str]) -> dict[str, NDArray[np.object_]]:
    """Return each visible sheet's cells from A1, if it is a workbook with one of these titles."""
    if not (zipfile.is_zipfile(path) or (path.suffix.lower() == ".xls" and path.is_file())):
        return {}
    if not (data := read_bytes(path, limits.TABLE_FILE_BYTES)).startswith((ZIPPED, OLD_EXCEL)):
        return {}
    with pages_of(data, str(path)) as pages:
        if not any(page.visible and heading_key(page.title) in if_titled for page in pages):
            return {}
        return {page.title: _cells(page, 0, str(path))[0] for page in pages if page.visible}


def _workbook(data: bytes, source: str, keys: set[str], name: str | None) -> Grid:
    with pages_of(data, source) as pages:
        page, header = _choose_sheet(pages, source, keys, name)
        cells, merged = _cells(page, header, source)
    if not len(cells):
        raise InputError("it is empty", source)
    grid = _without_margins(Grid(cells, header + 1, None, [], page.title), source)
    for top, left, low, right in merged:  # a merged cell stands for each that it covers
        if header < top < header + len(cells) and left < cells.shape[1]:
            cells[top - header : low - header, left:right] = cells[top - header, left]
    return grid


def _cells(page: Page, skipped: int, source: str) -> tuple[NDArray[np.object_], Sequence[Range]]:
    merged, unsaved = page.marks()
    if unsaved := [
        at for at in unsaved if int("0" + at.lstrip(string.ascii_uppercase)) > skipped or not at
    ]:
        raise InputError([Fault(f"{page.title}!{at}", UNSAVED) for at in unsaved], source)
    head = next(itertools.islice(page.rows(False), skipped, None), ())
    rows, count = [], 0
    for row in itertools.islice(page.rows("%" in str(head)), skipped, None):
        rows.append(row)
        count += len(row) + 1
        if count > limits.TABLE_FILE_BYTES // 10:
            raise TooLargeError("its sheet has too many cells: delete the unused ones", source)
    width = max((n for row in rows for n, cell in enumerate(row, 1) if cell is not None), default=1)
    cells = np.full((len(rows), width), "", object)
    for number, row in enumerate(rows):
        cells[number, : len(row[:width])] = ["" if cell is None else cell for cell in row[:width]]
    return cells, merged


def _choose_sheet(
    pages: list[Page], source: str, keys: set[str], name: str | None
) -> tuple[Page, int]:
    """A hidden sheet is read only if it is named."""
    sheets = {page.title: page for page in pages if page.visible or page.title == name}
    if name is not None and name not in sheets:
        raise InputError(f"it has no sheet {name!r}; {suggest(name, sheets)}", source)
    found = {}
    for title in [name] if name else sheets:
        head = itertools.islice(sheets[title].rows(False), _ROWS_SEARCHED)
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


def _without_margins(grid: Grid, source: str) -> Grid:
    """Empty the totals and the notes, so that the other rows keep their numbers."""
    body = grid.cells[1:]
    for what, find in (("notes", note_rows), ("totals", total_rows)):
        if rows := find(body):
            body[rows] = ""
            which = counted("row", sorted(grid.first_row + 1 + row for row in rows))
            grid.notices.append(f"{Path(source).name}: left out as {what}: {which}")
            grid = grid._replace(left_out=grid.left_out + len(rows))
    return grid

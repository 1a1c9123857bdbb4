"""A small workbook read cell by cell, so that each value keeps its address."""

from __future__ import annotations

import datetime
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from mdp_lp import limits
from mdp_lp.errors import Fault, InputError
from mdp_lp.spreadsheet.headings import heading_key
from mdp_lp.spreadsheet.numbers import parse_number
from mdp_lp.spreadsheet.text import read_bytes
from mdp_lp.spreadsheet.workbooks import UNSAVED, opened

_DATE = "the spreadsheet has made this a date: format the cell as text, and type it again"
_ERRORS = re.compile(r"#(REF!|DIV/0!|N/A|NAME\?|VALUE!|NUM!|NULL!)")
_MERGED_CELLS = 100_000


class Cell(NamedTuple):
    """`value` is None where it is empty. Reading it raises ValueError with the remedy."""

    sheet: str
    row: int
    column: int
    value: Any = None
    fault: str = ""
    shows_percent: bool = False

    @property
    def address(self) -> str:
        from openpyxl.utils import get_column_letter

        return f"{get_column_letter(self.column)}{self.row}"

    @property
    def place(self) -> str:
        return f"{self.sheet}!{self.address}"

    @property
    def is_filled(self) -> bool:
        return self.value is not None or bool(self.fault)

    def text(self) -> str:
        if self.fault:
            raise ValueError(self.fault)
        is_whole = isinstance(self.value, float) and self.value.is_integer()
        return "" if self.value is None else str(int(self.value) if is_whole else self.value)

    def number(self) -> Any:
        text = self.text()
        if not isinstance(self.value, str):
            return self.value
        figure = parse_number(text, None)
        return int(figure) if figure.is_integer() else figure

    def in_percent(self) -> Cell:
        """Return it as it reads under a heading that ends in (%)."""
        if self.value is None or self.shows_percent or "%" in str(self.value):
            return self
        return self._replace(value=f"{self.value}%")

    def parts(self, separator: str) -> list[Cell]:
        if not isinstance(self.value, str):
            return [self]
        texts = (text.strip() for text in re.split(separator, self.value))
        return [self._replace(value=text) for text in texts if text]


class Rows(NamedTuple):
    """A table's headings, and its rows that hold something, each with a cell under every one."""

    headings: list[Cell]
    rows: list[list[Cell]]


class Book:
    def __init__(self, path: Path) -> None:
        data, self.source = read_bytes(path, limits.MODEL_FILE_BYTES), str(path)
        if not data.startswith(b"PK"):
            raise InputError("it is not an xlsx workbook: save it as one", self.source)
        most = limits.MODEL_WORKBOOK_BYTES
        with (
            opened(data, self.source, most, read_only=False) as values,
            opened(data, self.source, most, read_only=False, data_only=False) as typed,
        ):
            self._sheets = {s.title: dict(_cells(s, typed[s.title])) for s in values.worksheets}
        self.unread = list(self._sheets)

    def table(self, title: str, first: Collection[str]) -> Rows | None:
        """Return a sheet's table, whose header is the first row with one of these headings."""
        name = next((name for name in self._sheets if heading_key(name) == heading_key(title)), "")
        if not name:
            return None
        self.unread.remove(name)
        cells, keys = self._sheets[name], {*map(heading_key, first)}
        if not cells:
            return Rows([], [])
        tops = [row for (row, _), cell in cells.items() if heading_key(str(cell.value)) in keys]
        if not tops:
            remedy = f"no row has the heading {next(iter(first))}: put it back"
            raise InputError([Fault(name, remedy)], self.source)
        below = [place for place in cells if place[0] >= min(tops)]
        rows, columns = (sorted(set(numbers)) for numbers in zip(*below, strict=True))
        if len(rows) * len(columns) > limits.MODEL_WORKBOOK_CELLS:
            remedy = f"its table spans more than {limits.MODEL_WORKBOOK_CELLS:,} cells"
            raise InputError([Fault(name, remedy)], self.source)
        headings, *body = ([cells.get((r, c), Cell(name, r, c)) for c in columns] for r in rows)
        return Rows(headings, body)


def _cells(values: Any, typed: Any) -> Iterator[tuple[tuple[int, int], Cell]]:
    """A cell merged down several rows counts in each, as it does for a reader."""
    found = {}
    for place, written in typed._cells.items():  # iter_rows would make every empty cell
        saved = values.cell(*place)
        value, fault = saved.value, ""
        if isinstance(value, str):
            value = value.strip() or None
            fault = "mend this formula" * bool(_ERRORS.fullmatch(value or ""))
        elif isinstance(value, datetime.date | datetime.time | datetime.timedelta):
            value, fault = str(value).removesuffix(" 00:00:00"), _DATE
        elif value is None and written.data_type == "f" and saved.data_type != "str":
            fault = UNSAVED
        if value is not None or fault:
            found[place] = Cell(
                values.title, place[0], place[1], value, fault, "%" in saved.number_format
            )
    for merged in values.merged_cells.ranges:
        if first := found.get((merged.min_row, merged.min_col)):
            for row in range(merged.min_row, merged.max_row + 1)[:_MERGED_CELLS]:
                found[row, first.column] = first._replace(row=row)
    yield from found.items()

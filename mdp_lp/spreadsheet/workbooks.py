"""The sheets of an xlsx, xls or ods workbook, with what a reader sees beside their values."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple
from xml.etree import ElementTree

from mdp_lp import limits
from mdp_lp.errors import InputError, TooLargeError
from mdp_lp.spreadsheet.numbers import Percentage

ZIPPED, OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
UNSAVED = "this formula has no saved value: open the workbook in a spreadsheet program and save it"
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell [^>]*?ref=\"(\w+:\w+)\"")
_NO_VALUE = re.compile(
    rb"<(?:\w+:)?c ([^>]*+)(?<!/)>\s*+<(?:\w+:)?f\b[^>]*+(?:(?<=/)>|>[^<]*+</[\w:]+>)\s*+"
    rb"(<(?:\w+:)?v\s*(?:/>|></[\w:]+>))?\s*+</(?:\w+:)?c>"
)
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:%s:1.0}%s"
_ODS_REPEATS = 10_000  # more repeats than this are the empty rest of a sheet

Range = tuple[int, int, int, int]  # first row and column, and those past the last, from 0


class Marks(NamedTuple):
    merged: Sequence[Range] = ()
    unsaved: Sequence[str] = ()  # the addresses of formulas that have no value


class Page(NamedTuple):
    """`rows(True)` gives each number that is shown in per cent as a Percentage, and is slower."""

    title: str
    visible: bool
    rows: Callable[[bool], Iterable[Sequence[Any]]]
    marks: Callable[[], Marks]


@contextmanager
def _readable(source: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged workbook fails in any of several libraries' own ways
        remedy = "if it has a password, save it without one"
        raise InputError(f"it is not a readable workbook ({error}): {remedy}", source) from None


def _archive(data: bytes, source: str, most: int) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(data))
    if (unpacked := sum(entry.file_size for entry in archive.infolist())) > most:
        raise TooLargeError(f"it unpacks to {unpacked:,} bytes; the limit is {most:,}", source)
    return archive


@contextmanager
def opened(data: bytes, source: str, most: int, **options: bool) -> Iterator[Any]:
    """Give an xlsx workbook as openpyxl reads it."""
    import openpyxl  # slow to import, and most tables are CSV

    with _readable(source):
        _archive(data, source, most)
        options = {"read_only": True, "data_only": True} | options
        yield openpyxl.load_workbook(io.BytesIO(data), **options)


@contextmanager
def pages_of(data: bytes, source: str) -> Iterator[list[Page]]:
    with _readable(source):
        if data.startswith(OLD_EXCEL):
            yield _xls_pages(data)
        elif (
            "content.xml" in (archive := _archive(data, source, limits.TABLE_FILE_BYTES)).namelist()
        ):
            yield _ods_pages(ElementTree.fromstring(archive.read("content.xml")))
        else:
            with opened(data, source, limits.TABLE_FILE_BYTES) as book:
                yield [
                    Page(
                        s.title,
                        s.sheet_state == "visible",
                        partial(_xlsx_rows, s),
                        partial(_xlsx_marks, s),
                    )
                    for s in book.worksheets
                ]


def _xlsx_rows(sheet: Any, formats: bool) -> Iterator[Sequence[Any]]:
    sheet.reset_dimensions()  # some programs record a wrong size
    for row in sheet.iter_rows(values_only=not formats):
        yield [_shown(cell.value, cell.number_format) for cell in row] if formats else row


def _shown(value: Any, number_format: str | None) -> Any:
    """A sign in quotes or after a backslash is only printed, and does not scale the figure."""
    scales = "%" in re.sub(r'"[^"]*"|\\.', "", number_format or "")
    return Percentage(value) if scales and type(value) in (int, float) else value


def _xlsx_marks(sheet: Any) -> Marks:
    """openpyxl gives neither of these unless it holds the whole workbook in memory, twice."""
    from openpyxl.utils import range_boundaries

    with sheet._get_source() as file:
        xml = file.read()
    corners = (range_boundaries(found.decode()) for found in _MERGED.findall(xml))
    unsaved = [
        "".join(re.findall(r'\br="(\w+)"', keys.decode()))
        for keys, empty in _NO_VALUE.findall(xml)
        if not (empty and b't="str"' in keys)  # which is a formula that gives empty text
    ]
    return Marks([(top - 1, left - 1, low, right) for left, top, right, low in corners], unsaved)


def _xls_pages(data: bytes) -> list[Page]:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, formatting_info=True, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        form = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        return None if cell.value == "" else _shown(cell.value, form and form.format_str)

    def page(sheet: Any) -> Page:
        merged = [(top, left, low, right) for top, low, left, right in sheet.merged_cells]
        return Page(
            sheet.name,
            not sheet.visibility,
            lambda _: ([*map(value, row)] for row in sheet.get_rows()),
            lambda: Marks(merged),
        )

    return [*map(page, book.sheets())]


def _ods_pages(content: ElementTree.Element) -> list[Page]:
    hidden = {
        style.get(_ODS % ("style", "name"))
        for style in content.iter(_ODS % ("style", "style"))
        if any(part.get(_ODS % ("table", "display")) == "false" for part in style)
    }

    def page(table: ElementTree.Element) -> Page:
        rows, merged = _ods_rows(table)
        visible = table.get(_ODS % ("table", "style-name"), "") not in hidden
        return Page(
            table.get(_ODS % ("table", "name"), ""), visible, lambda _: rows, lambda: Marks(merged)
        )

    return [*map(page, content.iter(_ODS % ("table", "table")))]


def _ods_rows(table: ElementTree.Element) -> tuple[list[list[Any]], list[Range]]:
    def count(element: ElementTree.Element, what: str) -> int:
        return int(element.get(_ODS % ("table", f"number-{what}"), 1))

    rows: list[list[Any]] = []
    merged = []
    for row in table.iter(_ODS % ("table", "table-row")):
        values: list[Any] = []
        for cell in row:
            down, across = count(cell, "rows-spanned"), count(cell, "columns-spanned")
            if down * across > 1:
                merged.append((len(rows), len(values), len(rows) + down, len(values) + across))
            values += [_ods_value(cell)] * min(count(cell, "columns-repeated"), _ODS_REPEATS)
        while values and values[-1] is None:
            values.pop()
        repeats = count(row, "rows-repeated")
        rows += [values] * min(repeats, limits.TABLE_FILE_BYTES // 100 if values else _ODS_REPEATS)
    return rows, merged


def _ods_value(cell: ElementTree.Element) -> Any:
    kind = cell.get(_ODS % ("office", "value-type"))
    if kind in ("float", "currency", "percentage"):
        return (Percentage if kind == "percentage" else float)(
            cell.get(_ODS % ("office", "value"), "")
        )
    if kind == "boolean":
        return cell.get(_ODS % ("office", "boolean-value")) == "true"
    if kind == "date":
        return cell.get(_ODS % ("office", "date-value"))
    for space in cell.iter(_ODS % ("text", "s")):
        space.text = " " * min(int(space.get(_ODS % ("text", "c"), 1)), _ODS_REPEATS)
    return "\n".join("".join(p.itertext()) for p in cell.findall(_ODS % ("text", "p"))) or None

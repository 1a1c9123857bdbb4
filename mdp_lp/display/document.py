"""What a result says, apart from where it is shown: the terminal and the page render these."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from mdp_lp.wording import spelt, words


class Heading(NamedTuple):
    text: str


class Paragraph(NamedTuple):
    text: str
    style: str = ""  # "lead", "note" or "code"


class Bullets(NamedTuple):
    items: list[str]


class Table(NamedTuple):
    """Columns with two levels are shown as groups side by side."""

    frame: pd.DataFrame
    title: str = ""

    @property
    def groups(self) -> list[tuple[str, list[str]]]:
        columns = self.frame.columns
        if columns.nlevels == 1:
            return [("", [str(name) for name in columns])]
        tops = dict.fromkeys(top for top, _ in columns)
        return [(top, [str(name) for group, name in columns if group == top]) for top in tops]

    @property
    def numeric(self) -> list[bool]:
        kinds = self.frame.dtypes
        return [self.frame.columns.nlevels > 1 or kind.kind in "iuf" for kind in kinds]

    @property
    def rows(self) -> list[list[str]]:
        return [[spelt(cell) for cell in row] for row in self.frame.itertuples(index=False)]


class Picture(NamedTuple):
    png: bytes
    description: str


Part = Heading | Paragraph | Bullets | Table | Picture
Parts = Iterator[Part]


def table(frame: pd.DataFrame, title: str = "", most: int = 30, rest: str = "") -> Parts:
    """Yield the first rows of a table, without its empty columns. `rest` tells of the others."""
    filled = [
        key for key in frame if not (frame[key].isna() | (frame[key].astype(object) == "")).all()
    ]
    shown = frame[filled].head(most)
    yield Table(shown.rename(columns=lambda key: key if "." in key else words(key)), title)
    if len(frame) > most:
        yield Paragraph(f"… and {len(frame) - most:,} more rows{f': {rest}' * bool(rest)}.", "note")

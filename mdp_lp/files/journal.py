"""A file of finished work, a line an entry, from which an interrupted job resumes."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from mdp_lp.errors import InputError


class Journal:
    """With no path, it keeps nothing."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self.entries: dict[str, Any] = {}
        self._append("")
        for line in path.read_bytes().splitlines() if path else ():
            try:
                key, entry = json.loads(line)
                self.entries[key] = entry
            except (ValueError, TypeError):
                continue  # cut short by the interruption, so that work is done again

    def add(self, key: str, entry: Any) -> None:
        # The newline goes first, so that an entry never runs on from a line that was cut short.
        self._append("\n" + json.dumps([key, entry]))

    def _append(self, text: str) -> None:
        if self._path is None:
            return
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("a", encoding="utf-8") as file:
                file.write(text)
        except OSError as error:
            raise InputError(f"it cannot be written: {error.strerror}", str(self._path)) from None

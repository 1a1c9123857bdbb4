"""Overrides by dotted key, as `--set`, sweeps and fleets give them."""

from __future__ import annotations

import tomllib
from collections.abc import Mapping
from typing import Any

from mdp_lp.errors import Fault, InputError
from mdp_lp.model.validation import plain


def split_key(key: str) -> tuple[str, ...]:
    """Return the parts of a dotted key. A part that holds a dot goes in quotes, as in TOML."""
    if '"' not in key and "'" not in key:
        parts = tuple(part.strip() for part in key.split("."))
        if all(parts):
            return parts
    else:
        try:
            nested: Any = tomllib.loads(f"{key} = 0")
        except tomllib.TOMLDecodeError:
            nested = None
        parts = ()
        while isinstance(nested, dict) and len(nested) == 1:
            ((part, nested),) = nested.items()
            parts += (part,)
        if parts:
            return parts
    raise InputError([Fault(repr(key), "give a dotted key, such as constraints.budget.max")])


def parse_value(text: str) -> Any:
    """Return the TOML value that `text` spells. A bare word is taken as text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text.strip()


def flatten(changes: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return nested tables as dotted keys. A table under a dotted key stays whole."""
    flat: dict[str, Any] = {}
    for key, value in changes.items():
        if isinstance(value, Mapping) and value and "." not in key:
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat


def changed(data: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of `data` with each dotted key replaced. A value of None removes the key."""
    result: dict[str, Any] = plain(data)
    paths = {split_key(key): plain(value, 1) for key, value in changes.items()}
    for path, value in paths.items():
        table = result
        for depth, part in enumerate(path[:-1], 1):
            table = table.setdefault(part, {})
            if not isinstance(table, dict):
                remedy = f"{'.'.join(path[:depth])} is a value, not a table: set it as a whole"
                raise InputError([Fault(".".join(path), remedy, value)])
        for stale in _displaced(path, table, value):
            if (*path[:-1], stale) not in paths:
                table.pop(stale, None)
        if value is None:
            table.pop(path[-1], None)
        else:
            table[path[-1]] = value
    return result


def _displaced(path: tuple[str, ...], table: dict[str, Any], value: Any) -> list[str]:
    """Return the keys beside `path` that lose their meaning when it is set."""
    if path == ("demand", "distribution") and table.get("distribution") != value:
        return list(table)
    if path[0] == "maintenance" and len(path) == 3 and value is not None:
        return {"effect": ["improves"], "improves": ["effect"]}.get(path[2], [])
    return []

"""The LP as a file for another solver."""

from __future__ import annotations

import re
from os import PathLike
from pathlib import Path
from typing import Any

from mdp_lp.control import Control
from mdp_lp.files.output import require_suffix, staged
from mdp_lp.lp.dual import build_dual
from mdp_lp.lp.matrices import matrices_of
from mdp_lp.lp.primal import build_primal
from mdp_lp.methods import problem_of
from mdp_lp.model.base import Model

_LONGEST_NAME = 240  # the LP format allows 255, and Pyomo adds to a row's name


def export(model: Model, path: str | PathLike[str], *, dual: bool = False) -> None:
    """Write the occupancy LP, or its dual, to a file that ends in .lp or .mps."""
    path = Path(path)
    require_suffix(path, ".lp", ".mps")
    problem = problem_of(model, Control(), "lp", every_action=True)
    pyomo = (build_dual if dual else build_primal)(problem, matrices_of(problem))
    with staged(path.parent) as scratch:
        form = path.suffix.lower()[1:]
        pyomo.write(str(scratch / path.name), format=form, io_options={"labeler": _Names()})


class _Names:
    """Names such as occupancy(1,0,0,0,6,0). Other characters in labels are spelt as in a URL."""

    def __init__(self) -> None:
        self._long: dict[str, int] = {}

    def __call__(self, part: Any) -> str:
        name = self._full(part)
        if len(name) <= _LONGEST_NAME:
            return name
        return f"{name[: _LONGEST_NAME - 12]}#{self._long.setdefault(name, len(self._long))}"

    def _full(self, part: Any) -> str:
        name, index = str(part.parent_component().local_name), part.index()
        if index is not None:
            keys = index if isinstance(index, tuple) else (index,)
            name += f"({','.join(_escaped(str(key)) for key in keys)})"
        block = part.parent_block()
        return (
            name if block is None or block.parent_block() is None else f"{self._full(block)}.{name}"
        )


def _escaped(label: str) -> str:
    return re.sub(r"[^A-Za-z0-9_.]", lambda c: "".join(f"%{b:02X}" for b in c[0].encode()), label)

"""The LP as a file for another solver."""

from __future__ import annotations

import warnings
from os import PathLike
from pathlib import Path
from typing import Any

from mdp_lp.errors import InputError, Notice
from mdp_lp.files.linear_dual import dual_of
from mdp_lp.files.linear_form import linear_form
from mdp_lp.files.linear_numbers import is_faint
from mdp_lp.files.linear_text import lp_lines, mps_lines
from mdp_lp.files.output import require_suffix, staged
from mdp_lp.model.base import Model
from mdp_lp.program import LinearProgram, build_dual_lp, build_lp


def export(model: Model | LinearProgram, path: str | PathLike[str], *, dual: bool = False) -> None:
    """Write the occupancy LP, or its dual, to a file that ends in .lp or .mps.

    An LP from `build_lp` is written as it stands, with your edits. An MPS file always minimises,
    so a maximising LP has its objective negated there, with a Notice.
    """
    if not isinstance(model, Model | LinearProgram):
        raise InputError(
            f"give a model or an LP from build_lp, not {type(model).__name__}: "
            "read a file with mdp_lp.load"
        )
    if not isinstance(path, str | PathLike):
        raise InputError(f"give the name of a file to write, not {type(path).__name__}")
    path = Path(path)
    require_suffix(path, ".lp", ".mps")
    if not isinstance(model, LinearProgram):
        _write(build_dual_lp(model) if dual else build_lp(model).pyomo, path)
    elif dual and not _is_edited(model):
        _write(build_dual_lp(_model_of(model)), path)
    else:
        _write(model.pyomo, path, dual=dual)


def _model_of(lp: LinearProgram) -> Model:
    return lp._lp.problem.model


def _is_edited(lp: LinearProgram) -> bool:
    """Compare with a fresh LP, which finds any edit, however it was made."""
    return linear_form(lp.pyomo) != linear_form(build_lp(_model_of(lp)).pyomo)


def _write(pyomo: Any, path: Path, *, dual: bool = False) -> None:
    """Write any linear Pyomo model, or its dual, in the format that the path's ending names."""
    form = dual_of(linear_form(pyomo)) if dual else linear_form(pyomo)
    is_mps = path.suffix.lower() == ".mps"
    with (
        staged(path.parent) as scratch,
        (scratch / path.name).open("w", encoding="ascii", newline="\n") as file,
    ):
        file.writelines(f"{line}\n" for line in (mps_lines if is_mps else lp_lines)(form))
    if is_mps and form.maximise:
        notice = (
            f"MPS has no portable way to maximise, so {path.name} minimises the negated objective: "
            "negate the optimum and the duals that a solver reports, or write a .lp file"
        )
        warnings.warn(notice, Notice, stacklevel=3)
    if is_faint(form):
        notice = (
            "the costs or rewards are so small that another solver's tolerances may hide the "
            "optimum: state them in a smaller unit"
        )
        warnings.warn(notice, Notice, stacklevel=3)

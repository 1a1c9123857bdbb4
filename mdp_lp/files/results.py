"""A solution, saved."""

from __future__ import annotations

from os import PathLike
from pathlib import Path

from mdp_lp.files.output import write_results
from mdp_lp.results.solution import Solution


def save(solution: Solution, out: str | PathLike[str], *, force: bool = False) -> None:
    """Write what `solve --out` writes: a folder of tables, or a workbook if `out` ends in .xlsx.

    Earlier results there are replaced. Any other file in the way needs `force`.
    """
    tables = {name: getattr(solution, name) for name in ("policy", "values", "constraints")}
    if solution.model.kind == "fleet":
        tables["machines"] = solution.machines
    write_results(Path(out), solution.summary(), tables, force)

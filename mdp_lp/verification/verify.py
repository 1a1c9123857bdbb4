"""`verify`: solve the model or read its results, audit them, and keep each check's worst case."""

from __future__ import annotations

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mdp_lp.control import Control, Progress
from mdp_lp.errors import InputError, SolverError, require
from mdp_lp.files.saved import read_results
from mdp_lp.kinds import HiddenKind, kind_of
from mdp_lp.lp.matrices import lp_work
from mdp_lp.methods import problem_of, solve, solve_problem
from mdp_lp.model.base import Model
from mdp_lp.results import RESULT_FORMAT
from mdp_lp.results.claim import claim_of
from mdp_lp.results.solution import Solution
from mdp_lp.subject import Subject, edits_of, model_of, solution_of
from mdp_lp.verification.audit import Audit
from mdp_lp.verification.checks import Check
from mdp_lp.verification.hidden.audit import HiddenAudit

# A cold LP of this much work takes some seconds.
_COLD_LP = 2_000_000


@dataclass(frozen=True, eq=False)
class Verification:
    """`checks` has a row for each comparison, with its largest relative difference.

    `compared` says in a sentence what was compared, and `sampled` whether part of it was a sample.
    """

    solution: Solution
    against: str
    checks: pd.DataFrame
    compared: str = ""
    sampled: bool = False

    @property
    def agrees(self) -> bool:
        return bool(self.checks["agrees"].all())

    def summary(self) -> dict[str, Any]:
        return {
            "format": RESULT_FORMAT,
            "agrees": self.agrees,
            "method": self.solution.method,
            "against": self.against,
            "compared": self.compared,
            "sampled": self.sampled,
            "objective": self.solution.objective,
            "checks": self.checks.to_dict("records"),
        }


def verify(
    subject: Subject,
    progress: Progress | None = None,
    *,
    results: str | PathLike[str] | None = None,
) -> Verification:
    """Check a solution by the model's equations, which share no arithmetic with the solvers.

    A model is first solved as `solve` does it. With `results`, the folder or workbook that `save`
    wrote is checked against the model instead.
    """
    control = Control(progress=progress)
    solved_here = results is None and isinstance(subject, Model)
    if results is None:
        auto = solve(subject, progress=progress) if isinstance(subject, Model) else None
        claim = claim_of(auto or solution_of(subject, progress))
    elif edits_of(subject):
        raise InputError("saved results do not hold your own rows: verify the LP's solution itself")
    else:
        require(results, str, PathLike)
        claim = read_results(Path(results), model_of(subject), control)
    control.report("checking")
    audit: Audit | HiddenAudit
    if isinstance(kind := kind_of(claim.solution.model), HiddenKind):
        audit = HiddenAudit(kind, claim, control, saved=results is not None)
    else:
        audit = Audit(
            claim, control, _cold_lp_optimum(kind.model, control) if solved_here else None
        )
    worst: dict[str, Check] = {}
    for check in audit.checks():
        if check.check not in worst or not check.difference <= worst[check.check].difference:
            worst[check.check] = check
    table = pd.DataFrame(worst.values()).fillna({"difference": np.inf})
    table.insert(3, "agrees", table["difference"] <= table["tolerance"])
    return Verification(claim.solution, audit.against, table, audit.compared, audit.sampled)


def _cold_lp_optimum(model: Model, control: Control) -> float | None:
    """Return the LP's optimum with no help from dynamic programming, where that is quick."""
    problem = problem_of(model, control, "lp")
    if lp_work(problem) > _COLD_LP:
        return None
    try:
        return solve_problem(problem, "lp", control, warm_start=False).objective
    except SolverError:  # its figures are beyond HiGHS, which says nothing about the solution
        return None

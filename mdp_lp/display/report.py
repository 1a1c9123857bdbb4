"""One self-contained page, for a manager or a hand-in."""

from __future__ import annotations

from contextlib import suppress
from os import PathLike
from pathlib import Path

from matplotlib.figure import Figure

from mdp_lp import plots
from mdp_lp.analysis.compare import compare, is_compared
from mdp_lp.analysis.frontier import frontier
from mdp_lp.analysis.simulate import Simulation, simulate
from mdp_lp.control import Control, Progress
from mdp_lp.display import analysis_view, solution_view
from mdp_lp.display.canvas import png
from mdp_lp.display.document import Bullets, Heading, Paragraph, Parts, Picture
from mdp_lp.display.formulation import formulation_parts
from mdp_lp.display.page import page_html
from mdp_lp.display.policy_view import DRAW_A_PLAN, rule_parts
from mdp_lp.dp.evaluation import reached_states
from mdp_lp.errors import InputError, SolverError, require
from mdp_lp.files.output import require_suffix, write_text
from mdp_lp.kinds import kind_of
from mdp_lp.mdp.policy import Policy
from mdp_lp.mdp.problem import Block
from mdp_lp.results.solution import Solution, result_of
from mdp_lp.subject import Subject
from mdp_lp.verification.verify import Verification, verify
from mdp_lp.wording import percent, spelt

# A frontier takes dozens of solves, so the page draws one only where they are quick.
_FRONTIER_WORK = 60_000


def report(
    subject: Subject,
    out: str | PathLike[str] | None = None,
    *,
    title: str = "Optimal policy",
    progress: Progress | None = None,
) -> str:
    """Return the page's HTML, and write it to `out` if that is given. It needs no network."""
    if out is not None:
        require(out, str, PathLike)
        require_suffix(Path(out), ".html", ".htm")
    control = Control(progress=progress)
    verified = verify(subject, progress)
    solution = verified.solution
    simulated = simulate(solution, progress=progress)
    control.report("drawing")
    sections = {
        "Recommendation": _recommendation(solution, simulated, verified),
        "Policy": _policy(solution),
        "Prices": _prices(solution),
        "Risk": _risk(simulated),
        "Verification": _verification(solution, verified),
        "Formulation": formulation_parts(result_of(solution)),
    }
    html = page_html(title, sections)
    if out is not None:
        write_text(Path(out), html)
    return html


def _picture(figure: Figure) -> Picture:
    return Picture(png(figure), figure.get_suptitle().replace(r"\$", "$"))


def _recommendation(solution: Solution, simulated: Simulation, verified: Verification) -> Parts:
    result = result_of(solution)
    if not verified.agrees:
        yield Paragraph(
            "This solution FAILED its check. Do not act on it: see Verification.", "lead"
        )
    yield Paragraph(
        f"Follow the policy below. Its {solution_view.figure_name(solution)} is "
        f"{spelt(solution.objective)}.",
        "lead",
    )
    for block, policy in list(result)[:3]:
        yield from _first_steps(block, policy)
    low, high = (spelt(simulated.quantiles[key], 4) for key in ("5%", "95%"))
    facts = [
        *solution_view.constraint_sentences(solution),
        f"Nine times in ten, the actual figure lies between {low} and {high}.",
    ]
    if solution.status != "optimal":
        facts.append(f"It is not proved optimal, but is within {solution.gap:.2%} of the optimum.")
    yield Paragraph("What to expect:")
    yield Bullets(facts + [f"Note: {notice}." for notice in solution.notices])


def _first_steps(block: Block, policy: Policy) -> Parts:
    mdp, name = block.mdp, block.members[0].name
    when = "In every period" if mdp.stationary else "In the first period"
    lot = " (some states randomise: see Policy)" * (0 in policy.mixed)
    whose, reached = f" for {name}" * bool(name), reached_states(mdp, policy)[0]
    if mdp.plan_chances is not None:
        yield Paragraph(DRAW_A_PLAN)
    for plan in range(mdp.plan_count):
        if mdp.plan_chances is not None:
            when = (
                f"Under plan {plan + 1}, drawn with a chance of {percent(mdp.plan_chances[plan])}"
            )
        yield Paragraph(f"{when}{whose}{lot}:")
        first = mdp.at_level(mdp.levels(0)[plan])
        actions = policy.actions[0, first]
        yield from rule_parts(kind_of(block.model).rules(mdp.uncapped, actions, reached[first]))


def _policy(solution: Solution) -> Parts:
    for plan in range(result_of(solution).problem.blocks[0].mdp.plan_count):
        yield _picture(plots.policy(solution, plan=plan + 1))
    yield from solution_view.whole_policy_parts(solution, "Action in each state")
    yield Heading("What following it leads to")
    yield _picture(plots.occupancy(solution))
    yield _picture(plots.values(solution))


def _prices(solution: Solution) -> Parts:
    problem, edits = result_of(solution).problem, result_of(solution).edits
    names = [*solution.model.constraints, *(row.name for row in (edits.rows if edits else ()))]
    yield from solution_view.constraint_parts(solution)
    if solution.constraints.empty:
        yield Paragraph("The model has no constraints, and so no shadow prices.")
    rows = len(problem.rows) + len(edits.rows if edits else ())
    work = (problem.period_states + 200 * problem.stages * len(problem.blocks)) * rows**2
    for name in names[:3] if work <= _FRONTIER_WORK and solution.lp_objective is None else ():
        # A cap or a list of bounds has no frontier, nor have integer variables.
        with suppress(InputError, SolverError):
            yield _picture(plots.frontier(frontier(solution, name)))
    yield from solution_view.breakdown_parts(solution)
    if len(solution.breakdown) > 1:
        yield _picture(plots.breakdown(solution))
    if is_compared(solution.model):
        yield from analysis_view.comparison_parts(compare(solution))


def _risk(simulated: Simulation) -> Parts:
    yield from analysis_view.simulation_parts(simulated)
    yield _picture(plots.distribution(simulated))


def _verification(solution: Solution, verified: Verification) -> Parts:
    yield from solution_view.headline_parts(solution)
    yield from analysis_view.verification_parts(verified)

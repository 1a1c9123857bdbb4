"""The command advise."""

from __future__ import annotations

from typing import Annotated

import typer

import mdp_lp
from mdp_lp.cli import common
from mdp_lp.cli.common import Json, ModelFile, Sets


def advise(
    model: ModelFile,
    sets: Sets = None,
    period: Annotated[int, typer.Option(metavar="T", help="The period that starts now.")] = 1,
    inventory: Annotated[
        str | None, typer.Option(metavar="I", help="The units in stock. Below 0, they are owed.")
    ] = None,
    machine: Annotated[
        str | None, typer.Option(metavar="J", help="The machine's condition, by name or number.")
    ] = None,
    state: Annotated[str | None, typer.Option(metavar="LABEL", help="A table's state.")] = None,
    used: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=AMOUNT",
            help="What a constraint has counted so far, in its present window. May be repeated.",
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Say what to do now, from the period, the state and what has been spent."""
    with common.reporting(as_json):
        from mdp_lp.display.advice_view import advice_parts
        from mdp_lp.display.terminal import progress_line
        from mdp_lp.model.changes import parse_value

        fields = {"inventory": inventory, "machine": machine}
        amounts = common.assignments("--used", used)
        with progress_line() as progress:
            advice = mdp_lp.advise(
                common.load(model, sets),
                period,
                state,
                used={name: parse_value(text) for name, text in amounts.items()},
                progress=progress,
                **{name: label for name, label in fields.items() if label is not None},
            )
        common.emit(as_json, advice.summary, advice_parts(advice))
    raise typer.Exit({"infeasible": common.INFEASIBLE, "limit": common.LIMIT}.get(advice.status, 0))

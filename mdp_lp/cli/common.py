"""What every command shares: its options, its output, and how its failures end."""

from __future__ import annotations

import json
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mdp_lp import errors
from mdp_lp.results import RESULT_FORMAT

if TYPE_CHECKING:
    from mdp_lp.display.document import Part
    from mdp_lp.model.base import Model

DISAGREED, BAD_INPUT, INFEASIBLE, LIMIT, INTERRUPTED = 1, 2, 3, 4, 130

ModelFile = Annotated[
    Path, typer.Argument(metavar="MODEL", help="A model file: TOML, or an xlsx workbook.")
]
Sets = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Replace a dotted key. May be repeated."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]
Force = Annotated[bool, typer.Option("--force", help="Overwrite files that are in the way.")]
PlotFile = Annotated[
    Path | None,
    typer.Option("--plot", metavar="FILE", help="Also draw it, to a PNG, SVG or PDF file."),
]
Jobs = Annotated[int | None, typer.Option(metavar="N", help="Local processes to use.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler instead.")
]
Encoding = Annotated[
    str | None, typer.Option(metavar="NAME", help="The code page of a table that is not Unicode.")
]
Seed = Annotated[int, typer.Option(metavar="N", help="The same seed gives the same runs.")]


def assignments(option: str, given: Iterable[str] | None) -> dict[str, str]:
    pairs = {}
    for text in given or ():
        key, equals, value = text.partition("=")
        if not (equals and key.strip()):
            raise errors.InputError([errors.Fault(option, "write it as NAME=VALUE", text)])
        pairs[key.strip()] = value.strip()
    return pairs


def changes_of(sets: list[str] | None) -> dict[str, Any]:
    from mdp_lp.model.changes import parse_value

    return {
        key: parse_value(value) if value else None
        for key, value in assignments("--set", sets).items()
    }


def load(path: Path, sets: list[str] | None) -> Model:
    from mdp_lp.files.model_file import load

    return load(path, changes_of(sets))


def tell(text: str) -> None:
    print(text, file=sys.stderr)


def emit(as_json: bool, summary: Callable[[], Any], parts: Iterable[Part]) -> None:
    from mdp_lp.display.terminal import show
    from mdp_lp.files.output import to_json

    if as_json:
        print(to_json(summary()))
    else:
        show(parts)


def failure_summary(error: BaseException) -> dict[str, Any]:
    """Return a result with a solution's keys and none of its numbers."""
    statuses = {
        errors.InfeasibleError: "infeasible",
        errors.LimitError: "limit",
        KeyboardInterrupt: "limit",
    }
    status = next((name for kind, name in statuses.items() if isinstance(error, kind)), "error")
    summary: dict[str, Any] = {
        "format": RESULT_FORMAT,
        "status": status,
        "method": getattr(error, "method", None) or None,
    }
    summary |= dict.fromkeys(("objective", "bound", "gap", "seconds")) | {
        "totals": {},
        "constraints": [],
    }
    summary["message"] = str(error) or "Interrupted."
    if isinstance(error, errors.InfeasibleError):
        summary["conflicts"] = [vars(conflict) for conflict in error.conflicts]
    if isinstance(error, errors.InputError):
        summary["faults"] = [str(fault) for fault in error.faults]
    return summary


@contextmanager
def reporting(as_json: bool = False) -> Iterator[None]:
    """Print notices once each, and turn a failure into its message and exit status."""
    told: set[str] = set()

    def show_warning(message: Warning | str, *_: Any) -> None:
        if str(message) not in told:
            told.add(str(message))
            tell(f"Notice: {message}")

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", errors.Notice)
            warnings.showwarning = show_warning  # type: ignore[assignment]
            yield
    except (errors.MdpLpError, KeyboardInterrupt, MemoryError) as error:
        if isinstance(error, MemoryError):
            error = errors.TooLargeError("memory ran out: use coarser units, or a shorter horizon")
        tell(str(error) or "Interrupted.")
        if as_json:
            print(json.dumps(failure_summary(error), indent=2))
        statuses = {
            errors.InputError: BAD_INPUT,
            errors.InfeasibleError: INFEASIBLE,
            errors.LimitError: LIMIT,
            KeyboardInterrupt: INTERRUPTED,
        }
        raise typer.Exit(
            next((n for kind, n in statuses.items() if isinstance(error, kind)), DISAGREED)
        ) from None


def check_plot_file(path: Path | None) -> None:
    """Refuse a wrong name before the work, not after it."""
    if path is not None:
        from mdp_lp.display.canvas import FORMATS
        from mdp_lp.files.output import require_suffix

        require_suffix(path, *FORMATS)


def draw(path: Path | None, name: str, *arguments: Any, **options: Any) -> None:
    if path is not None:
        from mdp_lp import plots
        from mdp_lp.display.canvas import save_figure

        save_figure(getattr(plots, name)(*arguments, **options), path)
        tell(f"Wrote {path}")

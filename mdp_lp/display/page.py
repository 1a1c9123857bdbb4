"""Documents as HTML, for a notebook cell or a whole page. Every value is escaped."""

from __future__ import annotations

import base64
import itertools
from collections.abc import Iterable, Mapping

import jinja2

from mdp_lp.display.document import Part
from mdp_lp.display.solution_view import model_parts, solution_parts
from mdp_lp.model.base import Model
from mdp_lp.results.solution import Solution

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("mdp_lp.display"), autoescape=True, trim_blocks=True
)
_TEMPLATES.filters["base64"] = lambda data: base64.b64encode(data).decode()
_TEMPLATES.globals["group_starts"] = lambda groups: set(
    itertools.accumulate(len(names) for _, names in groups)
)


def page_html(title: str, sections: Mapping[str, Iterable[Part]]) -> str:
    listed = {name: list(parts) for name, parts in sections.items()}
    return _TEMPLATES.get_template("page.html").render(title=title, sections=listed, heading="h3")


def solution_html(solution: Solution) -> str:
    return fragment(solution_parts(solution))


def model_html(model: Model) -> str:
    return fragment(model_parts(model))


def fragment(parts: Iterable[Part]) -> str:
    body = _TEMPLATES.get_template("parts.html").render(parts=list(parts), heading="h4")
    # The classes keep Jupyter from reading a label with dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'

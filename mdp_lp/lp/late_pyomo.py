"""Pyomo's modules, imported on first use. It takes a second, and large models write no LP."""

from __future__ import annotations

from importlib import import_module
from typing import Any


class _Module:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("__"):
            raise AttributeError(attribute)
        import_module("pyomo.environ")  # which registers what the others need
        value = vars(self)[attribute] = getattr(import_module(self._name), attribute)
        return value


pyo = _Module("pyomo.environ")
expr = _Module("pyomo.core.expr")
repn = _Module("pyomo.repn")
standard_form = _Module("pyomo.repn.plugins.standard_form")
errors = _Module("pyomo.common.errors")
gc_manager = _Module("pyomo.common.gc_manager")

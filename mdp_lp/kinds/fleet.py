"""A fleet as a whole. Each of its machines has its own kind."""

from __future__ import annotations

from typing import Any

from mdp_lp.kinds.base import Kind
from mdp_lp.model.fleet import FleetModel


class FleetKind(Kind):
    model_class = FleetModel
    model: FleetModel

    def description(self) -> tuple[str, dict[str, Any]]:
        return "", {
            name: {"kind": machine.model.kind, "count": machine.count, **machine.set}
            for name, machine in self.model.machines.items()
        }

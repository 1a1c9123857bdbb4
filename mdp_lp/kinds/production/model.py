"""The production model: its keys, its equations, and its arrays."""

from __future__ import annotations

from mdp_lp.kinds.production.arrays import ProductionMdp
from mdp_lp.kinds.production.equations import ProductionEquations
from mdp_lp.mdp.base import Mdp, Needs


class ProductionModel(ProductionEquations):
    """A deteriorating machine that makes to stock. Give each section of the file as a dict.

    A subclass may replace any method of `mdp_lp.textbook.PaperEquations`. It is then solved from
    its equations, pair by pair, like any `EquationModel`.
    """

    def _arrays(self, needs: Needs) -> Mdp:
        return ProductionMdp(self, needs)

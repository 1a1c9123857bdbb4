"""Pictures of results. Each function returns a matplotlib Figure."""

from mdp_lp.display.analysis_plots import distribution, fit, frontier, sweep
from mdp_lp.display.solution_plots import breakdown, occupancy, policy, values

__all__ = ["breakdown", "distribution", "fit", "frontier", "occupancy", "policy", "sweep", "values"]

"""A model as the solvers see it: numbered states, coded actions, measures and side rows."""

"""A model as the solvers see it: numbered states, coded actions, measures and side rows.

Nothing here names a kind of model.
"""

"""The project in three short, public files: `equations`, `primal` and `induction`.

They are literal and slow, and share nothing with the solvers. `verify` checks answers by them.
"""

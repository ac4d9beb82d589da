"""The interior-point method for a program with `Forms`. It keeps V V* as R R*, for a factor R of a few columns.

docs/solver.md has the idea. Read `method.py` first.
"""

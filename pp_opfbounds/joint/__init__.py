"""Several situations of one grid, joined by rows: the steps of a schedule, and the scenarios of a secure dispatch.

IPOPT solves them together. Its multipliers then price the joining rows, so that each situation is bounded by itself.
"""

"""AC solutions: local solves, and the independent check that makes one an upper bound."""
